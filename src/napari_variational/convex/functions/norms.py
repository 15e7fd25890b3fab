"""Sums of Euclidean norms: with a gradient, the total variation and its Huber form."""

import math

import numpy as np

from napari_variational._types import Array
from napari_variational.convex.functions.base import FEASIBILITY_SLACK, Function
from napari_variational.convex.sums import inner, total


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
            raise ValueError("weight and huber must not be negative or NaN.")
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
