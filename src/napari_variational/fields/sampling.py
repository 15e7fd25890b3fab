"""Interpolation at displaced or scattered positions, and at coarser and finer resolutions.

Positions beyond the image take the value at its edge. Nothing here accepts NaN.

Every function works on the last axes of a float32 or float64 array without NaN. Grids of
different shapes cover the same extent, from the outer edge of the first pixel to that of the last.
"""

import math
from collections.abc import Sequence

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.kernels.filters import correlate_axis, interpolate_axis
from napari_variational.kernels.interpolation import cubic_rows, displaced_planes, linear_rows
from napari_variational.kernels.threads import parallel_map
from napari_variational.kernels.wavefront import row_strips

_ANTI_ALIAS = 0.7  # the blur that an image should have, in its own pixels
_LEAST_BLUR = 0.2
_LEAST_SIDE = 4


def sample_displaced(channels: Array, displacement: Array, cubic: bool = False) -> Array:
    """``channels[:, x + displacement[x]]``, of shape ``(channels, *displacement.shape[1:])``."""
    return _sample(channels, displacement, 1, cubic)


def sample_at(channels: Array, positions: Array) -> Array:
    """Linear interpolation at ``positions`` of shape ``(ndim, n)``; of shape ``(channels, n)``."""
    return _sample(channels, positions, 0, cubic=False)


def nearest_pixels(displacement: Array, shape: Shape) -> tuple[Array, Array]:
    """The flat index of the pixel of ``shape`` nearest to ``x + d[x]``, and whether it is hit."""
    index = np.zeros(displacement.shape[1:], np.intp)
    inside = np.ones(index.shape, bool)
    grid: tuple[Array, ...] = np.indices(index.shape, sparse=True)
    for start, component, length in zip(grid, displacement, shape, strict=True):
        position = np.floor(component + 0.5) + start
        inside &= (position >= 0) & (position < length)
        index *= length
        index += position.clip(0, length - 1).astype(np.intp)
    return index, inside


def _sample(channels: Array, offsets: Array, relative: int, cubic: bool) -> Array:
    images, shifts = _as_volumes(channels), _as_volumes(offsets.astype(channels.dtype, copy=False))
    out = np.empty((len(images), *shifts.shape[1:]), channels.dtype)
    is_planar = len(offsets) == offsets.ndim - 1 == 2 and min(channels.shape[1:]) > 1
    rows = cubic_rows if cubic else displaced_planes if is_planar else linear_rows
    parallel_map(
        lambda run: rows(images, shifts, relative, out, *run),
        row_strips(shifts.shape[1] * shifts.shape[2], 2 * out.size * len(shifts)),
    )
    return out.reshape(len(images), *offsets.shape[1:])


def _as_volumes(array: Array) -> Array:
    """Four axes, C order and read-only, so that one compiled variant serves every caller."""
    view = np.ascontiguousarray(array).reshape(
        len(array), *(1,) * (4 - array.ndim), *array.shape[1:]
    )
    view.flags.writeable = False
    return view


def shape_at(shape: Shape, spacing: Sequence[float], pixel: float) -> Shape:
    """The shape with pixels of this size.

    Coarsely sampled axes wait until the others have caught up, and thin axes stop early.
    """
    sides = zip(shape, spacing, strict=True)
    return tuple(min(n, max(round(n * step / pixel), _LEAST_SIDE)) for n, step in sides)


def pyramid_shapes(
    shape: Shape, spacing: Sequence[float], ratio: float = 2.0, smallest: int = 12
) -> list[Shape]:
    """Shapes from ``shape`` down, with pixels ``ratio`` times larger from one to the next.

    The last shape has no side much longer than ``smallest``.
    """
    shapes, pixel = [tuple(shape)], min(spacing)
    while max(shapes[-1]) >= smallest * ratio:
        pixel *= ratio
        if (coarser := shape_at(shape, spacing, pixel)) != shapes[-1]:
            shapes.append(coarser)
    return shapes


def smooth(array: Array, sigmas: Sequence[float]) -> Array:
    """Blur with a Gaussian. The array itself is returned if there is nothing to do."""
    for axis, sigma in enumerate(sigmas, array.ndim - len(sigmas)):
        if sigma > _LEAST_BLUR:
            reach = math.ceil(3 * sigma)
            taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
            array = correlate_axis(array, taps / taps.sum(), axis)
    return array


def resize(array: Array, shape: Shape, steps: Sequence[float] | None = None) -> Array:
    """Resample linearly, after blurring the axes that shrink.

    ``steps`` is the size of the new pixels in old ones, if the extent is not to be kept. The
    array itself is returned if there is nothing to do.
    """
    first = array.ndim - len(shape)
    if steps is None:
        steps = [old / new for old, new in zip(array.shape[first:], shape, strict=True)]
    # The last axis is the slowest to resample, so it takes its turn while the array is small.
    order = range(len(shape))
    for k in order if math.prod(steps) > 1 else reversed(order):
        if steps[k] != 1 or shape[k] != array.shape[first + k]:
            sigma = _ANTI_ALIAS * math.sqrt(max(steps[k] ** 2 - 1, 0))
            array = smooth(array, [sigma * (axis == k) for axis in order])
            array = interpolate_axis(array, (np.arange(shape[k]) + 0.5) * steps[k] - 0.5, first + k)
    return array


def resize_displacement(displacement: Array, shape: Shape) -> Array:
    """A new array with the same motion on a grid of another shape, in that grid's pixels."""
    factors = np.divide(shape, displacement.shape[1:]).astype(displacement.dtype)
    return resize(displacement * factors.reshape(-1, *[1] * len(shape)), shape)
