"""The dark surround of a round field of view, whose edge belongs to the instrument."""

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.arrays.missing import fill_from_nearest
from napari_variational.arrays.units import Units
from napari_variational.arrays.values import value_range
from napari_variational.fields.pyramids import resize
from napari_variational.motion.frames import Frame
from napari_variational.motion.pyramid import Pyramid

NOTE = "The edge of the round field of view was kept out of the match."

_SIDE = 160  # pixels at which the outline is looked for
_LEAST_SIDE = 48
_DARK = 0.25  # of the way from the corners' value to the median of the middle
_LEAST_RADIUS = 0.35  # of the shorter side
_ROUND = 0.025  # the median miss of a circle, in radii; an octagon passes
_EDGE = 0.015  # of the longer side: the width of a blurred stop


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
    if image.ndim != 3 or min(shape := image.shape[-2:]) < _LEAST_SIDE:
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
