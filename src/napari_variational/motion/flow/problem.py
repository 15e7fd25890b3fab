"""The convex problem of one linearisation, and its method on the host and on a device."""

from functools import lru_cache

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.algorithms import Method
from napari_variational.arrays.portable import at_least, at_most, dot, namespace, on_device
from napari_variational.arrays.values import padded_copy, padded_zeros
from napari_variational.convex import Gradient, Measure, Problem, State
from napari_variational.convex.functions.motion import Damping, Mismatch, MotionVariation
from napari_variational.convex.operators.motion import Constancy
from napari_variational.convex.problem import relative_gap
from napari_variational.kernels.flow_sweep import Constants, Terms, row_energies, sweep
from napari_variational.kernels.pointers import CHUNK, make_grid
from napari_variational.kernels.threads import Band, parallel_map, row_strips, run_wavefront, split

_CACHE_BYTES = 1 << 19  # what the rows of one wavefront should fit in
_DEPTHS = 4, 32
_UPDATES_PER_STRIDE = 50_000_000  # about 50 ms, so that a solve can be stopped promptly
_grid_of = lru_cache(32)(make_grid)  # each warp of a level has the same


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
        relaxation: float = 1.0,
    ) -> None:
        self.relaxation = relaxation
        self.damping, self.variation, self.mismatch = damping, variation, mismatch
        self.gradient, self.constancy = Gradient(constancy.input_shape, spacing), constancy
        terms = [(variation, self.gradient), (mismatch, constancy)]
        super().__init__(damping, terms, balance=balance)
        # With the mismatch in the primal step, only the gradient limits them.
        self.dual_step_size = 1 / (balance * self.gradient.norm)
        self.primal_step_size = balance / self.gradient.norm

    def relaxations(self, count: int, is_measured: bool) -> Array:
        """Of so many iterations. A relaxed dual may be infeasible, and so bounds nothing."""
        return np.array([self.relaxation] * (count - 1) + [1 if is_measured else self.relaxation])


class FusedFlow(Method):
    """Chambolle and Pock's algorithm 1 with the mismatch in the primal step (their 6.3.3).

    With one channel that step has a closed form. With several it is one round of coordinate
    ascent on the channels' duals, started from the last round. The gap holds in either case.
    Both steps may be over-relaxed (Condat 2013), which saves about a third of the iterations.
    """

    def __init__(self, problem: Problem, start: State) -> None:
        super().__init__(problem, start)
        assert isinstance(problem, LinearisedFlow)
        damping, mismatch, constancy = problem.damping, problem.mismatch, problem.constancy
        self._dtype = dtype = constancy.slopes.dtype
        self._grid, inside = _grid_of(problem.shape, problem.gradient.scales, dtype)
        weight = problem.variation.weight
        arrays = inside, weight, damping.centre, constancy.slopes, mismatch.offset, mismatch.trust
        self._terms = Terms(*(array.reshape(-1) for array in arrays))
        numbers = problem.variation.huber, mismatch.huber, constancy.illumination, damping.strength
        steps = problem.dual_step_size, problem.primal_step_size
        self._constants = Constants(*map(dtype.type, (*numbers, *steps)))
        self._flow = problem

        state = [self._padded(array) for array in (start.x, start.x, *start.y)]
        self.x, self.y = state[0], state[2:]
        self._x, self._ahead, self._p, self._s = (array.reshape(-1) for array in state)
        row_bytes = sum(array.nbytes for array in (*state, *arrays[1:])) // self._grid.rows
        self._depth = min(max(_CACHE_BYTES // row_bytes, _DEPTHS[0]), _DEPTHS[1])
        self.stride = max(1, _UPDATES_PER_STRIDE // self._p.size)

    def _padded(self, values: Array) -> Array:
        checkpoint()
        return padded_copy(values, self._dtype, self._grid.row)

    def _scratch(self) -> Array:
        return padded_zeros((len(self._grid.strides) + len(self.y[1]), CHUNK), self._dtype)

    def step(self) -> None:
        self.advance(1)

    def advance(self, count: int) -> None:
        grid = self._grid
        fixed = (grid, self._terms, self._constants, self._x, self._ahead, self._p, self._s)

        relaxations = self._flow.relaxations(count, self._will_be_measured).astype(self._dtype)

        def run_band(band: Band) -> None:
            sweep(*fixed, relaxations[first:stop], band, self._scratch())

        for first, stop in split(count, -(-count // self._depth)):
            depth = stop - first
            run_wavefront(run_band, grid.rows, grid.block // grid.rows, depth)

    def measure(self) -> Measure:
        grid, sums = self._grid, np.empty((self._grid.rows, 2))
        fixed = (grid, self._terms, self._constants, self._x, self._p, self._s, sums)
        parallel_map(
            lambda rows: row_energies(*fixed, rows, self._scratch()),
            row_strips(grid.rows, 4 * grid.block),
        )
        primal, dual = map(float, sums.sum(axis=0) + self._flow.mismatch.floor)
        return Measure(relative_gap(primal, dual), primal)


class PortableFlow(Method):
    """`FusedFlow`'s iteration in the problem's own terms, for arrays on a device."""

    def __init__(self, problem: Problem, start: State) -> None:
        super().__init__(problem, start)
        assert isinstance(problem, LinearisedFlow)
        self._flow, self._ahead = problem, start.x
        slopes, mismatch, tau = problem.constancy.slopes, problem.mismatch, problem.primal_step_size
        self._step = step = tau / (1 + tau * problem.damping.strength)
        reach = step * (dot(slopes, slopes) + problem.constancy.illumination**2)
        gain = mismatch.trust / (reach * mismatch.trust + mismatch.huber)
        # Each channel's dual is affine in its last value and in the fields, up to its bounds.
        parts = gain * mismatch.offset, gain * reach, gain, -mismatch.trust, mismatch.trust
        self._channels = [
            (slopes[:, c, ...], *(part[c, ...] for part in parts)) for c in range(gain.shape[0])
        ]

    def step(self) -> None:
        self.advance(1)

    def advance(self, count: int) -> None:
        flow, (p, s) = self._flow, self.y
        sigma, tau = flow.dual_step_size, flow.primal_step_size
        for relaxation in flow.relaxations(count, self._will_be_measured).tolist():
            q = flow.variation.conjugate_prox(p + sigma * flow.gradient.apply(self._ahead), sigma)
            p = q if relaxation == 1 else p + relaxation * (q - p)
            new = flow.damping.prox(self.x - tau * flow.gradient.adjoint(p), tau)
            s = self._match(new, s)
            change = new - self.x
            self._ahead = new + change
            self.x, self.y = new if relaxation == 1 else self.x + relaxation * change, [p, s]

    def _match(self, z: Array, s: Array) -> Array:
        """Turn ``z`` into the prox of the mismatch, channel by channel. Gives the new duals."""
        constancy, step, forces = self._flow.constancy, self._step, []
        axes, beta = constancy.slopes.shape[0], constancy.illumination
        z -= step * constancy.adjoint(s)
        motion = z[:axes, ...]
        for c, (slopes, constant, own, gain, low, high) in enumerate(self._channels):
            before, residual = s[c, ...], dot(slopes, motion)
            if beta:
                residual -= beta * z[axes + c, ...]
            forces.append(at_most(at_least(constant + own * before + gain * residual, low), high))
            change = step * (before - forces[-1])
            motion += change * slopes
            if beta:
                z[axes + c, ...] -= beta * change
        return namespace(z).stack(forces)


def flow_method(problem: Problem, start: State) -> Method:
    return (PortableFlow if on_device(start.x) else FusedFlow)(problem, start)
