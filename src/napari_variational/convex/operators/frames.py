"""Tight frames: wavelet and curvelet details, and transforms of overlapping blocks.

The coarsest band is left out, so that a constant costs nothing.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, sparse

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape
from napari_variational.convex.operators.base import Operator

_SPLINE_FILTERS = np.array([[1, 2, 1], [-math.sqrt(2), 0, math.sqrt(2)], [-1, 2, -1]]) / 4


def mirror(indices: Array, length: int) -> Array:
    """Indices beyond either end of an axis, reflected back into it."""
    folded = indices % (2 * length)
    return np.minimum(folded, 2 * length - 1 - folded)


class Framelets(Operator):
    """Translation-invariant linear spline wavelets (Ron and Shen), mirrored at the border.

    Bands are stacked on a new first axis. Each level counts half as much as the one before.
    """

    def __init__(self, shape: Shape, levels: int) -> None:
        self._filters = [[_filter_bank(n, 2**level) for n in shape[1:]] for level in range(levels)]
        self._bands = 3 ** len(shape[1:]) - 1
        super().__init__(shape, (levels * self._bands, *shape), 1.0)

    def apply(self, x: Array) -> Array:
        result = np.empty(self.output_shape, x.dtype)
        levels = result.reshape(-1, self._bands, *x.shape)
        for banks, details in zip(self._filters, levels, strict=True):
            bands = x[None]
            for axis, bank in enumerate(banks, 2):
                filtered = bank.astype(x.dtype) @ _flat(np.moveaxis(bands, axis, 0), bank.shape[1])
                others = np.delete(bands.shape, axis)
                bands = np.moveaxis(filtered.reshape(3, -1, *others), 1, axis + 1)
                bands = bands.reshape(-1, *x.shape)
            x, details[...] = bands[0] / 2, bands[1:]
        return result

    def adjoint(self, y: Array) -> Array:
        x = np.zeros(self.input_shape, y.dtype)
        levels = y.reshape(-1, self._bands, *x.shape)
        for banks, details in zip(self._filters[::-1], levels[::-1], strict=True):
            bands = np.concatenate([x[None] / 2, details])
            for axis, bank in reversed(list(enumerate(banks, 2))):
                bands = np.moveaxis(bands.reshape(3, -1, *x.shape), axis + 1, 1)
                merged = bank.T.astype(y.dtype) @ _flat(bands, bank.shape[0])
                bands = np.moveaxis(merged.reshape(bands.shape[1:]), 0, axis)
            x = bands[0]
        return np.ascontiguousarray(x)


def _flat(values: Array, rows: int) -> Array:
    return values.reshape(rows, -1)


def _filter_bank(length: int, step: int) -> sparse.csr_array:
    """The three filters along one axis, one below the other, with taps ``step`` apart."""
    columns = mirror(np.arange(length)[:, None] + [-step, 0, step], length)
    taps = np.repeat(_SPLINE_FILTERS, length, axis=0).ravel()
    starts = np.arange(0, taps.size + 1, 3)
    return sparse.csr_array((taps, np.tile(columns.ravel(), 3), starts), (3 * length, length))


class Curvelets(Operator):
    """The uniform discrete curvelet transform, on a periodic grid of 2 or 3 spatial axes.

    The output has the shape ``(2, channels, coefficients)``: real and imaginary parts. Each
    spatial length must be a multiple of ``2 ** (scales - 1)``, and of 4.
    """

    def __init__(self, shape: Shape, scales: int) -> None:
        from curvelets.numpy import UDCT  # slow to import, and seldom needed

        if any(n % max(2 ** (scales - 1), 4) for n in shape[1:]):
            raise InputError(f"shape {shape} does not divide into {scales} scales.")
        self._transform = UDCT(tuple(shape[1:]), num_scales=scales)
        sizes = [
            sum(math.prod(wedge) for direction in scale for wedge in direction)
            for scale in self._transform.coefficient_shapes()
        ]
        self._coarse = sizes[0]
        # For each coefficient, how many scales it lies above the finest.
        self.octaves = np.repeat(np.arange(scales - 1, dtype=np.uint8)[::-1], sizes[1:])
        super().__init__(shape, (2, shape[0], sum(sizes[1:])), 1.0 + 1e-4)  # its windows are cut

    def apply(self, x: Array) -> Array:
        transform = self._transform
        details = np.array([transform.vect(transform.forward(c))[self._coarse :] for c in x])
        return np.array([details.real, details.imag], x.dtype)

    def adjoint(self, y: Array) -> Array:
        transform = self._transform
        coefficients = np.pad(y[0] + 1j * y[1], ((0, 0), (self._coarse, 0)))
        return np.array([transform.backward(transform.struct(c)) for c in coefficients], y.dtype)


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
