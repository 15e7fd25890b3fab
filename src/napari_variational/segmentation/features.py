"""Multiscale features of an item (intensity, edges, ridges, texture), after shading correction.

A channel is modelled as ``shading + gain * specimen``, with polynomials for the two fields. The
shading is fitted to the *differences* of neighbouring blocks by a redescending M-estimator, so the
step at an object's outline is an outlier and even a large object is not taken for light. The gain
and the range come from the blocks that have structure, so they do not depend on how crowded the
image is, or on a speck.

Coarse scales are computed and kept on a Gaussian pyramid, so a large volume costs about fifteen
bytes a voxel and channel. Stored appearances hold these features: a change needs a new version.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import ndimage

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.arrays.checks import value_range
from napari_variational.arrays.crops import spread_indices
from napari_variational.arrays.values import Units, fill_from_nearest, gaussian_kernel
from napari_variational.convex.operators.derivatives import along
from napari_variational.kernels.filters import correlate_axis, interpolate_axis
from napari_variational.kernels.pixel_features import differential, to_bytes
from napari_variational.kernels.threads import split
from napari_variational.segmentation.numerics import (
    block_means,
    block_sides,
    reduce_blocks,
    serial_blas,
)

_GRAIN, _CELL, _BLOCK = 3, 2, 6  # pixels averaged against noise; grains to a cell and to a block
_SHADING_DEGREE, _GAIN_DEGREE = 4, 2
_MOST_EQUATIONS = 3000
_NOISE_RANGE = 8.0  # standard deviations; the range of a block of pure noise stays below this
_FAINT = 0.3  # of a strong block's range
_GAIN_PRIOR = 20.0  # in blocks, for even light
_MOST_GAIN = 3.0
_GROUND_SPREAD = 0.42  # of the range
SCALES = (0.7, 1.5, 3.0, 6.0, 12.0)  # in the finest pixels
_NEIGHBOURHOODS = (4, 10)  # a third of their side
# The extremes of a neighbourhood, so that the background beside a hole or a speck stays background.
_BRIGHT_RANGE, _DARK_RANGE = (-0.15, 2.0), (-2.0, 0.15)
_LEAST_RANGE = 0.2  # of a neighbourhood, so that noise is not stretched
# The features of a channel, in the order in which they are made.
_DIFFERENTIAL = ("value", "slope", "valley", "crest", "ridge")
_FURTHER = ((), ("relative", "relative"), *[("texture",)] * 3)
KINDS = np.array([kind for more in _FURTHER for kind in (*_DIFFERENTIAL, *more)])
FEATURE_SCALES = np.repeat(SCALES, [len(_DIFFERENTIAL) + len(more) for more in _FURTHER])
PER_CHANNEL = len(KINDS)
INTENSITY = len(_DIFFERENTIAL)  # the value at the second scale
_WHOLE_BYTES, _SLAB_BYTES = 1 << 27, 1 << 24


class Levels(NamedTuple):
    """What an image's light is compared by. Each has a value for every channel."""

    ground: Array  # where the most common value lies in the range, from 0 to 1
    clarity: Array  # the range over the noise level
    least_range: Array  # in the image's own units; less is not stretched


class Corrected(NamedTuple):
    values: Array  # float32, with the background at 0 and a range of about 1
    ground: float
    clarity: float
    range: float


