"""The mix of several denoisers that has the least SURE, region by region.

SURE is quadratic in the shares of a linear mix (Blu and Luisier, 2007). It is summed over a window
around each cell of a grid, and minimised there among the convex combinations.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
from scipy import ndimage

from napari_variational._types import Array, Shape
from napari_variational.estimation.correlation import LEAST_POWER, coloured
from napari_variational.estimation.risk import PROBE
from napari_variational.kernels.filters import interpolate_axis
from napari_variational.kernels.threads import parallel_map

_PERIOD = {1: 1 << 14, 2: 256, 3: 64}  # of the probe
_SWEEPS = 8
_SLAB = 1 << 16  # pixels whose residuals are held at once


def unit_probe(shape: Shape, origin: Shape, correlation: Sequence[Array]) -> Array:
    """Random signs with the noise's correlation. Crops of one image get the same at each place."""
    pattern = _pattern(tuple(tuple(lags) for lags in correlation))
    for axis, (start, length) in enumerate(zip(origin, shape, strict=True)):
        pattern = pattern.take(np.arange(start, start + length), axis, mode="wrap")
    return pattern


@lru_cache(4)
def _pattern(correlation: tuple[tuple[float, ...], ...]) -> Array:
    axes = len(correlation)
    signs = 2.0 * np.random.default_rng(0).integers(0, 2, (_PERIOD[axes],) * axes) - 1
    if axes == 2:  # so that a transposed image gives the same result
        signs = np.triu(signs) + np.triu(signs, 1).T
    return coloured(signs, tuple(map(np.array, correlation)), LEAST_POWER).astype(np.float32)


class LocalRisk:
    """The risk of estimates of one ``noisy`` channel, whose noise has the covariance of ``probe``.

    An estimate is a pair: what a denoiser makes of each of the two images in ``trials``. Their
    mean is its result, and their difference shows how much noise it passes.

    ``importance`` is how much each pixel's squared error counts; zero where nothing was measured.
    ``cell`` has the pixels of a cell along each axis.
    """

    def __init__(self, noisy: Array, probe: Array, importance: Array, cell: Shape) -> None:
        self.noisy, self._cell = noisy, cell
        self.trials = np.stack([noisy + PROBE * probe, noisy - PROBE * probe])
        self._counts = tuple(-(-n // side) for n, side in zip(noisy.shape, cell, strict=True))
        self._root = np.sqrt(importance)
        self._pull = probe * importance * np.float32(0.5 / PROBE)
        step = cell[0] * max(_SLAB // (cell[0] * noisy[0].size), 1)
        self.slabs = [slice(start, start + step) for start in range(0, len(noisy), step)]

    def mix(self, estimates: Sequence[Array], window: float, caution: float = 1.0) -> Array:
        """The best mix within a Gaussian ``window``, in cells. Ties go to the first estimate.

        The noise that an estimate passes counts ``caution`` times.
        """
        count = len(estimates)
        sums = np.concatenate(parallel_map(partial(self._terms, estimates), self.slabs))
        sums[:, -count:] *= caution
        sums = sums.T.reshape(-1, *self._counts)
        sums = ndimage.gaussian_filter(
            sums, window, mode="constant", truncate=2.0, axes=range(1, sums.ndim)
        ).reshape(len(sums), -1)
        shares = least_on_simplex(sums[:-count].reshape(count, count, -1), sums[-count:])
        used = [n for n in range(1, count) if shares[n].any()]
        across, mixed = [self._across(shares[n]) for n in used], np.empty_like(estimates[0])

        def blend(rows: slice) -> None:
            # The first estimate takes the rest, so that rounding cannot change a constant.
            mixed[:, rows] = first = estimates[0][:, rows]
            for n, share in zip(used, across, strict=True):
                change = estimates[n][:, rows] - first
                change *= interpolate_axis(share, self._places(0)[rows], 0)
                mixed[:, rows] += change

        parallel_map(blend, self.slabs)
        return mixed

    def _terms(self, estimates: Sequence[Array], rows: slice) -> Array:
        """For each cell: the products of all residuals, then the noise that each one passes."""
        residuals, passed = [], []
        for above, below in (estimate[:, rows] for estimate in estimates):
            residual = (0.5 * (above + below) - self.noisy[rows]) * self._root[rows]
            residuals.append(self._by_cell(residual))
            passed.append(self._by_cell((above - below) * self._pull[rows]).sum(axis=1))
        stack = np.stack(residuals, axis=1)
        products = (stack @ stack.transpose(0, 2, 1)).reshape(len(stack), -1)
        return np.column_stack([products, *passed]).astype(np.float64)

    def _by_cell(self, image: Array) -> Array:
        rest = [(0, -n % side) for n, side in zip(image.shape, self._cell, strict=True)]
        if any(after for _, after in rest):
            image = np.pad(image, rest)
        cut = image.reshape(-1, self._cell[0], *np.ravel([self._counts, self._cell], "F")[2:])
        order = *range(0, cut.ndim, 2), *range(1, cut.ndim, 2)
        return cut.transpose(order).reshape(-1, math.prod(self._cell))

    def _across(self, cells: Array) -> Array:
        """Interpolated to the pixels along all axes but the first."""
        values = cells.reshape(self._counts).astype(np.float32)
        for axis in range(values.ndim - 1, 0, -1):
            values = interpolate_axis(values, self._places(axis), axis)
        return values

    def _places(self, axis: int) -> Array:
        return (np.arange(self.noisy.shape[axis]) + 0.5) / self._cell[axis] - 0.5


def least_on_simplex(matrices: Array, vectors: Array) -> Array:
    """For each last index, the ``w >= 0`` of sum one that minimises ``w'A w + 2 b'w``.

    Each step moves the best amount from one entry to another.
    """
    shares = np.zeros(vectors.shape)
    shares[0] = 1
    slopes = matrices[0] + vectors
    least = 1e-5 * matrices[0, 0] + 1e-30  # above the rounding of the products
    moves = [
        (i, j, matrices[i] - matrices[j], matrices[i, i] + matrices[j, j] - 2 * matrices[i, j])
        for j, i in itertools.combinations(range(len(vectors)), 2)
    ]
    moves = [(i, j, change, np.maximum(bend, least)) for i, j, change, bend in moves]
    for i, j, change, bend in moves * _SWEEPS:
        amount = np.minimum(np.maximum((slopes[j] - slopes[i]) / bend, -shares[i]), shares[j])
        shares[i] += amount
        shares[j] -= amount
        slopes += amount * change
    return shares
