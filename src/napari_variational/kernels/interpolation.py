"""Linear, cubic and B-spline interpolation of ``(channels, planes, rows, columns)``.

``shifts`` holds positions, to which ``relative=1`` adds those of the output's own elements.
"""

import math
from typing import Any

import numpy as np

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.losses import clip
from napari_variational.kernels.pointers import Pointer, at, like
from napari_variational.kernels.threads import parallel_map, row_strips

MARGIN = 2
# The inverse of the spline's own blur decays so fast that these taps reach float32's rounding.
SHARPEN = math.sqrt(3) * (math.sqrt(3) - 2) ** np.abs(np.arange(-12, 13))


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


def spline_warp(coefficients: Array, step: int, displacement: Array) -> tuple[Array, Array]:
    """The spline at ``step * x + displacement[x]``, and how many pixels outside the image that is.

    The coefficients are the image correlated with `SHARPEN`, with a `MARGIN`.
    """
    space, grid = tuple(n - 2 * MARGIN for n in coefficients.shape[1:]), displacement.shape[1:]
    field = np.require(displacement, coefficients.dtype, ["C", "W"])
    warped = np.empty((len(coefficients), *grid), coefficients.dtype)
    outside = np.empty(grid, coefficients.dtype)
    fixed = (coefficients, space, step, field, warped, outside)
    strips = row_strips(math.prod(grid[:-1]), 4 * field.size)
    parallel_map(lambda lines: _warp(*fixed, lines), strips)
    return warped, outside


@subroutine
def _locate_node(
    start: int,
    step: int,
    shifts: Pointer,
    length: int,
    stride: int,
    count: int,
    corners: Pointer,
    weights: Pointer,
    beyond: Pointer,
) -> None:
    """Along one axis, for a line of pixels at ``start + step * x``: four rows of ``weights``.

    The place of the first coefficient is added to ``corners``, and the distance beyond the border
    to ``beyond``. Apart from the look-ups, this vectorises.
    """
    zero, one, sixth = like(shifts[0], 0), like(shifts[0], 1), like(shifts[0], 1 / 6)
    for x in range(count):
        index, shift = start + step * x, shifts[x]
        # Clipping the shift, not the position, keeps its precision far from the origin.
        kept = clip(shift, like(shift, -index), like(shift, length - 1 - index))
        whole = np.floor(kept)
        weights[x] = clip(kept - whole, zero, one)
        corners[x] += (index + int(whole) + MARGIN - 1) * stride
        beyond[x] += abs(shift - kept)
    for x in range(count):
        t = weights[x]
        s = one - t
        first, last = sixth * s * s * s, sixth * t * t * t
        second = like(t, 2 / 3) - t * t + like(t, 3) * last
        weights[x], weights[count + x] = first, second
        weights[2 * count + x], weights[3 * count + x] = one - first - second - last, last


@subroutine
def _four(weights: Pointer, x: int, count: int) -> Any:
    return weights[x], weights[count + x], weights[2 * count + x], weights[3 * count + x]


@subroutine
def _line(values: Pointer, stride: int, weights: Any) -> Any:
    a, b, c, d = weights
    return a * values[0] + b * values[stride] + c * values[2 * stride] + d * values[3 * stride]


@subroutine
def _plane(values: Pointer, stride: int, down: Any, across: Any) -> Any:
    return (
        across[0] * _line(values, stride, down)
        + across[1] * _line(at(values, 1), stride, down)
        + across[2] * _line(at(values, 2), stride, down)
        + across[3] * _line(at(values, 3), stride, down)
    )


@kernel
def _warp(
    coefficients: Array,
    space: tuple[int, ...],
    step: int,
    field: Array,
    warped: Array,
    outside: Array,
    lines: tuple[int, int],
) -> None:
    axes, block = len(space), outside.size
    height, width = outside.shape[-2], outside.shape[-1]
    stride = coefficients.shape[-1]
    plane = coefficients.shape[-2] * stride
    corners, weights = np.empty(width, np.intp), np.empty((3, 4, width), field.dtype)
    for line in range(*lines):
        corner, deep = at(corners, 0), at(weights, 0)
        down, across = at(weights, 4 * width), at(weights, 8 * width)
        shift, beyond = at(field, line * width), at(outside, line * width)
        for x in range(width):
            corner[x], beyond[x] = 0, 0
        if axes == 3:
            _locate_node(
                line // height * step, 0, shift, space[0], plane, width, corner, deep, beyond
            )
        along = at(shift, (axes - 2) * block)
        _locate_node(line % height * step, 0, along, space[-2], stride, width, corner, down, beyond)
        _locate_node(0, step, at(along, block), space[-1], 1, width, corner, across, beyond)
        for channel in range(len(coefficients)):
            values = at(coefficients, channel * (coefficients.size // len(coefficients)))
            out = at(warped, channel * block + line * width)
            for x in range(width):
                first, rows, columns = (
                    at(values, corner[x]),
                    _four(down, x, width),
                    _four(across, x, width),
                )
                if axes == 2:
                    out[x] = _plane(first, stride, rows, columns)
                    continue
                value = like(out[x], 0)
                for k in range(4):
                    value += deep[k * width + x] * _plane(
                        at(first, k * plane), stride, rows, columns
                    )
                out[x] = value
