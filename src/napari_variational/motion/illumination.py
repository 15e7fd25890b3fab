"""Uneven illumination, and a field stop, which need not lie at one place in two cameras."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from napari_variational._types import Array, Shape
from napari_variational.fields.warping import resize, resize_displacement, sample_displaced, smooth
from napari_variational.motion.images import Frame

_SHADING_SIDE = 48
_FILLED = 0.75  # the least width of a field of view, in short sides of the frame
_DARK = 0.25  # of the way from the corners' value to the median of the middle


def shading_of(frame: Frame) -> Array:
    """The smooth part of each plane, on a small grid.

    What a blur leaves is blurred again and added (Tukey's twicing), so that ramps reach the edge.
    """
    shape = (*frame.values.shape[1:-2], _SHADING_SIDE, _SHADING_SIDE)
    known = np.ones_like(frame.values) if frame.known is None else frame.known
    sums, weights = (resize(x, shape) for x in (frame.values * known, known))
    inner = np.zeros_like(weights)
    inner[..., 1:-1, 1:-1] = weights[..., 1:-1, 1:-1]
    sums, width = sums * inner / (weights + 1e-9), _SHADING_SIDE / 10
    mass, shading = smooth(inner, [width] * 2) + 1e-6, np.zeros_like(sums)
    for _ in range(4):
        shading += smooth(sums - inner * shading, [width] * 2) / mass
    return shading


def enlarged(shading: Array, space: Shape) -> Array:
    """Without the creases of linear interpolation."""
    middle = (*space[:-2], *(min(n, 4 * _SHADING_SIDE) for n in space[-2:]))
    return resize(smooth(resize(shading, middle), [middle[-1] / _SHADING_SIDE / 2] * 2), space)


def unexplained(first: Array, second: Array) -> float:
    """One less the correlation."""
    a, b = (x - x.mean(axis=tuple(range(1, x.ndim)), keepdims=True) for x in (first, second))
    return float(1 - np.sum(a * b) / (math.sqrt(np.sum(a * a) * np.sum(b * b)) + 1e-30))


def shading_stays(shadings: Sequence[Array], field: Array) -> bool:
    first, second = shadings
    moved = sample_displaced(second, resize_displacement(field, first.shape[1:]))
    return unexplained(first, moved) > 1.2 * unexplained(first, second)


def outside_stop(image: Array) -> Array:
    """The dark corners beyond the convex hull of what is lit."""
    outside = np.zeros(image.shape[1:], bool)
    plane = image.reshape(-1, *image.shape[-2:]).mean(axis=0)
    corner = np.median(plane[[0, 0, -1, -1], [0, -1, 0, -1]])
    middle = plane[tuple(slice(n // 4, n - n // 4) for n in plane.shape)]
    if not np.quantile(middle, 0.1) > corner + _DARK * (np.median(middle) - corner) > corner:
        return outside
    lit = ndimage.binary_opening(
        smooth(plane, [1.0] * 2) > corner + _DARK * (np.median(middle) - corner)
    )
    ends = lit & ((lit.cumsum(axis=1) == 1) | (lit[:, ::-1].cumsum(axis=1) == 1)[:, ::-1])
    if lit.mean() < 0.3 or np.ptp(np.argwhere(ends), axis=0).min() < _FILLED * min(plane.shape):
        return outside
    edges = ConvexHull(np.argwhere(ends)).equations
    y, x = np.indices(plane.shape, np.float32, sparse=True)
    for down, across, offset in edges:
        outside |= down * y + across * x > 0.5 - offset
    return outside if outside.mean() > 0.02 else np.zeros_like(outside)


def stops_stay(first: Array, second: Array, field: Array) -> bool:
    """The outline of an object goes along with it; that of a field of view does not."""
    second = second.astype(np.float32)[None]
    in_place, along = (
        np.mean(first != (other[0] > 0.5))
        for other in (resize(second, first.shape), sample_displaced(second, field))
    )
    return bool(along > min(1.5 * in_place + 0.002, 0.04))
