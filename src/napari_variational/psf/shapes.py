"""The width of a point spread function, and one of a given shape for any width."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape
from napari_variational.arrays.checks import real_array
from napari_variational.arrays.memory import require_memory
from napari_variational.psf.models import gaussian, widefield

_ROUNDS = 30
_SAME = 5e-3  # a stretch by less changes nothing


def widths(psf: ArrayLike) -> tuple[float, ...]:
    """The width of a PSF's core along each axis, in pixels.

    It is the standard deviation of the Gaussian that fits best, so haze and rings do not count.
    The full width at half maximum is about 2.35 times as large.

    Parameters
    ----------
    psf : array
        That of one channel.
    """
    light = np.maximum(real_array("psf", psf).astype(np.float64), 0)
    if not light.sum() > 0:
        raise InputError("psf has no light, or contains NaN. Pass the image of a point of light.")
    places = [np.arange(n) for n in light.shape]
    weighted, sizes = light, np.zeros(light.ndim)
    for _ in range(_ROUNDS):
        window, before = np.ones(()), sizes.copy()
        for axis, place in enumerate(places):
            profile = weighted.sum(axis=tuple(a for a in range(light.ndim) if a != axis))
            squares = np.square(place - np.average(place, weights=profile))
            variance = np.average(squares, weights=profile)
            # A window of the Gaussian's own width halves its variance. One of under a pixel
            # would leave only the middle sample.
            if weighted is not light:
                own = max(before[axis], 1.0)
                variance = min(variance * own / max(own - variance, 1e-9), 4 * own)
            sizes[axis] = variance
            window = np.multiply.outer(window, np.exp(-squares / (2 * max(variance, 1.0))))
        if np.allclose(sizes, before, rtol=1e-3):
            break
        weighted = light * window
    return tuple(np.sqrt(sizes).tolist())


@cache
def diffraction(axes: int) -> Array:
    """A widefield PSF, sampled just finely enough. That of any lens is nearly a stretched one."""
    spacing, shape = (0.27, 0.09, 0.09), (17, 33, 33) if axes == 3 else (21, 21)
    return widefield(1.25, 0.52, 1.515, spacing[-axes:], shape)


def of_width(shape: Array | None, sizes: Sequence[float] | Array) -> Array:
    """The PSF ``shape``, stretched about its centre to these `widths`. None is a Gaussian."""
    if shape is None or not any(sizes):
        return gaussian(list(sizes))
    own = np.array(widths(shape))
    factors = np.divide(sizes, own, out=np.ones(len(own)), where=own > 0.01)
    factors[np.abs(factors - 1) < _SAME] = 1
    if (factors == 1).all():
        return shape
    middle = np.array(shape.shape) // 2
    reach = np.floor(middle * factors).astype(int)
    require_memory(16 * math.prod(2.0 * reach + 1), "This PSF", "Give its width in pixels.")
    steps = 1 / np.maximum(factors, 1e-3)
    found = ndimage.affine_transform(
        shape, steps, middle - reach * steps, tuple(2 * reach + 1), mode="grid-constant"
    )
    found = np.maximum(found, 0)
    if not found.any():
        raise InputError("psf_width is too small for this PSF, which has no light at its centre.")
    return found / found.sum()


def stacked(psfs: Sequence[Array]) -> Array:
    """Along a new first axis, padded to one shape about their centres."""
    shape = np.max([psf.shape for psf in psfs], axis=0)
    return np.stack([_padded(psf, shape) for psf in psfs])


def _padded(psf: Array, shape: Array | Shape) -> Array:
    before = np.floor_divide(shape, 2) - np.array(psf.shape) // 2
    return np.pad(psf, list(zip(before, np.subtract(shape, psf.shape) - before, strict=True)))
