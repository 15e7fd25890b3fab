"""The default method: search over shifts and turns, then fit a model by a metric that suits.

Unlike images mislead a fit most where they are blurred or the plate is soft. So what a level has
found is kept only if the next level's finer detail bears it out, and the less alike the images
are, the stiffer the plate.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from napari_variational._errors import Caution
from napari_variational._types import Array, Shape
from napari_variational.fields.warping import resize
from napari_variational.kernels.threads import parallel_map
from napari_variational.motion import linear
from napari_variational.motion.artefacts import STOP_NOTE, within_stops
from napari_variational.motion.correlation import compare
from napari_variational.motion.deformation import Deformation, Fitting, solutions
from napari_variational.motion.images import Level, Pyramid, Stage, coarse_to_fine
from napari_variational.motion.matching import BLUR, Matching
from napari_variational.motion.metrics import Agreement
from napari_variational.motion.placement import (
    AS_GOOD,
    CONVINCING,
    Placement,
    Placing,
    agreement_of,
    doubt,
    is_borne_out,
    level_at,
    search_shrink,
)
from napari_variational.motion.registration.stated import Pair, Stages, Verdict, large_motion
from napari_variational.motion.stiffness import softest_weight

_ROUGH_TOL, _ROUGH_STEPS = 0.03, 8  # for levels that only prepare a finer one
_CHOOSING_PIXELS = 2**17  # finer levels keep the choices of the last such level

_LANDMARKS_ALONE = Caution("The images have too little in common, so only the landmarks count.")


@dataclass(frozen=True)
class Constants:
    """Fitted to drawn cases (benchmarks/constants.py)."""

    alike: float = 0.7  # a correlation above which no other metric is tried
    least_likeness: float = 0.4  # the correlation at which the tolerance stops growing
    in_part: float = 0.4  # from this correlation on, some parts may have moved on their own
    as_whole: float = 0.95  # from this one on, none has


CONSTANTS = Constants()


class Automatic:
    """``placement`` is that of an earlier search of the same images, if there was one."""

    def __init__(self, pair: Pair, placement: Placement | None) -> None:
        self._pair, self._known = pair, placement
        self.pyramid, self.plan, self.tracker = pair.pyramid, pair.plan, pair.tracker
        self.geometry, self.search, self.landmarks = pair.geometry, pair.search, pair.plan.landmarks

    def steps(self) -> Stages[Verdict]:
        self._pair.clip_outliers()
        self._drop_redundant_channels()
        self._show(self._as_deformation(self.search.guess))
        if self._known is None:
            yield self.tracker.report("Searching")
        placement = self._place()
        self._judge = self._matching_at(search_shrink(self.pyramid) / 2)
        first = self._start(placement)
        self._show((yield from self._best_start(first, placement)))
        self._metrics = [self.plan.match]
        self._likeness = self._agreement(self._fit).correlation
        if self.plan.match == "auto":
            self._metrics = ["correlation", "information"]
        self._shapes = self.geometry.shapes_from(search_shrink(self.pyramid))
        words = "Refining, level {number} of {count}"
        yield from coarse_to_fine(self.pyramid, self._shapes, self._refine, None, words)
        self._show(self._fit.unfolded(self.geometry.space))  # judge the field that is returned
        final, why = self._agreement(self._fit), ""
        if self.landmarks is None:
            why = doubt(placement, final)
        elif not is_borne_out(placement, final) and final.evidence < 2 * CONVINCING:
            self._show(first)
            self.tracker.note(_LANDMARKS_ALONE)
        is_linear = self._fit.bend is None and self._fit.given is None
        return Verdict(why, self._fit.matrix if is_linear else None, placement)

    def _drop_redundant_channels(self) -> None:
        """The three of a colour picture mostly show the same, at three times the cost."""
        frames = self.pyramid.reference, self.pyramid.moving
        if len(frames[0].values) > 1 and self.plan.match != "intensity":
            first, second = (frame.principal() for frame in frames)
            if first is not None and second is not None:
                self.pyramid = Pyramid(first, second, self.pyramid.spacing)

    def _show(self, fit: Deformation) -> None:
        space, dtype = self.geometry.space, self.pyramid.reference.values.dtype
        self._fit, self._pair.motion = fit, lambda: fit.motion(space, dtype)

    # Where to start.

    def _place(self) -> Placement:
        """A round field of view is matched by its inside, unless that shows too little."""
        whole, known = self.pyramid, self._known
        if self.plan.masking and (inside := within_stops(whole)) is not None:
            self.pyramid = inside
            if known is None or known.is_inside:
                found = known or self._search()
                if found.is_convincing or self.landmarks is not None:
                    self.tracker.note(STOP_NOTE)
                    return found._replace(is_inside=True)
            self.pyramid = whole
        return known or self._search()

    def _search(self) -> Placement:
        search, model = self.search, self._linear_model
        if self.landmarks is not None:
            return Placement(self.landmarks.matrix(model), Agreement(0.0, 0.0))
        reach = search.reach if search.is_bounded else None
        return Placing(self.pyramid, model, self._fit.matrix, reach).run()

    @property
    def _linear_model(self) -> str:
        model = self.plan.model
        return "affine" if model is None or model == "deformable" else model

    def _start(self, placement: Placement) -> Deformation:
        start = Deformation(placement.matrix, self._linear_model)
        if self.landmarks is None or self.plan.model != "deformable":
            return start
        shape = self._judge.level.shape
        return replace(start, given=self.landmarks.bend(start.matrix, self.geometry.space, shape))

    def _best_start(self, placed: Deformation, placement: Placement) -> Stages[Deformation]:
        """Choose the best initial transform: the search's, the user's, or the convex model's."""
        if self.plan.model != "deformable" or self.landmarks is not None:
            self.tracker.skip()
            return placed
        best = max(placed, self._fit, key=lambda fit: self._agreement(fit).evidence)
        coarse = self._matching_at(search_shrink(self.pyramid))
        fitting = Fitting(coarse, replace(best, weight=softest_weight(1.0)))
        fitting.settle(_ROUGH_TOL, _ROUGH_STEPS)
        alike = compare(coarse.level, fitting.displacement())[0].correlation
        bent = self._agreement(fitting.outcome())
        is_in_part = min(alike, bent.correlation) >= CONSTANTS.in_part
        is_placed = placement.is_convincing and not is_in_part
        if (alike >= CONSTANTS.as_whole or is_placed) and not placement.rival:
            self.tracker.skip()
            return best
        pyramid = Pyramid(self.pyramid.reference, self.pyramid.moving, self.pyramid.spacing)
        aside = Pair(
            pyramid, replace(self.plan, weight=1.0), self.search, self.tracker
        )  # not shown
        level = pyramid.level(self.geometry.shape_at(aside.judging_shrink))
        rival = self._as_deformation((yield from large_motion(aside, level)))
        found = self._agreement(rival)
        # Among equals, the convex model's answer moves least.
        least = bent.evidence * (AS_GOOD if placement.rival else 1)
        is_better = found.correlation >= CONSTANTS.alike and found.evidence > least
        return rival if is_better else best

    def _as_deformation(self, motion: Array) -> Deformation:
        space, model = self.geometry.space, self._linear_model
        if not any(np.ptp(part) for part in motion):
            shift = motion.reshape(len(space), -1)[:, 0]
            return Deformation(linear.translation(shift), model)
        fit = Deformation.of(resize(motion, space), model, self.geometry.spacing)
        return fit if self.plan.model == "deformable" else Deformation(fit.matrix, model)

    # From coarse to fine.

    def _refine(self, level: Level, _: None, stage: Stage) -> Stages[None]:
        yield self.tracker.report(stage.words)
        tracker, level = self.tracker, level.blurred(BLUR)
        is_choosing = math.prod(level.shape) <= _CHOOSING_PIXELS or stage.number == 0
        finer = None if stage.is_last else self._shapes[stage.number + 1]
        is_deciding = is_choosing and (finer is None or math.prod(finer) > _CHOOSING_PIXELS)
        if is_choosing and not is_deciding:
            assert finer is not None
            self._try_metrics(level, finer)
            return
        if is_deciding and self.plan.model != "deformable":  # a linear map cannot overfit
            self._try_metrics(level, level.shape)
        fitting = self._fitting(level, self._metrics[0], keeps_weight=not is_choosing)
        if is_deciding and self.plan.model == "deformable":
            fitting.settle(self._rough_tol, 4)
            fitting.choose_freedom(self.plan.weight)
        if stage.is_last:
            self._pair.motion = lambda: fitting.outcome().motion(
                level.shape, fitting.matching.dtype
            )
            # Unlike images fix a place less exactly, so longer steps count as none.
            steps = solutions(
                fitting.steps(), tracker.solver, max(self._likeness, CONSTANTS.least_likeness)
            )
            yield from tracker.follow(steps, stage.words)
        else:
            fitting.settle(self._rough_tol, _ROUGH_STEPS)
        self._show(fitting.outcome())

    def _try_metrics(self, level: Level, finer: Shape) -> None:
        judge = Matching(self.pyramid.level(finer).blurred(BLUR), "correlation")

        def attempt(metric: str) -> tuple[float, Deformation]:
            fitting = self._fitting(level, metric)
            fitting.settle(self._rough_tol, _ROUGH_STEPS)
            fit = fitting.outcome()
            return self._agreement(fit, judge).evidence, fit

        tried = self._metrics[: None if self._likeness < CONSTANTS.alike else 1]
        attempts = parallel_map(attempt, tried)
        found = dict(zip(tried, attempts, strict=True))
        best = max(found, key=lambda metric: found[metric][0])
        evidence, fit = found[best]
        is_confirmed = evidence >= self._agreement(self._fit, judge).evidence
        # Otherwise correlation leads, as it strays less.
        self._metrics.sort(key=lambda metric: metric != (best if is_confirmed else "correlation"))
        if is_confirmed:
            self._show(fit)
            self._likeness = max(self._likeness, self._agreement(fit).correlation)

    def _fitting(self, level: Level, metric: str, keeps_weight: bool = False) -> Fitting:
        fit = self._fit
        if self.plan.model == "deformable" and not keeps_weight:
            fit = replace(fit, weight=self.plan.weight * softest_weight(self._likeness))
        return Fitting(Matching(level, metric), fit, self.landmarks)

    @property
    def _rough_tol(self) -> float:
        return _ROUGH_TOL / max(self._likeness, CONSTANTS.least_likeness)

    def _matching_at(self, shrink: float) -> Matching:
        return Matching(level_at(self.pyramid, shrink), "correlation")

    def _agreement(self, fit: Deformation, judge: Matching | None = None) -> Agreement:
        judge = judge or self._judge
        return agreement_of(judge, Fitting(judge, fit).displacement())
