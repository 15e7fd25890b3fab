"""The flat, padded arrays of a fused solve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from napari_variational._types import Array
from napari_variational.arrays.aligned import padded_zeros
from napari_variational.convex.operators.second_order import axis_pairs
from napari_variational.kernels.grid import Grid


def zeros(grid: Grid, components: int, dtype: DTypeLike) -> Array:
    return padded_zeros((components * grid.block,), dtype, grid.row)


def _by_row(buffer: Array, grid: Grid) -> Array:
    return buffer.reshape(-1, grid.rows, grid.row)


def copy_rows(buffer: Array, grid: Grid, start: int, stop: int) -> Array:
    rows = _by_row(buffer, grid)[:, start:stop]
    copy = padded_zeros(rows.shape, buffer.dtype, grid.row)
    copy[...] = rows
    copy.flags.writeable = buffer.flags.writeable  # or the kernels would compile again
    return copy.reshape(-1)


class Buffers(NamedTuple):
    grid: Grid
    x: Array
    ahead: Array | None  # the extrapolated x, once a step has needed one
    p: Array
    q: Array | None  # the second-order dual of TGV
    target: Array
    known: Array | None

    def state(self, rows: slice) -> list[Array]:
        """Some rows of the primal and of each dual, as (components, elements)."""
        parts = [_by_row(b, self.grid)[:, rows] for b in (self.x, self.p, self.q) if b is not None]
        return [part.reshape(len(part), -1) for part in parts]

    def slab(self, start: int, stop: int) -> tuple["Buffers", slice]:
        """A copy on which one step is right for these rows, and where they lie in it."""
        grid = self.grid
        first, last = max(start - 1, 0), min(stop + 1, grid.rows)

        def cut(buffer: Array) -> Array:
            return copy_rows(buffer, grid, first, last)

        slab = Buffers(
            grid._replace(rows=last - first, block=grid.channels * (last - first) * grid.row),
            cut(self.x),
            None if self.ahead is None else cut(self.x),
            cut(self.p),
            None if self.q is None else cut(self.q),
            cut(self.target),
            None if self.known is None else cut(self.known),
        )
        if last > stop:  # the added row now ends the grid
            for dual in slab.state(slice(-1, None))[1:]:
                dual[...] = 0
        return slab, slice(start - first, stop - first)

    def clear_borders(self, inside: Array) -> None:
        """Zero the duals of differences that leave the grid, as the row loops assume."""
        grid, axes = self.grid, len(self.grid.strides)
        groups: list[tuple[Array, Sequence[tuple[int, ...]]]]
        groups = [(self.p, [(axis,) for axis in range(axes)])]
        if self.q is not None:
            groups.append((self.q, axis_pairs(axes)))
        for buffer, entries in groups:
            parts = buffer.reshape(-1, grid.channels, grid.rows, grid.row)
            for part, entry in zip(parts, entries, strict=True):
                for axis in entry:
                    if axis == 0:
                        part[:, -1] = 0
                    else:
                        part[..., np.flatnonzero(inside[axis] == 0)] = 0
