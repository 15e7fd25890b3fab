"""The stated energies: the convex model alone, or with linearised refinement (Esser 4.5.2).

Each method is a sequence of stages, and each stage a function of a `Pair`.
"""

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.algorithms.catalogue import find_algorithm
from napari_variational.algorithms.driver import Solution
from napari_variational.arrays.layout import read_layout
from napari_variational.core.results import Progress, Solver, Tracker
from napari_variational.estimation.survey import Survey, find
from napari_variational.fields.algebra import jacobian_determinant
from napari_variational.fields.warping import resize, smooth
from napari_variational.motion.camera import Separation
from napari_variational.motion.correlation import best_shift, compare
from napari_variational.motion.deformation import Deformation, Fitting, solutions
from napari_variational.motion.flow.refinement import FlowRefinement
from napari_variational.motion.flow.settings import Settings, automatic_settings
from napari_variational.motion.images import (
    Frame,
    Level,
    Pyramid,
    Stage,
    coarse_to_fine,
    per_component,
)
from napari_variational.motion.matching import BLUR, BrightnessMatching
from napari_variational.motion.registration.convex_model import (
    Loosening,
    Restarted,
    WeightsProblem,
    attainable,
    read_windows,
    wanted_tolerances,
)
from napari_variational.motion.registration.plan import RegistrationPlan, Search, convex_schedule
from napari_variational.motion.stiffness import UNBENT

_T = TypeVar("_T")
Stages: TypeAlias = Generator[Progress[Any], None, _T]
_CENTRING_TOL, _CENTRING_ITERATIONS = 1e-2, 150  # for solves that only centre the next windows
_ROUGH_TOL, _ROUGH_STEPS = 5e-3, 20  # for refinements that only prepare a finer one
_CENTRE_BLUR = 2.0  # smooth weights would hand on any ripple in the centres of their windows
_JUDGING_PIXELS = {1: 256, 2: 72**2, 3: 28**3}  # the size at which rival motions are compared
_POOR_CORRELATION, _POOR_CORRELATION_IF_SQUEEZED = 0.5, 0.85
_SQUEEZED = 0.3  # of the area
_CLEARLY_BETTER = 0.95
_OUTLYING = 2.0  # ranges
_UNMATCHED = (
    "The images still differ widely. They may show different things, or lie further apart than "
    "the search went: raise max_displacement, or give an initial guess."
)


@dataclass
class Pair:
    """Two images while they are registered.

    ``motion`` gives the motion so far, on whichever grid the work has reached.
    """

    pyramid: Pyramid
    plan: RegistrationPlan
    search: Search
    tracker: Tracker[Any]

    def __post_init__(self) -> None:
        self.geometry, self.loosening = self.plan.geometry, Loosening()
        self.motion: Callable[[], Array] = partial(np.asarray, self.search.guess)

    def clip_outliers(self) -> None:
        """A stated energy keeps its hot pixels, but one must not outweigh the image."""
        for frame in (self.pyramid.reference, self.pyramid.moving):
            np.clip(frame.values, -_OUTLYING, 1 + _OUTLYING, out=frame.values)

    @cached_property
    def judging_shrink(self) -> float:
        shrink, geometry = 1.0, self.geometry
        while math.prod(geometry.shape_at(shrink)) > _JUDGING_PIXELS[len(geometry.space)]:
            shrink *= 2**0.25
        return shrink

    def judging_level(self) -> Level:
        level = self.pyramid.level(self.geometry.shape_at(self.judging_shrink))
        return level.matching(self.plan.match)


class Verdict(NamedTuple):
    doubt: str = ""  # why the motion cannot be trusted, if it cannot
    matrix: Array | None = None  # the motion's map, if it has ended up linear
    search: Separation | None = None  # what the search over shifts and rotations found
    is_outlier: Array | None = None  # for each pair of landmarks


