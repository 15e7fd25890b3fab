"""The fit of a model from coarse to fine, by a metric that suits the images.

Unlike images mislead a fit most where they are blurred or the plate is soft. So what a level has
found is kept only if the next level's finer detail bears it out, and the less alike the images
are, the stiffer the plate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from napari_variational._types import Shape
from napari_variational.kernels.threads import parallel_map
from napari_variational.motion.deformation import Deformation, Fitting, solutions
from napari_variational.motion.images import Level, Pyramid, Stage, coarse_to_fine
from napari_variational.motion.landmarks import Landmarks
from napari_variational.motion.matching import BLUR, Matching
from napari_variational.motion.metrics import Agreement
from napari_variational.motion.placement import agreement_of, judge_of, search_shrink
from napari_variational.motion.registration.stated import Pair, Stages
from napari_variational.motion.stiffness import softest_weight

ROUGH_TOL, ROUGH_STEPS = 0.03, 8  # for levels that only prepare a finer one
_CHOOSING_PIXELS = 2**17  # finer levels keep the choices of the last such level


@dataclass(frozen=True)
class Constants:
    """Fitted to drawn cases (benchmarks/constants.py)."""

    alike: float = 0.7  # a correlation above which brightness can be matched
    least_likeness: float = 0.4  # the correlation at which the tolerance stops growing
    # Between unlike images the metrics may differ by slices along z, which the judge hardly sees,
    # so chance must not choose. The judge resembles local correlation, which needs this lead.
    clearly: float = 1.04


CONSTANTS = Constants()


def show(pair: Pair, fit: Deformation) -> Deformation:
    """Make a fit the pair's motion so far."""
    space, dtype = pair.geometry.space, pair.pyramid.reference.values.dtype
    pair.motion = lambda: fit.motion(space, dtype)
    return fit


class Refinement:
    """``unsplit`` gives the images with their sensor pattern, if that was taken out."""

    def __init__(
        self,
        pair: Pair,
        pyramid: Pyramid,
        start: Deformation,
        springs: Landmarks | None = None,
        unsplit: Callable[[], Pyramid] | None = None,
    ) -> None:
        self._pair, self.pyramid, self.plan, self.tracker = pair, pyramid, pair.plan, pair.tracker
        self._springs, self._unsplit, self._judge = springs, unsplit, judge_of(pyramid)
        self._fit, self._likeness = show(pair, start), self._agreement(start).correlation
        is_open = self.plan.match == "auto"
        self._metrics = ["correlation", "information"] if is_open else [self.plan.match]
        self._shapes = pair.geometry.shapes_from(search_shrink(pyramid))

    def steps(self) -> Stages[Deformation]:
        words = "Refining, level {number} of {count}"
        yield from coarse_to_fine(self.pyramid, self._shapes, self._refine, None, words)
        return self._fit

    def _refine(self, level: Level, _: None, stage: Stage) -> Stages[None]:
        yield self.tracker.report(stage.words)
        if stage.is_last and self._unsplit is not None and self._has_left_its_pixels():
            level = self._unsplit().level(level.shape)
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
            fitting.settle(self._rough_tol, ROUGH_STEPS)
        self._fit = show(self._pair, fitting.outcome())

    def _has_left_its_pixels(self) -> bool:
        """A sensor pattern is then mere noise, and every pixel can be used."""
        motion = self._judge.level.to_motion(Fitting(self._judge, self._fit).displacement())
        return bool(np.quantile(np.linalg.norm(motion[-2:], axis=0), 0.05) > 5 * BLUR)

    def _try_metrics(self, level: Level, finer: Shape) -> None:
        judge = Matching(self.pyramid.level(finer).blurred(BLUR), "correlation")

        def attempt(metric: str) -> tuple[float, Deformation]:
            fitting = self._fitting(level, metric)
            fitting.settle(self._rough_tol, ROUGH_STEPS)
            fit = fitting.outcome()
            return self._agreement(fit, judge).evidence, fit

        tried = self._metrics[: None if self._likeness < CONSTANTS.alike else 1]
        attempts = parallel_map(attempt, tried)
        found = dict(zip(tried, attempts, strict=True))
        lead = CONSTANTS.clearly if self._likeness < CONSTANTS.least_likeness else 1.0
        best = max(found, key=lambda m: found[m][0] / (lead if m == "correlation" else 1))
        evidence, fit = found[best]
        is_confirmed = evidence >= self._agreement(self._fit, judge).evidence
        # Otherwise correlation leads, as it strays less.
        self._metrics.sort(key=lambda metric: metric != (best if is_confirmed else "correlation"))
        if is_confirmed:
            self._fit = show(self._pair, fit)
            self._likeness = max(self._likeness, self._agreement(fit).correlation)

    def _fitting(self, level: Level, metric: str, keeps_weight: bool = False) -> Fitting:
        fit = self._fit
        if self.plan.model == "deformable" and not keeps_weight:
            fit = replace(fit, weight=self.plan.weight * softest_weight(self._likeness))
        return Fitting(Matching(level, metric), fit, self._springs)

    @property
    def _rough_tol(self) -> float:
        return ROUGH_TOL / max(self._likeness, CONSTANTS.least_likeness)

    def _agreement(self, fit: Deformation, judge: Matching | None = None) -> Agreement:
        judge = judge or self._judge
        return agreement_of(judge, Fitting(judge, fit).displacement())
