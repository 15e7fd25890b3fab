"""The registration of one pair of images, by either method."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.algorithms import Solution
from napari_variational.models.flow.level import Frame
from napari_variational.models.flow.refinement import Refinement
from napari_variational.models.flow.settings import Settings
from napari_variational.models.registration.bending import Bending, K
from napari_variational.models.registration.correlation import best_shift, compare
from napari_variational.models.registration.energy import WeightsProblem
from napari_variational.models.registration.fused import FUSED
from napari_variational.models.registration.geometry import Geometry, per_axis
from napari_variational.models.registration.images import Images, Level
from napari_variational.models.registration.options import Options, convex_schedule
from napari_variational.models.registration.result import RegistrationResult
from napari_variational.models.registration.tolerances import attainable, wanted_tolerances
from napari_variational.models.registration.windows import read_windows
from napari_variational.models.results import Progress
from napari_variational.models.tracking import Tracker

Steps: TypeAlias = Iterator[Progress[RegistrationResult]]
_Finding: TypeAlias = Generator[Progress[RegistrationResult], None, Array]

_JUDGING_PIXELS = {1: 256, 2: 72**2, 3: 28**3}  # the size at which rival motions are compared
_ROUGH_TOL, _ROUGH_STEPS = 5e-3, 20  # for refinements that only prepare a finer one
_SEARCH_TOL, _SEARCH_ITERATIONS = 1e-2, 150  # the same for solves of the convex model


@dataclass(frozen=True)
class Search:
    """Where to look: a guess, and how far about which centre. ``reach`` None trusts the guess."""

    guess: Array
    centre: Array
    reach: Array | None


def judging_shrink(geometry: Geometry) -> float:
    shrink = 1.0
    while math.prod(geometry.shape_at(shrink)) > _JUDGING_PIXELS[len(geometry.space)]:
        shrink *= 2**0.25
    return shrink


class Alignment:
    """`motion` gives the state of the work at any time, on whichever grid it has reached."""

    def __init__(
        self, images: Images, options: Options, search: Search, tracker: Tracker[RegistrationResult]
    ) -> None:
        self._images, self._options, self._search, self._tracker = images, options, search, tracker
        self._geometry = images.geometry
        self.motion: Callable[[], Array] = lambda: search.guess
        self.loosening = (1.0, 0.0)

    def steps(self) -> Steps:
        return self._convex() if self._options.method == "convex" else self._hybrid()

    def _convex(self) -> Steps:
        search, geometry = self._search, self._geometry
        if search.reach is None:
            schedule = [(geometry.space, tuple(min(n - 1, 1) for n in geometry.space))]
        else:
            schedule = convex_schedule(geometry, search.reach, self._options)
        motion = search.centre
        for number, (shape, radii) in enumerate(schedule, 1):
            stage, is_final = f"Matching, pass {number} of {len(schedule)}", number == len(schedule)
            motion = yield from self._solve_convex(shape, radii, motion, stage, is_final=is_final)

    def _solve_convex(self, shape: Shape, radii: Shape, motion: Array, stage: str, *, is_final: bool = False) -> _Finding:
        options, tracker = self._options, self._tracker
        level = self._images.level(shape, options.match)
        reading = read_windows(level, level.from_motion(motion), radii)
        windows = yield from tracker.busy(reading, stage)
        wanted = wanted_tolerances(level.reference.values, options.mismatch, options.tv)
        tolerances, growth, share = attainable(wanted, windows.errors)
        self.loosening = growth, share
        yield tracker.report(stage)
        weight = options.weight if options.method == "convex" else 1.0
        problem = WeightsProblem(windows, tolerances, weight, options.tv)
        solver = tracker.solver
        if solver.algorithm.name == "auto":
            solver = replace(solver, algorithm=FUSED)
        if not is_final:
            most = min(solver.max_iter, _SEARCH_ITERATIONS)
            solver = replace(solver, tol=max(solver.tol, _SEARCH_TOL), max_iter=most)
        to_motion = per_axis(np.divide(level.steps, level.sides), windows.guess.dtype)

        def watch(solutions: Iterable[Solution]) -> Iterator[Solution]:
            for now in solutions:
                self.motion = lambda now=now: windows.displacement(now.x) * to_motion  # type: ignore[misc]
                yield now

        uniform = np.broadcast_to(windows.guess.dtype.type(1 / problem.shape[0]), problem.shape)
        yield from tracker.follow(watch(solver.iterate(problem, uniform)), stage, decisive=is_final)
        return self.motion()

    def _hybrid(self) -> Steps:
        shapes = self._geometry.shapes_from(judging_shrink(self._geometry))
        judged = self._images.level(shapes[0], self._options.match)
        motion = self._search.guess
        if self._search.reach is not None:
            motion = yield from self._find_large_motion(judged, self._search.reach)
        if self._options.tv:
            yield from self._refine_with_edges(shapes[0], motion)
            return
        for number, shape in enumerate(shapes, 1):
            stage = f"Refining, level {number} of {len(shapes)}"
            motion = yield from self._bend(shape, motion, stage, is_final=number == len(shapes))

    def _find_large_motion(self, judged: Level, reach: Array) -> _Finding:
        """The convex model's answer, unless the best shift or the guess fits better once refined.

        The rivals cover what the coarse level cannot see, such as a fine pattern.
        """
        search, stage = self._search, "Searching"
        centre = judged.from_motion(search.centre)
        middle = centre.mean(axis=tuple(range(1, centre.ndim)))
        shifted = centre + per_axis(best_shift(judged, middle, reach / judged.steps) - middle)
        self._calibrate(judged.shape, judged.to_motion(shifted))
        yield self._tracker.report(stage)
        ((coarsest, radii),) = convex_schedule(self._geometry, reach, self._options)
        found = yield from self._solve_convex(coarsest, radii, search.centre, stage)

        shrink = judging_shrink(self._geometry)
        shapes = list(dict.fromkeys(self._geometry.shape_at(shrink * k) for k in (4, 2, 1)))
        best, least = found, math.inf
        for motion, first in ((found, 0), (judged.to_motion(shifted), -2), (search.guess, -2)):
            for shape in shapes[first:]:
                motion = yield from self._bend(
                    shape, motion, stage, shown=motion is found or least == math.inf
                )
            _, cost = compare(judged, judged.from_motion(motion))
            if K.get("log"):
                print(round(cost, 4), end=" ")
            if cost < 0.95 * least:
                best, least = motion, cost
        return best

    def _calibrate(self, shape: Shape, motion: Array) -> None:
        """Give the moving image the reference's brightness and contrast where they overlap."""
        level, moving = self._images.level(shape), self._images.moving
        moments, _ = compare(level, level.from_motion(motion))
        self._images.moving = Frame(moments.calibrate(moving.values), moving.known)

    def _bend(
        self, shape: Shape, motion: Array, stage: str, *, is_final: bool = False, shown: bool = True
    ) -> _Finding:
        tracker, options = self._tracker, self._options
        level = self._images.level(shape, options.match, K["blur"])
        weight = options.weight * (1 if is_final else K["coarse"])
        bending = Bending(level, level.from_motion(motion), weight)
        if shown:
            self.motion = lambda: level.to_motion(bending.displacement())
        tol, most = tracker.solver.tol, tracker.solver.max_iter
        if is_final:
            yield from tracker.follow(bending.solutions(tol, most), stage)
        else:
            for _ in bending.solutions(_ROUGH_TOL, min(most, _ROUGH_STEPS)):
                yield tracker.report(stage)
        return level.to_motion(bending.displacement())

    def _refine_with_edges(self, coarsest: Shape, motion: Array) -> Steps:
        """Optical flow's refinement, whose motion may jump."""
        self._calibrate(coarsest, motion)
        level = self._images.level(self._geometry.space)
        reference, moving = (
            frame.values
            if frame.known is None
            else np.where(frame.known > 0.5, frame.values, np.nan)
            for frame in (level.reference, level.moving)
        )
        refinement = Refinement(
            reference,
            moving,
            level.spacing,
            replace(Settings(), weight=Settings().weight * self._options.weight),
            start=level.from_motion(motion),
            coarsest=2 * max(np.divide(level.shape, coarsest)),
        )
        self.motion = refinement.displacement
        yield from refinement.steps(self._tracker)
