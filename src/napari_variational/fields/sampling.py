"""Interpolation of images at displaced or at scattered positions.

Positions beyond the image take the value at its edge. Nothing here accepts NaN.
"""

import math

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.threads import parallel_map, split, thread_count

_PIXELS_A_THREAD = 32_768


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
    parts = min(thread_count(), math.prod(shifts.shape[1:]) // _PIXELS_A_THREAD)
    rows = _cubic_rows if cubic else _linear_rows
    parallel_map(
        lambda run: rows(images, shifts, relative, out, *run),
        split(shifts.shape[1] * shifts.shape[2], parts),
    )
    return out.reshape(len(images), *offsets.shape[1:])


def _as_volumes(array: Array) -> Array:
    """Four axes, C order and read-only, so that one compiled variant serves every caller."""
    view = np.ascontiguousarray(array).reshape(
        len(array), *(1,) * (4 - array.ndim), *array.shape[1:]
    )
    view.flags.writeable = False
    return view


@subroutine
def _locate(position: float, length: int) -> tuple[int, float]:
    """The pixel at or before a position, and how far past it the position lies."""
    position = min(max(position, 0.0), length - 1.0)
    pixel = int(position)
    return pixel, position - pixel


@kernel
def _linear_rows(
    images: Array, shifts: Array, relative: int, out: Array, first: int, last: int
) -> None:
    _, depth, height, width = images.shape
    ndim = len(shifts)
    for row in range(first, last):
        k, j = divmod(row, shifts.shape[2])
        for i in range(shifts.shape[3]):
            z, c = _locate(relative * k + shifts[0, k, j, i] if ndim > 2 else 0.0, depth)
            y, b = _locate(relative * j + shifts[ndim - 2, k, j, i] if ndim > 1 else 0.0, height)
            x, a = _locate(relative * i + shifts[ndim - 1, k, j, i], width)
            # Unsigned indices spare Numba's check for negative ones.
            x0, x1 = np.uintp(x), np.uintp(min(x + 1, width - 1))
            y0, y1 = np.uintp(y), np.uintp(min(y + 1, height - 1))
            for n in range(len(images)):
                value = 0.0
                for step in range(2 if c > 0 else 1):
                    z0 = np.uintp(z + step)
                    upper, lower = (
                        np.float64(images[n, z0, y0, x0]),
                        np.float64(images[n, z0, y1, x0]),
                    )
                    upper += a * (images[n, z0, y0, x1] - upper)
                    lower += a * (images[n, z0, y1, x1] - lower)
                    plane = upper + b * (lower - upper)
                    value = value + c * (plane - value) if step else plane
                out[n, k, j, i] = value


@subroutine
def _catmull_rom(t: float) -> tuple[float, float, float, float]:
    s = 1.0 - t
    return (
        -0.5 * t * s * s,
        1 + t * t * (1.5 * t - 2.5),
        1 + s * s * (1.5 * s - 2.5),
        -0.5 * s * t * t,
    )


@kernel
def _cubic_rows(
    images: Array, shifts: Array, relative: int, out: Array, first: int, last: int
) -> None:
    _, depth, height, width = images.shape
    ndim = len(shifts)
    for row in range(first, last):
        k, j = divmod(row, shifts.shape[2])
        for i in range(shifts.shape[3]):
            z, c = _locate(relative * k + shifts[0, k, j, i] if ndim > 2 else 0.0, depth)
            y, b = _locate(relative * j + shifts[ndim - 2, k, j, i] if ndim > 1 else 0.0, height)
            x, a = _locate(relative * i + shifts[ndim - 1, k, j, i], width)
            across, down, deep = _catmull_rom(a), _catmull_rom(b), _catmull_rom(c)
            x0, x1 = np.uintp(max(x - 1, 0)), np.uintp(x)
            x2, x3 = np.uintp(min(x + 1, width - 1)), np.uintp(min(x + 2, width - 1))
            for n in range(len(images)):
                value = 0.0
                for plane in range(0 if c > 0 else 1, 4 if c > 0 else 2):
                    z0 = np.uintp(min(max(z + plane - 1, 0), depth - 1))
                    for line in range(4):
                        y0 = np.uintp(min(max(y + line - 1, 0), height - 1))
                        value += (deep[plane] * down[line]) * (
                            across[0] * images[n, z0, y0, x0]
                            + across[1] * images[n, z0, y0, x1]
                            + across[2] * images[n, z0, y0, x2]
                            + across[3] * images[n, z0, y0, x3]
                        )
                out[n, k, j, i] = value
