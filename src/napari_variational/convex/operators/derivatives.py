"""Finite differences: the gradient, the Hessian, and the two operators of TGV.

Both act on a stack whose block 0 is the image and whose other blocks are a field of slopes,
one block an axis. Differences that would leave the grid are zero, so affine images cost nothing.
"""

import itertools
import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape
from napari_variational.arrays.portable import (
    copy,
    empty,
    namespace,
    on_device,
    zeros,
)
from napari_variational.convex.operators.base import Operator

_HEAD, _TAIL = slice(-1), slice(1, None)


def along(axis: int, part: slice | int) -> tuple[Any, ...]:
    """An index that takes ``part`` of a negative ``axis``."""
    return (..., part, *[slice(None)] * (-axis - 1))


def blocks(x: Array) -> list[Array]:
    """Views of the entries along the first axis."""
    return [x[index, ...] for index in range(x.shape[0])]


def difference(x: Array, axis: int, out: Array) -> Array:
    """Write the forward difference along a negative ``axis``; it is zero at the last index."""
    head, tail = along(axis, _HEAD), along(axis, _TAIL)
    if on_device(x):
        out[head] = x[tail] - x[head]
    else:
        np.subtract(x[tail], x[head], out=out[head])
    out[along(axis, slice(-1, None))] = 0
    return out


def _spread(flow: Array, axis: int, out: Array) -> None:
    """Add the adjoint of the differences that lie within the grid."""
    head, tail = out[along(axis, _HEAD)], out[along(axis, _TAIL)]
    head -= flow
    tail += flow


def add_difference_adjoint(y: Array, axis: int, scale: float, out: Array) -> None:
    flow = y[along(axis, _HEAD)]
    _spread(flow if scale == 1 else scale * flow, axis, out)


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
            raise InputError(
                f"spacing needs a positive number for 1 to {len(shape)} axes, but found {spacing}."
            )
        self.axes = tuple(range(-len(spacing), 0))
        self.scales = tuple(min(spacing) / s for s in spacing)
        super().__init__(shape, (len(spacing), *shape), 2 * math.hypot(*self.scales))

    def apply(self, x: Array) -> Array:
        result = empty(self.output_shape, x)
        for part, axis, scale in zip(blocks(result), self.axes, self.scales, strict=True):
            difference(x, axis, part)
            if scale != 1:
                part *= scale
        return result

    def adjoint(self, y: Array) -> Array:
        result = zeros(self.input_shape, y)
        for part, axis, scale in zip(blocks(y), self.axes, self.scales, strict=True):
            add_difference_adjoint(part, axis, scale, result)
        return result


class Stencil(NamedTuple):
    """One entry of the Hessian: ``scale`` times four pixels with the signs + - - +."""

    scale: float
    steps: Array  # (4, axes): from the pixel to each of the four


class Hessian(Operator):
    """The distinct second differences over the last axes, along a new first axis.

    Mixed ones carry a factor of root two, so that the length of all is the Frobenius norm. One that
    would reach beyond the frame is zero, so ramps cost nothing, and ``H* H`` is at most the square
    of the Laplacian with Neumann or with periodic borders.
    """

    def __init__(self, shape: Shape, spacing: Sequence[float]) -> None:
        gradient, units = Gradient(shape, spacing), np.eye(len(spacing), dtype=int)
        self.scales, self.stencils = gradient.scales, []
        for a, b in combinations_with_replacement(range(len(spacing)), 2):
            first = -units[a] * (a == b)
            steps = first + np.array([0 * first, units[a], units[b], units[a] + units[b]])
            scale = self.scales[a] * self.scales[b] * (1 if a == b else math.sqrt(2))
            self.stencils.append(Stencil(scale, steps))
        self.input_shape, self.output_shape = tuple(shape), (len(self.stencils), *shape)
        self.norm = gradient.norm**2
        # For each axis, the entries that difference its slope again, and where they are not zero.
        self._rows: dict[int, list[tuple[int, float, tuple[Any, ...]]]] = {}
        space = self.input_shape[-len(spacing) :]
        for index, (a, b) in enumerate(axis_pairs(len(space))):
            scale, steps = self.stencils[index]
            if all(np.ptp(steps, axis=0) < space):
                starts, stops = -steps.min(axis=0), space - steps.max(axis=0)
                inside = (index, ..., *map(slice, starts.tolist(), stops.tolist()))
                self._rows.setdefault(a - len(space), []).append((b - len(space), scale, inside))

    def apply(self, x: Array) -> Array:
        y = zeros(self.output_shape, x)
        for first, entries in self._rows.items():
            slope = x[along(first, _TAIL)] - x[along(first, _HEAD)]
            for second, scale, inside in entries:
                entry = y[inside]
                entry[...] = slope[along(second, _TAIL)]
                entry -= slope[along(second, _HEAD)]
                if scale != 1:
                    entry *= scale
        return y

    def adjoint(self, y: Array) -> Array:
        x = zeros(self.input_shape, y)
        for first, entries in self._rows.items():
            slope = zeros(x[along(first, _HEAD)].shape, y)
            for second, scale, inside in entries:
                _spread(y[inside] if scale == 1 else scale * y[inside], second, slope)
            _spread(slope, first, x)
        return x


