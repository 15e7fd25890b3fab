"""Dust and scratches: what stays in place while the specimen changes from frame to frame."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage import measure

from napari_variational._errors import InputError
from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.arrays.checks import value_range

LEAST_FRAMES, MOST_FRAMES = 4, 24
_BIN, _BINS = 4, 11  # the background is the median of a square of 44 pixels
_AROUND, _GAP = 10, 7  # pixels
_TO_SIGMA = 1.4826  # of a median absolute deviation


@dataclass(frozen=True)
class Constants:
    absent: float = 0.2  # the share of frames in which the specimen may hide a speck
    core: float = 4.0  # in standard deviations of what is typical of a pixel over the frames
    chance: float = 1.2  # or this many times the most that shuffled frames give
    edge: float = 2.0
    faint: float = 0.3  # of a speck's strongest contrast
    calm: float = 1.2  # the variance over the frames at a speck, relative to that around it
    steady: float = 0.01  # or relative to its squared contrast


CONSTANTS = Constants()


def find_specks(frames: Array) -> tuple[Array, bool]:
    """A mask of one plane, from ``(frames, rows, columns)`` that are spread over a series.

    It comes with whether so little moves that the mask may hold parts of the specimen.
    """
    frames = np.asarray(frames, np.float32)
    frames = frames[[np.less(*value_range(frame)) for frame in frames]]
    if len(frames) < LEAST_FRAMES:
        raise InputError(
            f"Finding specks needs at least {LEAST_FRAMES} frames or slices that are not blank, "
            f"but there are {len(frames)}. Paint over the specks instead."
        )
    contrasts = np.array([_contrast(frame) for frame in frames])
    typical = np.median(contrasts, axis=0)
    # With each frame shifted at random, nothing stays in place but by chance.
    shifts = np.random.default_rng(0).integers(0, typical.shape, (len(frames), 2))
    shuffled = np.array([np.roll(c, by, (0, 1)) for c, by in zip(contrasts, shifts, strict=True)])
    spread = _TO_SIGMA * np.median(np.abs(typical - np.median(typical)))
    spread = max(spread, 1e-3 * np.abs(typical).max())  # without noise it may be zero
    found = np.zeros(typical.shape, bool)
    for sign in (1, -1):
        # In nearly every frame it is at least this much brighter, or darker, than its background.
        lasting, chance = (
            np.quantile(sign * c, CONSTANTS.absent, 0) for c in (contrasts, shuffled)
        )
        is_edge = (sign * typical > CONSTANTS.edge * spread) & (lasting > 0)
        # The specimen breaks a faint scratch into pieces, which count as one.
        labels = ndimage.label(ndimage.maximum_filter(is_edge, _GAP))[0] * is_edge
        is_core = is_edge & (
            lasting > max(CONSTANTS.core * spread, CONSTANTS.chance * chance.max())
        )
        cores = np.unique(labels[is_core])
        boxes = ndimage.find_objects(labels)
        for label in cores:
            box = tuple(
                slice(max(c.start - _AROUND, 0), c.stop + _AROUND) for c in boxes[label - 1]
            )
            own, strength = labels[box] == label, sign * typical[box]
            # What drifts along itself leaves faint streaks, which are no part of a strong speck.
            own &= (strength > CONSTANTS.faint * strength[own].max()) | is_core[box]
            found[box] |= own & _is_fixed(contrasts[:, *box], typical[box], own)
            checkpoint()
    found = ndimage.binary_dilation(ndimage.binary_fill_holes(found), iterations=2)
    smooth = ndimage.gaussian_filter(contrasts, 2, axes=(1, 2))
    return found, bool(found.any() and smooth.var(axis=0).mean() < np.median(smooth, axis=0).var())


def _is_fixed(contrasts: Array, typical: Array, own: Array) -> bool:
    """Whether the frames differ no more at a candidate than around it, or hardly at all."""
    changes = np.square(contrasts - typical).mean(axis=0)
    distances = ndimage.distance_transform_cdt(~own)
    if not (is_around := (distances > 3) & (distances <= _AROUND)).any():
        return False
    allowed = CONSTANTS.calm * changes[is_around].mean()
    rigid = CONSTANTS.steady * np.square(typical[own]).mean()
    return bool(changes[distances <= 1].mean() <= max(allowed, rigid))


def _contrast(frame: Array) -> Array:
    """The frame, lightly blurred, less its background."""
    frame = np.nan_to_num(frame, nan=np.nanmedian(frame))
    bins = measure.block_reduce(np.pad(frame, [(0, -n % _BIN) for n in frame.shape], "edge"), _BIN)
    background = ndimage.zoom(
        ndimage.median_filter(bins / _BIN**2, _BINS), _BIN, order=1, mode="nearest", grid_mode=True
    )
    checkpoint()
    return ndimage.gaussian_filter(frame, 1) - background[: len(frame), : frame.shape[1]]
