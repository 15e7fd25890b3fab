"""Quadratic functions whose prox is a pair of fast transforms."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.convex.functions.base import FEASIBILITY_SLACK, Function
from napari_variational.convex.operators.convolution import FftBlur
from napari_variational.convex.operators.derivatives import Gradient
from napari_variational.convex.sums import inner


class BlurredDistance(Function):
    """``sum((blur(x) - target)**2) / 2``, for a periodic blur (Chambolle and Pock 2010, 6.3.1).

    Parameters
    ----------
    blur : FftBlur
        With a periodic boundary.
    target : array
        The blurred image.
    """

    def __init__(self, blur: FftBlur, target: Array) -> None:
        if blur.boundary != "periodic":
            raise InputError(f"blur must have a periodic boundary, but has {blur.boundary!r}.")
        self.blur, self.target = blur, target
        self._power = np.square(np.abs(blur.transfer(target.dtype)))
        self._pull = blur.adjoint_spectrum(target)

    @property
    def smoothness(self) -> float:
        return float(self._power.max())

    def __call__(self, x: Array) -> float:
        residual = self.blur.apply(x) - self.target
        return inner(residual, residual) / 2

    def gradient(self, x: Array) -> Array:
        return self._image(self._power * self._spectrum(x) - self._pull)

    def prox(self, x: Array, step: float) -> Array:
        return self._image((self._spectrum(x) + step * self._pull) / (1 + step * self._power))

    def conjugate_value(self, y: Array) -> float:
        """Infinite unless ``y`` lacks the frequencies that the blur removes."""
        spectrum = self._spectrum(y)
        rounding = float(np.finfo(y.dtype).eps)
        lost = np.broadcast_to(self._power <= rounding**2 * self.smoothness, spectrum.shape)
        if np.abs(spectrum[lost]).max(initial=0) > math.sqrt(rounding) * np.abs(spectrum).max():
            return math.inf
        best = self._image((spectrum + self._pull) / np.where(lost, np.inf, self._power))
        return inner(best, y) - self(best)

    def _spectrum(self, x: Array) -> Array:
        return fft.rfftn(x, axes=self.blur.axes)

    def _image(self, spectrum: Array) -> Array:
        return self.blur.scene_of(spectrum)


class SquaredGradient(Function):
    """``weight / 2 * |D (x + offset)|^2``, with the `Gradient` ``D``.

    Parameters
    ----------
    weight : float
        Positive.
    offset : array
        Of the argument's shape.
    spacing : sequence of float
        As for `Gradient`.
    """

    def __init__(self, weight: float, offset: Array, spacing: Sequence[float]) -> None:
        if not weight > 0:
            raise InputError(f"weight must be positive, but found {weight}.")
        self.weight, self.offset = float(weight), offset
        self._gradient = Gradient(offset.shape, spacing)
        self._axes = self._gradient.axes
        # The DCT diagonalises D* D.
        lengths = offset.shape[-len(spacing) :]
        frequencies = np.ix_(*(np.arange(n) / n for n in lengths))
        self._spectrum = np.zeros(lengths, offset.dtype)
        for scale, frequency in zip(self._gradient.scales, frequencies, strict=True):
            self._spectrum += weight * (2 * scale * np.sin(np.pi / 2 * frequency)) ** 2

    @property
    def smoothness(self) -> float:
        return self.weight * self._gradient.norm**2

    def __call__(self, x: Array) -> float:
        slopes = self._gradient.apply(x + self.offset)
        return self.weight / 2 * inner(slopes, slopes)

    def gradient(self, x: Array) -> Array:
        return self.weight * self._gradient.adjoint(self._gradient.apply(x + self.offset))

    def prox(self, x: Array, step: float) -> Array:
        smoothed = self._filter(x + self.offset, 1 / (1 + step * self._spectrum))
        return np.subtract(smoothed, self.offset, dtype=x.dtype)

    def conjugate_prox(self, y: Array, step: float) -> Array:
        shifted = np.add(y, step * self.offset, dtype=y.dtype)
        return self._filter(shifted, self._spectrum / (step + self._spectrum))

    def conjugate_value(self, y: Array) -> float:
        if np.abs(y.mean(axis=self._axes)).max() > FEASIBILITY_SLACK * np.abs(y).max():
            return math.inf
        inverse = 1 / np.where(self._spectrum > 0, self._spectrum, np.inf)
        return inner(y, self._filter(y, inverse)) / 2 - inner(y, self.offset)

    def _filter(self, x: Array, gains: Array) -> Array:
        coefficients = fft.dctn(x, axes=self._axes)
        coefficients *= gains
        result: Array = fft.idctn(coefficients, axes=self._axes, overwrite_x=True)
        return result