def by_convex_model(pair: Pair) -> Stages[Verdict]:
    plan, search = pair.plan, pair.search
    schedule, motion = convex_schedule(pair.geometry, search.reach, plan), search.centre
    has_passes = len(schedule) > 1
    if search.is_done and has_passes:
        schedule, motion = schedule[-1:], search.guess

    def refine(level: Level, motion: Array, stage: Stage) -> Stages[Array]:
        if has_passes and not plan.tv and (stage.number or search.is_done):
            motion = smooth(resize(motion, level.shape), [_CENTRE_BLUR] * len(level.shape))
        return _solve_convex(pair, level, schedule[stage.number][1], motion, stage, plan.weight)

    shapes, words = [shape for shape, _ in schedule], "Matching, pass {number} of {count}"
    yield from coarse_to_fine(pair.pyramid, shapes, refine, motion, words)
    return _judge(pair.judging_level(), pair.motion())


def by_hybrid(pair: Pair) -> Stages[Verdict]:
    """The convex model for the large motion, and then linearisation."""
    pair.clip_outliers()
    judged, motion = pair.judging_level(), pair.search.guess
    if pair.search.is_done:
        pair.tracker.skip()
    else:
        motion = yield from large_motion(pair, judged)
    if pair.plan.tv:
        yield from _refine_with_jumps(pair, judged.shape, motion)
    else:
        shapes = pair.geometry.shapes_from(pair.judging_shrink)
        refine, words = partial(_refine, pair, decides=True), "Refining, level {number} of {count}"
        yield from coarse_to_fine(pair.pyramid, shapes, refine, motion, words)
    return _judge(judged, pair.motion())


def large_motion(pair: Pair, judged: Level) -> Stages[Array]:
    """The convex model's answer, unless the best shift or the guess fits better once refined.

    The rivals cover what the coarsest level cannot see, such as a fine pattern.
    """
    search, stage = pair.search, Stage(0, False, "Searching")
    centre = judged.from_motion(search.centre)
    middle = centre.mean(axis=tuple(range(1, centre.ndim)))
    shift = best_shift(judged, middle, search.reach / judged.steps) - middle
    shifted = judged.to_motion(centre + per_component(shift))
    yield pair.tracker.report(stage.words)
    _calibrate(pair.pyramid, judged.shape, shifted)
    ((coarsest, radii),) = convex_schedule(pair.geometry, search.reach, pair.plan)
    level = pair.pyramid.level(coarsest)
    found = yield from _solve_convex(pair, level, radii, search.centre, stage, 1.0)
    ladder = [pair.geometry.shape_at(pair.judging_shrink * factor) for factor in (4, 2, 1)]
    best, least = found, math.inf
    for motion, shapes in ((found, ladder), (shifted, ladder[1:]), (search.guess, ladder[1:])):
        refine, distinct = (
            partial(_refine, pair, is_shown=shapes is ladder),
            [*dict.fromkeys(shapes)],
        )
        motion = yield from coarse_to_fine(pair.pyramid, distinct, refine, motion, stage.words)
        _, cost = compare(judged, judged.from_motion(motion))
        if cost < _CLEARLY_BETTER * least:
            best, least = motion, cost
    return best


def _solve_convex(
    pair: Pair, level: Level, radii: Shape, motion: Array, stage: Stage, weight: float
) -> Stages[Array]:
    """One solve of the convex model, with windows about ``motion``."""
    plan, tracker, solver = pair.plan, pair.tracker, pair.tracker.solver.tuned(Restarted)
    level = level.matching(plan.match)
    yield tracker.report(stage.words)
    windows = read_windows(level, level.from_motion(motion), radii)
    wanted = wanted_tolerances(level.reference.values, plan.mismatch, plan.tv)
    yield tracker.report(stage.words)
    tolerances, pair.loosening = attainable(wanted, windows.errors)
    yield tracker.report(stage.words)
    problem = WeightsProblem(windows, tolerances, weight, plan.tv)
    if not stage.is_last:
        solver = _roughened(solver, _CENTRING_TOL, _CENTRING_ITERATIONS)
    dtype = windows.guess.dtype
    unit = per_component(np.divide(level.steps, level.sides), dtype)

    def motion_of(weights: Array) -> Array:
        return windows.displacement(weights) * unit

    def watch(solutions: Iterable[Solution]) -> Iterator[Solution]:
        for now in solutions:
            if now.iterations:
                pair.motion = partial(motion_of, now.x)
            yield now

    uniform = np.broadcast_to(dtype.type(1 / problem.shape[0]), problem.shape)
    yield from tracker.follow(
        watch(solver.iterate(problem, uniform)), stage.words, decisive=stage.is_last
    )
    found = pair.motion()
    pair.motion = lambda: found  # lets go of the windows
    return found


