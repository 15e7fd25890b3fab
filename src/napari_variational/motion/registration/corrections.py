"""Local corrections of a match: by landmarks, and where a patch has moved on its own."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.fields.warping import sample_at, smooth
from napari_variational.motion import linear
from napari_variational.motion.deformation import Deformation
from napari_variational.motion.images import Pyramid
from napari_variational.motion.landmarks import Landmarks
from napari_variational.motion.metrics import agreement, describe

_CLICK = 2.5, 0.003  # how exact a click is: in pixels, and as a share of the diagonal
GROSS = 0.04  # of the diagonal; a pair that misses by more is a misclick, or the match is wrong
_STANDS_OUT = 4.0  # times the median miss of the other pairs
_PATCH = {1: 32, 2: 16, 3: 9}  # the radius in pixels of what is compared about a point
_CLEAR = 0.5  # the correlation at which such a patch speaks for itself
_SPREAD = 2.5, 0.02  # the width of a correction: times its length, and of the diagonal


def diagonal(space: Shape, sides: Array) -> float:
    return float(np.linalg.norm(space * sides))


def misses(marks: Landmarks, fit: Deformation, space: Shape) -> Array:
    """What the fit's bend lacks at each pair, in pixels of the reference."""
    wanted = linear.mapped(np.linalg.inv(fit.matrix), marks.moving.T) - marks.reference.T
    return np.asarray(wanted - sample_at(fit.field(space), marks.reference.T)).T


class Review(NamedTuple):
    """For each pair: whether it is a misclick, and whether the match must yield to it."""

    is_outlier: Array
    is_correction: Array


def review(marks: Landmarks, fit: Deformation, pair: Pyramid) -> Review:
    """Weigh each pair against a match that stands.

    Where the images clearly agree, they know better than a click. Elsewhere a pair is believed,
    unless it misses grossly while the others fit. Two neighbours that agree are always believed.
    """
    size, vectors = diagonal(pair.space, marks.sides), misses(marks, fit, pair.space)
    steps, places = vectors * marks.sides, marks.reference * marks.sides
    lengths, click = np.linalg.norm(steps, axis=1), max(_CLICK[0], _CLICK[1] * size)
    is_outlier, is_correction = np.zeros(len(marks), bool), lengths > click
    field = fit.field(pair.space)
    for k in np.flatnonzero(is_correction):
        is_near = np.linalg.norm(places - places[k], axis=1) < 2 * _width(lengths[k], size)
        if np.sum(is_near & (np.linalg.norm(steps - steps[k], axis=1) < lengths[k] / 3)) > 1:
            continue
        matched, clicked = (
            _likeness(pair, fit.matrix, field, marks.reference[k], shift)
            for shift in (0 * vectors[k], vectors[k])
        )
        if matched > max(_CLEAR, clicked):
            is_correction[k] = False
            is_outlier[k] = lengths[k] > 2.5 * click and clicked < matched / 2
        elif len(marks) > 2 and clicked < _CLEAR / 2 + max(matched, 0):
            usual = np.median(np.delete(lengths, k))
            is_outlier[k] = lengths[k] > max(GROSS * size, _STANDS_OUT * max(usual, click))
    return Review(is_outlier, is_correction & ~is_outlier)


def _likeness(pair: Pyramid, matrix: Array, field: Array, point: Array, shift: Array) -> float:
    """Of the images about a point of the reference, under a fit and a further shift."""
    sides = np.divide(pair.spacing, min(pair.spacing))
    radii = np.ceil(_PATCH[len(sides)] / sides).astype(int)
    shape = tuple(2 * radii + 1)
    places = np.indices(shape).reshape(len(shape), -1) + (np.rint(point) - radii)[:, None]
    partners = linear.mapped(matrix, places + sample_at(field, places) + shift[:, None])
    first, second = (
        smooth(sample_at(frame.values, at).reshape(-1, *shape), (1 / sides).tolist())
        for frame, at in ((pair.reference, places), (pair.moving, partners))
    )
    return agreement(*(describe(x, np.ones_like(x), sides) for x in (first, second))).correlation


def _width(length: Array | float, size: float) -> Array:
    return np.asarray(np.maximum(_SPREAD[0] * length, _SPREAD[1] * size))


def _bells(places: Iterable[Array], point: Array, width: float, sides: Array) -> Array:
    squares = sum(((x - at) * side) ** 2 for x, at, side in zip(places, point, sides, strict=True))
    return np.asarray(np.exp(-squares / (2 * width**2)))


def corrected(
    fit: Deformation, marks: Landmarks, is_correction: Array, space: Shape
) -> tuple[Deformation, Array]:
    """The fit with a Gaussian bump for each correction, and from 0 to 1 how near one is.

    The bumps take these pairs to their partners exactly, and leave the others where they are.
    """
    vectors = misses(marks, fit, space) * is_correction[:, None]
    lengths = np.linalg.norm(vectors * marks.sides, axis=1)
    widths, grid = _width(lengths, diagonal(space, marks.sides)), np.indices(space, sparse=True)
    bumps = list(zip(marks.reference, widths, strict=True))
    system = np.transpose([_bells(marks.reference.T, *bump, marks.sides) for bump in bumps])
    heights = np.linalg.solve(system.T @ system + 1e-3 * np.eye(len(marks)), system.T @ vectors)
    change, near = np.zeros((len(space), *space), np.float32), np.zeros(space, np.float32)
    for bump, height, counts in zip(bumps, heights, is_correction, strict=True):
        if np.abs(height).max() > 0.01:
            bell = _bells(grid, *bump, marks.sides)
            change += np.multiply.outer(height, bell)
            near = np.maximum(near, counts * bell ** (1 / 4))
    return fit.plus(change, space), np.clip(2 * near - math.exp(-2), 0, 1).astype(np.float32)


def blended(fit: Deformation, other: Deformation, share: Array) -> Deformation:
    """The first fit, which gives way to the other by a share at each pixel."""
    space = share.shape
    places = np.indices(space, np.float32)
    theirs = linear.mapped(np.linalg.solve(fit.matrix, other.matrix), places + other.field(space))
    return fit.plus((share * (theirs - places - fit.field(space))).astype(np.float32), space)
