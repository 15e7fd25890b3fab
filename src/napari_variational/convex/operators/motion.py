"""The linear maps of the motion models: the flow constraint, and averages over search windows."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from napari_variational._types import Array, Shape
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
        steepest = float(np.einsum("ac...,ac...->...", slopes, slopes).max())
        shape = (axes + channels * bool(illumination), *space)
        super().__init__(shape, slopes.shape[1:], math.sqrt(steepest + illumination**2))

    def apply(self, x: Array) -> Array:
        axes = len(self.slopes)
        result = np.einsum("ac...,a...->c...", self.slopes, x[:axes]).astype(x.dtype, copy=False)
        if self.illumination:
            result -= self.illumination * x[axes:]
        return result

    def adjoint(self, y: Array) -> Array:
        result, axes = np.empty(self.input_shape, y.dtype), len(self.slopes)
        result[:axes] = np.einsum("ac...,c...->a...", self.slopes, y)
        if self.illumination:
            result[axes:] = -self.illumination * y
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
        self.values = values
        # Pixels do not mix, so K K* is one small matrix for each of them.
        self._gram = np.einsum("kw...,lw...->...kl", values, values)
        norm = math.sqrt(np.abs(self._gram).sum(axis=-1).max())
        super().__init__((values.shape[1], *space), (len(values), *space), norm)

    def apply(self, x: Array) -> Array:
        result: Array = np.einsum("kw...,w...->k...", self.values, x)
        return result.astype(x.dtype, copy=False)

    def adjoint(self, y: Array) -> Array:
        result: Array = np.einsum("kw...,k...->w...", self.values, y)
        return result.astype(y.dtype, copy=False)

    def resolvent(self, x: Array) -> Array:
        """The solution ``u`` of ``u + K* K u = x``, by Woodbury's formula."""
        y = np.einsum("...kl,l...->k...", self._small_inverse, self.apply(x))
        return x - self.adjoint(y.astype(x.dtype, copy=False))

    @cached_property
    def _small_inverse(self) -> Array:
        return np.linalg.inv(np.eye(len(self.values)) + self._gram)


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