def correct(
    channel: Array, spacing: tuple[float, ...], noise: float, like: tuple[float, ...] | None
) -> Corrected:
    """``like`` holds this channel's `Levels` in the image that was learned from, if there is one.

    An image that is far less clear than that one has nothing in it, so its noise is not stretched.
    """
    low, high = value_range(channel)
    if not low < high:
        return Corrected(np.zeros(channel.shape, np.float32), 0.5, 0.0, 0.0)
    values = np.array(
        Units.spanning(low, high).to_working(channel, np.dtype(np.float32)), order="C"
    )
    noise, sides = noise / (high - low), block_sides(_GRAIN, spacing)
    grains = block_means(values, sides)
    steps = tuple(np.multiply(sides, spacing))
    if not (known := ~np.isnan(values)).all():
        fill_from_nearest(values[None], known[None], spacing)
        if np.isnan(grains).all():
            grains = block_means(values, sides)
    shading = _fit_shading(block_means(grains, block_sides(_CELL, steps)))
    grains -= _evaluate(shading, grains.shape)
    values -= _evaluate(shading, values.shape)
    middle = float(np.nanmedian(grains))
    block, quiet = block_sides(_BLOCK, steps), _NOISE_RANGE * noise / math.sqrt(math.prod(sides))
    lows, highs = (reduce_blocks(pick, grains, block) - middle for pick in (np.fmin, np.fmax))
    busy = _structured(highs - lows, quiet)
    gain = _fit_gain(highs - lows, busy)
    lows, highs = (ends[busy] / _gain(gain, busy.shape)[busy] for ends in (lows, highs))
    bottom, top = float(np.quantile(lows, 0.25)), float(np.quantile(highs, 0.75))
    if not bottom < top:  # every block is flat
        bottom, top = float(np.nanmin(grains)) - middle, float(np.nanmax(grains)) - middle
    grains = (grains - middle) / _gain(gain, grains.shape)
    span = top - bottom or 1.0
    places = (grains[_some(~np.isnan(grains))] - bottom) / span
    ground = _mode_near(places, None if like is None else like[0])
    # The objects lie on the far side of the background. What is on the other side sets no scale.
    is_bright = (ground if like is None else like[0]) < 0.5
    contrast = scale = span * max(1 - ground if is_bright else ground, 0.25)
    if like is not None:
        _, taught, least = like
        floor = taught if span < quiet else min(taught, 1.5 * math.sqrt(taught))
        scale = max(contrast, noise * floor, least / (high - low))
    values -= middle
    values /= _gain(gain, values.shape)
    values -= bottom + ground * span
    values /= scale
    return Corrected(values, ground, contrast / max(noise, 1e-3 * span), contrast * (high - low))


def _mode_near(places: Array, expected: float | None) -> float:
    """The commonest value from 0 to 1, by preference near an end and near ``expected``.

    In a crowded image the objects' values are commoner than the ground's.
    """
    grid = np.linspace(0, 1, 201)
    counts = np.bincount(np.rint(200 * places.clip(-0.5, 1.5)).astype(int) + 100, minlength=401)
    density = ndimage.gaussian_filter1d(counts.astype(float), 16)[100:301]
    misfit = np.minimum(grid, 1 - grid) ** 2 + (0 if expected is None else (grid - expected) ** 2)
    return float(grid[np.argmax(density * np.exp(-misfit / _GROUND_SPREAD**2))])


def _structured(ranges: Array, quiet: float) -> Array:
    """The blocks that show more than noise; if there are none, all that are known."""
    busy = ranges > max(quiet, _FAINT * np.nanquantile(ranges, 0.9))
    return busy if busy.any() else ~np.isnan(ranges)


def _bases(shape: Shape, degrees: Shape) -> list[Array]:
    places = [(2 * np.arange(n) + 1) / n - 1 for n in shape]
    return [legvander(x, degree) for x, degree in zip(places, degrees, strict=True)]


def _evaluate(coefficients: Array, shape: Shape) -> Array:
    field = coefficients.astype(np.float32)
    for basis in _bases(shape, tuple(n - 1 for n in coefficients.shape)):
        field = np.einsum("k...,nk->...n", field, basis.astype(np.float32))
    return field


