"""The discrete gradient."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.convex.operators.base import Operator


def along(axis: int, part: slice | int) -> tuple[Any, ...]:
    """An index that takes ``part`` of a negative ``axis``."""
    return (..., part, *[slice(None)] * (-axis - 1))


def difference(x: Array, axis: int, out: Array) -> Array:
    """Write the forward difference along a negative ``axis``; it is zero at the last index."""
    head, tail = along(axis, slice(-1)), along(axis, slice(1, None))
    np.subtract(x[tail], x[head], out=out[head])
    out[along(axis, slice(-1, None))] = 0
    return out


def add_difference_adjoint(y: Array, axis: int, scale: float, out: Array) -> None:
    head, tail = along(axis, slice(-1)), along(axis, slice(1, None))
    flow = y[head] if scale == 1 else scale * y[head]
    out[head] -= flow
    out[tail] += flow


class Gradient(Operator):
    """Forward differences with a Neumann boundary, stacked on a new first axis.

    Parameters
    ----------
    shape : tuple of int
        The shape of the input.
    spacing : sequence of float, optional
        One value for each of the last axes; the axes before them are not differenced. Each
        difference is divided by ``spacing / min(spacing)``. By default every axis has spacing 1.
    """

    def __init__(self, shape: Shape, spacing: Sequence[float] | None = None) -> None:
        spacing = [1.0] * len(shape) if spacing is None else [float(s) for s in spacing]
        if not 0 < len(spacing) <= len(shape) or not all(0 < s < math.inf for s in spacing):
            raise ValueError(
                f"spacing needs a positive number for 1 to {len(shape)} axes, but found {spacing}."
            )
        self.axes = tuple(range(-len(spacing), 0))
        self.scales = tuple(min(spacing) / s for s in spacing)
        super().__init__(shape, (len(spacing), *shape), 2 * math.hypot(*self.scales))

    def apply(self, x: Array) -> Array:
        result = np.empty(self.output_shape, x.dtype)
        for part, axis, scale in zip(result, self.axes, self.scales, strict=True):
            difference(x, axis, part)
            if scale != 1:
                part *= scale
        return result

    def adjoint(self, y: Array) -> Array:
        result = np.zeros(self.input_shape, y.dtype)
        for part, axis, scale in zip(y, self.axes, self.scales, strict=True):
            add_difference_adjoint(part, axis, scale, result)
        return result
