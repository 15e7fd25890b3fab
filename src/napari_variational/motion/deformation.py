"""A linear map after a smooth deformation, fitted on one level by Gauss-Newton steps.

The energy is the metric's, plus ``weight`` times the bending energy of a thin plate.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from napari_variational._types import Array, Shape
from napari_variational.algorithms import Record, Solution
from napari_variational.convex.sums import inner
from napari_variational.core.results import Solver
from napari_variational.fields import jacobian_determinant
from napari_variational.fields.warping import resize, smooth
from napari_variational.motion import linear
from napari_variational.motion.images import per_component
from napari_variational.motion.landmarks import Landmarks
from napari_variational.motion.lattice import UNIT_WEIGHT, Plate
from napari_variational.motion.matching import (
    LONGEST_STEP,
    Matching,
    Quadratic,
)
from napari_variational.motion.stiffness import UNBENT, Folds, Sample, softest_weight

Measures: TypeAlias = Iterator[tuple[float, float]]  # the residual and the energy after each step
SIMPLEST_FIRST = ("translation", "rigid", "affine")
_LEAST_AREA = 0.02


def solutions(steps: Measures, solver: Solver, scale: float = 1.0) -> Iterator[Solution]:
    """Gauss-Newton steps for a tracker, until ``scale`` times the residual meets ``tol``."""
    history: list[Record] = []
    seconds, tol, name = 0.0, solver.tol, solver.algorithm.name
    while True:
        began = time.perf_counter()
        residual, energy = next(steps)
        seconds += time.perf_counter() - began
        count, gap = len(history) + 1, scale * residual
        history.append(Record(count, gap, energy, seconds))
        yield Solution(np.empty(0), [], gap <= tol, count, gap, "residual", history, name)
        if gap <= tol or count == solver.max_iter:
            return


@dataclass(frozen=True)
class Deformation:
    """The map ``x -> matrix(x + given(x) + bend(x))``, in pixels of the reference.

    Both fields lie on any grid of the reference's extent. ``given`` comes from the user, and costs
    no energy. ``model`` is that of the matrix, and ``weight`` that of the bend.
    """

    matrix: Array
    model: str
    weight: float = UNBENT
    bend: Array | None = None
    given: Array | None = None

    @classmethod
    def of(cls, motion: Array, model: str, spacing: tuple[float, ...]) -> "Deformation":
        """A field at full resolution, as the nearest map of the model and a soft bend."""
        space, affine = motion.shape[1:], linear.linear_part(motion)
        matrix = linear.nearest_map(affine, model, space, spacing)
        is_mirrored = linear.is_mirrored(matrix) and np.median(jacobian_determinant(motion)) < 0
        if np.linalg.det(matrix) * (-1) ** is_mirrored < _LEAST_AREA:
            matrix = linear.nearest_map(affine, "translation", space, spacing)
        rest = motion - linear.displacement_of(matrix, space, motion.dtype)
        return cls(matrix, model, softest_weight(1.0), _carried(np.linalg.inv(matrix), rest))

    @property
    def is_bent(self) -> bool:
        return self.weight < UNBENT

    @property
    def is_linear(self) -> bool:
        return self.given is None and self.bend is None

    def field(self, space: Shape) -> Array:
        """The sum of both fields at full resolution."""
        fields = [resize(x, space) for x in (self.given, self.bend) if x is not None]
        return np.sum(fields, axis=0) if fields else np.zeros((len(space), *space), np.float32)

    def plus(self, change: Array, space: Shape) -> "Deformation":
        """With a change at full resolution, which costs no energy."""
        given = change if self.given is None else resize(self.given, space) + change
        return replace(self, given=given)

    def unfolded(self, space: Shape) -> "Deformation":
        """With one field at full resolution, which is smoothed where it would fold."""
        if self.is_linear:
            return self
        bend, width = self.field(space), 1.0
        while (folds := jacobian_determinant(bend) < _LEAST_AREA).any():
            widths = [width] * len(space)
            near = ndimage.maximum_filter(folds, 2 * math.ceil(2 * width) + 1).astype(bend.dtype)
            bend += smooth(near, widths) * (smooth(bend, widths) - bend)
            width *= 1.2  # at the image's own size the field is constant, so this ends
        return replace(self, given=bend, bend=None, weight=UNBENT)

    def motion(self, space: Shape, dtype: np.dtype) -> Array:
        """At full resolution, and without folds."""
        straight = linear.displacement_of(self.matrix, space, dtype)
        bend = self.unfolded(space).given
        return straight if bend is None else straight + _carried(self.matrix, bend.astype(dtype))


def _carried(matrix: Array, field: Array) -> Array:
    rotated: Array = np.einsum("ab,b...->a...", matrix[:-1, :-1].astype(field.dtype), field)
    return rotated


class Fitting:
    """Gauss-Newton steps on one level: of the matrix if nothing deforms, and else of the plate."""

    def __init__(
        self, matching: Matching, start: Deformation, landmarks: Landmarks | None = None
    ) -> None:
        self.matching, self._start, self._landmarks = matching, start, landmarks
        self.matrix, self.model, self.weight = start.matrix, start.model, start.weight
        level, lattice = matching.level, matching.lattice
        self._given = None if start.given is None else level.from_motion(start.given)
        self._nodes = np.zeros((len(level.shape), *lattice.shape))
        if start.bend is not None:
            self._nodes += lattice.fit(level.from_motion(start.bend)) * matching.sides
        self._plate: Plate | None = None

    @property
    def is_bent(self) -> bool:
        return self.weight < UNBENT

    def outcome(self) -> Deformation:
        bend = self.matching.level.to_motion(self._bend()) if self.is_bent else None
        return replace(
            self._start, matrix=self.matrix, model=self.model, weight=self.weight, bend=bend
        )

    def displacement(self) -> Array:
        """In the level's pixels."""
        level = self.matching.level
        matrix = linear.on_level(self.matrix, level)
        field = linear.displacement_of(matrix, level.shape, self.matching.dtype)
        for part in (self._given, self._bend() if self.is_bent else None):
            if part is not None:
                field += _carried(matrix, part)
        return field

    def steps(self) -> Measures:
        last: tuple[Quadratic, Array] | None = None
        stepper, share = None, 1.0
        while True:
            data = self._linearise(last)
            if not self.is_bent:
                stepper = stepper or linear.LinearSteps(self.matching, self.model)
                self.matrix, step = stepper.advance(self.matrix, data)
                last = data, step
                yield data.length(step), data.energy
                continue
            plate = self._weighted_plate()
            stiffened = plate.resist_folds(self._in_gaps())
            tension = plate.gradient(self._nodes)
            energy, force = data.energy + inner(tension, self._nodes) / 2, data.force - tension
            step = plate.solve(data.curvature, force)
            gain = inner(force, step) / 2 / max(abs(energy), 1e-30)
            # Steps that reverse have overshot; steps that carry on fall short.
            reverses = last is not None and inner(step, last[1]) < 0
            share = share / 2 if reverses else min(share * 1.3, 1.6)
            longest = np.sqrt(np.sum(step * step, axis=0))
            step *= min(share, 2 * LONGEST_STEP / max(float(longest.max()), 1e-30))
            self._nodes += step
            last = data, step
            yield max(self.matching.residual(data, step, gain), float(stiffened)), energy

    def settle(self, tol: float, most: int) -> None:
        for residual, _ in islice(self.steps(), most):
            if residual <= tol:
                return

    def sample(self) -> Sample:
        return Sample(self.matching, (self._linearise()), self._nodes)

    def choose_freedom(self, factor: float) -> None:
        """Stiffen the plate as far as parts that are held out call for, times ``factor``.

        If they call for none, the matrix becomes the simplest that the images allow.
        """
        folds, present = Folds([(self.sample())]), self.weight / factor
        rivals = {model: self._straightened(model) for model in SIMPLEST_FIRST}
        model = folds.simplest_model({model: rival[1] for model, rival in rivals.items()})
        weight = folds.weight(present, present, model, rivals[model][1])
        if weight < UNBENT:
            self.weight = factor * max(weight, present)
            return
        self.model, self.weight = model, UNBENT
        self.matrix, self._nodes = rivals[model][0], np.zeros_like(self._nodes)

    def _straightened(self, model: str) -> tuple[Array, Array]:
        """The nearest map of a model, and by how much the present one exceeds it at the nodes."""
        level, sides = self.matching.level, self.matching.sides
        frame, places = linear.from_level(level.steps), self.matching.lattice.places()
        bent = places + self._nodes / sides
        before, after = (
            linear.mapped(matrix, x).reshape(len(x), -1).T
            for matrix, x in ((frame, places), (self.matrix @ frame, bent))
        )
        spacing = np.divide(level.spacing, level.steps).tolist()
        matrix = linear.fit_points(before, after, model, spacing, linear.is_mirrored(self.matrix))
        change = linear.on_level(np.linalg.solve(self.matrix, matrix), level)
        return matrix, (bent - linear.mapped(change, places)) * sides

    def _linearise(self, last: tuple[Quadratic, Array] | None = None) -> Quadratic:
        field = self.displacement()
        data = self.matching.linearise(field)
        if self._landmarks is not None:
            data = self._landmarks.pull(data, self.matching, self.matrix, field)
        return data if last is None else self.matching.learn(*last, data)

    def _weighted_plate(self) -> Plate:
        self._plate = self._plate or Plate(self.matching.lattice, 1.0)
        self._plate.weight = UNIT_WEIGHT * self.weight
        return self._plate

    def _in_gaps(self) -> Array:
        lattice = self.matching.lattice
        nodes = self._nodes / per_component(lattice.distances)
        if self._given is not None:
            nodes += lattice.fit(self._given) / per_component(lattice.gaps)
        return nodes

    def _bend(self) -> Array:
        parts = (self._nodes / self.matching.sides).astype(self.matching.dtype)
        return np.stack([self.matching.lattice.expand(part) for part in parts])


def fit_linear(
    matching: Matching, start: Array, model: str, tol: float = 0.01, max_steps: int = 30
) -> Array:
    """``start`` after the best map of the model. It reaches about two pixels of the level."""
    fitting = Fitting(matching, Deformation(start, model))
    fitting.settle(tol, max_steps)
    return fitting.matrix
