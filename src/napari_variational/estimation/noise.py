"""The noise of a detector: its level, its variance against the brightness, and its correlation.

The estimate comes from the DCT spectra of small blocks. White noise in one band is independent of
that in another. So blocks can be picked for a quiet low band, which means little texture, without
biasing the noise in the high band (Ponomarenko and others, 2007).
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from napari_variational._types import Array
from napari_variational.arrays.crops import Crops, spread_indices, spread_sample
from napari_variational.convex.sums import serial_blas
from napari_variational.estimation.correlation import (
    LOW,
    SIDE,
    WHITE,
    axial_correlation,
    cosine_variances,
    is_white,
    plane_correlation,
)
from napari_variational.kernels.threads import parallel_map

_MAD_TO_SIGMA = 1.4826
_MOST_PATCHES, _MOST_BLOCKS = 30_000, 12_000  # they overlap, so more tell little more
_LEAST_EFFORT = 0.12  # fewer patches would be too few for their covariance
_PATCHES_PER_DIMENSION = 20
_LEAST_BLOCKS, _LEAST_GROUP = 600, 60
_PATCH_SIDE = 7
_LEAST_LEVELS = 32  # fewer are those of a drawing


@dataclass(frozen=True)
class Constants:
    """Fitted to drawn scenes under known noise (benchmarks/constants.py)."""

    flat_share: float = 0.3  # of the blocks of one brightness; the others count as texture
    trend: float = 1.35  # the least ratio of the variances at the two ends, for shot noise
    scatter: float = 0.12  # the most that they may miss their line, over the log of that ratio
    falling: float = 1.15  # the most level, over the white one, of noise that falls with brightness
    all_noise: float = 0.8  # of the variance; what has nothing else to show is texture


CONSTANTS = Constants()


class Variance(NamedTuple):
    """``max(gain * value + intercept, floor)``: shot noise above an offset, and read noise."""

    gain: float
    intercept: float
    floor: float

    @classmethod
    def even(cls, level: float) -> "Variance":
        return cls(0.0, level**2, level**2)

    def at(self, values: Array) -> Array:
        return np.maximum(self.gain * values + self.intercept, self.floor)

    def times(self, factor: float) -> "Variance":
        return Variance(*(factor * part for part in self))


@dataclass(frozen=True)
class Noise:
    """``variances`` has one entry for each channel, and ``correlation`` one for each spatial axis.

    A correlation is that at the lags 0, 1, 2 and so on; its last value holds for all further.
    ``levels`` are the channels' root-mean-square noise levels.
    """

    variances: tuple[Variance, ...]
    correlation: tuple[Array, ...]
    levels: tuple[float, ...]

    @classmethod
    def white(cls, levels: Sequence[float], axes: int) -> "Noise":
        return cls(tuple(map(Variance.even, levels)), (WHITE,) * axes, tuple(levels))

    @classmethod
    def even(cls, level: float, crops: Crops) -> "Noise":
        """White noise of one level in all channels of the crops."""
        return cls.white([level] * crops.values.shape[1], len(crops.spacing))

    @property
    def level(self) -> float:
        return math.hypot(*self.levels) / math.sqrt(len(self.levels))

    def deviations(self, crops: Array) -> Array:
        """The noise level at each pixel of ``(count, channels, *space)``."""
        result = np.empty(crops.shape)
        for channel, (level, variance) in enumerate(zip(self.levels, self.variances, strict=True)):
            values, result[:, channel] = crops[:, channel], level
            if variance.gain and not np.isnan(values).all():
                values = np.nan_to_num(values, nan=float(np.nanmean(values)))
                local = ndimage.uniform_filter(values, 3, axes=range(1, values.ndim)[-2:])
                result[:, channel] = np.sqrt(variance.at(local))
        return result

    def photons(self, mean: float, least: float) -> tuple[float, float] | None:
        """One gain and offset for all channels, if they have shot noise and about the same offset.

        Read noise counts as light. The offset is at most ``least``, so that few counts are
        negative; the gain then keeps the variance right at the ``mean``.
        """
        if not all(variance.gain > 0 for variance in self.variances):
            return None
        offsets = [-variance.intercept / variance.gain for variance in self.variances]
        offset = min(*offsets, least)
        if max(offsets) - min(offsets) > (mean - offset) / 2 or mean <= offset:
            return None
        return float(np.mean([v.at(np.array(mean)) for v in self.variances])) / (
            mean - offset
        ), offset


class _Blocks(NamedTuple):
    """Blocks of one channel."""

    means: Array
    powers: Array  # (count, rows, columns) of their DCT
    order: Array  # (rows, columns): in a square block, the sum of a coefficient's two indices
    groups: list[Array]  # the flattest blocks of each brightness
    quantum: float  # the least difference between two grey levels

    @property
    def are_many(self) -> bool:
        """Whether they can tell more than a level."""
        return len(self.means) >= _LEAST_BLOCKS and self.order.shape == (SIDE, SIDE)

    def table(self, correlation: Sequence[Array] = (WHITE, WHITE)) -> tuple[Array, Array, Array]:
        """The mean, the noise variance and the size of each group."""
        band, share = noise_band(self.order, correlation)
        return (
            np.array([self.means[members].mean() for members in self.groups]),
            np.array([self.powers[m][:, band].mean() for m in self.groups]) / share,
            np.array([len(members) for members in self.groups]),
        )


def noise_band(order: Array, correlation: Sequence[Array]) -> tuple[Array, float]:
    """The highest frequencies at which the noise is still strong, and its share of them."""
    sides = zip(correlation, order.shape, strict=True)
    shares, is_high = np.outer(*(cosine_variances(*side) for side in sides)), order >= 3
    usable = is_high & (shares >= min(0.3, np.quantile(shares[is_high], 0.85)))
    band = usable & (np.median(order[usable]) <= order)
    return band, float(shares[band].mean())


def estimate_noise(crops: Crops, effort: float = 1.0, white: bool = False) -> Noise:
    """``effort`` is the share of the usual number of blocks to look at.

    With ``white``, neighbouring pixels are taken to be independent, so no texture passes for noise.
    """
    axes, channels = len(crops.spacing), crops.values.shape[1]
    singles = [Crops(crops.values[:, [c]], crops.spacing) for c in range(channels)]
    most = int(effort * _MOST_BLOCKS) // math.isqrt(channels)
    tasks: list[Any] = [partial(_blocks, _planes(single), most) for single in singles]
    tasks += [partial(_centred_patches, _planes(single), effort / channels) for single in singles]
    samples: list[Any] = parallel_map(operator.call, tasks)
    blocks = [each if each is not None and each.are_many else None for each in samples[:channels]]
    # Texture can only raise an estimate, so take the lower of two that it misleads differently.
    bounds = list(map(_subspace_level, singles, samples[channels:]))
    del samples
    levels = list(map(min, bounds, map(_flat_level, blocks)))
    if not any(blocks) or min(crops.values.shape[-2:]) < SIDE:
        return Noise.white(levels, axes)

    def fit(correlation: list[Array]) -> list[tuple[Variance, float]]:
        return [_variance(*each, correlation) for each in zip(blocks, levels, strict=True)]

    if white:
        variances, fitted = zip(*fit([WHITE, WHITE]), strict=True)
        return Noise(variances, (WHITE,) * axes, tuple(map(min, fitted, bounds)))
    found = fit(correlation := _correlation([each for each in blocks if each is not None]))
    totals = [np.nanvar(s.values) if np.isfinite(s.values).any() else 0.0 for s in singles]
    if not is_white(correlation) and any(
        level**2 > CONSTANTS.all_noise * t > 0 for (_, level), t in zip(found, totals, strict=True)
    ):
        found = fit(correlation := [WHITE, WHITE])
    if axes == 3:
        detail = np.diff(np.diff(crops.values, 2, -1), 2, -2)
        correlation = [axial_correlation(detail.reshape(-1, *detail.shape[2:])), *correlation]
    ordered = tuple(correlation[crops.axes.index(axis)] for axis in range(axes))
    return Noise(tuple(v for v, _ in found), ordered, tuple(level for _, level in found))


def _blocks(planes: Array, most: int) -> _Blocks | None:
    values = _patches(planes, SIDE, most)
    if not len(values) or values.shape[1] < SIDE:
        return None
    values = values.reshape(len(values), min(SIDE, planes.shape[1]), -1)
    order = np.add.outer(*(np.arange(n) * SIDE / n for n in values.shape[1:]))
    means = values.mean(axis=(1, 2))
    powers = np.square(fft.dctn(values - means[:, None, None], axes=(1, 2), norm="ortho"))
    low = powers[:, (order > 0) & (order < 3)].sum(axis=1)
    # Equal counts cover the background; equal widths reach the few bright blocks.
    darkest, brightest = np.quantile(means, [0.002, 0.998])
    edges = np.union1d(np.quantile(means, np.linspace(0, 1, 9)), np.linspace(darkest, brightest, 9))
    # The shift keeps the ties of whole-number images together, whatever the rounding.
    group, groups = np.searchsorted(edges[1:-1] + 1e-4 * np.ptp(edges), means), []
    for members in (np.flatnonzero(group == number) for number in np.unique(group)):
        if len(members) >= min(_LEAST_GROUP, len(means) // 10):
            groups.append(members[flattest(low[members])])
    steps = np.diff(np.unique(values[:: max(len(values) // 200, 1)]))
    return _Blocks(means, powers, order, groups, float(steps.min())) if groups else None


def flattest(energies: Array) -> Array:
    """Which blocks count as flat, by their energy at low frequencies."""
    return energies <= np.quantile(energies, CONSTANTS.flat_share) * (1 + 1e-4)


def _flat_level(blocks: _Blocks | None) -> float:
    """The level of white noise in the flattest blocks of all."""
    if blocks is None:
        return math.inf
    is_high = blocks.order > 0.55 * blocks.order.max()
    is_flat = flattest(blocks.powers[:, ~is_high].sum(axis=1))
    return math.sqrt(blocks.powers[is_flat][:, is_high].mean())


def _correlation(channels: list[_Blocks]) -> list[Array]:
    """Each group counts by its size, whatever its noise level."""
    spectra, lows, counts = [], [], []
    for blocks in channels:
        for members in blocks.groups:
            mean = blocks.powers[members].mean(axis=0)
            if (scale := mean[blocks.order >= 3].mean()) > 0:
                spectra.append(mean / scale)
                # A third of the flattest three tenths is the lowest decile of all.
                lows.append(np.quantile(blocks.powers[members][:, LOW].mean(axis=1), 1 / 3) / scale)
                counts.append(len(members))
    if not counts:
        return [WHITE, WHITE]
    # Flat groups have the least at low frequencies, and show the noise best.
    weights = np.array(counts) / np.maximum(lows, 1e-9)
    mean = np.average(spectra, 0, weights)
    return plane_correlation(mean, float(np.average(lows, weights=weights)))


def _variance(
    blocks: _Blocks | None, white_level: float, correlation: list[Array]
) -> tuple[Variance, float]:
    if blocks is None or not white_level:
        return Variance.even(white_level), white_level
    means, variances, counts = blocks.table(correlation)
    if (line := _line(means, variances, counts)) is not None:
        level = math.sqrt(line.at(blocks.means).mean())
        # No detector is noisier in the dark, but texture often is busier there.
        if line.gain > 0 or level < CONSTANTS.falling * white_level:
            return line, level
    level = white_level
    # Coarse rounding hides the noise at some brightnesses and doubles it at others.
    level = max(level, min(math.sqrt(np.quantile(variances, 0.75)), blocks.quantum / 2))
    if not is_white(correlation):
        order = np.argsort(variances)  # texture only raises it, so take the lower quartile
        level = math.sqrt(
            variances[order][np.searchsorted(np.cumsum(counts[order]), counts.sum() / 4)]
        )
    return Variance.even(level), level


def _line(means: Array, variances: Array, counts: Array) -> Variance | None:
    """The line that the variances follow, if any. Texture makes them differ without order."""
    if len(means) < 4 or not variances.min() > 0 or not np.ptp(means) > 0:
        return None
    centre, span, unit = means.mean(), np.ptp(means), variances.min()
    x, y = (means - centre) / span, variances / unit
    trust = np.minimum(counts, 4 * _LEAST_GROUP) ** 0.25
    weights = trust / y  # a variance's error is proportional to it
    for _ in range(4):  # texture and saturation lead some groups astray
        slope, middle = np.polyfit(x, y, 1, w=weights)
        fitted = np.maximum(slope * x + middle, 0.5)
        weights = trust / np.sqrt(fitted * y) / np.sqrt(1 + (np.log(y / fitted) / 0.2) ** 2)
    left = np.median(np.abs(np.log(y / fitted)))
    ratio = fitted.max() / fitted.min()
    if ratio < CONSTANTS.trend or left > CONSTANTS.scatter * math.log(ratio):
        return None
    gain = float(slope * unit / span)
    return Variance(
        gain, float(middle * unit - gain * centre), float(unit * min(fitted.min(), 1.0))
    )


def _centred_patches(planes: Array, effort: float) -> Array | None:
    """The largest that are many enough for their covariance, if any are. None for a drawing."""
    most = int(max(effort, _LEAST_EFFORT) * _MOST_PATCHES)
    if _is_drawing(planes, most // 10):
        return None
    for side in (7, 5, 3):
        patches = _patches(planes, side, most)
        if patches.shape[1] > 4 and len(patches) >= _PATCHES_PER_DIMENSION * patches.shape[1]:
            patches -= patches.mean(axis=0)
            return patches
    return patches[:0]


def _subspace_level(crops: Crops, patches: Array | None) -> float:
    """The noise level from the covariance of patches.

    Image patches, textured ones too, lie near a subspace; in the other directions only noise
    varies. So the smallest eigenvalues of their covariance cluster round the noise variance,
    and the cluster ends where its mean leaves its median (Chen, Zhu and Heng, 2015).
    """
    if patches is None:
        return 0.0
    if not len(patches):
        return robust_noise_level(crops)
    scale = float(max(patches.max(), -patches.min())) or 1.0
    patches *= 1 / scale
    with serial_blas():
        spectrum = np.linalg.eigvalsh(patches.T @ patches / len(patches))
    count = len(spectrum)
    while count > 2 and spectrum[:count].mean() > np.median(spectrum[:count]):
        count -= 1
    variance = float(spectrum[:count].mean())
    return scale * math.sqrt(variance) if variance > 1e-13 else 0.0


def _is_drawing(planes: Array, most: int) -> bool:
    """Whether the image is perfectly flat but for edges, which would otherwise pass for noise."""
    patches = _patches(planes, _PATCH_SIDE, most)
    if not len(patches) or min(planes.shape[1:]) < _PATCH_SIDE:
        return False
    blocks, ends = patches.reshape(-1, _PATCH_SIDE, _PATCH_SIDE), (slice(3), slice(-3, None))
    flat = [np.ptp(blocks[:, rows, columns], axis=(1, 2)) == 0 for rows in ends for columns in ends]
    # Sparse photons leave flat corners too, but unlike edges they differ from their neighbours.
    is_white = np.mean(np.diff(blocks) ** 2) > np.mean(np.var(patches, axis=1))
    return bool(np.mean(np.any(flat, axis=0)) > 0.8 and not is_white)


def _planes(crops: Crops) -> Array:
    """The crops as ``(count, rows, columns)``, cut along their two finest axes."""
    values = crops.values
    space = [n for n in values.shape[2:] if n > 1] or [1]
    return values.reshape(-1, *([1, *space][-2:]))


def _patches(planes: Array, side: int, most: int = _MOST_PATCHES) -> Array:
    """Patches of about ``side**2`` pixels as rows, without missing or perfectly flat ones."""
    rows = min(side, planes.shape[1])
    columns = min(side * side // rows, planes.shape[2])
    windows = sliding_window_view(planes, (rows, columns), axis=(1, 2))
    count = math.prod(windows.shape[:3])
    chosen = np.unravel_index(spread_indices(count, most), windows.shape[:3])
    patches = windows[chosen].reshape(-1, rows * columns)
    # Padding and saturation carry no noise. The sum is NaN if a pixel is missing.
    usable = (patches != patches[:, :1]).any(axis=1) & ~np.isnan(patches.sum(axis=1))
    return patches if usable.all() else patches[usable]


def _fine_detail(planes: Array) -> Array:
    """A high-pass filter that removes planes and keeps white noise at its level."""
    detail = planes
    for axis in (1, 2):
        if planes.shape[axis] > 2:
            detail = np.diff(detail, 2, axis) / math.sqrt(6)
    return np.diff(planes) / math.sqrt(2) if detail is planes else detail


def robust_noise_level(crops: Crops) -> float:
    """The standard deviation of white noise, from the median of the finest detail."""
    detail = np.abs(_fine_detail(_planes(crops)))
    detail = detail[~np.isnan(detail)]
    return _MAD_TO_SIGMA * float(np.median(detail)) if detail.size else 0.0


def has_patches(crops: Crops) -> bool:
    """Whether enough patches are free of missing pixels for the estimates to work on."""
    planes = _planes(crops)
    is_known = ~np.isnan(planes)
    detail = np.count_nonzero(~np.isnan(_fine_detail(planes)))
    whole = ndimage.minimum_filter(is_known, _PATCH_SIDE, axes=(1, 2))
    # If they are few, they lie in the brightest parts and show the noise only there.
    return bool(min(5 * detail, 10 * np.count_nonzero(whole)) > np.count_nonzero(is_known))


def poisson_calibration(
    crops: Crops, least: float, gain: float | None, offset: float | None
) -> tuple[float, float]:
    """Gain and offset such that ``variance = gain * (mean - offset)``, where not given.

    Read noise counts as light, so the offset comes out below the camera's. It is never above
    ``least``, the image's smallest value, so that no count is negative.
    """
    blocks = _blocks(_planes(crops), _MOST_BLOCKS)
    means, variances, _ = np.empty((3, 0)) if blocks is None else blocks.table()
    means, variances = means[variances > 0], variances[variances > 0]
    if not len(means):
        return gain or 1.0, min(least, 0.0) if offset is None else offset
    if offset is None:
        weights = 1 / variances  # a variance's error is proportional to it
        if gain is not None:
            offset = float(np.average(means - variances / gain, weights=weights**2))
        elif len(means) > 2 and variances[-1] > 1.2 * variances[0] and np.ptp(means) > 0:
            slope, intercept = np.polyfit(means, variances, 1, w=weights)
            offset = -float(intercept / slope) if slope > 0 else 0.0
        else:  # the noise does not grow with the brightness, so it reveals no offset
            offset = 0.0
        offset = min(offset, least)
    if gain is None:
        lit = means > offset
        gain = float(np.median(variances[lit] / (means[lit] - offset))) if lit.any() else 1.0
    return gain, offset


def impulse_share(crops: Crops) -> float:
    """The share of pixels that lie far from the median of their neighbours."""
    patches = _patches(_planes(crops), 5)
    if not len(patches):
        return 0.0
    low, high = np.quantile(patches, [0.001, 0.999])
    distance = np.abs(patches[:, patches.shape[1] // 2] - np.median(patches, axis=1))
    return float(np.mean(distance > 0.2 * (high - low)))


def rounding_noise(crops: Crops) -> float:
    """What rounding to the image's grey levels adds. On smooth shading it is not white."""
    levels = np.unique(spread_sample(crops.values.ravel(), _MOST_BLOCKS))
    steps = np.diff(levels[~np.isnan(levels)])
    return float(steps.min()) / math.sqrt(12) if len(steps) >= _LEAST_LEVELS else 0.0


def is_photon_limited(crops: Crops) -> bool:
    """Whether most pixels have the least value, and the others stand mostly alone."""
    is_lit = crops.values > np.nanmin(crops.values, initial=math.inf)
    beside = np.count_nonzero(is_lit[..., 1:] & is_lit[..., :-1])
    return bool(2 * beside < is_lit.sum() < 0.25 * np.count_nonzero(~np.isnan(crops.values)))
