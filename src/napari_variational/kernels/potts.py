"""The fused primal-dual sweep of the Potts model, and its buffers.

Inside a region the iteration soon reaches a fixed point exactly: the assignment is binary, so the
dual has no gradient to follow. Such pieces of a row sleep until a neighbour moves, which leaves
the iterates as they would be and spends the work on the boundaries.
"""

from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.values import padded_copy, padded_zeros
from napari_variational.convex import Gradient, State
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.paired import Pairs, make_pairs
from napari_variational.kernels.pointers import Grid, Pointer, at, like, make_grid
from napari_variational.kernels.potts_rows import (
    PIECE,
    SCRATCH_LINES,
    data_energies,
    simple_length,
    simple_step,
    simplex_step,
    tight_step,
    two_label_step,
)
from napari_variational.kernels.threads import (
    Band,
    front_range,
    parallel_map,
    row_strips,
    run_wavefront,
    split,
    steps_due,
)

_DEPTH = 16
_UPDATES_PER_STRIDE = 40_000_000  # about 30 ms, so that a solve can be stopped promptly
_TIGHT_EFFORT = 20  # how many times dearer an iteration of the tight relaxation can be


class PottsTerms(NamedTuple):
    """C arrays of one type. With one label, ``costs`` is the difference of two labels' costs."""

    costs: Array  # (labels, *space)
    edges: Array  # (*space): the positive price of a boundary
    radii: Array  # (labels,): each label's share of that price


@subroutine
def _wake(grid: Grid, flags: Pointer, piece: int, pieces: int, side: int) -> None:
    """Flag a piece and those that read it, which lie after it (``side`` 1) or before (-1)."""
    flags[piece] = flags[piece + side * pieces] = 1
    lines = grid.strides[1] // PIECE
    for distance in (1, lines, lines + 1):
        if 0 <= piece + side * distance < pieces:
            flags[piece + side * distance] = 1


@kernel
def _sweep(
    grid: Grid,
    inside: Array,
    terms: PottsTerms,
    x: Array,
    ahead: Array,
    p: Array,
    awake: Array,
    steps: tuple[Any, Any],
    depth: int,
    band: Band,
    slack: Any,
    scratch: Array,
    pairs: Pairs | None,
) -> None:
    """``awake`` flags the dual and the primal step of each piece, with a spare row at each end."""
    spare, radii, plane = at(scratch, 0), at(terms.radii, 0), grid.rows * grid.row
    pieces = awake.shape[2]
    first, stop = front_range(band, depth)
    for front in range(first, stop):
        for k in range(depth):
            row = front - k
            dual_due, primal_due = steps_due(band, row, k)
            dual_awake = at(awake, (row + 1) * pieces)
            primal_awake = at(dual_awake, (grid.rows + 2) * pieces)
            down = grid.scales[0] if row < grid.rows - 1 else like(slack, 0)
            for piece in range(pieces if dual_due else 0):
                if not dual_awake[piece]:
                    continue
                here, count = row * grid.row + piece * PIECE, min(PIECE, grid.row - piece * PIECE)
                mask, edges, moved = at(inside, piece * PIECE), at(terms.edges, here), False
                if pairs is not None:
                    moved = tight_step(
                        grid, count, mask, down, at(ahead, here), at(p, here), edges, radii,
                        steps[0], 0 * k, slack, spare, pairs,
                    ) > 0  # fmt: skip
                else:
                    for label in range(grid.channels):
                        u, dual = at(ahead, here + label * plane), at(p, here + label * plane)
                        moved |= simple_step(
                            grid, count, mask, down, u, dual, edges, radii[label], steps[0]
                        )
                dual_awake[piece] = moved
                if moved:
                    _wake(grid, primal_awake, piece, pieces, 1)
            for piece in range(pieces if primal_due else 0):
                if not primal_awake[piece]:
                    continue
                here, count = row * grid.row + piece * PIECE, min(PIECE, grid.row - piece * PIECE)
                u, further, costs = at(x, here), at(ahead, here), at(terms.costs, here)
                if grid.channels == 1:
                    moved = two_label_step(grid, count, u, further, at(p, here), costs, steps[1])
                else:
                    moved = simplex_step(
                        grid, count, u, further, at(p, here), costs, steps[1], spare
                    )
                primal_awake[piece] = moved
                if moved:
                    _wake(grid, dual_awake, piece, pieces, -1)


