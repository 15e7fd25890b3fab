"""Cubic B-spline interpolation of an image that is warped many times."""

import math
from typing import Any

import numpy as np

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.filters import correlate_axis
from napari_variational.kernels.losses import clip
from napari_variational.kernels.pointers import Pointer, at, like
from napari_variational.kernels.threads import parallel_map
from napari_variational.kernels.wavefront import row_strips

_MARGIN = 2
# The inverse of the spline's own blur decays so fast that these taps reach float32's rounding.
_SHARPEN = math.sqrt(3) * (math.sqrt(3) - 2) ** np.abs(np.arange(-12, 13))


class Spline:
    """An image of shape ``(channels, *space)``, with 2 or 3 spatial axes and no NaN."""

    def __init__(self, image: Array) -> None:
        self._space = image.shape[1:]
        for axis in range(1, image.ndim):
            image = correlate_axis(image, _SHARPEN, axis, _MARGIN)
        self._coefficients = image

    def warp(self, displacement: Array) -> tuple[Array, Array]:
        """The image at ``x + displacement[x]``, and how many pixels outside it that lies."""
        return self.warp_every(1, displacement)

    def warp_every(self, step: int, displacement: Array) -> tuple[Array, Array]:
        """`warp` for a displacement that is given at every ``step``-th pixel."""
        coefficients, space = self._coefficients, displacement.shape[1:]
        field = np.require(displacement, coefficients.dtype, ["C", "W"])
        warped = np.empty((len(coefficients), *space), coefficients.dtype)
        outside = np.empty(space, coefficients.dtype)
        fixed = (coefficients, self._space, step, field, warped, outside)
        strips = row_strips(math.prod(space[:-1]), 4 * field.size)
        parallel_map(lambda lines: _warp(*fixed, lines), strips)
        return warped, outside


@subroutine
def _locate(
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
        corners[x] += (index + int(whole) + _MARGIN - 1) * stride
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
            _locate(line // height * step, 0, shift, space[0], plane, width, corner, deep, beyond)
        along = at(shift, (axes - 2) * block)
        _locate(line % height * step, 0, along, space[-2], stride, width, corner, down, beyond)
        _locate(0, step, at(along, block), space[-1], 1, width, corner, across, beyond)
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
