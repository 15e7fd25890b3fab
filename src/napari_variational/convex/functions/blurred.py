"""The data term of periodic deblurring, whose prox is one pair of FFTs."""

import math

import numpy as np
from scipy import fft

from napari_variational._types import Array
from napari_variational.convex.functions.base import Function
from napari_variational.convex.operators.fft_blur import FftBlur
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
            raise ValueError(f"blur must have a periodic boundary, but has {blur.boundary!r}.")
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
