"""The default method: search, fit a model, judge the result, and then heed the landmarks."""

from dataclasses import replace
from functools import partial

import numpy as np

from napari_variational._errors import Caution
from napari_variational._types import Array
from napari_variational.fields.warping import resize
from napari_variational.motion import linear
from napari_variational.motion.camera import Separation, separate
from napari_variational.motion.deformation import Deformation, Fitting
from napari_variational.motion.images import Pyramid
from napari_variational.motion.landmarks import Landmarks
from napari_variational.motion.matching import Matching
from napari_variational.motion.placement import (
    AS_GOOD,
    Placement,
    Placing,
    agreement_of,
    judge_of,
    level_at,
    listing,
    search_shrink,
)
from napari_variational.motion.registration import corrections, refinement
from napari_variational.motion.registration.patches import with_patches
from napari_variational.motion.registration.refinement import ROUGH_STEPS, ROUGH_TOL, show
from napari_variational.motion.registration.stated import Pair, Stages, Verdict, large_motion
from napari_variational.motion.registration.verdict import examine
from napari_variational.motion.stiffness import softest_weight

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
_IN_PART = (
    "The images match only in part: about {:.0%} of what they share lies elsewhere. Try a freer "
    "model, landmarks in that part, or a mask of the part that counts."
)
_TOO_FEW = "No match was found near the landmarks, and they are too few to count alone. Add more."
_TWIN = "A {} match is about as good. If that is the right one, give landmarks."
_MIRRORED = Caution("The moving image is a mirror image of the reference, and was flipped.")
_OUTLIERS = (
    "Left out as misplaced: landmark pair {}. Move it, or if it is right, confirm it with a "
    "second pair nearby."
)
_LANDMARKS_ALONE = Caution("The images have too little in common, so only the landmarks count.")


