"""Linear and cubic interpolation of ``(channels, planes, rows, columns)``, clamped at the edge.

``shifts`` holds positions, to which ``relative=1`` adds those of the output's own elements.
"""

from typing import Any

import numpy as np

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.losses import clip
from napari_variational.kernels.pointers import at, like


@subroutine
def _locate(position: float, length: int) -> tuple[int, float]:
    """The pixel at or before a position, and how far past it the position lies."""
    position = min(max(position, 0.0), length - 1.0)
    pixel = int(position)
    return pixel, position - pixel


@subroutine
def _place(images: Array, shifts: Array, relative: int, k: int, j: int, i: int) -> Any:
    """`_locate` along each axis, for one element of the output."""
    _, depth, height, width = images.shape
    ndim = len(shifts)
    return (
        _locate(relative * k + shifts[0, k, j, i] if ndim > 2 else 0.0, depth),
        _locate(relative * j + shifts[ndim - 2, k, j, i] if ndim > 1 else 0.0, height),
        _locate(relative * i + shifts[ndim - 1, k, j, i], width),
    )


@kernel
def linear_rows(
    images: Array, shifts: Array, relative: int, out: Array, first: int, last: int
) -> None:
    _, _, height, width = images.shape
    for row in range(first, last):
        k, j = divmod(row, shifts.shape[2])
        for i in range(shifts.shape[3]):
            (z, c), (y, b), (x, a) = _place(images, shifts, relative, k, j, i)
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
def cubic_rows(
    images: Array, shifts: Array, relative: int, out: Array, first: int, last: int
) -> None:
    _, depth, height, width = images.shape
    for row in range(first, last):
        k, j = divmod(row, shifts.shape[2])
        for i in range(shifts.shape[3]):
            (z, c), (y, b), (x, a) = _place(images, shifts, relative, k, j, i)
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


@kernel
def displaced_planes(
    images: Array, shifts: Array, relative: int, out: Array, first: int, last: int
) -> None:
    """`linear_rows` for planes of at least two by two pixels, in steps that vectorise."""
    _, _, height, width = images.shape
    count, size = shifts.shape[3], shifts.shape[2] * shifts.shape[3]
    places, shares = np.empty(count, np.intp), np.empty((2, count), images.dtype)
    for row in range(first, last):
        place, down, across = at(places, 0), at(shares, 0), at(shares, count)
        dy, dx = at(shifts, row * count), at(shifts, size + row * count)
        for i in range(count):
            y, down[i] = _locate_near(relative * row, dy[i], height)
            x, across[i] = _locate_near(relative * i, dx[i], width)
            place[i] = y * width + x
        for n in range(len(images)):
            image, line = at(images, n * height * width), at(out, n * size + row * count)
            for i in range(count):
                p, a, b = at(image, place[i]), across[i], down[i]
                upper, lower = _between(p[0], p[1], a), _between(p[width], p[width + 1], a)
                line[i] = _between(upper, lower, b)


@subroutine
def _locate_near(index: int, shift: Any, length: int) -> tuple[int, Any]:
    """`_locate` for ``index + shift``, but never the last pixel. It keeps the shift's precision."""
    kept = clip(shift, like(shift, -index), like(shift, length - 1 - index))
    pixel = min(index + int(np.floor(kept)), length - 2)
    return pixel, kept - like(shift, pixel - index)


@subroutine
def _between(a: Any, b: Any, share: Any) -> Any:
    return a + share * (b - a) if share < 1 else b