def _refine(
    pair: Pair,
    level: Level,
    motion: Array,
    stage: Stage,
    *,
    decides: bool = False,
    is_shown: bool = True,
) -> Stages[Array]:
    """Refine on one level. If this pass ``decides``, its last level goes to the tolerance."""
    tracker, level = pair.tracker, level.matching(pair.plan.match, BLUR)
    yield tracker.report(stage.words)
    weight = min(pair.plan.weight, UNBENT / 2)
    fitting = Fitting(
        BrightnessMatching(level), Deformation(np.eye(len(motion) + 1), "affine", weight, motion)
    )

    def found() -> Array:
        return level.to_motion(fitting.displacement())

    if is_shown:
        pair.motion = found
    if decides and stage.is_last:
        yield from tracker.follow(solutions(fitting.steps(), tracker.solver), stage.words)
    else:
        for _ in solutions(fitting.steps(), _roughened(tracker.solver, _ROUGH_TOL, _ROUGH_STEPS)):
            yield tracker.report(stage.words)
    return found()


def _refine_with_jumps(pair: Pair, coarsest: Shape, motion: Array) -> Stages[None]:
    """Optical flow's refinement, whose total variation keeps the edges of the motion."""
    _calibrate(pair.pyramid, coarsest, motion)
    level = pair.pyramid.level(pair.geometry.space)
    reference, moving = (
        f.values if f.known is None else np.where(f.known > 0.5, f.values, np.nan)
        for f in (level.reference, level.moving)
    )
    layout = read_layout(reference.shape, channel_axis=0, spacing=level.spacing)
    survey = Survey(reference, layout, find(reference, layout, search=False))
    suited: dict[str, Any] = automatic_settings([survey])
    suited["weight"] *= pair.plan.weight
    refinement = FlowRefinement(
        reference,
        moving,
        level.spacing,
        Settings(**suited),
        start=level.from_motion(motion),
        coarsest=2 * max(np.divide(level.shape, coarsest)),
    )
    pair.motion = refinement.displacement
    # A named algorithm was checked against the convex model only.
    solver = replace(pair.plan.solver, algorithm=find_algorithm("auto"))
    yield from refinement.steps(pair.tracker, solver)


def _calibrate(pyramid: Pyramid, shape: Shape, motion: Array) -> None:
    """Give the moving image the reference's brightness and contrast where they overlap."""
    level, moving = pyramid.level(shape), pyramid.moving
    moments, _ = compare(level, level.from_motion(motion))
    pyramid.moving = Frame(moments.calibrate(moving.values), moving.known)


def _judge(level: Level, motion: Array) -> Verdict:
    """Squeezing can bring unrelated images to a fair correlation, so it must earn more."""
    displacement = level.from_motion(motion)
    is_squeezed = np.quantile(jacobian_determinant(displacement), 0.02) < _SQUEEZED
    least = _POOR_CORRELATION_IF_SQUEEZED if is_squeezed else _POOR_CORRELATION
    return Verdict(_UNMATCHED if compare(level, displacement)[0].correlation < least else "")


def _roughened(solver: Solver, tol: float, max_iter: int) -> Solver:
    """A solver for work that only prepares later work."""
    return replace(solver, tol=max(solver.tol, tol), max_iter=min(solver.max_iter, max_iter))
