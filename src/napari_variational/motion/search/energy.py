"""The convex registration model of Esser (2010): (4.7), and its TV-L1 variant (4.5.1).

Each pixel has weights ``c`` on the simplex over its search window. The weighted mean of the
window's values has to match the reference, and that of its positions is the displacement.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_variational._types import Array
from napari_variational.convex import (
    Function,
    Gradient,
    GroupNorm,
    Measure,
    Operator,
    Problem,
    State,
)
from napari_variational.convex.functions.simplex import Simplex
from napari_variational.convex.functions.smoothness import SquaredGradient
from napari_variational.convex.functions.translated import Translated
from napari_variational.convex.functions.weighted_ball import WeightedBall
from napari_variational.convex.operators.window_average import GradientOfAverage, WindowAverage
from napari_variational.convex.problem import relative_residual
from napari_variational.convex.sums import inner, length
from napari_variational.motion.search.tolerances import Tolerances

_SMALL_WINDOW = 9  # positions, each of which has a dual of unit length
_LEAST_SCALE = 0.1  # of the largest; flatter windows are not magnified further


@dataclass(frozen=True)
class Windows:
    """The search windows of one level. Lengths are in units of its finest pixel side.

    Attributes
    ----------
    errors : array
        ``(channels, window, *space)``: the moving image over each window, less the reference.
    offsets : array
        ``(axes, window)``: where each position lies, from the window's centre.
    guess : array
        ``(axes, *space)``: the displacement to each window's centre.
    spacing : tuple of float
    """

    errors: Array
    offsets: Array
    guess: Array
    spacing: tuple[float, ...]

    def displacement(self, weights: Array) -> Array:
        mean: Array = np.einsum("aw,w...->a...", self.offsets, weights)
        return self.guess + mean


class WeightsProblem(Problem):
    """The model as a `Problem`. Its terms: smooth weights, data constraints, smooth displacement.

    Every operator is scaled to about the norm of the gradient, the data's pixel by pixel, and its
    function is scaled back. That changes the speed and never the solution (Esser 4.3.2).
    """

    def __init__(self, windows: Windows, tolerances: Tolerances, weight: float, tv: bool) -> None:
        shape = windows.errors.shape[1:]
        self.gradient, self.tv = Gradient(shape, windows.spacing), tv
        groups = (0,) if tv else (0, *range(2, len(shape) + 1))
        constraints = self._constraints(windows.errors, tolerances)
        terms = [
            (GroupNorm(1.0, groups), self.gradient),
            *((constraint, self.data) for constraint in constraints),
            self._smoothness(windows, weight),
        ]
        pixels = math.prod(shape[1:])
        balance = math.sqrt((1 if tv else pixels) / shape[0])
        super().__init__(Simplex(), terms, balance=balance)

    def _constraints(self, errors: Array, tolerances: Tolerances) -> list[Function]:
        # The weights sum to one, so each window's mean can move from the operator to the bound.
        mean = errors.mean(axis=1)
        values = errors - mean[:, None]
        scale = np.sqrt(np.einsum("kw...,kw...->k...", values, values))
        scale = np.maximum(scale, _LEAST_SCALE * float(scale.max()) or 1.0)
        scale *= math.sqrt(len(errors)) / self.gradient.norm
        values /= scale[:, None]
        self.data, centre = WindowAverage(values, errors.shape[2:]), -mean / scale
        overall = WeightedBall(centre, scale, tolerances.overall, 1 if self.tv else 2)
        if tolerances.local is None:
            return [overall]
        return [overall, WeightedBall(centre, scale / tolerances.local, 1.0, math.inf)]

    def _smoothness(self, windows: Windows, weight: float) -> tuple[Function, Operator]:
        offsets, spacing, space = windows.offsets, windows.spacing, windows.guess.shape[1:]
        scale = float(np.linalg.norm(offsets, axis=1).max()) or 1.0
        if not self.tv:
            scale /= self.gradient.norm
        values = (offsets / scale).reshape(*offsets.shape, *[1] * len(space))
        self.positions, guess = WindowAverage(values, space), windows.guess / scale
        if not self.tv:
            return SquaredGradient(weight * scale**2, guess, spacing), self.positions
        slopes = GradientOfAverage(self.positions, spacing)
        return Translated(GroupNorm(weight * scale), slopes.gradient.apply(guess)), slopes

    def measure(self, x: Array, y: Sequence[Array]) -> Measure:
        next_y = self.dual_step(x, y, self.steps[0])
        next_x = self.primal_step(x, next_y, self.steps[1])
        return self.measure_step(State(x, y), State(next_x, next_y))

    def measure_step(self, before: State, after: State) -> Measure:
        """The residual, from one dual and one primal step.

        The dual vanishes when one shift fits everywhere. So its size counts as no less than that
        of a small window otherwise.
        """
        pairs = zip([after.x, *after.y], [before.x, *before.y], strict=True)
        primal, *duals = (length(new - old) ** 2 for new, old in pairs)
        dual_size = max(
            sum(inner(part, part) for part in before.y), min(self.shape[0], _SMALL_WINDOW)
        )
        size = inner(before.x, before.x), dual_size
        residual = relative_residual((primal, sum(duals)), size, self.balance)
        return Measure(residual, self.energy(before.x))

    def energy(self, x: Array) -> float:
        """The energy without the constraints, which iterates meet only in the limit."""
        return sum(f(operator.apply(x)) for f, operator in (self.terms[0], self.terms[-1]))
