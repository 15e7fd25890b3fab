"""The geometry that row loops work on.

An array is flat memory: channels, then rows (the first spatial axis), then one row's elements.
Loops run over whole rows with no border cases. A difference that would leave the grid is
multiplied by zero, so its dual stays zero, and the divergence may read it from the next line.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from napari_variational._types import Array, Shape
from napari_variational.arrays.aligned import padded_zeros

# Loops of several passes work on this many elements at a time, to stay in the first-level cache.
CHUNK = 512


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
