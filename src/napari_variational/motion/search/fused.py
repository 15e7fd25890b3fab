"""The default algorithm of the convex model: PDHGMp on fused kernels."""

import math

import numpy as np

from napari_variational._types import Array
from napari_variational.algorithms import Method
from napari_variational.arrays.aligned import padded_zeros
from napari_variational.convex import Gradient, Measure, Problem, State
from napari_variational.kernels.threads import parallel_map, split, thread_count
from napari_variational.kernels.window_weights import BLOCK, dual_pass, primal_pass
from napari_variational.motion.search.energy import WeightsProblem

_PATIENCE, _PERIOD = 300, 100
_WEIGHTS_A_THREAD = 250_000
_WEIGHTS_A_STRIDE = 4_000_000


class FusedWeights(Method):
    """The iterates of "chambolle-pock-1", with two passes over the weights for each."""

    problem: WeightsProblem

    def __init__(self, problem: Problem, start: State) -> None:
        super().__init__(problem, start)
        window, *space = problem.shape
        dtype, gradient = start.x.dtype, self.problem.gradient
        self._strides = np.array([math.prod(space[a + 1 :]) for a in range(len(space))])
        self._scales = np.array(gradient.scales, dtype)
        self._slopes = Gradient(self.problem.positions.output_shape, 1 / self._scales)
        self.x, self._ahead, dual = (
            self._padded(array) for array in (start.x, start.x, start.y[0])
        )
        self.y = [dual, *start.y[1:]]
        self._steps = np.zeros((len(space), *space), dtype)
        for axis, scale in enumerate(gradient.scales):
            np.moveaxis(self._steps[axis], axis, 0)[:-1] = scale * problem.steps[0]
        parts = self.problem.data, self.problem.positions
        self._averages = np.concatenate([part.apply(start.x) for part in parts])
        self._thresholds = np.zeros(math.prod(space), dtype)
        self._threads = min(thread_count(), self.x.size // _WEIGHTS_A_THREAD)
        self.stride = max(1, min(_WEIGHTS_A_STRIDE // (max(window, 50) * math.prod(space)), 32))

    def _padded(self, array: Array) -> Array:
        copy = padded_zeros(array.shape, self.x.dtype, int(self._strides[0]))
        copy[...] = array
        return copy

    def _flat(self, array: Array) -> Array:
        return array.reshape(*array.shape[: -len(self._strides)], -1)

    def step(self) -> None:
        problem, tau = self.problem, self.problem.steps[1]
        weights, ahead, dual, steps = map(self._flat, (self.x, self._ahead, self.y[0], self._steps))
        parallel_map(
            lambda run: dual_pass(ahead, dual, self._strides, steps, problem.tv, *run),
            split(len(weights), self._threads),
        )
        values, offsets = self._flat(problem.data.values), self._flat(problem.positions.values)
        arrays = (weights, ahead, dual, self._strides, self._scales, values, offsets[..., 0])
        per_pixel = self._flat(self._step_small_duals()), self._flat(self._averages)
        parallel_map(
            lambda run: primal_pass(*arrays, *per_pixel, self._thresholds, tau, *run),
            split(math.ceil(weights.shape[1] / BLOCK), self._threads),
        )

    def measure(self) -> Measure:
        """As `Problem.measure`, with the trial step on the kernels too."""
        trial = FusedWeights(self.problem, State(self.x, self.y))
        trial.step()
        return self.problem.measure_step(State(self.x, self.y), State(trial.x, trial.y))

    def _step_small_duals(self) -> Array:
        """Step the duals that have no window axis, and return their pull on each average."""
        problem, sigma = self.problem, self.problem.steps[0]
        channels = len(problem.data.values)
        data, positions = self._averages[:channels], self._averages[channels:]
        arguments = [data] * (len(self.y) - 2)
        arguments.append(self._slopes.apply(positions) if problem.tv else positions)
        duals = [
            term.function.conjugate_prox(part + sigma * argument, sigma)
            for term, part, argument in zip(problem.terms[1:], self.y[1:], arguments, strict=True)
        ]
        self.y = [self.y[0], *duals]
        on_positions = self._slopes.adjoint(duals[-1]) if problem.tv else duals[-1]
        return np.concatenate([sum(duals[1:-1], duals[0]), on_positions])


class Restarted(FusedWeights):
    """After a slow start, begins again and again from the mean of the latest iterates.

    Where one shift fits nearly everywhere, the weights swing about the solution with hardly any
    damping, and their mean lies far nearer to it.
    """

    def __init__(self, problem: Problem, start: State) -> None:
        super().__init__(problem, start)
        self._count = 0
        self._sums: list[Array] = []

    def step(self) -> None:
        super().step()
        self._count += 1
        if self._count <= _PATIENCE:
            return
        if not self._sums:
            self._sums = [np.zeros_like(part) for part in (self.x, *self.y)]
        for total, part in zip(self._sums, (self.x, *self.y), strict=True):
            total += part
        if (self._count - _PATIENCE) % _PERIOD == 0:
            x, *y = (total / _PERIOD for total in self._sums)
            self._sums = []
            super().__init__(self.problem, State(x, y))
