"""The linear part of the optical flow constraint."""

import math

import numpy as np

from napari_variational._types import Array
from napari_variational.convex.operators.base import Operator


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
