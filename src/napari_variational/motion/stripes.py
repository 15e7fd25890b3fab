"""Offsets of whole rows or columns, such as rolling bands and a camera's column pattern."""

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.crops import spread_indices

NOTE = "Stripes or bands along rows or columns were kept out of the match."
_PARTS = 4
_LEAST_SIDE = 32
_LINES = 128
_SAMPLES = 48  # in each part of a line
# The share of the steps between lines that all parts have in common. For unrelated parts it is 0
# on seven lines of eight, and so is its median.
_COMMON = 0.15
_LEAST_REST = 0.05  # of the mean step; with less left, the stripes are the specimen


def striped_axes(*images: Array) -> list[int]:
    """The axes along which some image ``(channels, *space)`` has an offset for each line.

    The offsets count only if the four quarters of the lines agree on them, which the edges of
    objects seldom do. NaN is missing.
    """
    planar = [image for image in images if image.ndim > 2 and min(image.shape[-2:]) >= _LEAST_SIDE]
    channels = [channel for image in planar for channel in image]
    return [a for a in (-2, -1) if any(_are_striped(np.moveaxis(c, a, -2)) for c in channels)]


def without_stripes(image: Array, axes: list[int]) -> Array:
    """The step from each line to the next is the robust mean of their differences."""
    if axes:
        image = image.astype(np.result_type(image, np.float32))
    for axis in axes:
        lines = np.moveaxis(image, axis, -2)
        offsets = np.cumsum(np.insert(_middle(np.diff(lines, axis=-2)), 0, 0, -1), -1)
        lines -= (offsets - offsets.mean(axis=-1, keepdims=True))[..., None]
    return image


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


def _are_striped(lines: Array) -> bool:
    planes = lines.reshape(-1, *lines.shape[-2:]) if lines.ndim == 2 else lines
    planes = planes[:: 1 + len(planes) // 4]
    count = min(_SAMPLES, planes.shape[-1] // _PARTS)
    columns = np.linspace(0, planes.shape[-1] - 1, _PARTS * count).astype(int)
    for gap in (1, 4):  # broad bands stand out of the noise only over several lines
        rows = spread_indices(planes.shape[1] - gap, _LINES)
        before, after = (planes[:, chosen[:, None], columns] for chosen in (rows, rows + gap))
        steps = np.subtract(after, before, dtype=np.result_type(planes, np.float32))
        parts = _middle(steps.reshape(len(steps), -1, _PARTS, count))
        means = parts.mean(axis=-1, keepdims=True)
        parts -= np.median(parts, axis=1, keepdims=True)
        # What even the weakest part has, if all have one sign. Medians ignore a few long edges.
        common = np.maximum(parts.min(axis=-1), 0) + np.minimum(parts.max(axis=-1), 0)
        usual = np.median(np.abs(parts.mean(axis=-1)))
        if usual > 0 and np.median(np.abs(common)) > _COMMON * usual:
            return bool(np.abs(np.nan_to_num(steps - means)).mean() > _LEAST_REST * usual)
    return False
