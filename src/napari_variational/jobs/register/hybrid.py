"""The hybrid method (Esser 4.5.2): the convex model for the large motion, then linearisation."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.algorithms.registry import find_algorithm
from napari_variational.analysis.survey import Survey, find
from napari_variational.arrays.layout import read_layout
from napari_variational.engine.work import finish
from napari_variational.jobs.register.alignment import (
    Alignment,
    Finding,
    Steps,
    judging_shrink,
    roughened,
)
from napari_variational.jobs.register.options import convex_schedule
from napari_variational.motion.correlation import best_shift, compare
from napari_variational.motion.frames import Frame
from napari_variational.motion.geometry import per_component
from napari_variational.motion.pyramid import Level, Pyramid, Stage, coarse_to_fine
from napari_variational.motion.thin_plate.bending import Bending
from napari_variational.motion.tvl1.automatic import automatic_settings
from napari_variational.motion.tvl1.refinement import Refinement
from napari_variational.motion.tvl1.settings import Settings

_CLEARLY_BETTER = 0.95
_ROUGH_TOL, _ROUGH_STEPS = 5e-3, 20  # for refinements that only prepare a finer one
# Interpolation smooths noise most between pixels, which would draw the motion there.
_BLUR = 0.7
_OUTLYING = 2.0  # ranges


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
