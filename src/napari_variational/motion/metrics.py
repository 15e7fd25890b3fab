"""Similarity of two images: the metrics that are minimised, and descriptors that judge a match.

A metric gives its energy, and for each pixel of each channel the first derivative with respect to
the warped value (negated) and a Gauss-Newton bound on the second. Any transform can use these.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import fft, ndimage

from napari_variational._types import Array
from napari_variational.convex.sums import inner, length, total
from napari_variational.fields.warping import smooth
from napari_variational.kernels.filters import correlate_axis
from napari_variational.motion.correlation import Moments
from napari_variational.motion.images import DERIVATIVE, Level
from napari_variational.motion.lattice import Lattice

_OUTLIER = 3.0  # errors of this many scales count half
_LEAST_ERROR = 0.03  # pixels of misalignment; interpolation is no more exact
_LEAST_ENERGY = 0.01  # for each pixel, so that a perfect match has a finite relative residual
_WINDOW = {1: 12.0, 2: 6.0, 3: 4.0}  # pixels between windows, which are four times as wide
_FLAT = 0.02  # of the median window's variance; flatter windows fade out
_LEAST_VARIANCE = 1e-6  # float32 resolves no less, in values of order one
_LEAST_UNEXPLAINED = 1e-3
_BINS = 32
_SURROUND = 1.5  # pixels
_FAINT = 0.02  # of the mean squared slope; the floor for an image that is mostly flat
_TILE = {1: 64, 2: 24, 3: 12}
_PERFECT = 0.995  # no correlation counts for more


class Terms(NamedTuple):
    energy: float
    scores: Array
    weights: Array


# Of the reference, the warped image, its slope along each axis, and the trust in each pixel.
Metric: TypeAlias = Callable[[Array, Array, Sequence[Array], Array], Terms]


class Intensity:
    """A Cauchy loss of the differences, after one gain and offset for each channel.

    Its scale follows the errors that remain. Outliers of one call have less say in the next.
    """

    def __init__(self) -> None:
        self._inliers: Array | float = 1.0

    def __call__(
        self, reference: Array, warped: Array, slopes: Sequence[Array], trust: Array
    ) -> Terms:
        moments = Moments.of(reference, warped, trust * self._inliers)
        errors, gains = moments.calibrate(warped) - reference, moments.gains
        steepness = sum(slope * slope for slope in slopes) * trust * gains**2
        scales = [
            _error_scale(*channel)
            for channel in zip(errors, steepness * self._inliers, trust, strict=True)
        ]
        variances = np.square(scales, dtype=warped.dtype).reshape(gains.shape)
        ratios = errors * errors / (_OUTLIER**2 * variances)
        self._inliers = 1 / (1 + ratios)
        energy = _OUTLIER**2 / 2 * inner(trust, np.log1p(ratios)) + _LEAST_ENERGY * trust.size
        weights = trust * self._inliers * (gains / variances)
        return Terms(energy, -weights * errors, weights * gains)


def _error_scale(errors: Array, steepness: Array, trust: Array) -> float:
    """The typical error where the image has structure, and no less than interpolation makes."""
    structure = total(steepness)
    if structure <= 1e-12 * steepness.size:
        return 1.0
    typical = math.sqrt(math.pi / 2) * inner(steepness, np.abs(errors)) / structure
    return max(typical, _LEAST_ERROR * math.sqrt(inner(steepness, steepness) / structure))


class LocalCorrelation:
    """The sum over small windows of ``log(1 + floor - correlation**2) / 2``.

    Each window has its own gain, of either sign, and offset, so shading and a change of stain
    cost nothing, and a window without a match does not pull. The floor is the share of variance
    that well matched windows leave unexplained: it keeps a few perfect ones from ruling the rest.
    """

    def __init__(self, level: Level) -> None:
        dtype, gap = level.reference.values.dtype, _WINDOW[len(level.shape)]
        self._windows = Lattice(level.shape, level.sides, dtype, gap)

    def __call__(
        self, reference: Array, warped: Array, slopes: Sequence[Array], trust: Array
    ) -> Terms:
        parts = [self._channel(*images) for images in zip(reference, warped, trust, strict=True)]
        energies, scores, weights = zip(*parts, strict=True)
        return Terms(sum(energies), np.stack(scores), np.stack(weights))

    def _channel(self, fixed: Array, moved: Array, trust: Array) -> Terms:
        gather = self._windows.gather
        mass = gather(trust).astype(np.float64) + 1e-6
        first, second = trust * fixed, trust * moved
        mean_f, mean_m = gather(first) / mass, gather(second) / mass
        var_f = _floored(gather(first * fixed) / mass - mean_f**2, mass)
        var_m = _floored(gather(second * moved) / mass - mean_m**2, mass)
        covariance = gather(first * moved) / mass - mean_f * mean_m
        explained = np.minimum(covariance**2 / (var_f * var_m), 1)
        telling = mass * explained**2 + 1e-12
        floor = max(inner(telling, 1 - explained) / total(telling), _LEAST_UNEXPLAINED)
        left = 1 + floor - explained
        gain = covariance / var_m
        pull = 2 * gain / (var_f * left)
        a, b, c = (
            self._windows.expand(part.astype(fixed.dtype))
            for part in (pull, pull * gain, pull * (mean_f - gain * mean_m))
        )
        energy = inner(mass, np.log(left / floor))
        return Terms(energy, a * first - b * second - c * trust, b * trust)


def _floored(variance: Array, mass: Array) -> Array:
    variance = np.maximum(variance, 0)
    typical = float(np.median(variance[mass >= 0.5 * mass.max()]))
    return variance + (_FLAT * typical + _LEAST_VARIANCE)


def mutual_information(
    reference: Array, warped: Array, slopes: Sequence[Array], trust: Array
) -> Terms:
    """The entropy of each channel of the reference, given the warped image's.

    It comes from a smoothed joint histogram (Thevenaz and Unser, 2000), and the curvature is the
    Fisher information of each warped value.
    """
    energy, scores, weights = 0.0, np.empty_like(warped), np.empty_like(warped)
    for k, (fixed, moved) in enumerate(zip(reference, warped, strict=True)):
        rows, columns = (np.clip(x, 0, 1) * (_BINS - 1.001) for x in (fixed, moved))
        row, column = rows.astype(np.intp), columns.astype(np.intp)
        down, across = rows - row.astype(rows.dtype), columns - column.astype(rows.dtype)
        cells = row * _BINS + column
        corners = [
            (
                cells + _BINS * i + j,
                trust[k] * (down if i else 1 - down) * (across if j else 1 - across),
            )
            for i in (0, 1)
            for j in (0, 1)
        ]
        counts = sum(np.bincount(at.ravel(), share.ravel(), _BINS**2) for at, share in corners)
        counts = np.reshape(counts, (_BINS, _BINS))
        joint = ndimage.gaussian_filter(counts, 0.8) + 1e-9
        joint += 0.02 * np.outer(joint.sum(1), joint.sum(0)) / joint.sum() + 0.1  # outliers
        given = joint / joint.sum(0)
        slope = np.gradient(np.log(given), axis=1) * (_BINS - 1)
        table = slope.astype(warped.dtype).ravel()
        scores[k] = sum(table[at] * share for at, share in corners)
        weights[k] = trust[k] * np.sum(given * slope**2, axis=0)[column + (across > 0.5)]
        energy -= inner(counts, np.log(given))
    return Terms(energy, scores, weights)


METRICS: dict[str, Callable[[Level], Metric]] = {
    "intensity": lambda _: Intensity(),
    "correlation": LocalCorrelation,
    "information": lambda _: mutual_information,
}


@cache
def traceless_basis(axes: int) -> Array:
    """An orthonormal basis of the symmetric matrices without trace."""
    unit = np.eye(axes * axes).reshape((axes,) * 4)
    basis = [unit[a, b] + unit[b, a] for a, b in combinations(range(axes), 2)]
    basis += [sum(unit[a, a] - unit[k, k] for a in range(k)) for k in range(1, axes)]
    return np.reshape([part / np.linalg.norm(part) for part in basis], (-1, axes, axes))


def describe(image: Array, trust: Array, sides: Array) -> Array:
    """Of an image ``(channels, *space)``: first its detail, then the directions of its edges.

    The detail has a sign, and tells most between images of one kind. The directions are the
    structure tensor of the normalised gradient field (Haber and Modersitzki, 2006) without its
    trace, and are the same whichever side of an edge is the bright one.
    """
    slopes = np.stack(
        [correlate_axis(image, DERIVATIVE / side, axis) for axis, side in enumerate(sides, 1)]
    )
    tensor = np.einsum("ak...,bk...->ab...", slopes * trust, slopes)
    power, seen = np.trace(tensor), trust.max(axis=0)
    values = power[seen > 0.5] if seen.max() > 0.5 else power
    floor = np.median(values) + _FAINT * values.mean() + 1e-12
    basis = traceless_basis(len(sides)).astype(image.dtype)
    edges = np.einsum("kab,ab...->k...", basis, tensor) / (power + floor) * seen
    surround = (_SURROUND / sides).tolist()
    detail = np.sum((image - smooth(image, surround)) * trust, axis=0)
    detail /= np.sqrt(smooth(power, surround) + floor)
    parts = np.concatenate([detail[None], edges])
    # Stripes and ramps run one way everywhere, which says nothing about a place.
    broad = (4 * _SURROUND / sides).tolist()
    parts -= smooth(parts, broad) * seen
    return parts.astype(image.dtype, copy=False)


class Agreement(NamedTuple):
    """The correlation of two descriptions, and its evidence in standard deviations of chance."""

    correlation: float
    evidence: float


def agreement(first: Array, second: Array) -> Agreement:
    """Of two descriptions on one grid, by their detail or by their edges: whichever tells more.

    Chance is what shifts within small tiles give (Bartlett, 1935). So it is large where both
    images have the same few blobs or long lines, which a search brings together in any pair.
    """
    axes = tuple(range(2, first.ndim + 1))
    tiles = _tiles(first), _tiles(second)
    product = np.abs(fft.rfftn(tiles[0], axes=axes) * fft.rfftn(tiles[1], axes=axes))
    product[..., 1 : (tiles[0].shape[-1] + 1) // 2] *= math.sqrt(2)  # these stand for two
    area = tiles[0][0, 0].size
    found = [Agreement(0.0, 0.0)]
    for kind in (slice(1), slice(1, None)):
        energy = math.sqrt(inner(first[kind], first[kind]) * inner(second[kind], second[kind]))
        if energy > 1e-6:
            correlation = inner(first[kind], second[kind]) / energy
            correlation = abs(correlation) if kind.stop else correlation
            chance = length(product[kind]) / area / energy
            # Fisher's transform lets a near perfect match of a few things count.
            strength = math.atanh(np.clip(correlation, 0, _PERFECT))
            found.append(Agreement(correlation, strength / max(chance, 1e-9)))
    return max(found, key=lambda one: one.evidence)


def _tiles(parts: Array) -> Array:
    """``(channels, tiles, *tile)``."""
    space = parts.shape[1:]
    sides = [min(_TILE[len(space)], n) for n in space]
    padded = np.pad(parts, [(0, 0)] + [(0, -n % s) for n, s in zip(space, sides, strict=True)])
    split = [k for n, s in zip(padded.shape[1:], sides, strict=True) for k in (n // s, s)]
    order = [0, *range(1, len(split), 2), *range(2, len(split) + 1, 2)]
    return padded.reshape(len(parts), *split).transpose(order).reshape(len(parts), -1, *sides)
