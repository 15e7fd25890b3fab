"""Cosine and Fourier transforms of overlapping blocks."""

import math
from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, sparse

from napari_variational._types import Array, Shape
from napari_variational.convex.operators.base import Operator
from napari_variational.convex.operators.frames import mirror


def touching_blocks(wanted: Array, size: int, stride: int) -> Array:
    """The flat indices ``(blocks, *block)`` of the blocks that hold a wanted pixel.

    Blocks that reach over the border see its mirror image. An axis of length one stays so.
    """
    block = tuple(size if n > 1 else 1 for n in wanted.shape)
    lines = [
        mirror(np.arange(stride - b, n + b - 1) if b > 1 else np.arange(1), n)
        for n, b in zip(wanted.shape, block, strict=True)
    ]
    indices = np.ravel_multi_index(np.ix_(*lines), wanted.shape).astype(np.int32)
    grid = (slice(None, None, stride),) * wanted.ndim
    touches = wanted.ravel()[indices]
    for axis, length in enumerate(block):
        touches = sliding_window_view(touches, length, axis)[(slice(None),) * axis + grid[:1]]
        touches = np.asarray(touches.any(axis=-1))
    return sliding_window_view(indices, block)[grid][touches]


def hann_window(block: Shape, dtype: np.dtype[Any]) -> Array:
    """Scaled to a mean square of one."""
    window = reduce(np.multiply.outer, [np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in block])
    return (window**2 / math.sqrt(np.mean(window**4))).astype(dtype)


class BlockCosines(Operator):
    """The DCT of each of `touching_blocks`, without its mean: ``(channels, blocks, *block)``."""

    def __init__(self, shape: Shape, blocks: Array) -> None:
        self._blocks = blocks
        self._axes = tuple(range(2, blocks.ndim + 1))
        self._mean: tuple[Any, ...] = (..., *[0] * len(self._axes))
        coverage = np.bincount(blocks.ravel())
        # Divided by the usual overlap, so that a weight means the same for any stride.
        self._gain = 1 / math.sqrt(np.median(coverage[coverage > 0]))
        super().__init__(shape, (shape[0], *blocks.shape), self._gain * math.sqrt(coverage.max()))

    def apply(self, x: Array) -> Array:
        pixels = np.take(self._gain * x.reshape(len(x), -1), self._blocks, axis=1)
        result = fft.dctn(pixels, axes=self._axes, norm="ortho", overwrite_x=True)
        result[self._mean] = 0
        return result

    def adjoint(self, y: Array) -> Array:
        y = self._gain * y
        y[self._mean] = 0
        pixels = fft.idctn(y, axes=self._axes, norm="ortho", overwrite_x=True)
        size = math.prod(self.input_shape[1:])
        sums = [np.bincount(self._blocks.ravel(), channel.ravel(), size) for channel in pixels]
        return np.array(sums, y.dtype).reshape(self.input_shape)


class BlockSpectra(Operator):
    """The weighted half spectra of blocks, as a function of a few of their pixels.

    Parameters
    ----------
    placing : sparse array
        From the pixels to the flattened blocks; it holds the window.
    shape : tuple of int
        ``(channels, blocks, *block)``.
    gains : array
        A factor for each block and frequency, ``(blocks, *half spectrum)``.

    The input is ``(channels, pixels)``. Real and imaginary parts alternate in the output.
    """

    def __init__(self, placing: sparse.csc_array, shape: Shape, gains: Array) -> None:
        self._placing, self._collecting, self._shape = placing, placing.T, shape
        self._axes = tuple(range(2, len(shape)))
        # A frequency whose mirror image is not stored counts twice.
        last = np.arange(gains.shape[-1])
        repeats = np.where((last == 0) | (2 * last == shape[-1]), 1, 2).astype(gains.dtype)
        self._forward = np.repeat(gains * np.sqrt(repeats), 2, axis=-1)
        self._backward = np.repeat(gains / np.sqrt(repeats), 2, axis=-1)
        coverage = np.add.reduceat(placing.data**2, placing.indptr[:-1]).max()
        norm = float(gains.max()) * math.sqrt(coverage)
        super().__init__((shape[0], placing.shape[1]), (shape[0], *self._forward.shape), norm)

    def weigh(self, spectra: Array) -> Array:
        """The output for these complex half spectra."""
        parts = spectra.view(spectra.real.dtype)
        return np.multiply(parts, self._forward, dtype=parts.dtype)

    def apply(self, x: Array) -> Array:
        pixels = (self._placing @ x.T).T.reshape(self._shape).astype(x.dtype, copy=False)
        return self.weigh(np.ascontiguousarray(fft.rfftn(pixels, axes=self._axes, norm="ortho")))

    def adjoint(self, y: Array) -> Array:
        parts = np.multiply(y, self._backward, dtype=y.dtype, order="C")
        spectra = parts.view(np.result_type(y.dtype, np.complex64))
        pixels = fft.irfftn(spectra, self._shape[2:], self._axes, "ortho", overwrite_x=True)
        return np.array([self._collecting @ channel.ravel() for channel in pixels], y.dtype)
