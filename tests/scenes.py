"""Generated scenes that move in known ways."""

import numpy as np
from scipy import ndimage


def cells(shape, seed=0, size=2.0):
    """Blobs on a dark ground, from 0 to 1."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), size)
    return np.float32(np.maximum(field / field.max(), 0))


def turn(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


def about_centre(linear, shift, shape):
    centre, matrix = (np.array(shape) - 1) / 2, np.eye(len(shape) + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = linear, centre - linear @ centre + shift
    return matrix


def field_of(matrix, shape):
    grid = np.indices(shape, float)
    return (
        np.tensordot(matrix[:-1, :-1], grid, 1)
        + matrix[:-1, -1].reshape(-1, *[1] * len(shape))
        - grid
    )


def bend(shape, size, seed=0):
    """With a mean length of ``size``."""
    noise = np.random.default_rng(seed).normal(size=(len(shape), *shape))
    field = ndimage.gaussian_filter(noise, (0, *[18] * len(shape)), mode="wrap")
    return size * field / np.linalg.norm(field, axis=0).mean()


def view(scene, field):
    """What lies at ``x + field[x]`` of the scene's middle."""
    shape = field.shape[1:]
    margins = (np.subtract(scene.shape, shape) // 2).reshape(-1, *[1] * len(shape))
    return ndimage.map_coordinates(scene, np.indices(shape) + field + margins, mode="nearest")


def middle(scene, shape):
    return view(scene, np.zeros((len(shape), *shape)))


def noisy(image, level=0.02, seed=1):
    return np.float32(image + np.random.default_rng(seed).normal(0, level, np.shape(image)))


def miss(found, truth):
    """The mean error where the motion stays within the image."""
    places = np.indices(truth.shape[1:]) + truth
    limits = np.reshape(truth.shape[1:], (-1, *[1] * len(truth))) - 1
    inside = ((places >= 0) & (places <= limits)).all(axis=0)
    return np.linalg.norm(found - truth, axis=0)[inside].mean()


def film(shifts, shape=(64, 72), level=0.03, seed=0):
    """Frames in which the specimen has moved by ``shifts``."""
    shifts = np.asarray(shifts, float)
    scene = cells(np.add(shape, 2 * int(np.abs(shifts).max()) + 16), seed)
    fields = [np.zeros((len(shape), *shape)) - s.reshape(-1, *[1] * len(shape)) for s in shifts]
    return noisy([view(scene, field) for field in fields], level, seed + 1)


def walk(count, step=(0.7, -1.1), seed=0):
    steps = np.random.default_rng(seed).normal(step, 1, (count, len(step)))
    return np.cumsum(steps, axis=0) - steps[0]
