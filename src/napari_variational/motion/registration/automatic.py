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
from napari_variational.motion.camera import Separation, separate
from napari_variational.motion.correlation import compare
from napari_variational.motion.deformation import Deformation, Fitting, solutions
from napari_variational.motion.images import Level, Pyramid, Stage, coarse_to_fine
from napari_variational.motion.landmarks import Landmarks
from napari_variational.motion.matching import BLUR, Matching
from napari_variational.motion.metrics import Agreement
from napari_variational.motion.placement import (
    AS_GOOD,
    Placement,
    Placing,
    agreement_of,
    level_at,
    listing,
    search_shrink,
)
from napari_variational.motion.registration import corrections, verdict
from napari_variational.motion.registration.patches import with_patches
from napari_variational.motion.registration.stated import Pair, Stages, Verdict, large_motion
from napari_variational.motion.stiffness import softest_weight

_ROUGH_TOL, _ROUGH_STEPS = 0.03, 8  # for levels that only prepare a finer one
_CHOOSING_PIXELS = 2**17  # finer levels keep the choices of the last such level

_UNMATCHED = (
    "No match was found: the images still differ widely. They may show different things, "
    "or overlap too little. Try landmarks, or a mask of what they share."
)
_CAMERA = (
    "The images agree only in what may be fixed to the camera, such as dust, a sensor pattern or "
    "a field stop, so a still specimen cannot be told from a lost one. Try landmarks or a mask."
)
_AMBIGUOUS = (
    "The match is ambiguous: another one, {:.0f} pixels away, is as good. "
    "The nearest was taken. Set max_displacement, or give landmarks."
)
_TOO_FEW = "No match was found near the landmarks, and they are too few to count alone. Add more."
_TWIN = "A {} match is about as good. If that is the right one, give landmarks."
_MIRRORED = Caution("The moving image is a mirror image of the reference, and was flipped.")
_OUTLIERS = (
    "Left out as misplaced: landmark pair {}. Move it, or if it is right, confirm it with a "
    "second pair nearby."
)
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
    """``search`` is what an earlier search of the same images found, if there was one."""

    def __init__(self, pair: Pair, search: Separation | None) -> None:
        self._pair, self._known = pair, search
        self.pyramid, self.plan, self.tracker = pair.pyramid, pair.plan, pair.tracker
        self.geometry, self.search = pair.geometry, pair.search
        self._springs: Landmarks | None = None

    def steps(self) -> Stages[Verdict]:
        self._pair.clip_outliers()
        self._drop_redundant_channels()
        self._show(self._as_deformation(self.search.guess))
        if self._known is None:
            yield self.tracker.report("Searching")
        found = self._found = self._known or self._search()
        placement, marks = found.placement, self.plan.landmarks
        assert placement is not None
        for note in found.pattern.notes:
            self.tracker.note(note)
        self._whole = self.pyramid
        self._use(found.pattern.cleaned(self.pyramid))
        self._show((yield from self._best_start(placement)))
        yield from self._refine_all()
        if self.plan.model == "deformable" and self.plan.weight <= 1:
            self._show(with_patches(self._fit, self.pyramid.level(self.geometry.space)))
        doubt, is_outlier = self._doubt(placement), None
        if marks is not None:
            doubt, is_outlier = yield from self._heed(marks, placement, doubt)
        elif placement.twin and not doubt:
            self.tracker.note(Caution(_TWIN.format(placement.twin)))
        if linear.is_mirrored(self._fit.matrix):
            self.tracker.note(_MIRRORED)
        return Verdict(doubt, self._fit.matrix if self._fit.is_linear else None, found, is_outlier)

    def _use(self, pyramid: Pyramid) -> None:
        self.pyramid = pyramid
        self._judge = self._matching_at(search_shrink(pyramid) / 2)

    def _doubt(self, placement: Placement) -> str:
        """Empty if the field that is returned can be trusted."""
        fit, suspects = self._fit.unfolded(self.geometry.space), self._found.suspects
        if not verdict.is_right(placement, self._agreement(fit)):
            return _UNMATCHED
        if suspects:
            rest = level_at(suspects.cleaned(self.pyramid), search_shrink(self.pyramid) / 2)
            if self._agreement(fit, Matching(rest, "correlation")).evidence < 5:
                return _CAMERA
        return _AMBIGUOUS.format(placement.rival) if placement.rival else ""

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

    def _search(self) -> Separation:
        reach = self.search.reach if self.search.is_bounded else None

        def search(pair: Pyramid, is_wide: bool) -> Placement:
            return Placing(pair, self._linear_model, self._fit.matrix, reach, is_wide, True).run()

        pair, found = self.pyramid, Separation()
        if self.plan.masking:
            found = separate([pair.reference, pair.moving], pair.spacing, search)
        return found._replace(
            placement=found.placement or search(found.pattern.cleaned(pair), not found.suspects)
        )

    @property
    def _linear_model(self) -> str:
        model = self.plan.model
        return "affine" if model is None or model == "deformable" else model

    def _best_start(self, placement: Placement) -> Stages[Deformation]:
        """Choose the best initial transform: the search's, the user's, or the convex model's."""
        placed = Deformation(placement.matrix, self._linear_model)
        if self.plan.model != "deformable":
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

    # Landmarks.

    def _heed(
        self, marks: Landmarks, placement: Placement, doubt: str
    ) -> Stages[tuple[str, Array]]:
        """Correct the match where the pairs call for it, or else start again from them."""
        space, model = self.geometry.space, self._linear_model
        gross = corrections.GROSS * corrections.diagonal(space, marks.sides)
        agree = marks.consensus(model, gross)
        lengths = np.linalg.norm(corrections.misses(marks, self._fit, space) * marks.sides, axis=1)
        is_outlier = ~agree
        if doubt or np.mean(lengths < gross) < 0.5:
            bases = placement.matrix, self._as_deformation(self.search.guess).matrix
            starts = [some.matrix(model, base) for some in (marks[agree], marks) for base in bases]
            guided = Placing(self.pyramid, model, starts[0]).among(starts)
            is_borne_out = (
                guided.is_convincing and np.median(marks.distances(guided.matrix)) < gross
            )
            if doubt or self._outvote(marks[agree], guided if is_borne_out else None, placement):
                start = starts[not placement.is_convincing]
                doubt = yield from self._start_from(
                    marks[agree], start, guided if is_borne_out else None
                )
                return doubt, self._named(is_outlier)
        is_outlier, is_correction = corrections.review(marks, self._fit, self.pyramid)
        yield from self._correct(marks[~is_outlier], is_correction[~is_outlier])
        return "", self._named(is_outlier)

    def _outvote(self, marks: Landmarks, guided: Placement | None, placement: Placement) -> bool:
        """Whether pairs that a trusted match misses show that it is the wrong one as a whole."""
        model, space = self._linear_model, self.geometry.space
        if guided is not None:
            is_as_good = guided.agreement.evidence >= AS_GOOD * placement.agreement.evidence
            if is_as_good or self.plan.model != "deformable":
                return True
        misses = marks.distances(
            marks.matrix("similarity" if model == "affine" else model, placement.matrix)
        )
        gross = corrections.GROSS * corrections.diagonal(space, marks.sides)
        return len(marks) > len(space) and bool(misses.max() < gross)

    def _start_from(self, marks: Landmarks, matrix: Array, guided: Placement | None) -> Stages[str]:
        self._use(self._found.suspects.cleaned(self.pyramid))
        start = Deformation(matrix if guided is None else guided.matrix, self._linear_model)
        if self.plan.model == "deformable" and guided is None:
            shape = self._judge.level.shape
            start = replace(start, given=marks.bend(matrix, self.geometry.space, shape))
        self._show(start)
        self._springs = marks
        yield from self._refine_all()
        placed = guided or Placement(matrix, self._agreement(start))
        if guided is not None or verdict.is_right(placed, self._agreement(self._fit)):
            return ""
        self._show(start)
        if not marks.fix(self._linear_model):
            return _TOO_FEW
        self.tracker.note(_LANDMARKS_ALONE)
        return ""

    def _correct(self, marks: Landmarks, is_correction: Array) -> Stages[None]:
        """Fit again from the corrected field, so that the images can take it up nearby."""
        fit, space = self._fit, self.geometry.space
        if not is_correction.any():
            return
        self._springs = marks[is_correction]
        if self.plan.model != "deformable":
            yield from self._refine_all()
            return
        start, near = corrections.corrected(fit, marks, is_correction, space)
        self._show(start)
        yield from self._refine_all()
        fit = corrections.blended(fit, self._fit, near)
        self._show(corrections.corrected(fit, marks, is_correction, space)[0])

    def _named(self, is_outlier: Array) -> Array:
        if is_outlier.any():
            self.tracker.note(Caution(_OUTLIERS.format(listing(np.flatnonzero(is_outlier) + 1))))
        return is_outlier

    # From coarse to fine.

    def _refine_all(self) -> Stages[None]:
        self._metrics = [self.plan.match]
        self._likeness = self._agreement(self._fit).correlation
        if self.plan.match == "auto":
            self._metrics = ["correlation", "information"]
        self._shapes = self.geometry.shapes_from(search_shrink(self.pyramid))
        words = "Refining, level {number} of {count}"
        yield from coarse_to_fine(self.pyramid, self._shapes, self._refine, None, words)

    def _refine(self, level: Level, _: None, stage: Stage) -> Stages[None]:
        yield self.tracker.report(stage.words)
        if stage.is_last and self._found.pattern.has_sensor and self._has_left_its_pixels():
            level = replace(self._found.pattern, has_sensor=False).cleaned(self._whole).level(level.shape)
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

    def _has_left_its_pixels(self) -> bool:
        """A sensor pattern is then mere noise, and every pixel can be used."""
        motion = self._judge.level.to_motion(Fitting(self._judge, self._fit).displacement())
        return bool(np.quantile(np.linalg.norm(motion[-2:], axis=0), 0.05) > 5 * BLUR)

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
        return Fitting(Matching(level, metric), fit, self._springs)

    @property
    def _rough_tol(self) -> float:
        return _ROUGH_TOL / max(self._likeness, CONSTANTS.least_likeness)

    def _matching_at(self, shrink: float) -> Matching:
        return Matching(level_at(self.pyramid, shrink), "correlation")

    def _agreement(self, fit: Deformation, judge: Matching | None = None) -> Agreement:
        judge = judge or self._judge
        return agreement_of(judge, Fitting(judge, fit).displacement())
