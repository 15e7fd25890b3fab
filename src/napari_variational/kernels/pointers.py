"""Raw pointers for row loops, and the geometry that they work on.

Array views carry a reference count, which two threads fight over, and a check for negative
indices, which stops vectorisation. Pointers have neither, and no bounds: see `padded_empty`.
Nor do they keep an array alive: point into a kernel's own scratch inside the loop that uses it.

An array is flat memory: channels, then rows (the first spatial axis), then one row's elements.
Loops run over whole rows with no border cases. A difference that would leave the grid is
multiplied by zero, so its dual stays zero, and the divergence may read it from the next line.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from napari_variational._types import Array, Shape
from napari_variational.arrays.values import padded_zeros

Pointer: TypeAlias = Any
# Loops of several passes work on this many elements at a time, to stay in the first-level cache.
CHUNK = 512


def _at(typing_context: Any, source: Any, offset: Any) -> Any:
    """``at(source, n)``: a pointer to element ``n`` of a C array or pointer; None stays None."""
    if isinstance(source, types.NoneType):
        return source(source, offset), lambda context, *_: context.get_dummy_value()
    if isinstance(source, types.Array) and source.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = arguments[0]
        if isinstance(source, types.Array):
            start = context.make_array(source)(context, builder, start).data
        return builder.gep(start, [arguments[1]], inbounds=True)

    return types.CPointer(source.dtype)(source, types.intp), generate


def _like(typing_context: Any, example: Any, value: Any) -> Any:
    """``like(example, 0.5)``: the value in the type of ``example``, so float32 stays float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.cast(builder, arguments[1], signature.args[1], example)

    return example(example, value), generate


def _only_with(typing_context: Any, condition: Any, value: Any) -> Any:
    """``only_with(condition, value)``: the value, or None when ``condition`` is None."""
    if isinstance(condition, types.NoneType):
        return condition(condition, value), lambda context, *_: context.get_dummy_value()
    return value(condition, value), lambda context, builder, signature, arguments: arguments[1]


at: Any = intrinsic(_at)
only_with: Any = intrinsic(_only_with)
like: Any = intrinsic(_like)


class Grid(NamedTuple):
    channels: int
    rows: int
    row: int  # elements in a row
    block: int  # elements in one component: channels * rows * row
    strides: tuple[int, ...]  # of the two or three spatial axes
    scales: tuple[Any, ...]  # what each axis's difference is multiplied by


def make_grid(shape: Shape, scales: tuple[float, ...], dtype: DTypeLike) -> tuple[Grid, Array]:
    """The grid of an array whose last axes have ``scales``, and where its differences count.

    The second value holds, for each axis and element of a row, 0 at the axis's last index and 1
    elsewhere; the first axis is all ones. One spatial axis becomes a single row of two.
    """
    space = shape[-len(scales) :]
    if len(space) == 1:
        space, scales = (1, *space), (0.0, *scales)
    inside = padded_zeros((len(space), *space[1:]), dtype)
    inside[...] = 1
    for axis in range(1, len(space)):
        np.moveaxis(inside[axis], axis - 1, 0)[-1] = 0
    block = math.prod(shape)
    strides = tuple(math.prod(space[axis + 1 :]) for axis in range(len(space)))
    real = np.dtype(dtype).type
    grid = Grid(
        block // math.prod(space), space[0], strides[0], block, strides, tuple(map(real, scales))
    )
    return grid, inside.reshape(len(space), -1)
