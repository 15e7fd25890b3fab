"""What an algorithm may ask of a convex function."""

import math
from abc import ABC, abstractmethod

from napari_variational._errors import InputTypeError
from napari_variational._types import Array

# Rounding leaves a projected point slightly outside its set; indicators forgive this much.
FEASIBILITY_SLACK = 1e-5


class Function(ABC):
    """A closed convex function of one real array.

    A subclass states its value, its prox and the value of its conjugate. No method changes its
    argument, and arrays keep their floating-point type.
    """

    @property
    def strong_convexity(self) -> float:
        """The largest ``m`` for which ``f(x) - m / 2 * |x|^2`` is convex."""
        return 0.0

    @property
    def smoothness(self) -> float:
        """The Lipschitz constant of the gradient; infinite when there is no gradient."""
        return math.inf

    @property
    def hessian(self) -> float | Array | None:
        """The diagonal of the Hessian, if the function is a sum of one quadratic an element."""
        return None

    @property
    def is_finite(self) -> bool:
        """Whether the value is finite everywhere."""
        return math.isfinite(self.smoothness)

    @property
    def conjugate_is_finite(self) -> bool:
        """Whether the conjugate is finite everywhere."""
        return self.strong_convexity > 0

    @property
    def conjugate(self) -> "Function":
        """The convex conjugate, ``y -> sup <x, y> - f(x)``."""
        return _Conjugate(self)

    @abstractmethod
    def __call__(self, x: Array) -> float:
        """The value at ``x``; infinite outside the domain."""

    @abstractmethod
    def prox(self, x: Array, step: float) -> Array:
        """The minimiser over ``z`` of ``step * f(z) + |z - x|^2 / 2``."""

    @abstractmethod
    def conjugate_value(self, y: Array) -> float:
        """The value of the conjugate at ``y``."""

    def conjugate_prox(self, y: Array, step: float) -> Array:
        """The prox of the conjugate; by default from Moreau's identity."""
        return y - step * self.prox(y / step, 1 / step)

    def gradient(self, x: Array) -> Array:
        """The gradient, for functions of finite `smoothness`."""
        raise InputTypeError(f"{type(self).__name__} is not differentiable; use its prox.")

    def conjugate_gradient(self, y: Array) -> Array:
        """The maximiser of ``<x, y> - f(x)``, for strongly convex functions."""
        raise InputTypeError(f"{type(self).__name__} is not strongly convex; use its prox.")


def _reciprocal(value: float) -> float:
    return 1 / value if value else math.inf


class _Conjugate(Function):
    def __init__(self, function: Function) -> None:
        self._function = function

    @property
    def strong_convexity(self) -> float:
        return _reciprocal(self._function.smoothness)

    @property
    def smoothness(self) -> float:
        return _reciprocal(self._function.strong_convexity)

    @property
    def is_finite(self) -> bool:
        return self._function.conjugate_is_finite

    @property
    def conjugate_is_finite(self) -> bool:
        return self._function.is_finite

    @property
    def conjugate(self) -> Function:
        return self._function

    def __call__(self, x: Array) -> float:
        return self._function.conjugate_value(x)

    def prox(self, x: Array, step: float) -> Array:
        return self._function.conjugate_prox(x, step)

    def conjugate_value(self, y: Array) -> float:
        return self._function(y)

    def conjugate_prox(self, y: Array, step: float) -> Array:
        return self._function.prox(y, step)

    def gradient(self, x: Array) -> Array:
        return self._function.conjugate_gradient(x)

    def conjugate_gradient(self, y: Array) -> Array:
        return self._function.gradient(y)
