"""The point spread function that an image of beads shows."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial import KDTree

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.checks import real_array

_SIGNIFICANT = 8.0  # noise levels of the smoothed stack
_FAINT = 0.1  # of a typical bead; fainter peaks are its rings and its haze
_REACH = 2.5  # full widths at half maximum, on each side of the centre
_MOST_LIGHT, _MOST_WIDTH = 1.5, 1.2  # times the typical bead's; with more it is a clump
_MOST_BEADS = 500


def from_beads(stack: ArrayLike) -> Array:
    """The PSF that an image of beads shows: their mean, once they are aligned.

    Clumps, beads with a close neighbour and beads cut by the frame are left out. The beads should
    be well below the resolution, and the PSF has the stack's pixel size.

    Parameters
    ----------
    stack : array
        One channel with 1, 2 or 3 axes, of bright beads on an even background.
    """
    values = real_array("stack", stack).astype(np.float32)
    if values.ndim > 3 or np.isnan(values).any():
        raise InputError(
            f"stack must be one channel with up to 3 axes and no NaN, but has shape {values.shape}."
        )
    values -= np.median(values)
    # The median removes hot pixels, which would pass for the brightest beads.
    smooth = ndimage.gaussian_filter(
        ndimage.median_filter(values, (*[1] * (values.ndim - 1), 3)), 0.8
    )
    peaks = _peaks(smooth)
    widths = np.array([_half_widths(smooth, peak) for peak in peaks])
    reach = np.minimum(
        np.ceil(_REACH * np.median(widths, axis=0)).astype(int), (np.array(values.shape) - 1) // 2
    )
    core = np.minimum(np.ceil(np.median(widths, axis=0)), reach)
    is_whole = ((peaks >= core) & (peaks < values.shape - core)).all(axis=1)
    crowd = KDTree(peaks / (reach + core + 1e-9)).query_ball_point(
        peaks / (reach + core + 1e-9), 1, p=np.inf, return_length=True
    )
    usable = is_whole & (crowd == 1)
    if not usable.any():
        raise InputError(
            f"Of the {len(peaks)} beads in stack, none lies alone and within the frame. "
            "Use a sparser slide, or a larger stack."
        )
    light = np.array([smooth[tuple(peak)] for peak in peaks]) * widths.prod(axis=1)
    # Clumps are brighter or wider than single beads, so those are the lower part.
    usable &= light <= _MOST_LIGHT * np.quantile(light[usable], 0.4)
    narrow = (widths <= _MOST_WIDTH * np.quantile(widths[usable], 0.4, axis=0)).all(axis=1)
    usable &= narrow if (usable & narrow).any() else True
    windows = np.array([_centred(values, smooth, peak, reach, core) for peak in peaks[usable]])
    seen = np.maximum(np.count_nonzero(~np.isnan(windows), axis=0), 1)
    psf = _without_noise(np.nansum(windows, axis=0) / seen)
    return psf / psf.sum()


def _peaks(smooth: Array) -> Array:
    noise = 1.4826 * float(np.median(np.abs(smooth - np.median(smooth))))
    is_peak = (
        (smooth == ndimage.maximum_filter(smooth, 3))
        & (smooth > _SIGNIFICANT * noise)
        & (smooth > 0)
    )
    labels, count = ndimage.label(is_peak, np.ones((3,) * smooth.ndim))  # a flat top is one peak
    if not count:
        raise InputError(
            "No bead stands out from the noise in stack. Pass an image of bright beads."
        )
    peaks = np.rint(ndimage.center_of_mass(is_peak, labels, np.arange(1, count + 1))).astype(int)
    heights = smooth[*peaks.T]
    typical = np.median(heights[heights >= heights.max() / 5])
    order = np.argsort(-heights)[:_MOST_BEADS]
    return peaks[order[heights[order] > _FAINT * typical]]


def _half_widths(smooth: Array, peak: Array) -> list[float]:
    """The full width at half maximum along each axis, in pixels."""
    widths = []
    for axis, place in enumerate(peak):
        line = smooth[(*peak[:axis], slice(None), *peak[axis + 1 :])]
        width, half = 0.0, line[place] / 2
        for side in (line[place:], line[place::-1]):
            below = int(np.argmax(side < half))
            width += (
                below - (half - side[below]) / (side[below - 1] - side[below])
                if below
                else len(side) - 0.5
            )
        widths.append(width)
    return widths


def _centred(values: Array, smooth: Array, peak: Array, reach: Array, core: Array) -> Array:
    """The window about a bead's centre of mass, with NaN beyond the frame."""
    starts = (peak - core).astype(int)
    near = smooth[tuple(slice(a, a + 2 * int(n) + 1) for a, n in zip(starts, core, strict=True))]
    centre = starts + ndimage.center_of_mass(np.maximum(near - smooth[tuple(peak)] / 4, 0))
    first = np.maximum(peak - reach - 3, 0)
    part = values[tuple(slice(a, b) for a, b in zip(first, peak + reach + 4, strict=True))]
    places = np.indices(2 * reach + 1) + (centre - reach - first).reshape(-1, *[1] * len(reach))
    window = ndimage.map_coordinates(part.astype(np.float64), places, order=3, mode="nearest")
    last = np.reshape(part.shape, (-1, *[1] * len(reach))) - 0.5
    window[((places < -0.5) | (places > last)).any(axis=0)] = np.nan
    return window


def _without_noise(mean: Array) -> Array:
    """The light that is joined to the centre and stands out. Clipped noise would pass for haze."""
    smooth = ndimage.uniform_filter(mean, 3)
    noise = 1.4826 * float(np.median(np.abs(mean - smooth))) / np.sqrt(3**mean.ndim)
    labels, _ = ndimage.label(smooth > 2 * noise)
    return np.where(labels == labels[tuple(n // 2 for n in mean.shape)], np.maximum(mean, 0), 0)