class _Polynomial:
    """Legendre terms up to a total degree, and fewer along an axis with few samples."""

    def __init__(self, shape: Shape, degree: int, samples_per_degree: int) -> None:
        degrees = tuple(min(degree, n // samples_per_degree) for n in shape)
        self._bases, self._shape = _bases(shape, degrees), tuple(d + 1 for d in degrees)
        every = itertools.product(*map(range, self._shape))
        self._powers = np.array([powers for powers in every if sum(powers) <= degree])[1:]

    def terms(self, index: tuple[Array, ...]) -> Array:
        """All but the constant, at these places."""
        factors = zip(self._bases, index, self._powers.T, strict=True)
        return math.prod(basis[at][:, powers] for basis, at, powers in factors)  # type: ignore[return-value]

    def coefficients(self, weights: Array) -> Array:
        table = np.zeros(self._shape)
        table[tuple(self._powers.T)] = weights
        return table


def _some(mask: Array) -> tuple[Array, ...]:
    places = np.flatnonzero(mask)
    if len(places) > _MOST_EQUATIONS:
        places = places[spread_indices(len(places), _MOST_EQUATIONS)]
    return np.unravel_index(places, mask.shape)


def _fit_shading(cells: Array) -> Array:
    polynomial, rows, steps = _Polynomial(cells.shape, _SHADING_DEGREE, 4), [], []
    for axis in range(cells.ndim):
        ahead, behind = (along(axis - cells.ndim, cut) for cut in (slice(1, None), slice(-1)))
        differences = cells[ahead] - cells[behind]
        index = _some(~np.isnan(differences))
        after = (*index[:axis], index[axis] + 1, *index[axis + 1 :])
        rows.append(polynomial.terms(after) - polynomial.terms(index))
        steps.append(differences[index])
    return polynomial.coefficients(_robust_fit(np.concatenate(rows), np.concatenate(steps), 0))


def _fit_gain(ranges: Array, busy: Array) -> Array:
    """The logarithm of the gain, up to a constant."""
    polynomial, index = _Polynomial(ranges.shape, _GAIN_DEGREE, 2), _some(busy & (ranges > 0))
    terms, logs = polynomial.terms(index), np.log(ranges[index])
    if len(logs):
        terms, logs = terms - terms.mean(axis=0), logs - np.median(logs)
    return polynomial.coefficients(_robust_fit(terms, logs, _GAIN_PRIOR))


def _gain(logarithm: Array, shape: Shape) -> Array:
    field = _evaluate(logarithm, shape)
    return np.exp(field.clip(-math.log(_MOST_GAIN), math.log(_MOST_GAIN), out=field), out=field)


@serial_blas()
def _robust_fit(terms: Array, values: Array, ridge: float) -> Array:
    """Iteratively reweighted least squares with Geman and McClure's weights, starting from zero."""
    weights = np.zeros(terms.shape[1])
    for _ in range(8 if terms.size else 0):
        misfit = np.abs(values - terms @ weights)
        # The lower quartile, because in a crowded image most blocks lie on an outline.
        scale = 6 * np.quantile(misfit, 0.25) + 1e-9
        trusted = terms.T / (1 + (misfit / scale) ** 2) ** 2
        normal = trusted @ terms
        normal += (ridge + 1e-6 * np.trace(normal) + 1e-12) * np.eye(len(weights))
        weights = np.linalg.solve(normal, trusted @ values)
    return weights


class _Map(NamedTuple):
    values: Array  # (features, *grid)
    strides: Shape  # the grid has every so many pixels


class Features:
    """Those of all channels, as a table of shape ``(features, pixels)``."""

    def __init__(self, maps: list[_Map], space: Shape, levels: Levels, ranges: Array) -> None:
        self._maps, self.space, self.levels, self.ranges = maps, space, levels, ranges
        self.count = sum(len(each.values) for each in maps)
        if self.count * math.prod(space) <= _WHOLE_BYTES:
            self._maps = [_Map(self._slab(0, space[0]).reshape(-1, *space), (1,) * len(space))]

    @property
    def nbytes(self) -> int:
        return sum(each.values.nbytes for each in self._maps)

    def tables(self, places: Array | None = None) -> Iterator[tuple[slice, Array]]:
        """Runs of flat indices with their tables; only those that hold one of the ``places``."""
        pixels = math.prod(self.space)
        if len(self._maps) == 1:
            yield slice(0, pixels), self._maps[0].values.reshape(self.count, -1)
            return
        plane = pixels // self.space[0]
        for start, stop in split(self.space[0], -(-self.count * pixels // _SLAB_BYTES)):
            run = slice(start * plane, stop * plane)
            if places is None or np.any((places >= run.start) & (places < run.stop)):
                yield run, self._slab(start, stop)

    def at(self, places: Array) -> Array:
        found = np.empty((self.count, len(places)), np.int8)
        for run, table in self.tables(places):
            within = (places >= run.start) & (places < run.stop)
            found[:, within] = table[:, places[within] - run.start]
        return found

    def _slab(self, start: int, stop: int) -> Array:
        table = np.empty((self.count, stop - start, *self.space[1:]), np.int8)
        rows, pixels = iter(table), [np.arange(start, stop), *map(np.arange, self.space[1:])]
        for values, strides in self._maps:
            first = start // strides[0]
            positions = [at / stride for at, stride in zip(pixels, strides, strict=True)]
            positions[0] -= first
            for part in values[:, first : stop // strides[0] + 2]:
                if max(strides) == 1:
                    next(rows)[...] = part[: stop - start]
                else:
                    fine = _interpolated(part.astype(np.float32), positions)
                    next(rows)[...] = np.rint(fine, out=fine)
        return table.reshape(self.count, -1)


def find_features(
    item: Array, spacing: tuple[float, ...], noise: Sequence[float], like: Levels | None
) -> Features:
    """``item`` is ``(channels, *space)``. ``like`` describes the image that was learned from."""
    maps, measured = list[_Map](), []
    for number, (channel, level) in enumerate(zip(item, noise, strict=True)):
        own = None if like is None else tuple(float(each[number]) for each in like)
        values, *measures = correct(channel, spacing, level, own)
        measured.append(measures)
        checkpoint()
        is_bright = (measures if own is None else own)[0] < 0.5
        for found in _maps(values, spacing, _BRIGHT_RANGE if is_bright else _DARK_RANGE):
            maps.append(found)
            checkpoint()
    ground, clarity, ranges = np.transpose(measured)
    return Features(maps, item.shape[1:], Levels(ground, clarity, 0 * ranges), ranges)


def _maps(values: Array, spacing: tuple[float, ...], ends: tuple[float, float]) -> Iterator[_Map]:
    pitch, strides = np.divide(spacing, min(spacing)), np.ones(len(spacing), int)
    texture, reached = None, 0.0
    for scale in SCALES:
        widths = math.sqrt(scale**2 - reached**2) / (pitch * strides)
        smooth, reached = smoothed(values, widths), scale
        if scale == SCALES[1]:
            texture = np.abs(values - smooth) * np.float32(4)
        thinning = 1 + (scale / (pitch * strides) >= 3)
        keep = tuple(slice(None, None, step) for step in thinning)
        values, strides = np.ascontiguousarray(smooth[keep]), strides * thinning
        yield _Map(_differential(values, scale / (pitch * strides)), tuple(strides))
        if scale == SCALES[1]:
            for side in _NEIGHBOURHOODS:
                yield _Map(
                    _bytes(_relative(values, block_sides(side, spacing), ends)), tuple(strides)
                )
        elif texture is not None:
            texture = np.ascontiguousarray(smoothed(texture, widths)[keep])
            yield _Map(_bytes(texture), tuple(strides))


def smoothed(values: Array, widths: Array) -> Array:
    for axis, width in enumerate(widths):
        values = correlate_axis(values, gaussian_kernel([width]), axis)
    return values


def _interpolated(values: Array, positions: Sequence[Array]) -> Array:
    for axis in reversed(range(values.ndim)):
        values = interpolate_axis(values, positions[axis], axis)
    return values


def _bytes(values: Array) -> Array:
    out = np.empty((1, *values.shape), np.int8)
    to_bytes(values.ravel(), out.ravel())
    return out


def _differential(values: Array, steps: Array) -> Array:
    volume = values.reshape((1, 1, *values.shape)[-3:])
    padded = np.pad(volume, [(int(len(volume) > 1),) * 2, (1, 1), (1, 1)], "edge")
    out = np.empty((len(_DIFFERENTIAL), *volume.shape), np.int8)
    differential(padded, np.array([0, 0, *steps][-3:], np.float32), out)
    return out.reshape(-1, *values.shape)


def _relative(values: Array, sides: list[int], ends: tuple[float, float]) -> Array:
    """Where a pixel lies between the extremes near it. A faint object's outline is at 0 too."""
    low = ndimage.minimum_filter(reduce_blocks(np.minimum, values, sides), 3).clip(*ends)
    high = ndimage.maximum_filter(reduce_blocks(np.maximum, values, sides), 3).clip(*ends)
    positions = [(np.arange(n) + 0.5) / s - 0.5 for n, s in zip(values.shape, sides, strict=True)]
    relative = values - _interpolated((low + high) / 2, positions)
    relative /= _interpolated((high - low + np.float32(_LEAST_RANGE)) / 2, positions)
    return relative
