"""Estimates of the noise in a sample of crops."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from napari_variational._types import Array
from napari_variational.arrays.crops import Crops, spread_indices, spread_sample

_MAD_TO_SIGMA = 1.4826
_MAX_PATCHES = 30_000
_MAX_SPECTRA = 12_000  # patches that are transformed; they overlap, so more tell little more
_LEAST_EFFORT = 0.12  # fewer patches would be too few for their covariance
_PATCHES_PER_DIMENSION = 20
_SIDE = 7
_FLAT_SHARE = 0.25
_LEAST_GROUP = 100
_LEAST_LEVELS = 32  # fewer are those of a drawing


def _planes(crops: Crops) -> Array:
    """The crops as ``(count, rows, columns)``, cut along their two finest axes."""
    values = crops.values
    space = [n for n in values.shape[2:] if n > 1] or [1]
    return values.reshape(-1, *([1, *space][-2:]))


def _patches(planes: Array, side: int, most: int = _MAX_PATCHES) -> Array:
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


class Profile(NamedTuple):
    """The noise variance at each brightness.

    Shot noise is stronger on bright structures. A weight chosen for the mean leaves them grainy.
    """

    means: Array
    variances: Array

    def deviations(self, crops: Array) -> Array:
        """The noise level at each pixel of ``(count, channels, *space)``."""
        values = np.nan_to_num(crops, nan=float(np.nanmean(crops)))
        rows = 3 if values.ndim > 3 else 1
        brightness = ndimage.uniform_filter(values, (rows, 3), axes=(-2, -1))
        return np.sqrt(np.interp(brightness, self.means, self.variances))


class Noise(NamedTuple):
    """The noise of each channel: its standard deviation, and its profile if it has one.

    With a profile, the level is the root mean square over the image.
    """

    levels: tuple[float, ...]
    profiles: tuple[Profile | None, ...]
    correlation: tuple[Array, ...] = ()  # along each spatial axis, if it is not white

    @classmethod
    def even(cls, level: float, channels: int) -> "Noise":
        return cls((level,) * channels, (None,) * channels)

    @property
    def level(self) -> float:
        """The root mean square over the channels."""
        return math.hypot(*self.levels) / math.sqrt(len(self.levels))

    def deviations(self, crops: Array) -> Array:
        """The noise level at each pixel of ``(count, channels, *space)``."""
        result = np.empty(crops.shape)
        for channel, (level, profile) in enumerate(zip(self.levels, self.profiles, strict=True)):
            part = np.s_[:, channel : channel + 1]
            result[part] = level
            if profile is not None and not np.isnan(crops[part]).all():
                result[part] = profile.deviations(crops[part])
        return result


def estimate_noise(crops: Crops, effort: float = 1.0) -> Noise:
    """For white noise. ``effort`` is the share of the usual number of patches to look at."""
    channels = crops.values.shape[1]
    singles = (Crops(crops.values[:, [c]], crops.spacing) for c in range(channels))
    found = [_channel_noise(single, effort / channels) for single in singles]
    return Noise(tuple(level for level, _ in found), tuple(profile for _, profile in found))


def _channel_noise(crops: Crops, effort: float) -> tuple[float, Profile | None]:
    """Texture can only raise an estimate, so take the lower of two that it misleads differently."""
    planes, effort = _planes(crops), max(effort, _LEAST_EFFORT)
    if _is_drawing(planes, int(effort * _MAX_PATCHES / 10)):
        return 0.0, None
    level = _subspace_level(crops, int(effort * _MAX_PATCHES))
    mean, coarse, fine = _patch_energies(planes, int(effort * _MAX_SPECTRA))
    if _has_trend(*(table := _variance_by_brightness(mean, coarse, fine))):
        return level, Profile(*table)
    if len(fine) < 10 * _LEAST_GROUP:
        return level, None
    return min(level, math.sqrt(fine[_flattest(coarse)].mean())), None


def has_patches(crops: Crops) -> bool:
    """Whether enough patches are free of missing pixels for the estimates to work on."""
    detail, known = (
        np.count_nonzero(~np.isnan(a)) for a in (_fine_detail(_planes(crops)), crops.values)
    )
    return bool(detail > known / 5)


def quiet_level(crops: Crops) -> float:
    """The fine detail that nine patches in ten exceed: for white noise, 0.8 times its level."""
    _, _, fine = _patch_energies(_planes(crops), _MAX_SPECTRA // 4)
    return math.sqrt(np.quantile(fine, 0.1)) if len(fine) else 0.0


def _is_drawing(planes: Array, most: int) -> bool:
    """Whether the image is perfectly flat but for edges, which would otherwise pass for noise."""
    patches = _patches(planes, _SIDE, most)
    if not len(patches) or min(planes.shape[1:]) < _SIDE:
        return False
    blocks, ends = patches.reshape(-1, _SIDE, _SIDE), (slice(3), slice(-3, None))
    flat = [np.ptp(blocks[:, rows, columns], axis=(1, 2)) == 0 for rows in ends for columns in ends]
    # Sparse photons leave flat corners too, but unlike edges they differ from their neighbours.
    is_white = np.mean(np.diff(blocks) ** 2) > np.mean(np.var(patches, axis=1))
    return bool(np.mean(np.any(flat, axis=0)) > 0.8 and not is_white)


def _subspace_level(crops: Crops, most: int) -> float:
    """The noise level from the covariance of patches.

    Image patches, textured ones too, lie near a subspace; in the other directions only noise
    varies. So the smallest eigenvalues of their covariance cluster round the noise variance,
    and the cluster ends where its mean leaves its median (Chen, Zhu and Heng, 2015).
    """
    planes = _planes(crops)
    for side in (7, 5, 3):
        patches = _patches(planes, side, most)
        if patches.shape[1] > 4 and len(patches) >= _PATCHES_PER_DIMENSION * patches.shape[1]:
            break
    else:
        return robust_noise_level(crops)
    patches -= patches.mean(axis=0)
    scale = float(np.abs(patches).max()) or 1.0
    patches /= scale
    spectrum = np.linalg.eigvalsh(patches.T @ patches / len(patches))
    count = len(spectrum)
    while count > 2 and spectrum[:count].mean() > np.median(spectrum[:count]):
        count -= 1
    variance = float(spectrum[:count].mean())
    return scale * math.sqrt(variance) if variance > 1e-13 else 0.0


def poisson_calibration(
    crops: Crops, least: float, gain: float | None, offset: float | None
) -> tuple[float, float]:
    """Gain and offset such that ``variance = gain * (mean - offset)``, where not given.

    Read noise counts as light, so the offset comes out below the camera's. It is never above
    ``least``, the image's smallest value, so that no count is negative.
    """
    means, variances = _variance_by_brightness(*_patch_energies(_planes(crops)))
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


def _variance_by_brightness(mean: Array, coarse: Array, fine: Array) -> tuple[Array, Array]:
    """The mean and the noise variance of patches, in groups of like brightness."""
    if not len(mean):
        return np.empty(0), np.empty(0)
    # Equal counts cover the background; equal widths reach the few bright patches.
    edges = np.union1d(
        np.quantile(mean, np.linspace(0, 1, 9)), np.linspace(mean.min(), mean.max(), 9)
    )
    group = np.searchsorted(edges[1:-1], mean)
    table = []
    for members in (group == index for index in np.unique(group)):
        if members.sum() >= min(_LEAST_GROUP, len(mean) // 16):
            flattest = _flattest(coarse[members])
            table.append((mean[members][flattest].mean(), fine[members][flattest].mean()))
    means, variances = np.reshape(table, (-1, 2)).T
    return means[variances > 0], variances[variances > 0]


def _patch_energies(planes: Array, most: int = _MAX_SPECTRA) -> tuple[Array, Array, Array]:
    """Each patch's mean, and its mean square at low and at high frequencies.

    White noise in the one band is independent of that in the other. So patches can be picked
    for a quiet low band, which means little texture, without biasing the noise in the high band
    (Ponomarenko and others, 2007).
    """
    patches = _patches(planes, _SIDE, most)
    if not len(patches):
        return np.empty(0), np.empty(0), np.empty(0)
    blocks = patches.reshape(len(patches), min(_SIDE, planes.shape[1]), -1)
    power = np.square(fft.dctn(blocks, axes=(1, 2), norm="ortho")).reshape(len(patches), -1)
    rows, columns = blocks.shape[1:]
    frequency = np.add.outer(np.arange(rows) / rows, np.arange(columns) / columns).ravel()
    high = frequency > 0.55 * frequency.max()
    return patches.mean(axis=1), power[:, ~high][:, 1:].sum(axis=1), power[:, high].mean(axis=1)


def _flattest(coarse: Array) -> Array:
    # The margin keeps the ties of whole-number images together, whatever the rounding.
    return coarse <= np.quantile(coarse, _FLAT_SHARE) * (1 + 1e-5)


def _has_trend(means: Array, variances: Array) -> bool:
    """Whether the variance follows the brightness. Texture makes it differ, but without order."""
    differs = len(means) > 3 and variances.max() > 1.5 * variances.min()
    return bool(differs and abs(np.corrcoef(means, variances)[0, 1]) > 0.8)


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
    levels = np.unique(spread_sample(crops.values.ravel(), _MAX_SPECTRA))
    steps = np.diff(levels[~np.isnan(levels)])
    return float(steps.min()) / math.sqrt(12) if len(steps) >= _LEAST_LEVELS else 0.0


def is_photon_limited(crops: Crops) -> bool:
    """Whether most pixels have the least value, and the others stand mostly alone."""
    is_lit = crops.values > np.nanmin(crops.values, initial=math.inf)
    beside = np.count_nonzero(is_lit[..., 1:] & is_lit[..., :-1])
    return bool(2 * beside < is_lit.sum() < 0.25 * np.count_nonzero(~np.isnan(crops.values)))
