"""The search windows of the convex model, and how closely it has to match the images."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.convex.sums import length, total
from napari_variational.fields.sampling import sample_at
from napari_variational.motion.images import Level, per_component

_SAMPLES_A_STEP = 1 << 20
_DETAIL_SHARE = 0.15  # of the finest detail, that the overall bound gives up
_ROOM = 1.2  # a bound that can only just be met makes the solve crawl
# The local bound of Esser 4.4.1: a share of the local range, and half a grey level.
_RANGE_SHARE = 0.75
_HALF_GREY_LEVEL = 0.5 / 255
_HULL_STEPS = 12


def window_size(radii: Shape) -> int:
    return math.prod(2 * radius + 1 for radius in radii)


@dataclass(frozen=True)
class Windows:
    """The search windows of one level. Lengths are in units of its finest pixel side.

    Attributes
    ----------
    errors : array
        ``(channels, window, *space)``: the moving image over each window, less the reference.
    offsets : array
        ``(axes, window)``: where each position lies, from the window's centre.
    guess : array
        ``(axes, *space)``: the displacement to each window's centre.
    spacing : tuple of float
    """

    errors: Array
    offsets: Array
    guess: Array
    spacing: tuple[float, ...]

    def displacement(self, weights: Array) -> Array:
        mean: Array = np.einsum("aw,w...->a...", self.offsets, weights)
        return self.guess + mean


def read_windows(level: Level, guess: Array, radii: Shape) -> Windows:
    """The windows that reach ``radii`` about the displacement ``guess``, both in level pixels."""
    dtype, axes = guess.dtype, len(radii)
    corners = np.indices([2 * radius + 1 for radius in radii]).reshape(axes, -1)
    offsets = (corners - np.array(radii)[:, None]).astype(dtype)
    centres = (np.indices(level.shape, dtype) + guess).reshape(axes, 1, -1)
    errors = np.empty((len(level.reference.values), offsets.shape[1], centres.shape[2]), dtype)
    count, border = max(_SAMPLES_A_STEP // centres.shape[2], 1), _border_range(level)
    for first in range(0, offsets.shape[1], count):
        part = slice(first, first + count)
        errors[:, part] = _errors(level, centres + offsets[:, part, None], border)
        checkpoint()
    sides = per_component(level.sides, dtype)
    errors = errors.reshape(len(errors), -1, *level.shape)
    return Windows(errors, offsets * sides.reshape(-1, 1), guess * sides, level.spacing)


def _errors(level: Level, positions: Array, border: tuple[Array, Array]) -> Array:
    """Moving less reference, for positions ``(axes, window, pixels)``. Unknowns cost nothing."""
    moving, channels = level.moving, len(level.moving.values)

    def sample(image: Array) -> Array:
        values = sample_at(image, positions.reshape(len(positions), -1))
        return values.reshape(channels, *positions.shape[1:])

    reference = level.reference.values.reshape(channels, 1, -1)
    errors = sample(moving.values) - reference
    if moving.known is not None:
        errors *= sample(moving.known)
    # Beyond the frame the scene could hold whatever its border holds. So a texture may leave the
    # frame, but an object on a plain background cannot vanish there.
    lengths = np.reshape(moving.values.shape[1:], (-1, 1, 1))
    outside = ((positions < -0.5) | (positions > lengths - 0.5)).any(axis=0)
    errors = np.where(outside, np.clip(reference, *border) - reference, errors)
    if level.reference.known is not None:
        errors *= level.reference.known.reshape(reference.shape)
    return errors


def _border_range(level: Level) -> tuple[Array, Array]:
    image = level.moving.values
    faces = [image.take([0, -1], axis).reshape(len(image), 1, -1) for axis in range(1, image.ndim)]
    border = np.concatenate(faces, axis=2)
    return border.min(axis=2, keepdims=True), border.max(axis=2, keepdims=True)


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
