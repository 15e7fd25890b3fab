"""From the PSF that the user has to the kernel that the model needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage

from napari_variational._errors import Caution, InputError
from napari_variational._types import Array
from napari_variational.arrays.checks import real_array
from napari_variational.arrays.layout import Layout
from napari_variational.psf.shapes import stacked

_CORE = 0.25  # of the peak
_LEAST_SHIFT = 0.05  # pixels; less is not worth the blur of interpolation
_WRAPPED = (
    "The PSF had its origin in the corner, as an FFT wants it, and was moved to the middle. "
    "psf_origin can turn that off."
)
_BETWEEN = Caution(
    "The PSF is centred between two pixels, which shifts the result by half of one. Recentring "
    "undoes that."
)

_OFF_CENTRE = Caution("The PSF is off centre, which shifts the result. Recentring undoes that.")

_SECOND_BEAD = Caution(
    "The PSF has a second spot, perhaps another bead, which gives every object a ghost. Crop it, "
    "or make the PSF from the beads of the whole stack."
)


@dataclass(frozen=True)
class Constants:
    """What counts as a floor under a bead. Fitted to drawn cases (benchmarks/constants.py)."""

    rough: float = 2.5  # the most that the border varies, over what its white noise explains
    flat: float = 0.1  # or else, over the floor
    noisy: float = 0.6  # the most that it varies at all, over the floor
    median: float = 1.5  # noise levels above the floor; a higher median is a halo
    light: float = 0.1  # of the PSF's; a floor with less is left
    peak: float = 10.0  # the least height of a bead, in noise levels


CONSTANTS = Constants()


class Kernel(NamedTuple):
    values: Array  # (1 or channels, *space); each sums to one, and is centred at shape // 2
    notes: tuple[str, ...]


def prepare_kernel(
    psf: object,
    layout: Layout,
    *,
    recentre: bool = False,
    spacing: Sequence[float] | None = None,
    background: float | None = None,
    origin: str = "auto",
) -> Kernel:
    """Check the PSF, free it of its background, move and resample it, and normalise it."""
    notes, kernels = [], []
    for given in _read(psf, layout):
        if origin == "corner" or (origin == "auto" and wraps_around(given)):
            given = np.fft.fftshift(given)
            notes += [_WRAPPED] * (origin == "auto")
        kernel = _without_background(given, background)
        if not kernel.sum() > 1e-6 * np.abs(kernel).sum():
            less = "" if kernel is given else ", less psf_background,"
            raise InputError(
                f"psf{less} is all zero or has no positive sum. Pass the image of a point of light."
            )
        if background is None and kernel is not given:
            share = 1 - kernel.sum() / given.sum()
            notes.append(f"The PSF's even background, {share:.0%} of its light, was removed.")
        if not recentre and _is_off_centre(kernel):
            notes.append(_OFF_CENTRE)
        elif not recentre and _is_between_pixels(kernel):
            notes.append(_BETWEEN)
        if _has_second_spot(kernel):
            notes.append(_SECOND_BEAD)
        if recentre:
            kernel = _recentred(kernel)
        if spacing is not None:
            kernel = _resampled(kernel, np.divide(layout.spacing, spacing))
        kernels.append(kernel / kernel.sum())
    return Kernel(_trimmed(stacked(kernels)), tuple(dict.fromkeys(notes)))


def _read(psf: object, layout: Layout) -> Array:
    values = real_array("psf", psf).astype(np.float64)
    channels, *space = layout.item_shape
    if np.isnan(values).any():
        raise InputError("psf contains NaN. Set those elements to zero.")
    if values.ndim == len(space):
        return values[None]
    if layout.channel_axis is not None and values.ndim == len(space) + 1:
        own_place = sum(axis < layout.channel_axis for axis in layout.spatial_axes)
        for axis in (0, own_place):
            if values.shape[axis] in (1, channels):
                return np.moveaxis(values, axis, 0)
    advice = "To deconvolve slice by slice, name the other axes in batch_axes."
    if values.ndim > len(space):
        advice = (
            f"A PSF for each channel needs channel_axis, and a first axis of length {channels}."
        )
    raise InputError(
        f"psf has {values.ndim} axes (shape {values.shape}), but the image has {len(space)} "
        f"spatial axes. {advice}"
    )


def _without_background(psf: Array, level: float | None) -> Array:
    """The PSF less ``level``; by default, less the even floor under a measured bead.

    A floor that is far below the peak can still hold most of the light, and would be taken for
    haze. True tails fall towards the border; a floor does not.
    """
    if level is not None:
        return psf - level if level else psf
    lit = ndimage.find_objects((np.abs(psf) > 1e-9 * np.abs(psf).max()).astype(np.uint8))
    measured = psf[lit[0]] if lit else psf  # without the zeros that it was padded with
    border = np.ones(measured.shape, bool)
    border[tuple(slice(1, -1) if n > 2 else slice(None) for n in measured.shape)] = False
    if not border.any() or border.mean() > 0.5:
        return psf
    floor, noise = float(measured[border].mean()), float(measured[border].std())
    # Haze varies smoothly along the border, whereas a camera's floor varies by its noise alone.
    beside = border[..., 1:] & border[..., :-1]
    white = float(np.diff(measured)[beside].std()) / math.sqrt(2) if beside.any() else noise
    is_level = noise < max(CONSTANTS.rough * white, CONSTANTS.flat * floor)
    is_even = (
        is_level
        and noise < CONSTANTS.noisy * floor
        and np.median(measured) <= 1.01 * floor + CONSTANTS.median * noise
    )
    matters = floor * measured.size > CONSTANTS.light * measured.sum() > 0
    if not (is_even and matters and psf.max() > 1.05 * floor + CONSTANTS.peak * noise):
        return psf
    # Keep the bead, and its tails as far as they stand out of the noise.
    above = psf - floor
    labels, _ = ndimage.label(ndimage.uniform_filter(above, 3) > max(2 * noise, 1e-4 * above.max()))
    bead = labels == labels.flat[np.argmax(np.where(labels > 0, above, -np.inf))]
    return np.where(bead, np.maximum(above, 0), 0)


def _centre(psf: Array) -> Array:
    """The centre of mass of the bright core: the peak of a spot, the middle of a streak."""
    return np.array(ndimage.center_of_mass(np.maximum(psf - _CORE * psf.max(), 0)))


def _is_off_centre(psf: Array) -> bool:
    """Whether a spot lies beside the middle. A streak of camera shake has no centre to miss."""
    core = psf > _CORE * psf.max()
    offsets = np.argwhere(core) - _centre(psf)
    is_spot = np.square(offsets).sum(axis=1).mean() < 0.4 * len(offsets) ** (2 / psf.ndim)
    return bool(is_spot and np.abs(_centre(psf) - np.array(psf.shape) // 2).max() > 1.5)


def wraps_around(psf: Array) -> bool:
    """Whether the core is far more compact about the first element than about the middle."""
    core = np.maximum(psf - psf.min() - _CORE * np.ptp(psf), 0)
    if max(psf.shape) < 5 or not core.flat[0]:
        return False

    def spread(values: Array) -> float:
        places: tuple[Array, ...] = np.indices(values.shape, sparse=True)
        return sum(
            float(np.sum(values * (p - n // 2) ** 2))
            for p, n in zip(places, psf.shape, strict=True)
        )

    return 4 * spread(np.fft.fftshift(core)) < spread(core)


def _is_between_pixels(psf: Array) -> bool:
    """Whether an axis of even length has the PSF's centre in its very middle."""
    offsets = _centre(psf) - (np.array(psf.shape) - 1) / 2
    return any(
        n % 2 == 0 and abs(offset) < 0.1 for n, offset in zip(psf.shape, offsets, strict=True)
    )


