"""Denoisers that work on patches, with or without a pilot estimate. All pass constants.

Images are float32, and hold one channel. Their parts are added up in an order that does not depend
on the number of threads, so results repeat.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache, reduce

import numpy as np
from scipy import fft, ndimage

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.arrays.values import padded_zeros
from napari_variational.estimation.correlation import LEAST_POWER, cosine_variances
from napari_variational.kernels import patch_filters
from napari_variational.kernels.patch_filters import LANES, SIDE

_LONG = 4  # offsets of whole lines stand out best in blocks that are this much longer
_LONGEST = 64
_KAISER = 2.0
_SPAN = 1 << 18  # pixels between two checkpoints


def block_sides(
    shape: Shape, spacing: Sequence[float], correlation: Sequence[Array], side: int
) -> Shape:
    """A block ``side`` of the finest pixels wide. Its sides are powers of two, from 4 on."""
    sides = []
    for length, step, lags in zip(shape, spacing, correlation, strict=True):
        wanted = side * min(spacing) / step * (_LONG if lags[-1] > 0 else 1)
        power = round(math.log2(min(wanted, length, _LONGEST)) + 1e-6)
        sides.append(1 if length == 1 else 1 << max(power, 2))
    return tuple(sides)


class BlockFilter:
    """Shrinks the cosine coefficients of overlapping blocks (Yu and Sapiro, 2011).

    ``variance`` is the noise's at each pixel, and ``correlation`` its correlation along each axis.
    """

    def __init__(self, variance: Array, correlation: Sequence[Array], sides: Shape) -> None:
        self._shape, self._sides = variance.shape, sides
        self._counts = counts = tuple(
            -(-n // side) for n, side in zip(self._shape, sides, strict=True)
        )
        self._used = -(-math.prod(counts) // LANES) * LANES
        # An odd number of cache lines, or all elements of a block would compete for the same ones.
        self._length = 16 * (-(-(self._used + _strides(counts).sum()) // 16) | 1)
        shifts, offsets, bases, window = _grids(sides, counts, self._length)
        spectrum = _outer(
            [cosine_variances(*each) for each in zip(correlation, sides, strict=True)]
        )
        spectrum = np.maximum(spectrum, np.float32(LEAST_POWER))
        moving = np.array([side for side in sides if side > 1])
        self._blocks = patch_filters.Blocks(offsets, moving, bases, spectrum, window, 1)
        self._variances = self._block_means(variance, shifts)

    def wiener(self, noisy: Array, pilot: Array, keeps_mean: bool = True) -> Array:
        """With the gains that would be best if the ``pilot`` were the truth."""
        return self._filter(self._by_phase(noisy), self._by_phase(pilot), 0.0, keeps_mean)

    def threshold(self, noisy: Array, levels: float, keeps_mean: bool = True) -> Array:
        """Without the coefficients that are smaller than so many noise ``levels``."""
        values = self._by_phase(noisy)
        return self._filter(values, values, levels, keeps_mean)

    def _padded(self, image: Array) -> Array:
        rest = [(0, -n % side) for n, side in zip(self._shape, self._sides, strict=True)]
        return np.pad(image, rest, "symmetric") if any(after for _, after in rest) else image

    def _by_phase(self, image: Array) -> Array:
        """With one line for each place in a block, which has that pixel of every block."""
        axes, lines = len(self._shape), np.zeros((math.prod(self._sides), self._length), np.float32)
        cut = self._padded(image).reshape(
            *itertools.chain(*zip(self._counts, self._sides, strict=True))
        )
        order = *range(1, 2 * axes, 2), *range(0, 2 * axes, 2)
        lines[:, : math.prod(self._counts)].reshape(*self._sides, *self._counts)[...] = (
            cut.transpose(order)
        )
        return lines

    def _block_means(self, variance: Array, shifts: Array) -> Array:
        """For each grid and block; -1 for the blocks that would leave the image."""
        steps = np.maximum(np.array(self._sides) // 4, 1)
        sums = self._padded(variance)
        for axis, (side, step) in enumerate(zip(self._sides, steps, strict=True)):
            lines = np.moveaxis(sums, axis, 0)
            lines = reduce(np.add, (lines[start::step] for start in range(step)))
            count = len(lines) - side // step + 1
            lines = reduce(np.add, (lines[start : start + count] for start in range(side // step)))
            sums = np.moveaxis(lines, 0, axis)
        means = np.full((len(shifts), self._used), -1, np.float32)
        for out, shift in zip(means, shifts // steps, strict=True):
            found = sums[tuple(map(slice, shift, sums.shape, self._sides // steps))]
            grid = out[: math.prod(self._counts)].reshape(self._counts)
            grid[tuple(map(slice, found.shape))] = found / math.prod(self._sides)
        return means

    def _filter(self, noisy: Array, pilot: Array, threshold: float, keeps_mean: bool) -> Array:
        blocks = self._blocks._replace(passing=int(keeps_mean))
        sums, weights = np.zeros_like(noisy), np.zeros_like(noisy)
        scratch = padded_zeros((3 * len(noisy) * LANES,), np.float32)
        step = LANES * max(_SPAN // len(noisy) // LANES, 1)
        for start in range(0, self._used, step):
            checkpoint()
            span = start, min(start + step, self._used)
            patch_filters.filter_blocks(
                blocks, noisy, pilot, threshold, self._variances, span, sums, weights, scratch
            )
        axes, used = len(self._shape), np.s_[:, : math.prod(self._counts)]
        lines = np.divide(sums[used], weights[used], out=sums[used])
        del noisy, pilot, weights
        lines = lines.reshape(*self._sides, *self._counts)
        order = itertools.chain(*zip(range(axes, 2 * axes), range(axes), strict=True))
        image = lines.transpose(*order).reshape(np.multiply(self._counts, self._sides))
        return image[tuple(map(slice, self._shape))]


@cache
def _shifts(sides: Shape) -> Array:
    """Eight grids or fewer, which stand apart: by quarters of a block, or in a volume by halves."""
    moving = np.flatnonzero(np.array(sides) > 1)
    parts = 2 if len(moving) == 3 else 4
    places = np.array(list(itertools.product(range(parts), repeat=len(moving))))
    places = places[places.sum(axis=1) % 2 == 0] if len(moving) == 2 else places
    shifts = np.zeros((len(places), len(sides)), int)
    shifts[:, moving] = places * np.array(sides)[moving] // parts
    return shifts


def _strides(counts: Shape) -> Array:
    return np.cumprod([1, *counts[:0:-1]])[::-1]


def _grids(sides: Shape, counts: Shape, length: int) -> tuple[Array, Array, Array, Array]:
    """The grids' shifts, and the offsets, bases and window of `patch_filters.Blocks`."""
    shifts = _shifts(sides)
    places = shifts.T[:, :, None] + np.indices(sides).reshape(len(sides), 1, -1)
    block, phase = np.divmod(places, np.reshape(sides, (-1, 1, 1)))
    offsets = length * np.ravel_multi_index(tuple(phase), sides) + np.tensordot(
        _strides(counts), block, 1
    )
    return shifts, np.ascontiguousarray(offsets), *_bases(sides)