@kernel
def _energies(
    grid: Grid,
    inside: Array,
    terms: PottsTerms,
    x: Array,
    p: Array,
    ascents: int,
    sums: Array,
    rows: tuple[int, int],
    slack: Any,
    scratch: Array,
    pairs: Pairs | None,
) -> None:
    spare, radii, zero = at(scratch, 0), at(terms.radii, 0), like(slack, 0)
    for row in range(rows[0], rows[1]):
        down = grid.scales[0] if row < grid.rows - 1 else zero
        for start in range(0, grid.row, PIECE):
            here, count = row * grid.row + start, min(PIECE, grid.row - start)
            mask, u, dual, edges = (
                at(inside, start),
                at(x, here),
                at(p, here),
                at(terms.edges, here),
            )
            data, bound = data_energies(grid, count, u, dual, at(terms.costs, here), spare)
            if pairs is not None:
                length = tight_step(
                    grid, count, mask, down, u, dual, edges, radii,
                    zero, ascents, slack, spare, pairs,
                )  # fmt: skip
            else:
                length = simple_length(grid, count, mask, down, u, edges, radii)
            sums[row, 0] += data + length
            sums[row, 1] += bound


class PottsEngine:
    """Chambolle and Pock's algorithm 1 on compiled kernels.

    ``slack`` is the relative precision of the tight relaxation's projections.
    """

    def __init__(
        self, terms: PottsTerms, gradient: Gradient, start: State, *, tight: bool, slack: float
    ) -> None:
        self._dtype, self._shape = terms.costs.dtype, gradient.input_shape
        self._grid, self._inside = make_grid(self._shape, gradient.scales, self._dtype)
        self._terms = PottsTerms(*(part.reshape(-1) for part in terms))
        self._tight, self._slack = tight, self._dtype.type(slack)
        self._x, self._ahead = self._padded(start.x), self._padded(start.x)
        axes = len(self._grid.strides)
        self._p = padded_zeros((axes * self._grid.block,), self._dtype, self._grid.row)
        self.x: Array = self._x.reshape(self._shape)
        self.y = [self._p.reshape(axes, *self._shape)[-len(gradient.axes) :]]
        if any(start.y[0].strides):
            self.y[0][...] = start.y[0]
        self._awake = np.ones((2, self._grid.rows + 2, -(-self._grid.row // PIECE)), np.uint8)
        self._effort = _TIGHT_EFFORT if tight else 1
        self.stride = max(1, _UPDATES_PER_STRIDE // (self._effort * self._grid.block))

    def _padded(self, x: Array) -> Array:
        return padded_copy(np.broadcast_to(x, self._shape), self._dtype, self._grid.row).reshape(-1)

    def _workspace(self) -> tuple[Any, Array, Pairs | None]:
        labels = self._grid.channels
        scratch = padded_zeros(((SCRATCH_LINES + labels) * PIECE,), self._dtype)
        return self._slack, scratch, make_pairs(labels, self._dtype) if self._tight else None

    def run(self, count: int, dual_step: float, primal_step: float) -> None:
        grid, steps = self._grid, (self._dtype.type(dual_step), self._dtype.type(primal_step))
        state = (grid, self._inside, self._terms, self._x, self._ahead, self._p, self._awake, steps)

        def run_band(band: Band) -> None:
            _sweep(*state, depth, band, *self._workspace())

        # Two strips need four rows for each iteration of a pass.
        for first, stop in split(count, -(-count // min(_DEPTH, max(grid.rows // 8, 1)))):
            depth = stop - first
            run_wavefront(run_band, grid.rows, self._effort * grid.block // grid.rows, depth)

    def energies(self, x: Array | None = None, ascents: int = 2) -> tuple[float, float]:
        """The energy of ``x`` (by default the iterate), and the dual energy.

        The tight boundary length is bounded from above, more closely with more ``ascents``.
        """
        grid, sums = self._grid, np.zeros((self._grid.rows, 2))
        point = self._x if x is None else self._padded(x)
        state = (grid, self._inside, self._terms, point, self._p, ascents, sums)
        parallel_map(
            lambda rows: _energies(*state, rows, *self._workspace()),
            row_strips(grid.rows, self._effort * grid.block),
        )
        primal, dual = sums.sum(axis=0)
        return float(primal), float(dual)
