"""What an algorithm may ask of a linear operator."""

from abc import ABC, abstractmethod

from napari_variational._types import Array, Shape
from napari_variational.arrays.portable import (
    copy,
    zeros,
)


class Operator(ABC):
    """A linear map between real arrays of fixed shapes.

    No method changes its argument or returns a view of it, and arrays keep their type.

    Attributes
    ----------
    input_shape, output_shape : tuple of int
    norm : float
        An upper bound on the operator norm. Step sizes follow from it.
    """

    def __init__(self, input_shape: Shape, output_shape: Shape, norm: float) -> None:
        self.input_shape = tuple(input_shape)
        self.output_shape = tuple(output_shape)
        self.norm = float(norm)

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """``K x``."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """``K* y``."""


class Identity(Operator):
    """The identity on arrays of one shape."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape, shape, 1.0)

    def apply(self, x: Array) -> Array:
        return copy(x)

    def adjoint(self, y: Array) -> Array:
        return copy(y)


class OfFirst(Operator):
    """``K x[0]``, for an ``x`` of ``blocks`` blocks of which the others are auxiliary."""

    def __init__(self, operator: Operator, blocks: int) -> None:
        super().__init__((blocks, *operator.input_shape), operator.output_shape, operator.norm)
        self.operator = operator

    def apply(self, x: Array) -> Array:
        return self.operator.apply(x[0, ...])

    def adjoint(self, y: Array) -> Array:
        result = zeros(self.input_shape, y)
        result[0, ...] = self.operator.adjoint(y)
        return result
