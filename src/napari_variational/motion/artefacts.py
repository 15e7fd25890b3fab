"""Faults of single images that must not be matched: offsets of lines, and bad pixels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_variational._types import Array, Index
from napari_variational.arrays.crops import spread_indices
from napari_variational.estimation.bad_pixels import DEFECTS, PADDING, SATURATED, Treatment
from napari_variational.estimation.survey import Survey

_PARTS = 4
_LINES = 128
_SAMPLES = 48  # in each part of a line
_ON_FRAME = 0.25  # the share of its outline that a cut-out object may have on the frame
_MOVED = 0.35  # pixels, on average along an outline


@dataclass(frozen=True)
class Constants:
    """Fitted to drawn cases (benchmarks/constants.py)."""

    common: float = 0.07  # of the steps between lines, what all parts share; by chance 0
    least_rest: float = 0.05  # of the mean step; with less left, the stripes are the specimen


CONSTANTS = Constants()


def striped_axes(image: Array, known: Array | None = None, most: int = _LINES) -> list[int]:
    """The axes along which an image ``(channels, *space)`` has an offset for each line.

    The offsets count only if the four quarters of the lines agree on them, which the edges of
    objects seldom do. At ``most`` so many lines are looked at.
    """
    channels = _with_gaps(image, known)
    return [a for a in (-2, -1) if any(_are_striped(c.swapaxes(a, -2), most) for c in channels)]


def without_stripes(image: Array, axes: Sequence[int], known: Array | None = None) -> Array:
    """The step from each line to the next is the robust mean of their differences."""
    image = image.copy()
    for axis in axes:
        steps = _middle(np.diff(np.moveaxis(_with_gaps(image, known), axis, -2), axis=-2))
        offsets = np.cumsum(np.insert(steps, 0, 0, -1), -1)
        lines = np.moveaxis(image, axis, -2)
        lines -= (offsets - offsets.mean(axis=-1, keepdims=True))[..., None]
    return image


def _with_gaps(image: Array, known: Array | None) -> Array:
    return image if known is None else np.where(known > 0.5, image, np.nan)


def _middle(values: Array) -> Array:
    """The mean of the central half along the last axis, without NaN; 0 if nothing is known."""
    ordered = np.sort(values, axis=-1)
    if not np.isnan(ordered[..., -1]).any():
        quarter = ordered.shape[-1] // 4
        return np.asarray(ordered[..., quarter : ordered.shape[-1] - quarter].mean(axis=-1))
    count = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True)
    rank = np.arange(values.shape[-1])
    central = (rank >= count // 4) & (rank < count - count // 4)
    total: Array = np.where(central, ordered, 0).sum(axis=-1)
    return total / np.maximum(central.sum(axis=-1), 1).astype(total.dtype)


def _median(values: Array, axis: int) -> Array:
    """As NumPy's, in a fraction of its time for a few values."""
    count = values.shape[axis]
    return np.sort(values, axis).take([(count - 1) // 2, count // 2], axis).sum(axis) / 2


def _are_striped(lines: Array, most: int) -> bool:
    planes = lines.reshape(-1, *lines.shape[-2:]) if lines.ndim == 2 else lines
    planes = planes[:: 1 + len(planes) // 4]
    count = min(_SAMPLES, planes.shape[-1] // _PARTS)
    columns = np.linspace(0, planes.shape[-1] - 1, _PARTS * count).astype(int)
    for gap in (1, 4):  # broad bands stand out of the noise only over several lines
        rows = spread_indices(planes.shape[1] - gap, most)
        before, after = (planes[:, chosen].take(columns, -1) for chosen in (rows, rows + gap))
        steps = np.subtract(after, before, dtype=np.result_type(planes, np.float32))
        parts = _middle(steps.reshape(len(steps), -1, _PARTS, count))
        # The quarters go first, since NumPy is slow along a short last axis.
        centred = np.moveaxis(parts - _median(parts, 1)[:, None], -1, 0).reshape(_PARTS, -1).copy()
        # What even the weakest part has, if all have one sign. Medians ignore a few long edges.
        common = np.maximum(centred.min(axis=0), 0) + np.minimum(centred.max(axis=0), 0)
        usual = _median(np.abs(centred.mean(axis=0)), 0)
        if usual > 0 and _median(np.abs(common), 0) > CONSTANTS.common * usual:
            rest = np.abs(np.nan_to_num(steps - parts.mean(axis=-1, keepdims=True)))
            return bool(rest.mean(dtype=float) > CONSTANTS.least_rest * usual)
    return False


def treated_pair(
    surveys: tuple[Survey, Survey], indices: tuple[Index, Index]
) -> tuple[Array, Array]:
    """Two items, ready to be matched.

    The edge of a border, of a field of view or of a glare does not move with the specimen, so
    such areas are missing. The silhouette of a cut-out or saturated object does, and stays.
    """
    missing = capped = 0
    for kind in (PADDING, SATURATED):
        first, second = (s.marked(kind, index) for s, index in zip(surveys, indices, strict=True))
        if first is not None and second is not None and _are_silhouettes(first, second, kind):
            capped |= kind
        else:
            missing |= kind
    treatment = Treatment(missing, DEFECTS, capped)
    return surveys[0].item(indices[0], treatment), surveys[1].item(indices[1], treatment)


def _are_silhouettes(first: Array, second: Array, kind: int) -> bool:
    objects = [~mask if kind == PADDING else mask for mask in (first, second)]
    outlines = [_outline(mask) for mask in objects]
    if kind == PADDING and any(
        on_frame > _ON_FRAME * (on_frame + free) for free, on_frame in outlines
    ):
        return False
    return (
        first.shape != second.shape
        or int(np.count_nonzero(first != second)) > _MOVED * outlines[0][0]
    )


def _outline(mask: Array) -> tuple[int, int]:
    """Its length within the frame and on it, along the last two axes."""
    free = sum(np.count_nonzero(np.diff(mask, axis=axis)) for axis in (-2, -1))
    return int(free), int(sum(np.count_nonzero(mask.take([0, -1], axis)) for axis in (-2, -1)))
