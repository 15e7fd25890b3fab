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
from napari_variational.convex.operators.base import Operator

SIGNS = (1, -1, -1, 1)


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
            raise InputError(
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


class Stencil(NamedTuple):
    """One entry of the Hessian: ``scale`` times four pixels with the `SIGNS`."""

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

    def _part(self, stencil: Stencil, step: Array) -> tuple[Any, ...]:
        """The pixels at ``step`` from those whose stencil lies within the frame."""
        space = self.input_shape[-len(step) :]
        starts, stops = -stencil.steps.min(axis=0), space - stencil.steps.max(axis=0)
        return (
            ...,
            *(slice(a + s, max(a, b) + s) for a, b, s in zip(starts, stops, step, strict=True)),
        )

    def apply(self, x: Array) -> Array:
        y = np.zeros(self.output_shape, x.dtype)
        for stencil, out in zip(self.stencils, y, strict=True):
            terms = (
                sign * x[self._part(stencil, step)]
                for sign, step in zip(SIGNS, stencil.steps, strict=True)
            )
            out[self._part(stencil, 0 * stencil.steps[0])] = stencil.scale * sum(terms)
        return y

    def adjoint(self, y: Array) -> Array:
        x = np.zeros(self.input_shape, y.dtype)
        for stencil, entry in zip(self.stencils, y, strict=True):
            inner = stencil.scale * entry[self._part(stencil, 0 * stencil.steps[0])]
            for sign, step in zip(SIGNS, stencil.steps, strict=True):
                x[self._part(stencil, step)] += sign * inner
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
        result = self.gradient.apply(x[0]) - self.coupling * x[1:]
        for part, axis in zip(result, self.gradient.axes, strict=True):
            _clear_last(part, axis)
        return result

    def adjoint(self, y: Array) -> Array:
        result = np.concatenate([self.gradient.adjoint(y)[None], -self.coupling * y])
        for part, axis in zip(result[1:], self.gradient.axes, strict=True):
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
        result = np.zeros(self.output_shape, x.dtype)
        scratch = np.empty_like(x[0])
        for part, pair in zip(result, self.pairs, strict=True):
            for a, b, share in self._halves(*pair):
                part += share * scales[a] * difference(x[1 + b], axes[a], scratch)
            _clear_last(part, *(axes[a] for a in pair))
        return result

    def adjoint(self, y: Array) -> Array:
        axes, scales = self.gradient.axes, self.gradient.scales
        result = np.zeros(self.input_shape, y.dtype)
        for part, pair in zip(y, self.pairs, strict=True):
            inside = _clear_last(part.copy(), *(axes[a] for a in pair))
            for a, b, share in self._halves(*pair):
                add_difference_adjoint(inside, axes[a], share * scales[a], result[1 + b])
        return result

    @staticmethod
    def _halves(a: int, b: int) -> list[tuple[int, int, float]]:
        """The (axis, slope, factor) triples that make up entry (a, b)."""
        return [(a, a, 1.0)] if a == b else [(a, b, math.sqrt(0.5)), (b, a, math.sqrt(0.5))]


def joint_norm(first: GradientMinusSlope) -> float:
    """A bound on the norm of both operators stacked; tighter than summing their squares."""
    square, half = first.gradient.norm**2, first.coupling**2 / 2
    return math.sqrt(square + half + math.sqrt(half**2 + 2 * half * square))
