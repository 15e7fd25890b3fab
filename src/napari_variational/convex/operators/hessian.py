"""Second differences."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.convex.operators.base import Operator
from napari_variational.convex.operators.gradient import Gradient

SIGNS = (1, -1, -1, 1)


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
