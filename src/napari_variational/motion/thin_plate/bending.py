"""Linearised refinement of a smooth motion: Gauss-Newton steps on a thin plate (Esser 4.5.2).

The energy is ``weight * bending + sum of cauchy(error / scale)``. The scale follows the errors
that remain, so the plate is stiff while the images are far apart or noisy, and yields as they
come together.
"""

from collections.abc import Iterator

import numpy as np

from napari_variational._types import Array, Work
from napari_variational.algorithms import Solution
from napari_variational.convex.sums import inner
from napari_variational.engine.tracking import Solver
from napari_variational.kernels.filters import correlate_axis
from napari_variational.kernels.splines import Spline
from napari_variational.motion.frames import DERIVATIVE
from napari_variational.motion.geometry import per_component
from napari_variational.motion.matching import LONGEST_STEP, at_nodes, spline_of
from napari_variational.motion.metrics import Intensity
from napari_variational.motion.pyramid import Level
from napari_variational.motion.stepping import Measures, solutions
from napari_variational.motion.thin_plate.lattice import UNIT_WEIGHT, Lattice, Plate


class Bending:
    """The refinement on one level, from a displacement in that level's pixels."""

    def __init__(self, level: Level, start: Array, weight: float) -> None:
        self.level, self._dtype = level, level.reference.values.dtype
        self._sides = per_component(level.sides, np.float64)
        self._lattice = Lattice(level.shape, level.sides, self._dtype)
        self._weight = UNIT_WEIGHT * weight
        self._coefficients = self._lattice.fit(start) * self._sides
        self._metric = Intensity()

    def displacement(self) -> Array:
        """The displacement so far, in the level's pixels."""
        parts = (self._coefficients / self._sides).astype(self._dtype)
        return np.stack([self._lattice.expand(part) for part in parts])

    def motion(self) -> Array:
        return self.level.to_motion(self.displacement())

    def solutions(self, solver: Solver) -> Iterator[Solution]:
        """Step until one more step would remove less than the share ``tol`` of the energy."""
        return solutions(self._steps(), solver)

    def _steps(self) -> Measures:
        plate = Plate(self._lattice, self._weight)
        splines = yield from self._splines()
        previous, length = np.zeros_like(self._coefficients), 1.0
        while True:
            stiffened = plate.resist_folds(
                self._coefficients / per_component(self._lattice.distances)
            )
            energy, force, curvature = yield from self._linearise(splines)
            tension = plate.gradient(self._coefficients)
            energy += inner(tension, self._coefficients) / 2
            force -= tension
            step = plate.solve(curvature, force)
            # Steps that turn back have overshot; steps that carry on fall short.
            length = length / 2 if inner(step, previous) < 0 else min(length * 1.3, 1.6)
            longest = float(np.abs(step).max()) or 1.0
            self._coefficients = self._coefficients + min(length, LONGEST_STEP / longest) * step
            previous = step
            yield 1.0 if stiffened else inner(force, step) / 2 / energy, energy

    def _splines(self) -> Work[list[Spline]]:
        """The moving image, its slope along each axis, and what of it is known."""
        moving = self.level.moving
        splines = [spline_of(moving.values)]
        for axis, side in enumerate(self.level.sides, 1):
            yield
            splines.append(spline_of(correlate_axis(moving.values, DERIVATIVE / side, axis)))
        return splines if moving.known is None else [*splines, spline_of(moving.known)]

    def _linearise(self, splines: list[Spline]) -> Work[tuple[float, Array, Array]]:
        """The data's energy, and at each node its force and a bound on its curvature."""
        displacement, reference, axes = self.displacement(), self.level.reference, len(self._sides)
        samples = []
        for spline in splines:
            yield
            values, outside = spline.warp(displacement)
            samples.append(values)
        trust = np.broadcast_to(np.maximum(1 - outside, 0), values.shape)
        for known in (reference.known, *samples[1 + axes :]):
            trust = trust if known is None else trust * np.clip(2 * known - 1, 0, 1)
        slopes = samples[1 : 1 + axes]
        yield
        energy, scores, weights = self._metric(reference.values, samples[0], slopes, trust)
        return (energy, *(yield from at_nodes(self._lattice, scores, weights, slopes)))
