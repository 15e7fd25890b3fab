"""The convex problem of one warp, and the fused method that solves it."""

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.algorithms import Method
from napari_variational.arrays.values import padded_zeros
from napari_variational.convex import Gradient, Measure, Problem, State
from napari_variational.convex.functions.motion import Damping, Mismatch, MotionVariation
from napari_variational.convex.operators.motion import Constancy
from napari_variational.convex.problem import relative_gap
from napari_variational.kernels.flow_sweep import Constants, Terms, row_energies, sweep
from napari_variational.kernels.pointers import CHUNK, make_grid
from napari_variational.kernels.threads import parallel_map, split
from napari_variational.kernels.wavefront import Band, row_strips, run_wavefront

_CACHE_BYTES = 1 << 19  # what the rows of one wavefront should fit in
_DEPTHS = 4, 32
_UPDATES_PER_STRIDE = 50_000_000  # about 50 ms, so that a solve can be stopped promptly


class LinearisedFlow(Problem):
    """``damping(x) + variation(gradient x) + mismatch(constancy x)``.

    ``x`` stacks the motion, in units of the shortest pixel side, and the lights. The damping
    keeps it where the linearisation holds, and makes the duality gap finite. It vanishes when
    the warps have settled.
    """

    def __init__(
        self,
        damping: Damping,
        variation: MotionVariation,
        mismatch: Mismatch,
        constancy: Constancy,
        spacing: tuple[float, ...],
        balance: float,
    ) -> None:
        self.damping, self.variation, self.mismatch = damping, variation, mismatch
        self.gradient, self.constancy = Gradient(constancy.input_shape, spacing), constancy
        terms = [(variation, self.gradient), (mismatch, constancy)]
        super().__init__(damping, terms, balance=balance)


class FusedFlow(Method):
    """Chambolle and Pock's algorithm 1 with the mismatch in the primal step (their 6.3.3).

    With one channel that step has a closed form. With several it is one round of coordinate
    ascent on the channels' duals, started from the last round. The gap holds in either case.
    """

    def __init__(self, problem: Problem, start: State) -> None:
        super().__init__(problem, start)
        assert isinstance(problem, LinearisedFlow)
        damping, mismatch, constancy = problem.damping, problem.mismatch, problem.constancy
        self._dtype = dtype = constancy.slopes.dtype
        self._grid, inside = make_grid(problem.shape, problem.gradient.scales, dtype)
        weight = problem.variation.weight
        arrays = inside, weight, damping.centre, constancy.slopes, mismatch.offset, mismatch.trust
        self._terms = Terms(*(array.reshape(-1) for array in arrays))
        norm, balance = problem.gradient.norm, problem.balance
        numbers = problem.variation.huber, mismatch.huber, constancy.illumination, damping.strength
        steps = 1 / (balance * norm), balance / norm
        self._constants = Constants(*map(dtype.type, (*numbers, *steps)))
        self._floor = mismatch.floor

        state = [self._padded(array) for array in (start.x, start.x, *start.y)]
        self.x, self.y = state[0], state[2:]
        self._x, self._ahead, self._p, self._s = (array.reshape(-1) for array in state)
        row_bytes = sum(array.nbytes for array in (*state, *arrays[1:])) // self._grid.rows
        self._depth = min(max(_CACHE_BYTES // row_bytes, _DEPTHS[0]), _DEPTHS[1])
        self.stride = max(1, _UPDATES_PER_STRIDE // self._p.size)

    def _padded(self, values: Array) -> Array:
        result = padded_zeros(values.shape, self._dtype, self._grid.row)
        checkpoint()
        result[...] = values
        return result

    def _scratch(self) -> Array:
        return padded_zeros((len(self._grid.strides) + len(self.y[1]), CHUNK), self._dtype)

    def step(self) -> None:
        self.advance(1)

    def advance(self, count: int) -> None:
        grid = self._grid
        fixed = (grid, self._terms, self._constants, self._x, self._ahead, self._p, self._s)

        def run_band(band: Band) -> None:
            sweep(*fixed, depth, band, self._scratch())

        for first, stop in split(count, -(-count // self._depth)):
            depth = stop - first
            run_wavefront(run_band, grid.rows, grid.block // grid.rows, depth)

    def measure(self) -> Measure:
        grid, sums = self._grid, np.empty((self._grid.rows, 2))
        fixed = (grid, self._terms, self._constants, self._x, self._p, self._s, sums)
        parallel_map(
            lambda rows: row_energies(*fixed, rows, self._scratch()),
            row_strips(grid.rows, 2 * grid.block),
        )
        primal, dual = map(float, sums.sum(axis=0) + self._floor)
        return Measure(relative_gap(primal, dual), primal)
