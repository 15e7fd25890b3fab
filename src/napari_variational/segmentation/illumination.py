"""Shading correction, and the scale of intensities at which an image is classified.

A channel is modelled as ``shading + gain * specimen``, with polynomials for the two fields. The
shading is fitted to the *differences* of neighbouring blocks by a redescending M-estimator, so the
step at an object's outline is an outlier and even a large object is not taken for light. The gain
and the contrast come from the blocks that have structure, so they do not depend on how crowded the
image is, or on a speck.

Another image is scaled by its own contrast only if that is near the taught one. A large change is
more likely the specimen's, as in a negative control, and stretching it would invent objects.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import ndimage

from napari_variational._types import Array, Shape
from napari_variational.arrays.checks import value_range
from napari_variational.arrays.crops import spread_indices
from napari_variational.arrays.values import Units, fill_from_nearest
from napari_variational.convex.operators.derivatives import along
from napari_variational.convex.sums import serial_blas
from napari_variational.segmentation.numerics import (
    block_means,
    block_sides,
    reduce_blocks,
)

_GRAIN, _CELL, _BLOCK = 3, 2, 6  # pixels averaged against noise; grains to a cell and to a block
_SHADING_DEGREE, _GAIN_DEGREE = 4, 2
_MOST_EQUATIONS = 3000
_NOISE_RANGE = 8.0  # standard deviations; the range of a block of pure noise stays below this
_FAINT = 0.3  # of a strong block's range
_GAIN_PRIOR = 20.0  # in blocks, for even light
_MOST_GAIN = 3.0
_GROUND_SPREAD = 0.42  # of the range
MODEST = 1.8  # the largest change of exposure, as a factor, that is made up for


class Levels(NamedTuple):
    """What an image's light is compared by. Each has a value for every channel."""

    ground: Array  # where the most common value lies in the range, from 0 to 1
    clarity: Array  # the range over the noise level
    least_range: Array  # in the image's own units; less is not stretched
    contrast: Array  # the range, in the image's own units; 0 to make up for any change of it
    sharpness: Array  # the steepest steps between grains, over the range


class Corrected(NamedTuple):
    values: Array  # float32, with the background at 0 and a range of about 1
    ground: float
    clarity: float
    contrast: float  # as measured, in the image's own units
    sharpness: float
    scale: float  # what became 1


def correct(
    channel: Array,
    spacing: tuple[float, ...],
    noise: float,
    like: tuple[float, ...] | None,
    zoom: float = 1.0,
) -> Corrected:
    """``like`` holds this channel's `Levels` in the image that was learned from, if there is one.

    ``zoom`` is the number of pixels to one of that image. An image that shows only noise is never
    stretched beyond that image's noise.
    """
    low, high = value_range(channel)
    if not low < high:
        return Corrected(
            np.zeros(channel.shape, np.float32),
            0.5,
            0.0,
            0.0,
            0.0,
            0.0 if like is None else like[3],
        )
    values = np.array(
        Units.spanning(low, high).to_working(channel, np.dtype(np.float32)), order="C"
    )
    noise, sides = noise / (high - low), block_sides(_GRAIN * zoom, spacing)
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
    sharpness = _steepest(grains, block, busy) / contrast
    if like is not None:
        _, clarity, least, taught, _ = like
        taught /= high - low
        if not taught:
            floor = clarity if span < quiet else min(clarity, 1.5 * math.sqrt(clarity))
            scale = max(contrast, noise * floor, least / (high - low))
        elif not taught / MODEST <= contrast <= taught * MODEST:
            scale, gain = taught, 0 * gain
        if taught and span < quiet:
            scale = max(scale, noise * clarity)
    values -= middle
    values /= _gain(gain, values.shape)
    values -= bottom + ground * span
    values /= scale
    clarity = contrast / max(noise, 1e-3 * span)
    return Corrected(
        values, ground, clarity, contrast * (high - low), sharpness, scale * (high - low)
    )


def _steepest(grains: Array, block: list[int], busy: Array) -> float:
    """The usual largest step between neighbours in the blocks that have structure."""
    steps = np.zeros_like(grains)
    for axis in range(-min(grains.ndim, 2), 0):
        own = steps[along(axis, slice(1, None))]
        np.fmax(own, np.abs(np.diff(grains, axis=axis)), out=own)
    return float(np.quantile(reduce_blocks(np.fmax, steps, block)[busy], 0.75))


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