@cache
def _bases(sides: Shape) -> tuple[Array, Array]:
    moving = [side for side in sides if side > 1]
    bases = np.zeros((len(moving), max(sides) ** 2), np.float32)
    for axis, side in enumerate(moving):
        bases[axis, : side * side] = fft.dct(np.eye(side), axis=0, norm="ortho").ravel()
    return bases, _outer([np.kaiser(side, _KAISER) for side in sides])


def _outer(lines: Sequence[Array]) -> Array:
    return reduce(np.multiply.outer, lines).astype(np.float32).ravel()


def has_groups(shape: Shape) -> bool:
    """Whether `group_ridge` can work on an image of this shape."""
    return len(shape) == 2 and min(shape) >= 2 * SIDE


def group_ridge(noisy: Array, pilot: Array, variance: Array) -> Array:
    """Mix each patch of a plane from the similar ones near it, as the ``pilot`` suggests."""
    # Rows have an odd number of cache lines, or a patch's would compete for the same ones.
    shape = len(noisy) + 2 * SIDE, 16 * (-(-(noisy.shape[1] + 2 * SIDE) // 16) | 1)
    inside = tuple(slice(SIDE, SIDE + n) for n in noisy.shape)
    values, guide, means, sums, weights = (np.zeros(shape, np.float32) for _ in range(5))
    guide[...] = patch_filters.FAR
    values[inside], guide[inside] = noisy, pilot
    ndimage.uniform_filter(variance, SIDE, means[inside], origin=-SIDE // 2)
    is_origin = np.zeros(shape, bool)
    for shift in (0, SIDE // 2):  # the second grid lies on the corners of the first
        is_origin[np.ix_(*([*range(SIDE + shift, n, SIDE), n] for n in noisy.shape))] = True
    scratch = patch_filters.Scratch.new()
    for some in np.array_split(np.flatnonzero(is_origin), 1 + noisy.size // _SPAN):
        checkpoint()
        patch_filters.filter_groups(values, guide, means, some, sums, weights, scratch)
    return sums[inside] / weights[inside]
