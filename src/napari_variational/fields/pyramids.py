"""Images and displacements at coarser and finer resolutions.

Every function works on the last axes of a float32 or float64 array without NaN. Grids of
different shapes cover the same extent, from the outer edge of the first pixel to that of the last.
"""

import math
from collections.abc import Sequence

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.kernels.filters import correlate_axis, interpolate_axis

_ANTI_ALIAS = 0.7  # the blur that an image should have, in its own pixels
_LEAST_BLUR = 0.2
_LEAST_SIDE = 4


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
