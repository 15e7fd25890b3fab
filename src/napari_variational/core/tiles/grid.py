"""How an array is cut into tiles, the same on any machine, and how a part of it is read."""

import itertools
import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array, Index, Shape, Window
from napari_variational.arrays.layout import Layout
from napari_variational.core.declaration import Argument, Description

_STEP = {1: 1 << 16, 2: 256, 3: 32}  # sides are multiples of this, and so of a chunk on disk
_ITEMS_BUDGET = 1 << 20  # small slices are solved together, up to this many elements


@dataclass(frozen=True)
class Grid:
    """Cores of shape ``tile`` cover the array; each is solved with ``halo`` more on every side."""

    shape: Shape
    tile: Shape
    halo: Shape

    @property
    def counts(self) -> Shape:
        return tuple(-(-n // side) for n, side in zip(self.shape, self.tile, strict=True))

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    @property
    def largest_window(self) -> Shape:
        sides = zip(self.shape, self.tile, self.halo, strict=True)
        return tuple(min(n, side + 2 * halo) for n, side, halo in sides)

    def indices(self) -> Iterator[Index]:
        return itertools.product(*map(range, self.counts))

    def core(self, index: Index) -> Window:
        sides = zip(index, self.shape, self.tile, strict=True)
        return tuple(slice(i * side, min((i + 1) * side, n)) for i, n, side in sides)

    def window(self, index: Index) -> Window:
        """The core with its halo."""
        sides = zip(self.core(index), self.shape, self.halo, strict=True)
        return tuple(slice(max(c.start - halo, 0), min(c.stop + halo, n)) for c, n, halo in sides)


def cut(layout: Layout, sides: Shape, halos: Shape) -> Grid:
    """The grid with these sides and halos along the spatial axes. Channels stay together."""
    tile, halo = list(layout.shape), [0] * len(layout.shape)
    for axis, side, reach in zip(layout.spatial_axes, sides, halos, strict=True):
        if side < tile[axis]:
            tile[axis], halo[axis] = side, reach
    item = math.prod(n for axis, n in enumerate(tile) if axis not in layout.batch_axes)
    room = 1 if any(halo) else max(_ITEMS_BUDGET // item, 1)
    for axis in reversed(layout.batch_axes):
        tile[axis] = min(tile[axis], room)
        room //= tile[axis]
    return Grid(layout.shape, tuple(tile), tuple(halo))


def fitting_sides(space: Shape, halos: Shape, pixels: float) -> Shape:
    """The largest near-equal cores that have at most ``pixels`` with their halos."""

    def size(side: int) -> int:
        return math.prod(min(n, side + 2 * halo) for n, halo in zip(space, halos, strict=True))

    side = step = _STEP[len(space)]
    while side < max(space) and size(side + step) <= pixels:
        side += step
    return tuple(
        n if n <= side + 2 * halo else step * math.ceil(n / math.ceil(n / side) / step)
        for n, halo in zip(space, halos, strict=True)
    )


class Piece(NamedTuple):
    """A part of an array, to be read where it is solved."""

    source: Any
    window: Window

    def read(self) -> Array:
        part = self.source[self.window]
        if hasattr(part, "__dask_graph__") and not _is_on_cluster(part):
            part = part.compute(scheduler="synchronous")  # this is one task of many already
        return np.asarray(part)


def _is_on_cluster(array: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and bool(distributed.futures_of(array))


def pieces(
    job: Description,
    arrays: Mapping[str, Any],
    options: Mapping[str, Any],
    layout: Layout,
    window: Window,
) -> dict[str, Piece]:
    """The part of each array that lies over a window of the image."""
    found = {}
    for name, array in arrays.items():
        stacked = int(job.is_stacked(name, options))
        shape = array.shape[stacked:]
        own = (slice(None),) * stacked + tuple(
            window[axis] if length == layout.shape[axis] else slice(None)
            for length, axis in zip(shape, axes_of(job.arguments[name], shape, layout), strict=True)
        )
        # An array in memory is cut here, so that only its part travels to a worker.
        found[name] = Piece(array[own], ()) if isinstance(array, np.ndarray) else Piece(array, own)
    return found


def axes_of(argument: Argument, shape: Shape, layout: Layout) -> Shape:
    """The image's axes that an array of this shape has: all, all but channels, or space."""
    every = tuple(range(len(layout.shape)))
    for axes in (every, tuple(a for a in every if a != layout.channel_axis), layout.spatial_axes):
        if len(axes) == len(shape) and all(
            length in (1, layout.shape[axis])
            or (argument.has_own_grid and axis in layout.spatial_axes)
            for length, axis in zip(shape, axes, strict=True)
        ):
            return axes
    raise InputError(
        f"{argument.name} has shape {shape}, which does not lie over an image of shape "
        f"{layout.shape}. Give it the image's shape, with or without the channel and batch axes."
    )
