"""Tight frames: wavelet and curvelet details, and transforms of overlapping blocks.

The coarsest band is left out, so that a constant costs nothing.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape
from napari_variational.arrays.portable import (
    contiguous,
    copy,
    namespace,
    zeros,
)
from napari_variational.convex import fft
from napari_variational.convex.operators.base import Operator
from napari_variational.convex.operators.derivatives import blocks
from napari_variational.convex.operators.transforms import to_complex, to_parts
from napari_variational.convex.sparse import Sparse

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
        xp, shape, details = namespace(x), self.input_shape, []
        for banks in self._filters:
            bands = x[None, ...]
            for axis, bank in enumerate(banks, 2):
                parted = (*bands.shape[:axis], 3, *bands.shape[axis:])
                bands = xp.moveaxis(xp.reshape(bank.times(bands, axis), parted), axis, 0)
                bands = xp.reshape(bands, (-1, *shape))
            x = bands[0, ...] / 2
            details.append(bands[1:, ...])
        return xp.concat(details)

    def adjoint(self, y: Array) -> Array:
        xp, shape = namespace(y), self.input_shape
        x, levels = zeros(shape, y), blocks(xp.reshape(y, (-1, self._bands, *shape)))
        for banks, details in zip(self._filters[::-1], levels[::-1], strict=True):
            bands = xp.concat([x[None, ...] / 2, details])
            for axis, bank in reversed(list(enumerate(banks, 2))):
                bands = xp.moveaxis(xp.reshape(bands, (3, -1, *shape)), 0, axis)
                merged = (*bands.shape[:axis], bank.shape[0], *bands.shape[axis + 2 :])
                bands = bank.transposed.times(xp.reshape(bands, merged), axis)
            x = bands[0, ...]
        return contiguous(x)


def _filter_bank(length: int, step: int) -> Sparse:
    """The three filters along one axis, one below the other, with taps ``step`` apart."""
    columns = mirror(np.arange(length)[:, None] + [-step, 0, step], length)
    taps = np.repeat(_SPLINE_FILTERS, length, axis=0).ravel()
    starts = np.arange(0, taps.size + 1, 3)
    parts = taps, np.tile(columns.ravel(), 3), starts
    return Sparse(sparse.csr_array(parts, (3 * length, length)))


class Curvelets(Operator):
    """The uniform discrete curvelet transform, on a periodic grid of 2 or 3 spatial axes.

    The output has the shape ``(2, channels, coefficients)``: real and imaginary parts. Each
    spatial length must be a multiple of ``2 ** (scales - 1)``, and of 4.
    """

    def __init__(self, shape: Shape, scales: int) -> None:
        from curvelets.numpy import UDCT  # slow to import, and seldom needed

        if any(n % max(2 ** (scales - 1), 4) for n in shape[1:]):
            raise InputError(f"shape {shape} does not divide into {scales} scales.")
        # A wedge is the spectrum times a window, folded onto a coarser grid. The library's windows
        # make one matrix of that, and the wedges of a direction share an inverse FFT.
        transform = UDCT(tuple(shape[1:]), num_scales=scales)
        self._axes = tuple(range(1 - len(shape), 0))
        self._directions: list[tuple[slice, Shape]] = []
        folds, octaves, count = [], [], 0
        for scale, grids in list(enumerate(transform.coefficient_shapes()))[1:]:
            for windows, (grid, *_) in zip(transform.windows[scale], grids, strict=True):
                folds += [_folding(window.to_dense(), grid) for window in windows]
                length = len(windows) * math.prod(grid)
                self._directions.append((slice(count, count + length), (len(windows), *grid)))
                octaves.append(np.full(length, scales - 1 - scale, np.uint8))
                count += length
        self._fold = Sparse(math.sqrt(2) * sparse.vstack(folds))
        # For each coefficient, how many scales it lies above the finest.
        self.octaves = np.concatenate(octaves)
        super().__init__(shape, (2, shape[0], count), 1.0 + 1e-4)  # its windows are cut

    def _each_wedge(self, transform: Callable[..., Array], flat: Array) -> Array:
        xp, channels = namespace(flat), flat.shape[0]
        wedges = (xp.reshape(flat[:, cut], (channels, *shape)) for cut, shape in self._directions)
        done = (transform(part, self._axes, ortho=True) for part in wedges)
        return xp.concat([xp.reshape(part, (channels, -1)) for part in done], axis=1)

    def apply(self, x: Array) -> Array:
        spectrum = namespace(x).reshape(fft.fftn(x, self._axes, ortho=True), (x.shape[0], -1))
        return to_parts(self._each_wedge(fft.ifftn, self._fold.times(spectrum, 1)))

    def adjoint(self, y: Array) -> Array:
        xp, spectrum = namespace(y), self._each_wedge(fft.fftn, to_complex(y))
        spectrum = xp.reshape(self._fold.transposed.times(spectrum, 1), self.input_shape)
        return contiguous(xp.real(fft.ifftn(spectrum, self._axes, ortho=True)))


def _folding(window: Array, grid: Shape) -> sparse.coo_array:
    places = np.nonzero(window)
    rows, columns = np.ravel_multi_index(places, grid, mode="wrap"), np.flatnonzero(window)
    return sparse.coo_array((window[places], (rows, columns)), (math.prod(grid), window.size))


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
        self._axes = tuple(range(1 - blocks.ndim, 0))
        self._mean: tuple[Any, ...] = (..., *[0] * len(self._axes))
        coverage = np.bincount(blocks.ravel())
        # Divided by the usual overlap, so that a weight means the same for any stride.
        gain = 1 / math.sqrt(np.median(coverage[coverage > 0]))
        picks = np.full(blocks.size, gain), blocks.ravel(), np.arange(blocks.size + 1)
        self._pick = Sparse(sparse.csr_array(picks, (blocks.size, math.prod(shape[1:]))))
        super().__init__(shape, (shape[0], *blocks.shape), gain * math.sqrt(coverage.max()))

    def apply(self, x: Array) -> Array:
        xp = namespace(x)
        pixels = xp.reshape(self._pick.times(xp.reshape(x, (x.shape[0], -1)), 1), self.output_shape)
        result = fft.dctn(pixels, self._axes, overwrite=True)
        result[self._mean] = 0
        return result

    def adjoint(self, y: Array) -> Array:
        xp, y = namespace(y), copy(y)
        y[self._mean] = 0
        pixels = xp.reshape(fft.idctn(y, self._axes, overwrite=True), (y.shape[0], -1))
        return contiguous(xp.reshape(self._pick.transposed.times(pixels, 1), self.input_shape))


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

    The input is ``(channels, pixels)``. Real and imaginary parts alternate in the output. It takes
    NumPy's arrays only.
    """

    def __init__(self, placing: sparse.csc_array, shape: Shape, gains: Array) -> None:
        self._placing, self._collecting, self._shape = placing, placing.T, shape
        self._axes = tuple(range(2 - len(shape), 0))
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
        return self.weigh(np.ascontiguousarray(fft.rfftn(pixels, self._axes, ortho=True)))

    def adjoint(self, y: Array) -> Array:
        parts = np.multiply(y, self._backward, dtype=y.dtype, order="C")
        spectra = parts.view(np.result_type(y.dtype, np.complex64))
        pixels = fft.irfftn(spectra, self._axes, self._shape[2:], ortho=True, overwrite=True)
        return np.array([self._collecting @ channel.ravel() for channel in pixels], y.dtype)
