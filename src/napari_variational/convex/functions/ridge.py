"""A function plus a small quadratic term."""

import math

from napari_variational._types import Array
from napari_variational.convex.functions.base import Function
from napari_variational.convex.sums import inner


class WithRidge(Function):
    """``function(x) + strength / 2 * sum(x**2)``, which is strongly convex."""

    def __init__(self, function: Function, strength: float) -> None:
        if not 0 < strength < math.inf:
            raise ValueError(f"strength must be a positive number, but found {strength}.")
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
