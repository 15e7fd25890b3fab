"""The default method: search over shifts and turns, then fit a model by a metric that suits."""

import math
import os
from collections.abc import Generator
from typing import Any

import numpy as np

from napari_variational.engine.results import Progress
from napari_variational.fields.pyramids import resize
from napari_variational.jobs.register.alignment import Steps
from napari_variational.jobs.register.hybrid import Hybrid
from napari_variational.motion import linear
from napari_variational.motion.landmarks import Landmarks
from napari_variational.motion.matching import BLUR, Matching
from napari_variational.motion.placement import Placement, Placing, search_shrink
from napari_variational.motion.pyramid import Level, Stage, coarse_to_fine
from napari_variational.motion.stepping import solutions
from napari_variational.motion.thin_plate.deformation import Deformation, Fitting

E = lambda k, v: type(v)(os.environ.get(k, v))
_ROUGH_TOL, _ROUGH_STEPS = 0.03, E("RS", 10)
_CHOOSING_PIXELS = E("CP", 350**2)  # finer levels keep the stiffness
_ALIKE = E("ALIKE", 0.9)
DEBUG = E("DEBUG", 0)


class Automatic(Hybrid):
    landmarks: Landmarks | None = None
    placement: Placement | None = None

    def steps(self) -> Steps:
        self.clip_outliers()
        space, model = self.geometry.space, self.options.model
        guess = linear.linear_part(resize(self.search.guess, space))
        placing = Placing(
            self.pyramid, model, guess, self.search.reach if self.search.is_bounded else None
        )
        self.placement = yield from self.tracker.busy(placing.run(), "Searching")
        self.fit = Deformation(self.placement.matrix, "affine" if model == "deformable" else model)
        self.match = self.options.match
        shapes = self.geometry.shapes_from(search_shrink(self.pyramid))
        self.log = []
        yield from coarse_to_fine(
            self.pyramid, shapes, self._refine, None, "Refining, level {number} of {count}"
        )
        dtype = self.pyramid.reference.values.dtype
        found = self.fit.motion(space, dtype)
        self.motion = lambda: found
        from napari_variational.motion.verdict import judged

        if DEBUG:
            print(
                "   ",
                np.round(self.placement.agreement, 2),
                round(self.placement.rival, 1),
                np.round(judged(self.pyramid, found), 2),
                self.fit.model,
                *self.log,
            )

    def _refine(self, level: Level, _: None, stage: Stage) -> Generator[Progress[Any], None, None]:
        tracker, level = self.tracker, level.blurred(BLUR)
        match = E("M", "correlation") if self.match == "auto" else self.match
        fitting = Fitting(Matching(level, match), self.fit, self.landmarks)
        if self.options.model == "deformable" and math.prod(level.shape) <= _CHOOSING_PIXELS:
            for _ in range(E("R", 1)):
                yield from tracker.busy(fitting.settle(_ROUGH_TOL, E("PRE", 3)), stage.words)
                weight = yield from tracker.busy(fitting.choose_weight(), stage.words)
                yield from tracker.busy(fitting.set_weight(weight), stage.words)
                self.log.append(weight)
        if stage.is_last:
            s = yield from tracker.follow(solutions(fitting.steps(), tracker.solver), stage.words)
            self.log.append(f"it{s.iterations}")
        else:
            yield from tracker.busy(fitting.settle(_ROUGH_TOL, _ROUGH_STEPS), stage.words)
        self.fit = fitting.outcome()