def _has_second_spot(psf: Array) -> bool:
    """Whether darkness parts a second bright, compact spot from the first."""
    labels, count = ndimage.label(psf > 0.04 * psf.max(), np.ones((3,) * psf.ndim))
    if count < 2:
        return False
    index = np.arange(1, count + 1)
    peaks, light = ndimage.maximum(psf, labels, index), ndimage.sum_labels(psf, labels, index)
    return bool(np.count_nonzero((peaks > 0.2 * psf.max()) & (light > 0.15 * light.max())) > 1)


def _recentred(psf: Array) -> Array:
    """With its centre on the middle element: by padding, then by a shift of part of a pixel."""
    centre = _centre(psf)
    before = np.rint(centre).astype(int)
    after = np.array(psf.shape) - 1 - before
    reach = np.maximum(before, after)
    psf = np.pad(psf, list(zip(reach - before, reach - after, strict=True)))
    if np.abs(before - centre).max() < _LEAST_SHIFT:
        return psf
    shifted = ndimage.shift(psf, before - centre, mode="grid-constant")
    return np.maximum(shifted, min(psf.min(), 0))


def _resampled(psf: Array, ratios: Array) -> Array:
    """The light that falls into pixels ``ratios`` times as large, from its running sum."""
    for axis, ratio in enumerate(ratios):
        if abs(ratio - 1) > 1e-6:
            n = psf.shape[axis]
            edges = np.arange(n + 1) - n // 2 - 0.5
            reach = int(np.ceil(-edges[0] / ratio - 0.5 - 1e-9))
            if reach > 1 << 12:
                raise InputError(
                    f"psf_spacing is {1 / ratio:.3g} times spacing. Give both in the same unit."
                )
            wanted = np.clip((np.arange(-reach, reach + 2) - 0.5) * ratio, edges[0], edges[-1])
            running = np.cumulative_sum(psf, axis=axis, include_initial=True)
            psf = np.diff(interpolate.PchipInterpolator(edges, running, axis)(wanted), axis=axis)
    return psf


def _trimmed(kernels: Array) -> Array:
    """Without the margins that hold no light, which would only lengthen the FFTs."""
    for axis in range(1, kernels.ndim):
        light = np.moveaxis(np.abs(kernels), axis, 0).reshape(kernels.shape[axis], -1).sum(axis=1)
        middle = len(light) // 2
        reach = int(np.abs(np.flatnonzero(light > 1e-12) - middle).max())
        if 2 * reach + 1 < len(light):
            kernels = kernels.take(range(middle - reach, middle + reach + 1), axis)
    return kernels
