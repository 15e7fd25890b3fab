"""What stays with the camera and must not be matched: stripes, a field stop, and bad pixels."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_variational._types import Array, Index
from napari_variational.arrays.checks import value_range
from napari_variational.arrays.crops import spread_indices
from napari_variational.arrays.values import Units, fill_from_nearest
from napari_variational.estimation.bad_pixels import DEFECTS, PADDING, SATURATED, Treatment
from napari_variational.estimation.survey import Survey
from napari_variational.fields.warping import resize
from napari_variational.motion.images import Frame, Pyramid

STRIPES_NOTE = "Stripes or bands along rows or columns were kept out of the match."
_PARTS = 4
_LEAST_SIDE = 32
_LINES = 128
_SAMPLES = 48  # in each part of a line
STOP_NOTE = "The edge of the round field of view was kept out of the match."
_SIDE = 160  # pixels at which the outline is looked for
_LEAST_STOP_SIDE = 48
_DARK = 0.25  # of the way from the corners' value to the median of the middle
_LEAST_RADIUS = 0.35  # of the shorter side
_ROUND = 0.025  # the median miss of a circle, in radii; an octagon passes
_EDGE = 0.015  # of the longer side: the width of a blurred stop
_ON_FRAME = 0.25  # the share of its outline that a cut-out object may have on the frame
_MOVED = 0.35  # pixels, on average along an outline


@dataclass(frozen=True)
class Constants:
    """Fitted to drawn cases (benchmarks/constants.py)."""

    common: float = 0.07  # of the steps between lines, what all parts share; by chance 0
    least_rest: float = 0.05  # of the mean step; with less left, the stripes are the specimen


CONSTANTS = Constants()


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
        if usual > 0 and np.median(np.abs(common)) > CONSTANTS.common * usual:
            return bool(np.abs(np.nan_to_num(steps - means)).mean() > CONSTANTS.least_rest * usual)
    return False


def within_stops(pyramid: Pyramid) -> Pyramid | None:
    """With what lies beyond the stops missing; None unless both images have one."""
    frames = []
    for frame in (pyramid.reference, pyramid.moving):
        if (outside := outside_stop(frame.values)) is None:
            return None
        frames.append(without(frame, outside, pyramid.spacing))
    return Pyramid(frames[0], frames[1], pyramid.spacing)


def without(frame: Frame, outside: Array, spacing: tuple[float, ...]) -> Frame:
    values = frame.values.copy()
    known = ~outside * (np.ones_like(values) if frame.known is None else frame.known)
    fill_from_nearest(values, np.broadcast_to(~outside, values.shape), spacing)
    return Frame(values, known)


def outside_stop(image: Array) -> Array | None:
    """Where an image ``(channels, rows, columns)`` lies beyond a stop; None if it has none."""
    if image.ndim != 3 or min(shape := image.shape[-2:]) < _LEAST_STOP_SIDE:
        return None
    factor = max(max(shape) / _SIDE, 1)
    small = tuple(max(round(n / factor), 1) for n in shape)
    grey = np.nan_to_num(image.mean(axis=0))
    plane = resize(Units.spanning(*value_range(grey)).to_working(grey, np.dtype(np.float32)), small)
    corner = np.median(plane[[0, 0, -1, -1], [0, -1, 0, -1]])
    middle = np.median(plane[tuple(slice(n // 4, n - n // 4) for n in small)])
    if not middle > corner:
        return None
    lit = ndimage.binary_fill_holes(plane > corner + _DARK * (middle - corner))
    outline = np.argwhere(lit & ~ndimage.binary_erosion(lit, border_value=1))
    if not _is_circle(outline, _LEAST_RADIUS * min(small)):
        return None
    inside = ndimage.distance_transform_edt(lit).astype(np.float32)
    outside: Array = resize(inside[None], shape)[0] < 1 + _EDGE * max(small)
    return outside


def _is_circle(points: Array, least_radius: float) -> bool:
    """By Kasa's algebraic fit, repeated on the nearer points, as notches and chords are usual."""
    if len(points) < least_radius:
        return False
    near = points
    for _ in range(4):
        terms = np.column_stack([2 * near, np.ones(len(near))])
        centre = np.linalg.lstsq(terms, np.sum(near * near, axis=1), rcond=None)[0][:2]
        distances = np.linalg.norm(points - centre, axis=1)
        radius = np.median(distances)
        misses = np.abs(distances - radius)
        near = points[misses <= np.quantile(misses, 0.7)]
    is_within = least_radius <= radius <= 4 * least_radius
    return bool(is_within and np.median(misses) <= _ROUND * min(radius, 2 * least_radius))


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
