"""The noise of a real detector: its variance against the brightness, and its correlation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from napari_variational._types import Array
from napari_variational.arrays.crops import Crops, spread_indices
from napari_variational.estimation import correlation as spectrum
from napari_variational.estimation.correlation import LOW, SIDE, WHITE, cosine_variances
from napari_variational.estimation.noise import Noise, Profile

_MOST_BLOCKS, _LEAST_BLOCKS = 12_000, 600
_LEAST_GROUP = 60
_FLAT_SHARE = 0.3
_TREND = 1.35  # the least ratio of the variances at the two ends that counts as shot noise
_ALL_NOISE = 0.8  # of the variance; what has nothing else to show is texture
_ORDER = np.add.outer(np.arange(SIDE), np.arange(SIDE))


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


@dataclass(frozen=True)
class Detector:
    """``variances`` has one entry for each channel, and ``correlation`` one for each spatial axis.

    A correlation is that at the lags 0, 1, 2 and so on; its last value holds for all further.
    ``levels`` are the channels' root-mean-square noise levels.
    """

    variances: tuple[Variance, ...]
    correlation: tuple[Array, ...]
    levels: tuple[float, ...]

    @classmethod
    def white(cls, levels: Sequence[float], axes: int) -> "Detector":
        return cls(tuple(map(Variance.even, levels)), (WHITE,) * axes, tuple(levels))

    @property
    def level(self) -> float:
        return math.hypot(*self.levels) / math.sqrt(len(self.levels))

    def as_noise(self, low: float, high: float) -> Noise:
        """With profiles over this range of the brightness."""
        values = np.linspace(low, high, 256)
        profiles = tuple(Profile(values, v.at(values)) if v.gain else None for v in self.variances)
        return Noise(self.levels, profiles, () if is_white(self.correlation) else self.correlation)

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


def is_white(correlation: Sequence[Array]) -> bool:
    return not any(lags[1:].any() for lags in correlation)


class _Blocks(NamedTuple):
    means: Array
    powers: Array  # (count, SIDE, SIDE)
    groups: list[Array]  # the flattest blocks of each brightness
    quantum: float  # the least difference between two grey levels


def estimate_detector(crops: Crops, white_levels: Sequence[float]) -> Detector:
    """``white_levels`` are the estimates for white, even noise. They hold if no other shows."""
    axes, channels = len(crops.spacing), crops.values.shape[1]
    if axes < 2 or min(crops.values.shape[-2:]) < SIDE or not len(crops.values):
        return Detector.white(white_levels, axes)
    planes = [crops.values[:, c].reshape(-1, *crops.values.shape[-2:]) for c in range(channels)]
    blocks = [_blocks(each, _MOST_BLOCKS // math.isqrt(channels)) for each in planes]
    in_plane = _correlation([each for each in blocks if each is not None])

    def fit(correlation: list[Array]) -> list[tuple[Variance, float]]:
        return [_variance(*each, correlation) for each in zip(blocks, white_levels, strict=True)]

    found = fit(in_plane)
    totals = [np.nanvar(each) if np.isfinite(each).any() else 0.0 for each in planes]
    if not is_white(in_plane) and any(
        level**2 > _ALL_NOISE * t > 0 for (_, level), t in zip(found, totals, strict=True)
    ):
        found = fit(in_plane := [WHITE, WHITE])
    correlation = in_plane
    if axes == 3:
        detail = np.diff(np.diff(crops.values, 2, -1), 2, -2)
        correlation = [spectrum.axial_correlation(detail.reshape(-1, *detail.shape[2:])), *in_plane]
    ordered = tuple(correlation[crops.axes.index(axis)] for axis in range(axes))
    return Detector(tuple(v for v, _ in found), ordered, tuple(level for _, level in found))


def _blocks(planes: Array, most: int) -> _Blocks | None:
    windows = sliding_window_view(planes, (SIDE, SIDE), axis=(1, 2))
    chosen = np.unravel_index(spread_indices(math.prod(windows.shape[:3]), most), windows.shape[:3])
    values = windows[chosen]
    values = values[np.ptp(values.reshape(len(values), -1), axis=1) > 0]  # nor with NaN
    if len(values) < _LEAST_BLOCKS:
        return None
    means = values.mean(axis=(1, 2))
    powers = np.square(fft.dctn(values - means[:, None, None], axes=(1, 2), norm="ortho"))
    low = powers[:, LOW].sum(axis=1)
    # Equal counts cover the background; equal widths reach the few bright blocks.
    darkest, brightest = np.quantile(means, [0.002, 0.998])
    edges = np.union1d(
        np.quantile(means, np.linspace(0, 1, 9)),
        np.linspace(darkest, brightest, 9),
    )
    # The shift keeps the ties of whole-number images together, whatever the rounding.
    group, groups = np.searchsorted(edges[1:-1] + 1e-4 * np.ptp(edges), means), []
    for members in (np.flatnonzero(group == number) for number in np.unique(group)):
        if len(members) >= _LEAST_GROUP:
            groups.append(
                members[low[members] <= np.quantile(low[members], _FLAT_SHARE) * (1 + 1e-4)]
            )
    steps = np.diff(np.unique(values[:: max(len(values) // 200, 1)]))
    return _Blocks(means, powers, groups, float(steps.min())) if groups else None


def _correlation(channels: list[_Blocks]) -> list[Array]:
    """Each group counts by its size, whatever its noise level."""
    spectra, lows, counts = [], [], []
    for blocks in channels:
        for members in blocks.groups:
            mean = blocks.powers[members].mean(axis=0)
            if (scale := mean[_ORDER >= 3].mean()) > 0:
                spectra.append(mean / scale)
                # A third of the flattest three tenths is the lowest decile of all.
                lows.append(np.quantile(blocks.powers[members][:, LOW].mean(axis=1), 1 / 3) / scale)
                counts.append(len(members))
    if not counts:
        return [WHITE, WHITE]
    # Flat groups have the least at low frequencies, and show the noise best.
    weights = np.array(counts) / np.maximum(lows, 1e-9)
    mean = np.average(spectra, 0, weights)
    return spectrum.plane_correlation(mean, float(np.average(lows, weights=weights)))


def _variance(
    blocks: _Blocks | None, white_level: float, correlation: list[Array]
) -> tuple[Variance, float]:
    if blocks is None or not white_level:
        return Variance.even(white_level), white_level
    shares = np.outer(*(cosine_variances(lags, SIDE) for lags in correlation))
    # The highest frequencies at which the noise is still strong.
    usable = (_ORDER >= 3) & (shares >= min(0.3, np.quantile(shares[_ORDER >= 3], 0.85)))
    band = usable & (np.median(_ORDER[usable]) <= _ORDER)
    means = np.array([blocks.means[members].mean() for members in blocks.groups])
    variances = (
        np.array([blocks.powers[m][:, band].mean() for m in blocks.groups]) / shares[band].mean()
    )
    counts = np.array([len(members) for members in blocks.groups])
    if (line := _line(means, variances, counts)) is not None:
        level = math.sqrt(line.at(blocks.means).mean())
        # No detector is noisier in the dark, but texture often is busier there.
        if line.gain > 0 or level < 1.15 * white_level:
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
    if ratio < _TREND or left > 0.12 * math.log(ratio):
        return None
    gain = float(slope * unit / span)
    return Variance(
        gain, float(middle * unit - gain * centre), float(unit * min(fitted.min(), 1.0))
    )
