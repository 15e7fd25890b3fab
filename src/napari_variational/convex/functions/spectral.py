"""Quadratic functions whose prox is a pair of fast transforms."""

import math
from collections.abc import Sequence

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.portable import (
    beside,
    cast,
    dtype_name,
    epsilon,
    largest,
    namespace,
    peak,
)
from napari_variational.convex import fft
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
        self._power = abs(blur.transfer_beside(target)) ** 2
        self._pull = blur.adjoint_spectrum(target)

    @property
    def smoothness(self) -> float:
        return largest(self._power)

    def __call__(self, x: Array) -> float:
        residual = self.blur.apply(x) - self.target
        return inner(residual, residual) / 2

    def gradient(self, x: Array) -> Array:
        return self._image(self._power * self._spectrum(x) - self._pull)

    def prox(self, x: Array, step: float) -> Array:
        return self._image((self._spectrum(x) + step * self._pull) / (1 + step * self._power))

    def conjugate_value(self, y: Array) -> float:
        """Infinite unless ``y`` lacks the frequencies that the blur removes."""
        xp, spectrum, rounding = namespace(y), self._spectrum(y), epsilon(y)
        lost = self._power <= rounding**2 * self.smoothness
        if largest(xp.where(lost, abs(spectrum), 0.0)) > math.sqrt(rounding) * peak(spectrum):
            return math.inf
        best = self._image((spectrum + self._pull) / xp.where(lost, math.inf, self._power))
        return inner(best, y) - self(best)

    def _spectrum(self, x: Array) -> Array:
        return fft.rfftn(x, self.blur.axes)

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
        spectrum = np.zeros(lengths, dtype_name(offset))
        for scale, frequency in zip(self._gradient.scales, frequencies, strict=True):
            spectrum += weight * (2 * scale * np.sin(np.pi / 2 * frequency)) ** 2
        self._spectrum = beside(spectrum, offset)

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
        return cast(smoothed, x) - cast(self.offset, x)

    def conjugate_prox(self, y: Array, step: float) -> Array:
        shifted = y + cast(step * self.offset, y)
        return self._filter(shifted, self._spectrum / (step + self._spectrum))

    def conjugate_value(self, y: Array) -> float:
        xp = namespace(y)
        if peak(xp.mean(y, axis=self._axes)) > FEASIBILITY_SLACK * peak(y):
            return math.inf
        inverse = 1 / xp.where(self._spectrum > 0, self._spectrum, math.inf)
        return inner(y, self._filter(y, inverse)) / 2 - inner(y, self.offset)

    def _filter(self, x: Array, gains: Array) -> Array:
        coefficients = fft.dctn(x, self._axes)
        coefficients *= cast(gains, x)
        return fft.idctn(coefficients, self._axes, overwrite=True)
