"""Balls of weighted norms."""

import math

import numpy as np

from napari_variational._types import Array
from napari_variational.convex.functions.base import FEASIBILITY_SLACK, Function
from napari_variational.convex.sums import inner, length, total

_MOST_NEWTON_STEPS = 100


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
            raise ValueError(f"order must be 1, 2 or infinity, but found {order}.")
        if not (radius > 0 and weights.min() > 0):
            raise ValueError("radius and weights must be positive.")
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
