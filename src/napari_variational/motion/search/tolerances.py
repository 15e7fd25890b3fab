"""How closely the convex model has to match the images, and whether it can."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.convex.sums import length, total

_DETAIL_SHARE = 0.15  # of the finest detail, that the overall bound gives up
_ROOM = 1.2  # a bound that can only just be met makes the solve crawl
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


class Loosening(NamedTuple):
    """The factor by which the overall bound grew, and the share of local bounds that grew."""

    growth: float = 1.0
    share: float = 0.0


def _norm(errors: Array, tv: bool) -> float:
    return total(np.abs(errors)) if tv else length(errors)


def wanted_tolerances(reference: Array, mismatch: float | None, tv: bool) -> Tolerances:
    """The bounds for a ``(channels, *space)`` reference.

    ``mismatch`` is the error allowed per element. By default it follows the reference's finest
    detail, which is what noise and interpolation cannot reproduce.
    """
    axes = tuple(range(1, reference.ndim))
    half_grey = _HALF_GREY_LEVEL * (float(np.ptp(reference)) or 1.0)
    if mismatch is None:
        detail = reference - ndimage.uniform_filter(reference, 3, axes=axes, mode="nearest")
        least = _norm(np.full_like(reference, half_grey), tv)
        overall = max(_DETAIL_SHARE * _norm(detail, tv), least)
    else:
        overall = _norm(np.full_like(reference, mismatch), tv)
    if tv:
        return Tolerances(overall, None)
    highest = ndimage.maximum_filter(reference, 3, axes=axes)
    lowest = ndimage.minimum_filter(reference, 3, axes=axes)
    return Tolerances(overall, _RANGE_SHARE * (highest - lowest) + half_grey)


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


def attainable(wanted: Tolerances, errors: Array) -> tuple[Tolerances, Loosening]:
    """Loosen the bounds until some weights meet them with room to spare."""
    needed = _ROOM * np.abs(least_errors(errors))
    overall = max(wanted.overall, _norm(needed, tv=wanted.local is None))
    growth = overall / wanted.overall
    if wanted.local is None:
        return Tolerances(overall, None), Loosening(growth)
    share = float(np.mean(needed > wanted.local))
    return Tolerances(overall, np.maximum(wanted.local, needed)), Loosening(growth, share)
