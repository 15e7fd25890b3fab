"""The zero function, the box, and a function of the first block of its argument."""

import math

import numpy as np

from napari_variational._types import Array
from napari_variational.convex.functions.base import FEASIBILITY_SLACK, Function
from napari_variational.convex.sums import total


class Box(Function):
    """The indicator of ``low <= x <= high``. ``Box(0)`` is non-negativity."""

    def __init__(self, low: float = -math.inf, high: float = math.inf) -> None:
        if not low <= high:
            raise ValueError(f"low must not exceed high, but found {low} and {high}.")
        self.low, self.high = float(low), float(high)

    @property
    def is_finite(self) -> bool:
        return self.low == -math.inf and self.high == math.inf

    @property
    def conjugate_is_finite(self) -> bool:
        return math.isfinite(self.low) and math.isfinite(self.high)

    def __call__(self, x: Array) -> float:
        if self.is_finite or not x.size:
            return 0.0
        least, most = float(x.min()), float(x.max())
        slack = FEASIBILITY_SLACK * max(abs(least), abs(most))
        return 0.0 if self.low - slack <= least and most <= self.high + slack else math.inf

    def prox(self, x: Array, step: float) -> Array:
        return np.clip(x, self.low, self.high)

    def conjugate_value(self, y: Array) -> float:
        parts = (self.high, total(np.maximum(y, 0))), (self.low, total(np.minimum(y, 0)))
        return float(sum(bound * mass for bound, mass in parts if mass))

    def conjugate_prox(self, y: Array, step: float) -> Array:
        return y - np.clip(y, step * self.low, step * self.high)


class Zero(Box):
    """The function that is zero everywhere."""

    def __init__(self) -> None:
        super().__init__()

    @property
    def smoothness(self) -> float:
        return 0.0

    @property
    def hessian(self) -> float:
        return 0.0

    def gradient(self, x: Array) -> Array:
        return np.zeros_like(x)


class OnFirst(Function):
    """``f(x[0])``: the other blocks of ``x`` are auxiliary variables, and cost nothing."""

    def __init__(self, function: Function) -> None:
        self.function = function

    @property
    def smoothness(self) -> float:
        return self.function.smoothness

    @property
    def is_finite(self) -> bool:
        return self.function.is_finite

    def __call__(self, x: Array) -> float:
        return self.function(x[0])

    def prox(self, x: Array, step: float) -> Array:
        result = x.copy()
        result[0] = self.function.prox(x[0], step)
        return result

    def conjugate_value(self, y: Array) -> float:
        return math.inf if y[1:].any() else self.function.conjugate_value(y[0])

    def conjugate_prox(self, y: Array, step: float) -> Array:
        result = np.zeros_like(y)
        result[0] = self.function.conjugate_prox(y[0], step)
        return result

    def gradient(self, x: Array) -> Array:
        result = np.zeros_like(x)
        result[0] = self.function.gradient(x[0])
        return result
