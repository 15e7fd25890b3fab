"""The registration of one pair of images by the convex model, level after level."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.algorithms import Solution
from napari_variational.engine.results import Progress
from napari_variational.engine.tracking import Solver, Tracker
from napari_variational.fields.algebra import jacobian_determinant
from napari_variational.fields.pyramids import resize, smooth
from napari_variational.jobs.register.guesses import Search
from napari_variational.jobs.register.options import Options, convex_schedule
from napari_variational.jobs.register.result import RegistrationResult
from napari_variational.motion.correlation import compare
from napari_variational.motion.geometry import Geometry, per_component
from napari_variational.motion.pyramid import Level, Pyramid, Stage, coarse_to_fine
from napari_variational.motion.search.energy import WeightsProblem
from napari_variational.motion.search.fused import Restarted
from napari_variational.motion.search.tolerances import (
    Loosening,
    attainable,
    wanted_tolerances,
)
from napari_variational.motion.search.windows import read_windows

Steps: TypeAlias = Iterator[Progress[RegistrationResult]]
Finding: TypeAlias = Generator[Progress[RegistrationResult], None, Array]

_ROUGH_TOL, _ROUGH_ITERATIONS = 1e-2, 150  # for solves that only centre the next one's windows
# Smooth weights would hand on any ripple in the centres of their windows.
_CENTRE_BLUR = 2.0
_JUDGING_PIXELS = {1: 256, 2: 72**2, 3: 28**3}  # the size at which rival motions are compared
_POOR_CORRELATION, _POOR_CORRELATION_IF_SQUEEZED = 0.5, 0.85
_SQUEEZED = 0.3  # of the area


def judging_shrink(geometry: Geometry) -> float:
    shrink = 1.0
    while math.prod(geometry.shape_at(shrink)) > _JUDGING_PIXELS[len(geometry.space)]:
        shrink *= 2**0.25
    return shrink


def roughened(solver: Solver, tol: float, max_iter: int) -> Solver:
    """A solver for work that only prepares later work."""
    return replace(solver, tol=max(solver.tol, tol), max_iter=min(solver.max_iter, max_iter))


class Alignment:
    """The convex method.

    Attributes
    ----------
    motion : callable
        Gives the motion so far, on whichever grid the work has reached.
    matrix : array or None
        The motion's map, if it has ended up linear.
    doubt : str
        Why the outcome cannot be trusted, if it cannot.
    """

    def __init__(
        self,
        pyramid: Pyramid,
        geometry: Geometry,
        options: Options,
        search: Search,
        tracker: Tracker[RegistrationResult],
    ) -> None:
        self.pyramid, self.geometry = pyramid, geometry
        self.options, self.search, self.tracker = options, search, tracker
        self.motion: Callable[[], Array] = lambda: search.guess
        self.loosening = Loosening()
        self.matrix: Array | None = None
        self.doubt = ""

    def steps(self) -> Steps:
        reach, motion = self.search.reach, self.search.centre
        schedule = convex_schedule(self.geometry, reach, self.options)
        has_passes = len(schedule) > 1
        if self.search.is_done and has_passes:
            schedule, motion = schedule[-1:], self.search.guess

        def refine(level: Level, motion: Array, stage: Stage) -> Finding:
            if has_passes and not self.options.tv and (stage.number or self.search.is_done):
                motion = smooth(resize(motion, level.shape), [_CENTRE_BLUR] * len(level.shape))
            radii, weight = schedule[stage.number][1], self.options.weight
            return self.solve(level, radii, motion, stage.words, weight, is_final=stage.is_last)

        shapes, words = [shape for shape, _ in schedule], "Matching, pass {number} of {count}"
        yield from coarse_to_fine(self.pyramid, shapes, refine, motion, words)
        shape = self.geometry.shape_at(judging_shrink(self.geometry))
        self.judge(self.pyramid.level(shape).matching(self.options.match))

    def judge(self, level: Level) -> None:
        """Squeezing can bring unrelated images to a fair correlation, so it must earn more."""
        displacement = level.from_motion(self.motion())
        is_squeezed = np.quantile(jacobian_determinant(displacement), 0.02) < _SQUEEZED
        least = _POOR_CORRELATION_IF_SQUEEZED if is_squeezed else _POOR_CORRELATION
        if compare(level, displacement)[0].correlation < least:
            self.doubt = (
                "The images still differ widely. They may show different things, or lie further "
                "apart than the search went: raise max_displacement, or give an initial guess."
            )

    def solve(
        self, level: Level, radii: Shape, motion: Array, stage: str, weight: float, is_final: bool
    ) -> Finding:
        """One solve of the convex model, with windows about ``motion``."""
        options, tracker, solver = self.options, self.tracker, self.tracker.solver.tuned(Restarted)
        level = level.matching(options.match)
        reading = read_windows(level, level.from_motion(motion), radii)
        windows = yield from tracker.busy(reading, stage)
        wanted = wanted_tolerances(level.reference.values, options.mismatch, options.tv)
        yield tracker.report(stage)
        tolerances, self.loosening = attainable(wanted, windows.errors)
        yield tracker.report(stage)
        problem = WeightsProblem(windows, tolerances, weight, options.tv)
        if not is_final:
            solver = roughened(solver, _ROUGH_TOL, _ROUGH_ITERATIONS)
        dtype = windows.guess.dtype
        unit = per_component(np.divide(level.steps, level.sides), dtype)

        def motion_of(weights: Array) -> Array:
            return windows.displacement(weights) * unit

        def watch(solutions: Iterable[Solution]) -> Iterator[Solution]:
            for now in solutions:
                if now.iterations:
                    self.motion = partial(motion_of, now.x)
                yield now

        uniform = np.broadcast_to(dtype.type(1 / problem.shape[0]), problem.shape)
        yield from tracker.follow(watch(solver.iterate(problem, uniform)), stage, decisive=is_final)
        found = self.motion()
        self.motion = lambda: found  # lets go of the windows
        return found
