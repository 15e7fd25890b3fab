"""Subsampling by the mean of blocks, as a sensor's pixels do."""

import math

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.convex.operators.base import Operator
from napari_variational.convex.operators.gradient import along


def enlarge(values: Array, factors: Shape) -> Array:
    """A new array in which each element is repeated along the last axes."""
    for axis in reversed(range(-len(factors), 0)):
        values = np.repeat(values, factors[axis], axis)
    return values


class BlockMean(Operator):
    """The mean of each block of ``factors`` elements along the last axes of ``inner(x)``.

    Parameters
    ----------
    inner : Operator
        Applied first: a `Convolution`, or the `Identity`.
    factors : tuple of int
        Each must divide its axis.
    """

    def __init__(self, inner: Operator, factors: Shape) -> None:
        self.inner, self.factors = inner, tuple(factors)
        fine = inner.output_shape
        every = (1,) * (len(fine) - len(factors)) + self.factors
        if len(every) != len(fine) or any(f < 1 or n % f for n, f in zip(fine, every, strict=True)):
            raise ValueError(f"factors {self.factors} must divide the last axes of {fine}.")
        coarse = tuple(n // f for n, f in zip(fine, every, strict=True))
        self.count = math.prod(factors)
        super().__init__(inner.input_shape, coarse, inner.norm / math.sqrt(self.count))

    def apply(self, x: Array) -> Array:
        x = self.inner.apply(x)
        for axis, factor in enumerate(self.factors, -len(self.factors)):
            first, *others = (x[along(axis, slice(i, None, factor))] for i in range(factor))
            x = sum(others, first)
        return x / self.count

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(enlarge(y / self.count, self.factors))
