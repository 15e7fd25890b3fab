"""The zero function, the box, and functions that are made from another."""

import math

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.portable import (
    at_least,
    at_most,
    cast,
    clipped,
    copy,
    is_zero,
    largest,
    least,
    namespace,
    size,
)
from napari_variational.convex.functions.base import FEASIBILITY_SLACK, Function
from napari_variational.convex.sums import inner, total


class Box(Function):
    """The indicator of ``low <= x <= high``. ``Box(0)`` is non-negativity."""

    def __init__(self, low: float = -math.inf, high: float = math.inf) -> None:
        if not low <= high:
            raise InputError(f"low must not exceed high, but found {low} and {high}.")
        self.low, self.high = float(low), float(high)

    @property
    def is_finite(self) -> bool:
        return self.low == -math.inf and self.high == math.inf

    @property
    def conjugate_is_finite(self) -> bool:
        return math.isfinite(self.low) and math.isfinite(self.high)

    def __call__(self, x: Array) -> float:
        if self.is_finite or not size(x):
            return 0.0
        low, high = least(x), largest(x)
        slack = FEASIBILITY_SLACK * max(abs(low), abs(high))
        return 0.0 if self.low - slack <= low and high <= self.high + slack else math.inf

    def prox(self, x: Array, step: float) -> Array:
        return clipped(x, self.low, self.high)

    def conjugate_value(self, y: Array) -> float:
        parts = (self.high, total(at_least(y, 0))), (self.low, total(at_most(y, 0)))
        return float(sum(bound * mass for bound, mass in parts if mass))

    def conjugate_prox(self, y: Array, step: float) -> Array:
        return y - clipped(y, step * self.low, step * self.high)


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
        return namespace(x).zeros_like(x)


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
        return self.function(x[0, ...])

    def prox(self, x: Array, step: float) -> Array:
        result = copy(x)
        result[0, ...] = self.function.prox(x[0, ...], step)
        return result

    def conjugate_value(self, y: Array) -> float:
        return self.function.conjugate_value(y[0, ...]) if is_zero(y[1:, ...]) else math.inf

    def conjugate_prox(self, y: Array, step: float) -> Array:
        result = namespace(y).zeros_like(y)
        result[0, ...] = self.function.conjugate_prox(y[0, ...], step)
        return result

    def gradient(self, x: Array) -> Array:
        result = namespace(x).zeros_like(x)
        result[0, ...] = self.function.gradient(x[0, ...])
        return result


class Translated(Function):
    """``function(x + offset)``."""

    def __init__(self, function: Function, offset: Array) -> None:
        self.function, self.offset = function, offset

    @property
    def strong_convexity(self) -> float:
        return self.function.strong_convexity

    @property
    def smoothness(self) -> float:
        return self.function.smoothness

    @property
    def hessian(self) -> float | Array | None:
        return self.function.hessian

    @property
    def is_finite(self) -> bool:
        return self.function.is_finite

    @property
    def conjugate_is_finite(self) -> bool:
        return self.function.conjugate_is_finite

    def __call__(self, x: Array) -> float:
        return self.function(x + self.offset)

    def prox(self, x: Array, step: float) -> Array:
        return cast(self.function.prox(x + self.offset, step), x) - cast(self.offset, x)

    def conjugate_value(self, y: Array) -> float:
        return self.function.conjugate_value(y) - inner(y, self.offset)

    def conjugate_prox(self, y: Array, step: float) -> Array:
        return self.function.conjugate_prox(y + cast(step * self.offset, y), step)

    def gradient(self, x: Array) -> Array:
        return self.function.gradient(x + cast(self.offset, x))

    def conjugate_gradient(self, y: Array) -> Array:
        return cast(self.function.conjugate_gradient(y), y) - cast(self.offset, y)


class WithRidge(Function):
    """``function(x) + strength / 2 * sum(x**2)``, which is strongly convex."""

    def __init__(self, function: Function, strength: float) -> None:
        if not 0 < strength < math.inf:
            raise InputError(f"strength must be a positive number, but found {strength}.")
        self.function, self.strength = function, float(strength)

    @property
    def strong_convexity(self) -> float:
        return self.function.strong_convexity + self.strength

    @property
    def smoothness(self) -> float:
        return self.function.smoothness + self.strength

    @property
    def hessian(self) -> float | Array | None:
        own = self.function.hessian
        return None if own is None else own + self.strength

    @property
    def is_finite(self) -> bool:
        return self.function.is_finite

    def __call__(self, x: Array) -> float:
        return self.function(x) + self.strength / 2 * inner(x, x)

    def prox(self, x: Array, step: float) -> Array:
        shrink = 1 / (1 + step * self.strength)
        return self.function.prox(shrink * x, shrink * step)

    def gradient(self, x: Array) -> Array:
        return self.function.gradient(x) + self.strength * x

    def conjugate_gradient(self, y: Array) -> Array:
        return self.function.prox(y / self.strength, 1 / self.strength)

    def conjugate_value(self, y: Array) -> float:
        best = self.conjugate_gradient(y)
        return inner(best, y) - self(best)
