"""A function with its argument moved."""

import numpy as np

from napari_variational._types import Array
from napari_variational.convex.functions.base import Function
from napari_variational.convex.sums import inner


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
        return np.subtract(self.function.prox(x + self.offset, step), self.offset, dtype=x.dtype)

    def conjugate_value(self, y: Array) -> float:
        return self.function.conjugate_value(y) - inner(y, self.offset)

    def conjugate_prox(self, y: Array, step: float) -> Array:
        return self.function.conjugate_prox(np.add(y, step * self.offset, dtype=y.dtype), step)

    def gradient(self, x: Array) -> Array:
        return self.function.gradient(np.add(x, self.offset, dtype=x.dtype))

    def conjugate_gradient(self, y: Array) -> Array:
        return np.subtract(self.function.conjugate_gradient(y), self.offset, dtype=y.dtype)