def _clear_last(values: Array, *axes: int) -> Array:
    for axis in axes:
        values[along(axis, slice(-1, None))] = 0
    return values


def axis_pairs(count: int) -> list[tuple[int, int]]:
    """The entries of a symmetric matrix in the order they are stored: row by row."""
    return list(itertools.combinations_with_replacement(range(count), 2))


class GradientMinusSlope(Operator):
    """``gradient(x[0]) - coupling * x[1:]``."""

    def __init__(self, gradient: Gradient, coupling: float = 1.0) -> None:
        stack = (1 + len(gradient.axes), *gradient.input_shape)
        super().__init__(stack, gradient.output_shape, math.hypot(gradient.norm, coupling))
        self.gradient, self.coupling = gradient, float(coupling)

    def apply(self, x: Array) -> Array:
        result = self.gradient.apply(x[0, ...]) - self.coupling * x[1:, ...]
        for part, axis in zip(blocks(result), self.gradient.axes, strict=True):
            _clear_last(part, axis)
        return result

    def adjoint(self, y: Array) -> Array:
        result = namespace(y).concat([self.gradient.adjoint(y)[None, ...], -self.coupling * y])
        for part, axis in zip(blocks(result)[1:], self.gradient.axes, strict=True):
            _clear_last(part, axis)
        return result


class SymmetricGradient(Operator):
    """The symmetrised gradient of ``x[1:]``; the norm along its first axis is Frobenius's."""

    def __init__(self, gradient: Gradient) -> None:
        self.gradient = gradient
        self.pairs = axis_pairs(len(gradient.axes))
        shape = gradient.input_shape
        super().__init__((1 + len(gradient.axes), *shape), (len(self.pairs), *shape), gradient.norm)

    def apply(self, x: Array) -> Array:
        axes, scales = self.gradient.axes, self.gradient.scales
        result, scratch = zeros(self.output_shape, x), empty(x.shape[1:], x)
        for part, pair in zip(blocks(result), self.pairs, strict=True):
            for a, b, share in self._halves(*pair):
                part += share * scales[a] * difference(x[1 + b, ...], axes[a], scratch)
            _clear_last(part, *(axes[a] for a in pair))
        return result

    def adjoint(self, y: Array) -> Array:
        axes, scales = self.gradient.axes, self.gradient.scales
        result = zeros(self.input_shape, y)
        for part, pair in zip(blocks(y), self.pairs, strict=True):
            inside = _clear_last(copy(part), *(axes[a] for a in pair))
            for a, b, share in self._halves(*pair):
                add_difference_adjoint(inside, axes[a], share * scales[a], result[1 + b, ...])
        return result

    @staticmethod
    def _halves(a: int, b: int) -> list[tuple[int, int, float]]:
        """The (axis, slope, factor) triples that make up entry (a, b)."""
        return [(a, a, 1.0)] if a == b else [(a, b, math.sqrt(0.5)), (b, a, math.sqrt(0.5))]


def joint_norm(first: GradientMinusSlope) -> float:
    """A bound on the norm of both operators stacked; tighter than summing their squares."""
    square, half = first.gradient.norm**2, first.coupling**2 / 2
    return math.sqrt(square + half + math.sqrt(half**2 + 2 * half * square))
