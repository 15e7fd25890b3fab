"""The speed of the motion between two frames, without what noise alone would give.

A length is never negative, so the errors of a flow add up to a speed where nothing moves. Whether
anything has moved is therefore tested on the frames themselves. In a still scene their difference
is noise, and is independent of the gradient of their mean. A small motion makes the two correlate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from napari_variational._types import Array
from napari_variational.fields.field import Field
from napari_variational.fields.placing import is_inside
from napari_variational.fields.warping import smooth


@dataclass(frozen=True)
class Constants:
    """Scored on drawn series (benchmarks/constants.py). Lengths are in the finest pixels."""

    blur: float = 1.0  # of the frames
    window: float = 3.0  # the standard deviation of the smallest window
    wider: float = 3.0  # from one window to the next
    windows: int = 3
    chance: float = 1e-3  # that noise passes for motion in one window
    fitted: float = 1.15  # the noise is at most so many times the residual of the flow
    long: float = 1.0  # a step so long that shows no motion is unknown, and not rest


CONSTANTS = Constants()
CONFIDENT = 0.5  # the least confidence of a motion that counts as measured
_AREA = 2 * math.sqrt(math.pi)  # the pixels that a Gaussian window averages, over its width


def pair_speed(
    frames: Sequence[Array], displacement: Array, confidence: Array, spacing: Sequence[float]
) -> Array:
    """The length of each step: 0 where it may be noise, and NaN where it is unknown.

    ``frames`` are the reference, the moving and the warped one, as ``(channels, *space)``.
    """
    sizes = np.asarray(spacing, displacement.dtype)
    lengths = np.linalg.norm(displacement * sizes.reshape(-1, *[1] * len(sizes)), axis=0)
    missing = np.any([np.isnan(frame).any(axis=0) for frame in frames], axis=0)
    has_moved = _has_moved(frames, displacement, missing, sizes / sizes.min())
    is_known = (confidence >= CONFIDENT) & ~missing & is_inside(Field(displacement))
    is_known &= has_moved | (lengths < CONSTANTS.long * sizes.min())
    return np.where(is_known, lengths * has_moved, np.nan)


def _has_moved(frames: Sequence[Array], displacement: Array, missing: Array, steps: Array) -> Array:
    """A score test, in wider and wider windows."""
    k, shape = CONSTANTS, missing.shape
    strides = [2 if step < 1.5 and n > 8 else 1 for step, n in zip(steps, shape, strict=True)]
    sparse = tuple(slice(None, None, stride) for stride in strides)
    force, null, power = _scores(frames, missing, steps, sparse)
    own, sigmas = displacement[:, *sparse], k.window / steps / strides

    def summed(values: Array, widths: Array) -> Array:
        return ndimage.gaussian_filter(values, (0, *widths), mode="constant", truncate=3)

    def variance(values: Array, widths: Array) -> Array:
        """Of a window's sum, if the terms were independent."""
        return summed(values, widths / math.sqrt(2)) / np.prod(np.maximum(_AREA * widths, 1))

    # Neighbours are not independent. By how much shows with noise that was taken from elsewhere.
    excess = np.sum(summed(null, sigmas) ** 2) / (np.sum(variance(power, sigmas)) + 1e-30)
    limit = special.chdtri(len(force), k.chance) * excess
    found = np.zeros(own.shape[1:], bool)
    for level in range(k.windows):
        widths = sigmas * k.wider**level
        total = summed(force, widths)
        is_clear = np.sum(total**2 / (variance(power, widths) + 1e-30), axis=0) > limit
        if level:  # a wide window vouches only for steps that are nearer to its own than to rest
            shared = -total / (summed(power, widths) + 1e-30)
            is_clear &= np.sum(shared * (2 * own - shared), axis=0) > 0
        found |= is_clear
    return found[np.ix_(*(np.arange(n) // s for n, s in zip(shape, strides, strict=True)))]


def _scores(
    frames: Sequence[Array], missing: Array, steps: Array, sparse: tuple[slice, ...]
) -> tuple[Array, Array, Array]:
    """For each axis: the gradient times the change, the same with other noise, and its variance."""
    first, second, warped = frames
    blur, known = (CONSTANTS.blur / steps).tolist(), ~missing
    parts = np.where(known, [first / 2 + second / 2, second - first, warped - first], 0)
    parts = smooth((parts / (abs(parts[1]).max() or 1)).astype(np.float32), blur)
    if missing.any():
        known = smooth(known.astype(np.float32), blur) > 0.99
    change, residual = sampled = parts[1:, :, *sparse]
    whole, left = np.sqrt(smooth(sampled**2, [CONSTANTS.window / 2] * len(steps)) + 1e-12)
    # The flow has fitted some of the noise, so its residual counts only where it is much smaller.
    noise = np.minimum(whole, CONSTANTS.fitted * left)
    space = range(1, first.ndim)
    slopes = [np.gradient(parts[0], axis=a) if first.shape[a] > 1 else 0 * parts[0] for a in space]
    gradient = np.array([slope[:, *sparse] for slope in slopes]) * known[sparse] / noise
    other = np.roll(residual / left, np.array(noise.shape[1:]) // 3, tuple(space))
    force, null, power = (np.sum(gradient * x, axis=1) for x in (change / noise, other, gradient))
    return force, null, power
