"""A linear map after a smooth bend, fitted on one level by any metric.

The energy is the metric's, plus ``weight`` times the bending energy of a thin plate.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_variational._types import Array, Shape, Work
from napari_variational.convex.sums import inner
from napari_variational.fields import jacobian_determinant
from napari_variational.fields.pyramids import resize
from napari_variational.motion import linear
from napari_variational.motion.geometry import per_component
from napari_variational.motion.landmarks import Landmarks
from napari_variational.motion.matching import LONGEST_STEP, Matching, Quadratic
from napari_variational.motion.stepping import Measures
from napari_variational.motion.thin_plate.lattice import UNIT_WEIGHT, Plate
from napari_variational.motion.thin_plate.stiffness import UNBENT, Folds, Sample, softest_weight

SIMPLEST_FIRST = ("translation", "rigid", "affine")
_LEAST_AREA = 0.02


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
        if np.linalg.det(matrix) < _LEAST_AREA:
            matrix = linear.nearest_map(affine, "translation", space, spacing)
        rest = motion - linear.displacement_of(matrix, space, motion.dtype)
        return cls(matrix, model, softest_weight(1.0), _turned(np.linalg.inv(matrix), rest))

    @property
    def is_bent(self) -> bool:
        return self.weight < UNBENT

    def motion(self, space: Shape, dtype: np.dtype) -> Array:
        """At full resolution, with the bend lessened if it would fold."""
        straight = linear.displacement_of(self.matrix, space, dtype)
        fields = [resize(x, space) for x in (self.given, self.bend) if x is not None]
        if not fields:
            return straight
        bend = np.sum(fields, axis=0, dtype=dtype)
        while jacobian_determinant(bend).min() < _LEAST_AREA:
            bend *= 0.9
        return straight + _turned(self.matrix, bend)


def _turned(matrix: Array, field: Array) -> Array:
    turned: Array = np.einsum("ab,b...->a...", matrix[:-1, :-1].astype(field.dtype), field)
    return turned


class Fitting:
    """Gauss-Newton steps on one level: of the matrix if nothing bends, and else of the plate."""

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
                field += _turned(matrix, part)
        return field

    def steps(self) -> Measures:
        """The residual is the length of the step, in the level's pixels."""
        last: tuple[Quadratic, Array] | None = None
        stepper, share = linear.LinearSteps(self.matching, self.model), 1.0
        while True:
            data = yield from self._linearise(last)
            if not self.is_bent:
                self.matrix, step = stepper.advance(self.matrix, data)
                last = data, step
                yield data.length(step), data.energy
                continue
            plate = self._weighted_plate()
            stiffened = plate.resist_folds(self._in_gaps())
            tension = plate.gradient(self._nodes)
            energy = data.energy + inner(tension, self._nodes) / 2
            step = plate.solve(data.curvature, data.force - tension)
            # Steps that turn back have overshot; steps that carry on fall short.
            turns_back = last is not None and inner(step, last[1]) < 0
            share = share / 2 if turns_back else min(share * 1.3, 1.6)
            longest = np.sqrt(np.sum(step * step, axis=0))
            step *= min(share, 2 * LONGEST_STEP / max(float(longest.max()), 1e-30))
            self._nodes += step
            last = data, step
            yield max(data.length(step), float(stiffened)), energy

    def settle(self, tol: float, most: int) -> Work[None]:
        count = 0
        for measured in self.steps():
            yield
            count += measured is not None
            if measured is not None and (measured[0] <= tol or count >= most):
                return

    def sample(self) -> Work[Sample]:
        return Sample(self.matching, (yield from self._linearise()), self._nodes)

    def choose_freedom(self, factor: float) -> Work[None]:
        """Stiffen the plate as far as parts that are held out call for, times ``factor``.

        If they call for no bend, the matrix becomes the simplest that the images allow.
        """
        folds, present = Folds([(yield from self.sample())]), self.weight / factor
        rivals = {model: self._straightened(model) for model in SIMPLEST_FIRST}
        model = folds.simplest_model({model: rival[1] for model, rival in rivals.items()})
        weight = yield from folds.weight(present, present, model, rivals[model][1])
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
        matrix = linear.fit_points(before, after, model, spacing)
        change = linear.on_level(np.linalg.solve(self.matrix, matrix), level)
        return matrix, (bent - linear.mapped(change, places)) * sides

    def _linearise(self, last: tuple[Quadratic, Array] | None = None) -> Work[Quadratic]:
        field = self.displacement()
        data = yield from self.matching.linearise(field)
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
