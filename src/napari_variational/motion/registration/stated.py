"""The stated energies: the convex model alone, or with linearised refinement (Esser 4.5.2)."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.algorithms import Solution
from napari_variational.algorithms.catalogue import find_algorithm
from napari_variational.arrays.layout import read_layout
from napari_variational.core.results import Progress
from napari_variational.core.tracking import Solver, Tracker, finish
from napari_variational.estimation.survey import Survey, find
from napari_variational.fields.algebra import jacobian_determinant
from napari_variational.fields.sampling import resize, smooth
from napari_variational.jobs.register.result import RegistrationResult
from napari_variational.motion.correlation import best_shift, compare
from napari_variational.motion.deformation import Bending
from napari_variational.motion.flow.refinement import Refinement
from napari_variational.motion.flow.settings import Settings, automatic_settings
from napari_variational.motion.images import (
    Frame,
    Geometry,
    Level,
    Pyramid,
    Stage,
    coarse_to_fine,
    per_component,
)
from napari_variational.motion.registration.convex_model import Restarted, WeightsProblem
from napari_variational.motion.registration.guesses import Search
from napari_variational.motion.registration.options import Options, convex_schedule
from napari_variational.motion.registration.windows import (
    Loosening,
    attainable,
    read_windows,
    wanted_tolerances,
)

Steps: TypeAlias = Iterator[Progress[RegistrationResult]]
Finding: TypeAlias = Generator[Progress[RegistrationResult], None, Array]

_CENTRING_TOL, _CENTRING_ITERATIONS = (
    1e-2,
    150,
)  # for solves that only centre the next one's windows
# Smooth weights would hand on any ripple in the centres of their windows.
_CENTRE_BLUR = 2.0
_JUDGING_PIXELS = {1: 256, 2: 72**2, 3: 28**3}  # the size at which rival motions are compared
_POOR_CORRELATION, _POOR_CORRELATION_IF_SQUEEZED = 0.5, 0.85
_SQUEEZED = 0.3  # of the area
_CLEARLY_BETTER = 0.95
_ROUGH_TOL, _ROUGH_STEPS = 5e-3, 20  # for refinements that only prepare a finer one
# Interpolation smooths noise most between pixels, which would draw the motion there.
_BLUR = 0.7
_OUTLYING = 2.0  # ranges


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
            solver = roughened(solver, _CENTRING_TOL, _CENTRING_ITERATIONS)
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


class Hybrid(Alignment):
    def clip_outliers(self) -> None:
        """A stated energy keeps its hot pixels, but one must not outweigh the image."""
        for frame in (self.pyramid.reference, self.pyramid.moving):
            np.clip(frame.values, -_OUTLYING, 1 + _OUTLYING, out=frame.values)

    def convex_motion(self) -> Finding:
        """The large motion by this method, with nothing changed or shown."""
        frames = self.pyramid.reference, self.pyramid.moving
        options = replace(self.options, weight=1.0)
        own = Hybrid(
            Pyramid(*frames, self.pyramid.spacing),
            self.geometry,
            options,
            self.search,
            self.tracker,
        )
        shape = self.geometry.shape_at(judging_shrink(self.geometry))
        return own._find_large_motion(own.pyramid.level(shape))

    def steps(self) -> Steps:
        self.clip_outliers()
        shapes = self.geometry.shapes_from(judging_shrink(self.geometry))
        judged = self.pyramid.level(shapes[0]).matching(self.options.match)
        motion = self.search.guess
        if self.search.is_done:
            self.tracker.skip()
        else:
            motion = yield from self._find_large_motion(judged)
        if self.options.tv:
            yield from self._refine_with_jumps(judged.shape, motion)
        else:
            bend, words = partial(self._bend, decides=True), "Refining, level {number} of {count}"
            yield from coarse_to_fine(self.pyramid, shapes, bend, motion, words)
        self.judge(judged)

    def _find_large_motion(self, judged: Level) -> Finding:
        """The convex model's answer, unless the best shift or the guess fits better once refined.

        The rivals cover what the coarsest level cannot see, such as a fine pattern.
        """
        search, stage = self.search, "Searching"
        centre = judged.from_motion(search.centre)
        middle = centre.mean(axis=tuple(range(1, centre.ndim)))
        shift = best_shift(judged, middle, search.reach / judged.steps) - middle
        shifted = judged.to_motion(centre + per_component(shift))
        yield self.tracker.report(stage)
        self._calibrate(judged.shape, shifted)
        ((coarsest, radii),) = convex_schedule(self.geometry, search.reach, self.options)
        found = yield from self.solve(
            self.pyramid.level(coarsest), radii, search.centre, stage, 1.0, is_final=False
        )

        shrink = judging_shrink(self.geometry)
        ladder = [self.geometry.shape_at(shrink * factor) for factor in (4, 2, 1)]
        best, least = found, math.inf
        for motion, shapes in ((found, ladder), (shifted, ladder[1:]), (search.guess, ladder[1:])):
            bend, distinct = (
                partial(self._bend, is_shown=shapes is ladder),
                [*dict.fromkeys(shapes)],
            )
            motion = yield from coarse_to_fine(self.pyramid, distinct, bend, motion, stage)
            _, cost = compare(judged, judged.from_motion(motion))
            if cost < _CLEARLY_BETTER * least:
                best, least = motion, cost
        return best

    def _calibrate(self, shape: Shape, motion: Array) -> None:
        """Give the moving image the reference's brightness and contrast where they overlap."""
        level, moving = self.pyramid.level(shape), self.pyramid.moving
        moments, _ = compare(level, level.from_motion(motion))
        self.pyramid.moving = Frame(moments.calibrate(moving.values), moving.known)

    def _bend(
        self,
        level: Level,
        motion: Array,
        stage: Stage,
        *,
        decides: bool = False,
        is_shown: bool = True,
    ) -> Finding:
        """Refine on one level. If this run ``decides``, its last level goes to the tolerance."""
        tracker, level = self.tracker, level.matching(self.options.match, _BLUR)
        yield tracker.report(stage.words)
        bending = Bending(level, level.from_motion(motion), self.options.weight)
        if is_shown:
            self.motion = bending.motion
        if decides and stage.is_last:
            yield from tracker.follow(bending.solutions(tracker.solver), stage.words)
        else:
            for _ in bending.solutions(roughened(tracker.solver, _ROUGH_TOL, _ROUGH_STEPS)):
                yield tracker.report(stage.words)
        return bending.motion()

    def _refine_with_jumps(self, coarsest: Shape, motion: Array) -> Steps:
        """Optical flow's refinement, whose total variation keeps the edges of the motion."""
        self._calibrate(coarsest, motion)
        level, tracker = self.pyramid.level(self.geometry.space), self.tracker
        reference, moving = map(_with_gaps, (level.reference, level.moving))
        layout = read_layout(reference.shape, channel_axis=0, spacing=level.spacing)
        findings = finish(find(reference, layout, search=False))
        suited = automatic_settings([Survey(reference, layout, findings)])
        refinement = Refinement(
            reference,
            moving,
            level.spacing,
            Settings(
                weight=suited["weight"] * self.options.weight,
                huber=suited["huber"],
                blur=suited["blur"],
            ),
            start=level.from_motion(motion),
            coarsest=2 * max(np.divide(level.shape, coarsest)),
        )
        self.motion = refinement.displacement
        # A named algorithm was checked against the convex model only.
        chosen = tracker.solver
        tracker.solver = replace(chosen, algorithm=find_algorithm("auto"))
        yield from refinement.steps(tracker)
        tracker.solver = chosen


def _with_gaps(frame: Frame) -> Array:
    return (
        frame.values if frame.known is None else np.where(frame.known > 0.5, frame.values, np.nan)
    )
