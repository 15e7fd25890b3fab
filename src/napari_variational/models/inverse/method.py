"""The primal-dual iteration in the metric ``M``, which makes it a linearised ADMM.

For ``min sum F_i(K_i x)``, with a dual step ``s_i`` for each term and ``M >= sum s_i K_i* K_i``::

    d_i  = (prox of s_i F_i*  at  y_i + s_i K_i x) - y_i
    x   -= r M^-1 sum K_i* (y_i + 2 d_i)
    y_i += r d_i

It converges for any relaxation ``0 < r < 2`` (Esser 2010, 2.3 and 3.4). The residual is the
length of one such step in the metric of the steps, relative to the size of the state.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_variational._types import Array
from napari_variational.algorithms import Method
from napari_variational.convex import (
    Box,
    Function,
    Gradient,
    GradientMinusSlope,
    KullbackLeibler,
    Measure,
    NoiseBall,
    OnFirst,
    Problem,
    State,
)
from napari_variational.convex.sums import inner
from napari_variational.kernels.threads import thread_count
from napari_variational.models.inverse.metrics import Metric

_RELAXATION = 1.8
_PRIMAL_SHARE = 1e-4  # as in `Problem.measure`
_ELEMENTS_PER_STRIDE = 1_000_000  # about 30 ms
_ELEMENTS_PER_THREAD = 100_000  # smaller FFTs are quicker on one thread


class DualSteps(NamedTuple):
    """The ``s_i``, which are ADMM's penalties. They change the speed, never the solution."""

    prior: float
    data: float
    bound: float = 0.0
    second_order: float = 0.0


class Preconditioned(Method):
    """For a problem of a prior's terms, then one data term, whose G is a `Box` on the image."""

    name = "preconditioned-admm"

    def __init__(self, problem: Problem, start: State, metric: Metric, steps: DualSteps) -> None:
        super().__init__(problem, start)
        self.x = np.array(start.x, order="C")
        self.y = [np.array(part, self.x.dtype, order="C") for part in start.y]
        self._has_slopes = isinstance(problem.g, OnFirst)
        box = problem.g.function if isinstance(problem.g, OnFirst) else problem.g
        assert isinstance(box, Box)
        self._box = None if box.is_finite else box
        self._metric = metric
        self._set_steps(steps)
        self._workers = max(1, min(thread_count(), self._image.size // _ELEMENTS_PER_THREAD))
        self.stride = max(1, _ELEMENTS_PER_STRIDE // self.x.size)
        with fft.set_workers(self._workers):
            self.seen = metric.operator.apply(self._image)  # kept up to date, to save two FFTs
            self._bound_dual = self._first_bound_dual(start)
        self._sums: list[tuple[float, float]] | None = None
        self._residual = math.inf

    @property
    def _image(self) -> Array:
        return self._first(self.x)

    def _first(self, blocks: Array) -> Array:
        return blocks[0] if self._has_slopes else blocks

    def _set_steps(self, steps: DualSteps) -> None:
        self._steps = steps
        first = self.problem.terms[0].operator
        plain = 0.0 if self._box is None else steps.bound
        if isinstance(first, GradientMinusSlope):
            # |a - b|^2 <= 2 |a|^2 + 2 |b|^2 parts the image from its slopes.
            second = self.problem.terms[1].operator.norm ** 2 * steps.second_order
            self._slope_step = 1 / (2 * steps.prior * first.coupling**2 + second)
            self._metric.set_steps(2 * steps.prior, steps.data, plain)
        elif isinstance(first, Gradient):
            self._metric.set_steps(steps.prior, steps.data, plain)
        else:
            self._metric.set_steps(0.0, steps.data, plain + steps.prior * first.norm**2)

    def _first_bound_dual(self, start: State) -> Array | None:
        """The bound's multiplier is no part of a `State`, but follows from the other duals."""
        if self._box is None:
            return None
        if not any(start.y[0].strides):
            return np.zeros_like(self._image)
        return np.minimum(-self._first(self.problem.adjoint(self.y)), 0)

    def advance(self, count: int) -> None:
        with fft.set_workers(self._workers):
            for left in reversed(range(count)):
                self._sums = None if left else []
                self.step()

    def step(self) -> None:
        pull = self._prior_pull()
        if self._box is not None and self._bound_dual is not None:
            image = self._first(pull)
            image += self._dual_step(self._box, self._image, self._bound_dual, self._steps.bound)
        data = self.problem.terms[-1].function
        data_pull = self._dual_step(data, self.seen, self.y[-1], self._steps.data)
        move, seen_move = self._metric.solve(self._first(pull), data_pull)
        if self._sums is not None:
            moved = inner(move, self._first(pull)) + inner(seen_move, data_pull)
            if self._has_slopes:
                moved += self._slope_step * inner(pull[1:], pull[1:])
            moved, size = np.sum([(max(moved, 0), 0), *self._sums], axis=0)
            self._residual = math.sqrt(moved / size) if size else (math.inf if moved else 0.0)
        _subtract(self._image, move, _RELAXATION)
        _subtract(self.seen, seen_move, _RELAXATION)
        if self._has_slopes:
            _subtract(self.x[1:], pull[1:], _RELAXATION * self._slope_step)

    def _prior_pull(self) -> Array:
        steps = self._steps.prior, self._steps.second_order
        pulls = (
            operator.adjoint(self._dual_step(function, operator.apply(self.x), dual, step))
            for (function, operator), dual, step in zip(
                self.problem.terms[:-1], self.y, steps, strict=False
            )
        )
        pull = next(pulls)
        for other in pulls:
            pull += other
        return pull

    def _dual_step(self, function: Function, seen: Array, dual: Array, step: float) -> Array:
        """Move ``dual`` in place, and return ``y + 2 d``."""
        change = function.conjugate_prox(dual + step * seen, step)
        change -= dual
        if self._sums is not None:
            size = inner(dual, dual) / step + _PRIMAL_SHARE * step * inner(seen, seen)
            self._sums.append((inner(change, change) / step, size))
        pull = dual + 2 * change
        _subtract(dual, change, -_RELAXATION)
        return pull

    def measure(self) -> Measure:
        """The energy is that of the image within its bound; a noise bound adds nothing to it."""
        x = self.x if self._box is None else self.problem.g.prox(self.x, 1.0)
        *prior, (data, _) = self.problem.terms
        energy = sum(function(operator.apply(x)) for function, operator in prior)
        with fft.set_workers(self._workers):
            self.seen = seen = self._metric.operator.apply(self._image)  # without its drift
            if self._box is not None:
                seen = self._metric.operator.apply(self._first(x))
        if isinstance(data, KullbackLeibler):  # the FFT's rounding can make darkness negative
            seen = np.maximum(seen, np.finfo(seen.dtype).eps)
        return Measure(self._residual, energy + (0 if isinstance(data, NoiseBall) else data(seen)))


def _subtract(values: Array, change: Array, factor: float) -> None:
    """``values -= factor * change``, at the cost of ``change``."""
    change *= factor
    values -= change
