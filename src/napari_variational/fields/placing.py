"""Applying a field to images and points that have their own place in the world."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.checks import result_dtype
from napari_variational.fields.algebra import warp_points
from napari_variational.fields.field import Field
from napari_variational.fields.warping import REACH, anti_aliasing, linear_trend, warp_item


@dataclass(frozen=True)
class Placed:
    """An array, possibly lazy, and the homogeneous matrix from its indices to the world.

    As in napari, its last axes line up with those of others, and RGB has one axis more.
    """

    data: Any
    to_world: Array

    @property
    def ndim(self) -> int:
        return len(self.to_world) - 1


def with_ndim(matrix: Array, ndim: int) -> Array:
    """A homogeneous matrix with leading axes added or dropped."""
    kept = min(len(matrix), ndim + 1)
    resized = np.eye(ndim + 1)
    resized[-kept:, -kept:] = matrix[-kept:, -kept:]
    return resized


def homogeneous(linear: ArrayLike, shift: ArrayLike = 0.0) -> Array:
    matrix = np.eye(len(np.asarray(linear)) + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = linear, shift
    return matrix


def stretch(scale: Array, shift: Array) -> Array:
    """The homogeneous matrix of ``scale * x + shift``."""
    return homogeneous(np.diag(scale), shift)


def pixel_sizes(matrix: Array) -> Array:
    """The length in the world of a step along each axis, from a homogeneous matrix."""
    return np.linalg.norm(matrix[:-1, :-1], axis=0)


def at_rest(field: Field) -> Field:
    """No displacement on the same grid: pulling through it only resamples."""
    zeros = np.broadcast_to(np.float32(0), field.displacement.shape)
    return Field(zeros, field.reference_to_world, batch_axes=field.batch_axes)


def before(field: Field) -> Field:
    """As `at_rest`, but still pairing each item of the reference with its moving item."""
    rest, batch = at_rest(field), list(field.batch_axes)
    rest.moving_to_world[batch] = field.moving_to_world[batch]
    return rest


def is_inside(field: Field) -> Array:
    """Where the field points into the moving image."""
    inside, grid = np.ones(field.shape, bool), np.indices(field.shape, np.float32, sparse=True)
    for axis, steps, n in zip(
        field.spatial_axes, field.displacement, field.moving_shape, strict=True
    ):
        inside &= abs(grid[axis] + steps - (n - 1) / 2) <= n / 2
    return inside


def pull(field: Field, image: Placed, interpolation: str, fill: float | None = None) -> Array:
    """The image warped onto the field's grid. Surplus leading axes and colours are kept."""
    count = len(field.shape)
    _require_space(field, image.ndim)
    to_image = np.linalg.solve(with_ndim(image.to_world, count), field.moving_to_world)
    data = image.data[(None,) * (count - image.ndim)] if image.ndim < count else image.data
    surplus = max(image.ndim - count, 0)
    leading, colours = data.shape[:surplus], data.shape[surplus + count :]
    dtype = data.dtype if interpolation == "nearest" else result_dtype(data)
    out = np.empty((*leading, *field.shape, *colours), dtype)
    space, batch = list(field.spatial_axes), list(field.batch_axes)
    for index in np.ndindex(*(field.shape[axis] for axis in batch)):
        origin = to_image[:-1, batch] @ index + to_image[:-1, -1]
        target: list[int | slice] = [slice(None)] * count
        source = list(target)
        for axis, position in zip(batch, index, strict=True):
            target[axis] = position
            source[axis] = int(np.clip(np.rint(origin[axis]), 0, data.shape[surplus + axis] - 1))
        linear = to_image[np.ix_(space, space)]
        displacement = _towards(field.displacement[:, *target], linear, origin[space])
        lengths = [data.shape[surplus + axis] for axis in space]
        blur = anti_aliasing(np.eye(len(space)) + linear_trend(displacement)[0])
        for axis, cut in zip(space, crop(displacement, lengths, blur), strict=True):
            source[axis] = cut
        for outer in np.ndindex(leading):
            item = np.asarray(data[(*outer, *source)], dtype)
            channels = np.moveaxis(item, -1, 0) if colours else item[None]
            warped = warp_item(channels, displacement, interpolation, fill, blur)
            out[(*outer, *target)] = np.moveaxis(warped, 0, -1) if colours else warped[0]
    return out


def pull_points(field: Field, points: Placed, backwards: bool = False) -> Array:
    """Points of the moving image carried to the reference, or back, in their own coordinates.

    Points in frames that the field does not cover become NaN.
    """
    count, batch = len(field.shape), list(field.batch_axes)
    if points.ndim < count:
        raise InputError(f"The field has {count} axes, but these points have only {points.ndim}.")
    start, end = field.moving_to_world, field.reference_to_world
    start, end = (end, start) if backwards else (start, end)
    own = with_ndim(points.to_world, count)
    out = np.array(points.data, np.float64)
    pixels = transformed(np.linalg.solve(start, own), out[:, -count:])
    items = np.rint(pixels[:, batch])
    pixels[((items < 0) | (items >= np.array(field.shape)[batch])).any(axis=1)] = np.nan
    pixels = warp_points(
        pixels, field.displacement, to="moving" if backwards else "reference", batch_axes=batch
    )
    out[:, -count:] = transformed(np.linalg.solve(own, end), pixels)
    return out


def transformed(matrix: Array, points: Array) -> Array:
    """Points of shape ``(n, ndim)`` under a homogeneous matrix."""
    return points @ matrix[:-1, :-1].T + matrix[:-1, -1]


def _require_space(field: Field, ndim: int) -> None:
    needed = len(field.shape) - field.spatial_axes[0]
    if ndim < needed:
        raise InputError(f"The field moves along {needed} axes, but this layer has only {ndim}.")


def _towards(displacement: Array, linear: Array, offset: Array) -> Array:
    """The displacement ``linear @ (x + d) + offset - x``, as a new array."""
    out = np.tensordot(linear.astype(displacement.dtype), displacement, 1)
    grid = np.indices(displacement.shape[1:], sparse=True)
    factors = np.column_stack([linear - np.eye(len(linear)), offset])
    for component, row in zip(out, factors, strict=True):
        for factor, position in zip(row, (*grid, 1), strict=True):
            if abs(factor) > 1e-9:  # the rounding of matrices that are meant to be equal
                component += factor * position
    return out


def crop(displacement: Array, lengths: Sequence[int], blur: Sequence[float]) -> list[slice]:
    """The box that the displacement reads, so that no more is loaded. Rebases it in place."""
    box = []
    for axis, (component, length) in enumerate(zip(displacement, lengths, strict=True)):
        grid = np.indices(component.shape, component.dtype, sparse=True)[axis]
        places, margin = component + grid, REACH + math.ceil(3 * blur[axis])
        least = np.nan_to_num(np.fmin.reduce(places, axis=None))
        most = np.nan_to_num(np.fmax.reduce(places, axis=None))
        first = int(np.clip(least - margin, 0, length - 1))
        component -= first
        box.append(slice(first, int(np.clip(most + margin + 1, first + 1, length))))
    return box
