"""How closely the convex model has to match the images, and whether it can."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.convex.sums import length, total

K = dict(eps=0.25, room=1.2)
# The local bound of Esser 4.4.1: a share of the local range, and half a grey level.
_RANGE_SHARE = 0.75
_HALF_GREY_LEVEL = 0.5 / 255
_HULL_STEPS = 12


class Tolerances(NamedTuple):
    """Bounds on the error: on its norm (Esser's epsilon), and on each element (his tau).

    The TV-L1 variant has no local bound, and its norm is the sum of absolute values.
    """

    overall: float
    local: Array | None


def _norm(errors: Array, tv: bool) -> float:
    return total(np.abs(errors)) if tv else length(errors)


def wanted_tolerances(reference: Array, mismatch: float | None, tv: bool) -> Tolerances:
    """The bounds for a ``(channels, *space)`` reference whose range is about one.

    ``mismatch`` is the error allowed per element. By default it follows the reference's finest
    detail, which is what noise and interpolation cannot reproduce.
    """
    axes = tuple(range(1, reference.ndim))
    if mismatch is None:
        detail = reference - ndimage.uniform_filter(reference, 3, axes=axes, mode="nearest")
        least = _norm(np.full_like(reference, _HALF_GREY_LEVEL), tv)
        overall = max(K["eps"] * _norm(detail, tv), least)
    else:
        overall = _norm(np.full_like(reference, mismatch), tv)
    if tv:
        return Tolerances(overall, None)
    highest = ndimage.maximum_filter(reference, 3, axes=axes)
    lowest = ndimage.minimum_filter(reference, 3, axes=axes)
    return Tolerances(overall, _RANGE_SHARE * (highest - lowest) + _HALF_GREY_LEVEL)


def least_errors(errors: Array) -> Array:
    """For each pixel, the point nearest zero in the convex hull of its window's errors.

    Gilbert's algorithm (1966) finds it exactly for one channel. For more it stops near it, but
    at a point that some weights do reach.
    """

    def corner(scores: Array) -> Array:
        return np.take_along_axis(errors, scores.argmin(axis=0)[None, None], axis=1)[:, 0]

    point = corner(np.einsum("kw...,kw...->w...", errors, errors))
    for _ in range(1 if len(errors) == 1 else _HULL_STEPS):
        way = corner(np.einsum("kw...,k...->w...", errors, point)) - point
        square = np.maximum(np.sum(way * way, axis=0), np.finfo(way.dtype).tiny)
        point += way * (np.clip(-np.sum(point * way, axis=0), 0, square) / square)
    return point


def attainable(wanted: Tolerances, errors: Array) -> tuple[Tolerances, float, float]:
    """Loosen the bounds until some weights meet them with room to spare.

    Returns the bounds, the factor by which the overall one grew, and the share of local ones
    that grew.
    """
    needed = K["room"] * np.abs(least_errors(errors))
    overall = max(wanted.overall, _norm(needed, tv=wanted.local is None))
    if wanted.local is None:
        return Tolerances(overall, None), overall / wanted.overall, 0.0
    share = float(np.mean(needed > wanted.local))
    return Tolerances(overall, np.maximum(wanted.local, needed)), overall / wanted.overall, share
