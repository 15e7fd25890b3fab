"""Sums of Euclidean norms, as in the total variation, and balls of weighted norms."""

import math
from typing import Any

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.portable import (
    as_array,
    at_least,
    at_most,
    cast,
    epsilon,
    largest,
    least,
    namespace,
    on_device,
    peak,
)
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
        if not (namespace(weight).all(as_array(weight) >= 0) and huber >= 0):
            raise InputError("weight and huber must not be negative or NaN.")
        is_array = isinstance(weight, np.ndarray) or on_device(weight)
        self.weight = as_array(weight) if is_array else float(weight)
        self.axes = tuple(axes)
        self.huber = float(huber)

    @property
    def smoothness(self) -> float:
        return largest(self.weight) / self.huber if self.huber else math.inf

    @property
    def is_finite(self) -> bool:
        return True

    def norms(self, x: Array) -> Array:
        """The norm of each group, with ``axes`` kept at length one."""
        if not self.axes:
            return abs(x)
        xp = namespace(x)
        return xp.sqrt(xp.sum(x * x, axis=self.axes, keepdims=True))

    def __call__(self, x: Array) -> float:
        cost = self.norms(x)
        if self.huber:
            rounded = at_most(cost, self.huber)
            cost = rounded * (cost - rounded / 2) / self.huber
        return total(self.weight * cost)

    def prox(self, x: Array, step: float) -> Array:
        reach = step * self.weight
        return x - x * self._ratio(reach, at_least(self.norms(x), self.huber + reach))

    def conjugate_value(self, y: Array) -> float:
        if namespace(y).any(self.norms(y) > self.weight * (1 + FEASIBILITY_SLACK)):
            return math.inf
        return self.huber / 2 * inner(y, self._ratio(y, self.weight)) if self.huber else 0.0

    def conjugate_prox(self, y: Array, step: float) -> Array:
        floor = self.weight + step * self.huber
        return y * self._ratio(self.weight, at_least(self.norms(y), floor))

    def gradient(self, x: Array) -> Array:
        if not self.huber:
            return super().gradient(x)
        return x * self._ratio(self.weight, at_least(self.norms(x), self.huber))

    @staticmethod
    def _ratio(top: float | Array, bottom: float | Array) -> Array:
        """``top / bottom``, where a zero weight makes both zero and the ratio is taken as zero."""
        like: Any = top if isinstance(bottom, float) else bottom
        tiny = float(namespace(like).finfo(like.dtype).smallest_normal)
        floored: Any = max(bottom, tiny) if isinstance(bottom, float) else at_least(bottom, tiny)
        return top / floored


def _norm(values: Array, order: float) -> float:
    if order == 2:
        return length(values)
    return total(abs(values)) if order == 1 else peak(values)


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
        if not (radius > 0 and least(weights) > 0):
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
        return cast(self.centre, x) + cast(self._project(x - self.centre), x)

    def conjugate_prox(self, y: Array, step: float) -> Array:
        # In this form the result is exactly zero wherever the constraint is slack.
        offset = y / step - self.centre
        return cast(offset - self._project(offset), y) * step

    def _project(self, offset: Array) -> Array:
        if self.order == math.inf:
            limits = self.radius / self.weights
            return at_most(at_least(offset, -limits), limits)
        precision = 16 * epsilon(offset)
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
        sizes = at_least(abs(offset) - multiplier * self.weights, 0)
        excess = total(self.weights * sizes) - self.radius
        increase = excess / total(self._squares * cast(sizes > 0, sizes)) if excess > 0 else 0.0
        return namespace(sizes).copysign(sizes, offset), increase
