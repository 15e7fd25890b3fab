"""Sums of Euclidean norms, as in the total variation, and balls of weighted norms."""

import math

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.convex.functions.base import FEASIBILITY_SLACK, Function
from napari_variational.convex.sums import inner, length, total

_MOST_NEWTON_STEPS = 100


class GroupNorm(Function):
    """``weight`` times the sum of the Euclidean norms taken along ``axes``.

    Parameters
    ----------
    weight : float or array
        Not negative. An array gives each group its own weight, and must broadcast against the
        norms, which keep ``axes`` at length one.
    axes : tuple of int
        The axes that form one group. ``()`` gives the L1 norm.
    huber : float
        Norms ``t`` below this cost ``t**2 / (2 * huber)``, and the rest ``t - huber / 2``.
    """

    def __init__(
        self, weight: float | Array = 1.0, axes: tuple[int, ...] = (0,), *, huber: float = 0.0
    ) -> None:
        if not (np.all(np.asarray(weight) >= 0) and huber >= 0):
            raise InputError("weight and huber must not be negative or NaN.")
        self.weight = weight if isinstance(weight, np.ndarray) else float(weight)
        self.axes = tuple(axes)
        self.huber = float(huber)

    @property
    def smoothness(self) -> float:
        return float(np.max(self.weight)) / self.huber if self.huber else math.inf

    @property
    def is_finite(self) -> bool:
        return True

    def norms(self, x: Array) -> Array:
        """The norm of each group, with ``axes`` kept at length one."""
        if not self.axes:
            return np.abs(x)
        return np.sqrt(np.sum(x * x, axis=self.axes, keepdims=True))

    def __call__(self, x: Array) -> float:
        cost = self.norms(x)
        if self.huber:
            rounded = np.minimum(cost, self.huber)
            cost = rounded * (cost - rounded / 2) / self.huber
        return total(self.weight * cost)

    def prox(self, x: Array, step: float) -> Array:
        reach = step * self.weight
        return x - x * self._ratio(reach, np.maximum(self.norms(x), self.huber + reach))

    def conjugate_value(self, y: Array) -> float:
        if np.any(self.norms(y) > self.weight * (1 + FEASIBILITY_SLACK)):
            return math.inf
        return self.huber / 2 * inner(y, self._ratio(y, self.weight)) if self.huber else 0.0

    def conjugate_prox(self, y: Array, step: float) -> Array:
        floor = self.weight + step * self.huber
        return y * self._ratio(self.weight, np.maximum(self.norms(y), floor))

    def gradient(self, x: Array) -> Array:
        if not self.huber:
            return super().gradient(x)
        return x * self._ratio(self.weight, np.maximum(self.norms(x), self.huber))

    @staticmethod
    def _ratio(top: float | Array, bottom: float | Array) -> Array:
        """``top / bottom``, where a zero weight makes both zero and the ratio is taken as zero."""
        tiny = np.finfo(np.result_type(top, bottom)).tiny
        ratio: Array = top / np.maximum(bottom, tiny)
        return ratio


def _norm(values: Array, order: float) -> float:
    if order == 2:
        return length(values)
    return total(np.abs(values)) if order == 1 else float(np.abs(values).max())


class WeightedBall(Function):
    """The indicator of ``norm(weights * (x - centre), order) <= radius``.

    Parameters
    ----------
    centre, weights : array
        Of the argument's shape. The weights are positive.
    radius : float
        Positive.
    order : {1, 2, inf}
    """

    def __init__(self, centre: Array, weights: Array, radius: float, order: float = 2) -> None:
        if order not in (1, 2, math.inf):
            raise InputError(f"order must be 1, 2 or infinity, but found {order}.")
        if not (radius > 0 and weights.min() > 0):
            raise InputError("radius and weights must be positive.")
        self.centre, self.weights, self.radius, self.order = centre, weights, float(radius), order
        self._squares = weights * weights

    @property
    def conjugate_is_finite(self) -> bool:
        return True

    def __call__(self, x: Array) -> float:
        distance = _norm(self.weights * (x - self.centre), self.order)
        return 0.0 if distance <= self.radius * (1 + FEASIBILITY_SLACK) else math.inf

    def conjugate_value(self, y: Array) -> float:
        dual_order = {1: math.inf, 2: 2, math.inf: 1}[self.order]
        return inner(y, self.centre) + self.radius * _norm(y / self.weights, dual_order)

    def prox(self, x: Array, step: float) -> Array:
        return np.add(self.centre, self._project(x - self.centre), dtype=x.dtype)

    def conjugate_prox(self, y: Array, step: float) -> Array:
        # In this form the result is exactly zero wherever the constraint is slack.
        offset = y / step - self.centre
        return np.multiply(offset - self._project(offset), step, dtype=y.dtype)

    def _project(self, offset: Array) -> Array:
        if self.order == math.inf:
            limits = self.radius / self.weights
            return np.minimum(np.maximum(offset, -limits), limits)
        precision = 16 * float(np.finfo(offset.dtype).eps)
        shrink = self._shrink_evenly if self.order == 2 else self._shrink_sparsely
        # Newton's method approaches the constraint's multiplier from below, and never passes it.
        multiplier = 0.0
        for _ in range(_MOST_NEWTON_STEPS):
            shrunk, increase = shrink(offset, multiplier)
            if increase <= precision * multiplier:
                break
            multiplier += increase
        return shrunk

    def _shrink_evenly(self, offset: Array, multiplier: float) -> tuple[Array, float]:
        factors = 1 / (1 + multiplier * self._squares)
        shrunk = offset * factors
        terms = self._squares * shrunk * shrunk
        square = total(terms)
        if square <= self.radius**2:
            return shrunk, 0.0
        slope = total(terms * self._squares * factors)
        return shrunk, square * (math.sqrt(square) / self.radius - 1) / slope

    def _shrink_sparsely(self, offset: Array, multiplier: float) -> tuple[Array, float]:
        sizes = np.maximum(np.abs(offset) - multiplier * self.weights, 0)
        excess = total(self.weights * sizes) - self.radius
        increase = excess / total(self._squares * (sizes > 0)) if excess > 0 else 0.0
        return np.copysign(sizes, offset), increase
