"""``weight * R(u) + data term of u``."""

import math

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.values import value_range
from napari_variational.convex import Gradient, Problem, State
from napari_variational.convex.functions.data_terms import UNBOUNDED
from napari_variational.convex.sums import length
from napari_variational.restoration.energy import ClosedForm, Energy, Kept

_LEAST_WEIGHT = 1e-12  # smaller working weights change nothing that floating point can show
_LARGE_WEIGHT = 1.0  # the image's range
_CONSTRAINED_CURVATURE = 0.5


class DenoisingEnergy(Energy):
    is_trial = False  # whether the solve stops after a few iterations, far from convergence

    @property
    def state_key(self) -> object:
        return self.model.regularizer

    @property
    def _is_strongly_convex(self) -> bool:
        return self.noise.is_quadratic and self.known is None

    def problem(self) -> Problem:
        # Stating the range changes no solution, and gives the other data terms a finite gap.
        is_bounded = self.prior.keeps_range and not self._is_strongly_convex
        data = self._data_term(value_range(self.target) if is_bounded else UNBOUNDED)
        hints = self.noise.step_hints(
            self.weight, self.prior, self.known is not None, self.is_trial
        )
        if self.model.sigma is not None and self.known is None and self.prior.step_hints is None:
            hints = hints._replace(curvature=_CONSTRAINED_CURVATURE)
        gradient = Gradient(self.target.shape, self.spacing)
        return self.prior.problem(self.weight, gradient, data, (), hints)

    def start(self, problem: Problem) -> State:
        return problem.start(self.prior.variable(self.target))

    def warm_start(self, problem: Problem, image: Array, kept: Kept | None) -> State:
        guess = self.units.to_working(image, self.target.dtype)
        np.copyto(guess, self.target, where=np.isnan(guess))
        start = problem.start(self.prior.variable(guess))
        if kept is None or kept.state.x.shape != start.x.shape:
            return start
        if start.x.shape != guess.shape:  # the prior has unknowns of its own
            start.x[1:] = kept.state.x[1:]
        return State(start.x, self.rescaled_duals(kept))

    def write(self, x: Array, out: Array) -> None:
        self.units.to_user(self.prior.image(x), out)

    def closed_form(self, item: Array, out: Array) -> ClosedForm | None:
        if self.is_constant or self.weight < _LEAST_WEIGHT:
            self.units.to_user(self.target, out)
            np.copyto(out, item, "same_kind", where=True if self.known is None else self.known)
            return ClosedForm()
        if self._is_flattened():
            out[...] = np.mean(item, tuple(range(1, item.ndim)), np.float64, keepdims=True)
            return ClosedForm("The weight is so large that the result is flat.")
        return self._write_means(out)

    def _pull(self, problem: Problem, state: State) -> float:
        return length(self.prior.image(problem.adjoint(state.y)))

    def _is_flattened(self) -> bool:
        """Whether a dual point proves the mean to be the minimiser. Iterations are slowest there.

        Running sums along one axis after another give a field whose divergence is the image less
        its mean. It is such a point if it is nowhere longer than the weight.
        """
        is_plain = self._is_strongly_convex and self.model.sigma is None
        if not (is_plain and self.prior.is_norm_of_gradient) or self.weight < _LARGE_WEIGHT:
            return False
        rest, squares = self.target, np.zeros(self.target.shape[1:])
        for axis, step in enumerate(self.spacing, 1):
            mean = rest.mean(axis, np.float64, keepdims=True)
            squares += np.square(np.cumsum(rest - mean, axis) * (step / min(self.spacing))).sum(0)
            rest = mean
        return math.sqrt(squares.max()) <= self.weight
