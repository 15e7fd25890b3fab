"""The two operators of total generalised variation (Bredies, Kunisch and Pock, 2010).

Both act on a stack whose block 0 is the image and whose other blocks are a field of slopes,
one block an axis. Differences that would leave the grid are zero, so affine images cost nothing.
"""

import itertools
import math

import numpy as np

from napari_variational._types import Array
from napari_variational.convex.operators.base import Operator
from napari_variational.convex.operators.gradient import (
    Gradient,
    add_difference_adjoint,
    along,
    difference,
)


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
