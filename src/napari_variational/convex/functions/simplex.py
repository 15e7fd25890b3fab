"""Weights that are not negative and sum to one."""

import math

import numpy as np

from napari_variational._types import Array
from napari_variational.convex.functions.base import FEASIBILITY_SLACK, Function
from napari_variational.convex.sums import inner, total


def project_onto_simplex(x: Array, axis: int = 0) -> Array:
    """The nearest array whose elements are not negative and sum to one along ``axis``."""
    # Measured from the largest, the elements that count lie within 1 of zero and round well.
    x = x - x.max(axis=axis, keepdims=True)
    descending = np.flip(np.sort(np.moveaxis(x, axis, -1)), -1)
    counts = np.arange(1, x.shape[axis] + 1, dtype=x.dtype)
    threshold = np.max((np.cumsum(descending, axis=-1) - 1) / counts, axis=-1)
    projected: Array = np.maximum(x - np.expand_dims(threshold, axis), 0)
    return projected


class Simplex(Function):
    """The indicator of ``x >= 0`` with ``sum(x, axis) == 1``, plus ``sum(costs * x)``.

    Parameters
    ----------
    axis : int
        The axis along which the elements sum to one.
    costs : array, optional
        Finite, and of the argument's shape or one that broadcasts to it.
    """

    def __init__(self, axis: int = 0, costs: Array | None = None) -> None:
        if costs is not None and not np.isfinite(costs).all():
            raise ValueError("costs must be finite. Give a large cost to forbid an element.")
        self.axis, self.costs = axis, costs

    @property
    def conjugate_is_finite(self) -> bool:
        return True

    def __call__(self, x: Array) -> float:
        excess = np.abs(np.sum(x, axis=self.axis, dtype=np.float64) - 1).max()
        if not (excess <= FEASIBILITY_SLACK and x.min() >= -FEASIBILITY_SLACK):
            return math.inf
        return 0.0 if self.costs is None else inner(np.broadcast_to(self.costs, x.shape), x)

    def prox(self, x: Array, step: float) -> Array:
        return project_onto_simplex(self._less_costs(x, step), self.axis)

    def conjugate_value(self, y: Array) -> float:
        return total(self._less_costs(y, 1.0).max(axis=self.axis))

    def _less_costs(self, x: Array, step: float) -> Array:
        return x if self.costs is None else np.subtract(x, step * self.costs, dtype=x.dtype)