class Automatic:
    """``search`` is what an earlier search of the same images found, if there was one."""

    def __init__(self, pair: Pair, search: Separation | None) -> None:
        self._pair, self._known = pair, search
        self.plan, self.tracker, self.geometry = pair.plan, pair.tracker, pair.geometry
        self._is_deformable = self.plan.model == "deformable"
        self._linear_model = "affine" if self._is_deformable else str(self.plan.model)

    def steps(self) -> Stages[Verdict]:
        self._pair.clip_outliers()
        self._whole = self._without_redundant_channels(self._pair.pyramid)
        self._guess = show(self._pair, self._as_deformation(self._pair.search.guess))
        if self._known is None:
            yield self.tracker.report("Searching")
        found = self._found = self._known or self._search()
        placement, marks = found.placement, self.plan.landmarks
        assert placement is not None
        for note in found.pattern.notes:
            self.tracker.note(note)
        self.pyramid = found.pattern.cleaned(self._whole)
        fit = yield from self._refined((yield from self._best_start(placement)))
        if self._is_deformable and self.plan.weight <= 1:
            fit = with_patches(fit, self.pyramid.level(self.geometry.space))
        doubt, is_outlier = self._doubt(fit, placement), None
        if marks is not None:
            fit, doubt, is_outlier = yield from self._heed(marks, fit, placement, doubt)
            if is_outlier.any():
                pairs = listing((np.flatnonzero(is_outlier) + 1).tolist())
                self.tracker.note(Caution(_OUTLIERS.format(pairs)))
        elif placement.twin and not doubt:
            self.tracker.note(Caution(_TWIN.format(placement.twin)))
        if linear.is_mirrored(show(self._pair, fit).matrix):
            self.tracker.note(_MIRRORED)
        return Verdict(doubt, fit.matrix if fit.is_linear else None, found, is_outlier)

    def _without_redundant_channels(self, pair: Pyramid) -> Pyramid:
        """The three of a colour picture mostly show the same, at three times the cost."""
        if len(pair.reference.values) > 1 and self.plan.match != "intensity":
            first, second = pair.reference.principal(), pair.moving.principal()
            if first is not None and second is not None:
                return Pyramid(first, second, pair.spacing)
        return pair

    def _search(self) -> Separation:
        reach = self._pair.search.reach if self._pair.search.is_bounded else None
        in_vain: list[bool] = []  # the widest search is too slow to fail twice

        def search(pair: Pyramid, is_wide: bool) -> Placement:
            guess, is_wide = self._guess.matrix, is_wide and not any(in_vain)
            best = Placing(pair, self._linear_model, guess, reach, is_wide, mirrors=True).run()
            in_vain.append(is_wide and not best.is_convincing)
            return best

        pair, found = self._whole, Separation()
        if self.plan.masking:
            found = separate([pair.reference, pair.moving], pair.spacing, search)
        if found.placement is not None:
            return found
        return found._replace(placement=search(found.pattern.cleaned(pair), True))

    def _best_start(self, placement: Placement) -> Stages[Deformation]:
        """Choose the best initial transform: the search's, the user's, or the convex model's.

        The convex model is asked only if the better of the others leaves any doubt.
        """
        placed = Deformation(placement.matrix, self._linear_model)
        if not self._is_deformable:
            self.tracker.skip()
            return placed
        judge = judge_of(self.pyramid)
        best = max(
            placed,
            self._guess,
            key=lambda fit: agreement_of(judge, Fitting(judge, fit).displacement()).evidence,
        )
        signs = examine(self.pyramid, best, placement)
        if signs.is_right and not signs.dissent and not placement.rival:
            self.tracker.skip()
            return best
        coarse = Matching(level_at(self.pyramid, search_shrink(self.pyramid)), "correlation")
        fitting = Fitting(coarse, replace(best, weight=softest_weight(1.0)))
        fitting.settle(ROUGH_TOL, ROUGH_STEPS)
        bent = agreement_of(judge, Fitting(judge, fitting.outcome()).displacement())
        pyramid = Pyramid(self.pyramid.reference, self.pyramid.moving, self.pyramid.spacing)
        aside = Pair(pyramid, replace(self.plan, weight=1.0), self._pair.search, self.tracker)
        level = pyramid.level(self.geometry.shape_at(aside.judging_shrink))
        rival = self._as_deformation((yield from large_motion(aside, level)))
        found = agreement_of(judge, Fitting(judge, rival).displacement())
        is_better = found.evidence > max(bent.evidence, signs.fine.evidence)
        if placement.rival:  # among equals, the convex model's answer moves least
            is_better |= found.correlation >= AS_GOOD * bent.correlation
        return rival if is_better and found.correlation >= refinement.CONSTANTS.alike else best

    def _as_deformation(self, motion: Array) -> Deformation:
        space, model = self.geometry.space, self._linear_model
        if not any(np.ptp(part) for part in motion):
            shift = motion.reshape(len(space), -1)[:, 0]
            return Deformation(linear.translation(shift), model)
        fit = Deformation.of(resize(motion, space), model, self.geometry.spacing)
        return fit if self._is_deformable else Deformation(fit.matrix, model)

    def _refined(self, start: Deformation, springs: Landmarks | None = None) -> Stages[Deformation]:
        pattern, unsplit = self._found.pattern, None
        if pattern.has_sensor:
            unsplit = partial(replace(pattern, has_sensor=False).cleaned, self._whole)
        return refinement.Refinement(self._pair, self.pyramid, start, springs, unsplit).steps()

    def _doubt(self, fit: Deformation, placement: Placement) -> str:
        """Empty if the field that is returned can be trusted."""
        fit, suspects = fit.unfolded(self.geometry.space), self._found.suspects
        signs = examine(suspects.cleaned(self.pyramid), fit, placement, bool(suspects))
        if placement.rival and signs._replace(dissent=0.0).is_right:
            return _AMBIGUOUS.format(placement.rival)
        if signs.is_right:
            return ""
        if signs._replace(dissent=0.0).is_right and placement.is_convincing:
            return _IN_PART.format(signs.dissent)
        return _CAMERA if suspects and placement.is_convincing else _UNMATCHED

    # Landmarks.

    def _heed(
        self, marks: Landmarks, fit: Deformation, placement: Placement, doubt: str
    ) -> Stages[tuple[Deformation, str, Array]]:
        """Correct the match where the pairs call for it, or else start again from them.

        Gives the fit, the doubt that is left, and which pairs are outliers.
        """
        space, model = self.geometry.space, self._linear_model
        gross = corrections.GROSS * corrections.diagonal(space, marks.sides)
        misses = np.linalg.norm(corrections.misses(marks, fit, space) * marks.sides, axis=1)
        # A match that holds in part is still worth mending.
        stands = not doubt or (placement.is_convincing and doubt.startswith(_IN_PART.split("{")[0]))
        if not stands or np.mean(misses < gross) < 0.5:
            agree = marks.consensus(model, gross)
            bases = [self._guess.matrix, placement.matrix][:: -1 if placement.is_convincing else 1]
            starts = [some.matrix(model, base) for some in (marks[agree], marks) for base in bases]
            pyramid = self._found.suspects.cleaned(self.pyramid)
            guided: Placement | None = Placing(pyramid, model, starts[0]).among(starts)
            assert guided is not None
            if not guided.is_convincing or np.median(marks.distances(guided.matrix)) > gross:
                guided = None
            if not stands or self._outvote(marks[agree], guided, placement, gross):
                self.pyramid = pyramid
                fit, doubt = yield from self._start_from(marks[agree], starts[0], guided)
                if guided is None:
                    return fit, doubt, ~agree
                placement = guided
        is_outlier, is_correction = corrections.review(marks, fit, self.pyramid)
        if is_correction.any():
            fit = yield from self._corrected(fit, marks[~is_outlier], is_correction[~is_outlier])
            doubt = doubt and self._doubt(fit, placement)
        return fit, doubt, is_outlier

    def _outvote(
        self, marks: Landmarks, guided: Placement | None, placement: Placement, gross: float
    ) -> bool:
        """Whether pairs that a trusted match misses show it to be the wrong one as a whole."""
        if guided is not None:
            is_as_good = guided.agreement.evidence >= AS_GOOD * placement.agreement.evidence
            if is_as_good or not self._is_deformable:
                return True
        model = "similarity" if self._linear_model == "affine" else self._linear_model
        misses = marks.distances(marks.matrix(model, placement.matrix))
        return len(marks) > len(marks.spacing) and bool(misses.max() < gross)

    def _start_from(
        self, marks: Landmarks, matrix: Array, guided: Placement | None
    ) -> Stages[tuple[Deformation, str]]:
        """``guided`` is the landmarks' ``matrix`` as the images have refined it, if they could."""
        model, judge = self._linear_model, judge_of(self.pyramid)
        if guided is not None:
            fit = yield from self._refined(Deformation(guided.matrix, model))
            return fit, self._doubt(fit, guided)
        start = Deformation(matrix, model)
        if self._is_deformable:
            start = replace(start, given=marks.bend(matrix, self.geometry.space, judge.level.shape))
        fit = yield from self._refined(start, marks)
        placed = Placement(matrix, agreement_of(judge, Fitting(judge, start).displacement()))
        if examine(self.pyramid, fit.unfolded(self.geometry.space), placed).is_right:
            return fit, ""
        if not marks.fix(model):
            return start, _TOO_FEW
        self.tracker.note(_LANDMARKS_ALONE)
        return start, ""

    def _corrected(
        self, fit: Deformation, marks: Landmarks, is_correction: Array
    ) -> Stages[Deformation]:
        """Fit again from the corrected field, so that the images can take it up nearby."""
        space, springs = self.geometry.space, marks[is_correction]
        if not self._is_deformable:
            return (yield from self._refined(fit, springs))
        start, near = corrections.corrected(fit, marks, is_correction, space)
        fit = corrections.blended(fit, (yield from self._refined(start, springs)), near)
        return corrections.corrected(fit, marks, is_correction, space)[0]
