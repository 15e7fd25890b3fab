"""How an array is cut into tiles. The cut never depends on the machine, so results repeat."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from napari_variational._types import Index, Shape, Window
from napari_variational.arrays.layout import Layout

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
