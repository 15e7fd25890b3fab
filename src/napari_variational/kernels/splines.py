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
        coefficients, space = self._coefficients, displacement.shape[1:]
        field = np.require(displacement, coefficients.dtype, ["C", "W"])
        warped = np.empty((len(coefficients), *space), coefficients.dtype)
        outside = np.empty(space, coefficients.dtype)
        fixed = (coefficients, self._space, field, warped, outside)
        strips = row_strips(math.prod(space[:-1]), 4 * field.size)
        parallel_map(lambda lines: _warp(*fixed, lines), strips)
        return warped, outside


@subroutine
def _locate(index: int, shift: Any, length: int) -> tuple[int, Any, Any]:
    """The first of four coefficients, their weights, and the distance beyond the border."""
    zero, one, sixth = like(shift, 0), like(shift, 1), like(shift, 1 / 6)
    # Clipping the shift, not the position, keeps its precision far from the origin.
    kept = clip(shift, like(shift, -index), like(shift, length - 1 - index))
    whole = np.floor(kept)
    t = clip(kept - whole, zero, one)
    s = one - t
    first, last = sixth * s * s * s, sixth * t * t * t
    second = like(t, 2 / 3) - t * t + like(t, 3) * last
    weights = first, second, one - first - second - last, last
    return index + int(whole) + _MARGIN - 1, weights, abs(shift - kept)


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
    field: Array,
    warped: Array,
    outside: Array,
    lines: tuple[int, int],
) -> None:
    axes, block = len(space), outside.size
    height, width = outside.shape[-2], outside.shape[-1]
    stride = coefficients.shape[-1]
    plane = coefficients.shape[-2] * stride
    for channel in range(len(coefficients)):
        values = at(coefficients, channel * (coefficients.size // len(coefficients)))
        for line in range(*lines):
            shift, beyond = at(field, line * width), at(outside, line * width)
            out, z, y = at(warped, channel * block + line * width), line // height, line % height
            for x in range(width):
                row, down, below = _locate(y, shift[(axes - 2) * block + x], space[-2])
                column, across, beside = _locate(x, shift[(axes - 1) * block + x], space[-1])
                corner = at(values, row * stride + column)
                if axes == 2:
                    out[x], beyond[x] = _plane(corner, stride, down, across), below + beside
                    continue
                layer, deep, behind = _locate(z, shift[x], space[0])
                value = like(behind, 0)
                for k in range(4):
                    value += deep[k] * _plane(at(corner, (layer + k) * plane), stride, down, across)
                out[x], beyond[x] = value, below + beside + behind
