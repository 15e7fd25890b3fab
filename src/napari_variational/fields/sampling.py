"""Interpolation of images at displaced or at scattered positions.

Positions beyond the image take the value at its edge. Nothing here accepts NaN.
"""

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.kernels.interpolation import cubic_rows, displaced_planes, linear_rows
from napari_variational.kernels.threads import parallel_map
from napari_variational.kernels.wavefront import row_strips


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
