"""Matrices ``M >= smooth D*D + data A*A + plain I`` that one fast transform inverts.

``D`` is the gradient, and ``A`` the operator of the data term. The closer ``M`` is to that sum,
the closer the iteration is to ADMM; where it is equal, it is ADMM.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.convex import Operator
from napari_variational.convex.operators.fft_blur import FftBlur, kernel_spectrum


class Metric(ABC):
    """``power`` bounds ``A*A`` at each frequency; ``scales`` are those of the gradient."""

    def __init__(
        self,
        operator: Operator,
        power: Array | float,
        scales: Sequence[float],
        dtype: np.dtype[Any],
    ) -> None:
        self.operator, self.power, self.scales, self.dtype = operator, power, scales, dtype
        self.axes = tuple(range(-len(scales), 0))
        self._inverse: Array = np.ones((), dtype)

    @abstractmethod
    def _frequencies(self) -> list[Array]:
        """Along each axis, in cycles per pixel."""

    @abstractmethod
    def _divide(self, pull: Array) -> Array:
        """``M^-1 pull``; it may overwrite ``pull``."""

    def set_steps(self, smooth: float, data: float, plain: float, bend: float = 0.0) -> None:
        """``bend`` is the factor of ``(D*D)^2``, which bounds the Hessian's ``H*H``."""
        total = data * self.power + plain
        if bend:
            lines = zip(self.scales, np.ix_(*self._frequencies()), strict=True)
            laplacian = sum(
                np.square(2 * s * np.sin(np.pi * wave), dtype=self.dtype) for s, wave in lines
            )
            total = total + bend * laplacian**2
        if smooth:
            waves = np.ix_(*self._frequencies())
            for scale, wave in zip(self.scales, waves, strict=True):
                total = total + (smooth * (2 * scale * np.sin(np.pi * wave)) ** 2).astype(
                    self.dtype
                )
        checkpoint()
        total = np.asarray(total, self.dtype)
        # No term holds a frequency at which M is zero, so nothing pulls on it either.
        self._inverse = np.divide(1, total, out=np.zeros_like(total), where=total > 0)

    def solve(self, pull: Array, data_pull: Array) -> tuple[Array, Array]:
        """``move = M^-1 (pull + A* data_pull)`` and ``A move``. ``pull`` is left as it is."""
        total = self.operator.adjoint(data_pull)
        total += pull
        move = self._divide(total)
        checkpoint()
        return move, self.operator.apply(move)


class CosineMetric(Metric):
    """Diagonal after a DCT, as ``D*D`` is."""

    def _frequencies(self) -> list[Array]:
        return [np.arange(n) / (2 * n) for n in self.operator.input_shape[self.axes[0] :]]

    def _divide(self, pull: Array) -> Array:
        if not self._inverse.ndim:
            return pull * self._inverse
        checkpoint()
        spectrum = fft.dctn(pull, axes=self.axes, overwrite_x=True)
        checkpoint()
        spectrum *= self._inverse
        return fft.idctn(spectrum, axes=self.axes, overwrite_x=True)


class FourierMetric(Metric):
    """Diagonal after an FFT. The periodic ``D*D`` bounds the one with Neumann borders."""

    @property
    def grid(self) -> Shape:
        return self.operator.input_shape[self.axes[0] :]

    def _frequencies(self) -> list[Array]:
        return [*map(fft.fftfreq, self.grid[:-1]), fft.rfftfreq(self.grid[-1])]

    def _divide(self, pull: Array) -> Array:
        spectrum = fft.rfftn(pull, self.grid, self.axes)
        spectrum *= self._inverse
        return fft.irfftn(spectrum, self.grid, self.axes, overwrite_x=True)


class ConvolutionMetric(FourierMetric):
    """For a blur that is a crop of a periodic one. It shares the blur's FFTs: four in all."""

    operator: FftBlur

    def __init__(self, blur: FftBlur, scales: Sequence[float], dtype: np.dtype[Any]) -> None:
        super().__init__(blur, np.square(np.abs(blur.transfer(dtype))), scales, dtype)

    @property
    def grid(self) -> Shape:
        return self.operator.grid

    def solve(self, pull: Array, data_pull: Array) -> tuple[Array, Array]:
        spectrum = self.operator.adjoint_spectrum(data_pull)
        spectrum += fft.rfftn(pull, self.grid, self.axes)
        checkpoint()
        spectrum *= self._inverse
        seen = self.operator.image_of(spectrum.copy())
        return self.operator.scene_of(spectrum), seen


def reflected_power(blur: FftBlur, dtype: np.dtype[Any]) -> Array:
    """A bound on ``A*A`` after a DCT, for a reflecting blur; exact if its kernel is symmetric.

    The mirrored image repeats with twice its length, and each of its parts shows the image as
    one mirror image of the kernel blurs it.
    """
    space = blur.input_shape[blur.axes[0] :]
    power = np.zeros((*blur.kernel.shape[: blur.axes[0]], *space), dtype)
    for kernel in blur.mirror_images():
        spectrum = kernel.astype(np.result_type(dtype, np.complex64))
        for axis, n in zip(blur.axes, space, strict=True):
            along_last = np.moveaxis(spectrum, axis, -1)
            parts = (
                kernel_spectrum(p, (2 * n,))[..., :n] for p in (along_last.real, along_last.imag)
            )
            spectrum = np.moveaxis(next(parts) + 1j * next(parts), -1, axis)
        power += np.square(np.abs(spectrum))
    return power
