"""Linearised refinement of a smooth motion: Gauss-Newton steps on a thin plate (Esser 4.5.2).

The energy is ``weight * bending + sum of cauchy(error / scale)``. The scale follows the errors
that remain, so the plate is stiff while the images are far apart or noisy, and yields as they
come together.
"""

import math
import time
from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from napari_variational._types import Array, Work
from napari_variational.algorithms import Record, Solution
from napari_variational.convex.sums import inner, total
from napari_variational.engine.tracking import Solver
from napari_variational.fields import jacobian_determinant
from napari_variational.kernels.filters import correlate_axis
from napari_variational.kernels.splines import Spline
from napari_variational.motion.correlation import Moments
from napari_variational.motion.frames import DERIVATIVE
from napari_variational.motion.geometry import per_component
from napari_variational.motion.pyramid import Level
from napari_variational.motion.thin_plate.lattice import Lattice, Plate

_WEIGHT = 300.0  # in pixels squared; fitted to slices, scenes and micrographs under known bends
_OUTLIER = 3.0  # errors of this many scales count half
_LEAST_ERROR = 0.03  # pixels of misalignment; interpolation is no more exact
_LEAST_ENERGY = 0.01  # for each pixel, so that a perfect match has a finite relative residual
_LONGEST_STEP = 2.0  # pixels; the linearisation holds no further
_LEAST_AREA = 0.15  # the plate is stiffened where it shrinks the image to less than this
_STIFFENING = 4.0
_MOST_STIFFNESS = 1000.0


class _LineSpline(Spline):
    """A line, as an image of one row."""

    def __init__(self, image: Array) -> None:
        super().__init__(image[:, None])

    def warp(self, displacement: Array) -> tuple[Array, Array]:
        warped, outside = super().warp(np.stack([np.zeros_like(displacement), displacement]))
        return warped[:, 0], outside[0]


class Bending:
    """The refinement on one level, from a displacement in that level's pixels."""

    def __init__(self, level: Level, start: Array, weight: float) -> None:
        self.level, self._dtype = level, level.reference.values.dtype
        self._sides = per_component(level.sides, np.float64)
        self._lattice = Lattice(level.shape, level.sides, self._dtype)
        self._weight = _WEIGHT * weight
        self._coefficients = self._lattice.fit(start) * self._sides
        self._inliers: Array | float = 1.0

    def displacement(self) -> Array:
        """The displacement so far, in the level's pixels."""
        parts = (self._coefficients / self._sides).astype(self._dtype)
        return np.stack([self._lattice.expand(part) for part in parts])

    def motion(self) -> Array:
        return self.level.to_motion(self.displacement())

    def solutions(self, solver: Solver) -> Iterator[Solution]:
        """Step until one more step would remove less than the share ``tol`` of the energy."""
        history: list[Record] = []
        seconds, work, tol, name = 0.0, self._steps(), solver.tol, solver.algorithm.name
        while True:
            began = time.perf_counter()
            measured = next(work)
            seconds += time.perf_counter() - began
            if measured is not None:
                history.append(Record(len(history) + 1, *measured, seconds))
            count, gap = len(history), history[-1].gap if history else math.inf
            yield Solution(
                self._coefficients, [], gap <= tol, count, gap, "residual", history, name
            )
            if gap <= tol or count == solver.max_iter:
                return

    def _steps(self) -> Iterator[tuple[float, float] | None]:
        """Yields the residual and the energy after each step, and None on the way there."""
        plate = Plate(self._lattice, self._weight)
        splines = yield from self._splines()
        previous, length = np.zeros_like(self._coefficients), 1.0
        while True:
            stiffened = self._resist_folds(plate)
            energy, force, curvature = yield from self._linearise(splines)
            tension = plate.gradient(self._coefficients)
            energy += inner(tension, self._coefficients) / 2
            force -= tension
            step = plate.solve(curvature, force)
            # Steps that turn back have overshot; steps that carry on fall short.
            length = length / 2 if inner(step, previous) < 0 else min(length * 1.3, 1.6)
            longest = float(np.abs(step).max()) or 1.0
            self._coefficients = self._coefficients + min(length, _LONGEST_STEP / longest) * step
            previous = step
            yield 1.0 if stiffened else inner(force, step) / 2 / energy, energy

    def _splines(self) -> Work[list[Spline]]:
        """The moving image, its slope along each axis, and what of it is known."""
        moving, spline = self.level.moving, _LineSpline if len(self.level.shape) == 1 else Spline
        splines = [spline(moving.values)]
        for axis, side in enumerate(self.level.sides, 1):
            yield
            splines.append(spline(correlate_axis(moving.values, DERIVATIVE / side, axis)))
        return splines if moving.known is None else [*splines, spline(moving.known)]

    def _resist_folds(self, plate: Plate) -> bool:
        in_nodes = self._coefficients / per_component(self._lattice.distances)
        squeezed = (jacobian_determinant(in_nodes) < _LEAST_AREA) & (
            plate.stiffness < _MOST_STIFFNESS
        )
        if not squeezed.any():
            return False
        plate.stiffen(np.where(ndimage.maximum_filter(squeezed, 5), _STIFFENING, 1.0))
        return True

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
        moments = Moments.of(reference.values, samples[0], trust * self._inliers)
        errors, slopes = moments.calibrate(samples[0]) - reference.values, samples[1 : 1 + axes]
        for slope in slopes:
            slope *= moments.gains
        yield
        energy, weights = self._weigh(errors, slopes, trust)
        force = np.empty(self._coefficients.shape)
        curvature = np.empty((axes, *force.shape))
        for a, b in combinations_with_replacement(range(axes), 2):
            yield
            if a == b:
                force[a] = -self._gather(weights, slopes[a], errors)
            curvature[a, b] = curvature[b, a] = self._gather(weights, slopes[a], slopes[b])
        return energy, force, curvature

    def _gather(self, *factors: Array) -> Array:
        return self._lattice.gather(np.einsum("k...,k...,k...->...", *factors))

    def _weigh(self, errors: Array, slopes: list[Array], trust: Array) -> tuple[float, Array]:
        """The robust energy of the errors, and the weights of the squares that touch it."""
        steepness = sum(slope * slope for slope in slopes) * trust
        scales = [
            _error_scale(*channel)
            for channel in zip(errors, steepness * self._inliers, trust, strict=True)
        ]
        variances = np.square(scales, dtype=self._dtype).reshape(-1, *[1] * len(slopes))
        ratios = errors * errors / (_OUTLIER**2 * variances)
        self._inliers = 1 / (1 + ratios)
        energy = _OUTLIER**2 / 2 * inner(trust, np.log1p(ratios)) + _LEAST_ENERGY * trust.size
        return energy, trust * self._inliers / variances


def _error_scale(errors: Array, steepness: Array, trust: Array) -> float:
    """The typical error where the image has structure, and no less than interpolation makes."""
    structure = total(steepness)
    if structure <= 1e-12 * steepness.size:
        return 1.0
    typical = math.sqrt(math.pi / 2) * inner(steepness, np.abs(errors)) / structure
    return max(typical, _LEAST_ERROR * math.sqrt(inner(steepness, steepness) / structure))
