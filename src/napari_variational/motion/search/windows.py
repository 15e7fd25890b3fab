"""Read the moving image over every pixel's search window."""

import math

import numpy as np

from napari_variational._types import Array, Shape, Work
from napari_variational.fields.sampling import sample_at
from napari_variational.motion.geometry import per_component
from napari_variational.motion.pyramid import Level
from napari_variational.motion.search.energy import Windows

_SAMPLES_A_STEP = 1 << 20


def window_size(radii: Shape) -> int:
    return math.prod(2 * radius + 1 for radius in radii)


def read_windows(level: Level, guess: Array, radii: Shape) -> Work[Windows]:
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
        yield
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
