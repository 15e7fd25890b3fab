"""The linear maps of the motion models: the flow constraint, and averages over search windows."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.arrays.portable import (
    Constant,
    cast,
    dot,
    empty,
    largest,
    to_host,
)
from napari_variational.convex.operators.base import Operator
from napari_variational.convex.operators.derivatives import Gradient


class Constancy(Operator):
    """``slopes . motion - illumination * light`` for each channel and pixel.

    The input stacks the components of the motion and then, unless ``illumination`` is zero, one
    field of light for each channel.

    Parameters
    ----------
    slopes : array of shape (ndim, channels, *space)
        The gradient of the image.
    illumination : float
        The intensity that one unit of light stands for.
    """

    def __init__(self, slopes: Array, illumination: float = 0.0) -> None:
        self.slopes, self.illumination = slopes, float(illumination)
        axes, channels, *space = slopes.shape
        self._slopes = Constant(slopes)
        steepest = largest(dot(slopes, slopes, (0, 1)))
        shape = (axes + channels * bool(illumination), *space)
        super().__init__(shape, slopes.shape[1:], math.sqrt(steepest + illumination**2))

    def apply(self, x: Array) -> Array:
        axes, slopes = self.slopes.shape[0], self._slopes.beside(x)
        result = cast(dot(slopes, x[:axes, None, ...]), x)
        if self.illumination:
            result -= self.illumination * x[axes:, ...]
        return result

    def adjoint(self, y: Array) -> Array:
        result, axes = empty(self.input_shape, y), self.slopes.shape[0]
        slopes = self._slopes.beside(y)
        result[:axes, ...] = cast(dot(slopes, y[None, ...], 1), y)
        if self.illumination:
            result[axes:, ...] = -self.illumination * y
        return result


class WindowAverage(Operator):
    """``c -> sum over w of values[k, w] * c[w]``: the matrices ``A`` of Esser (2010, 4.2).

    Parameters
    ----------
    values : array
        Shape ``(rows, window, *space)``. Spatial axes of length 1 are broadcast.
    space : tuple of int
        The input has shape ``(window, *space)`` and the output ``(rows, *space)``.
    """

    def __init__(self, values: Array, space: Shape) -> None:
        self.values = values = to_host(values)
        self._values = Constant(values)
        # Pixels do not mix, so K K* is one small matrix for each of them.
        self._gram = np.einsum("kw...,lw...->...kl", values, values)
        norm = math.sqrt(np.abs(self._gram).sum(axis=-1).max())
        super().__init__((values.shape[1], *space), (len(values), *space), norm)

    def apply(self, x: Array) -> Array:
        return cast(dot(self._values.beside(x), x[None, ...], 1), x)

    def adjoint(self, y: Array) -> Array:
        return cast(dot(self._values.beside(y), y[:, None, ...]), y)

    def resolvent(self, x: Array) -> Array:
        """The solution ``u`` of ``u + K* K u = x``, by Woodbury's formula."""
        y = dot(self._small_inverse.beside(x), self.apply(x)[None, ...], 1)
        return x - self.adjoint(cast(y, x))

    @cached_property
    def _small_inverse(self) -> Constant:
        inverse = np.linalg.inv(np.eye(len(self.values)) + self._gram)
        return Constant(np.moveaxis(inverse, (-2, -1), (0, 1)))


class GradientOfAverage(Operator):
    """The `Gradient` of a `WindowAverage`."""

    def __init__(self, average: WindowAverage, spacing: Sequence[float]) -> None:
        self.average, self.gradient = average, Gradient(average.output_shape, spacing)
        norm = average.norm * self.gradient.norm
        super().__init__(average.input_shape, self.gradient.output_shape, norm)

    def apply(self, x: Array) -> Array:
        return self.gradient.apply(self.average.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.average.adjoint(self.gradient.adjoint(y))
