"""One call of `stabilize`: find the course, then bend and warp frame after frame."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from napari_variational._types import Array, Index
from napari_variational.algorithms import Record, Solution
from napari_variational.arrays.checks import result_dtype
from napari_variational.arrays.memory import require_memory
from napari_variational.core.run import ItemLoop, Outputs, Steps
from napari_variational.core.warm import fingerprint
from napari_variational.estimation.survey import Survey
from napari_variational.fields.warping import warp_item
from napari_variational.jobs.stabilize.options import Options
from napari_variational.jobs.stabilize.plan import Plan
from napari_variational.jobs.stabilize.result import StabilizationResult
from napari_variational.motion import linear
from napari_variational.motion.deformation import Deformation, Fitting, solutions
from napari_variational.motion.matching import Matching
from napari_variational.motion.stabilization.frames import Frames

_REPORTED = ("time_axis", "model", "stiffness", "match_channel", "reference_frame", "crop", "fill")
_FINER = 4.0  # the stiffness was chosen at half the size, where four pixels vote as one


class Stabilization(ItemLoop[StabilizationResult]):
    """With a `Plan` as its warm start, ``series`` is a tile of a longer one."""

    def __init__(self, series: Array, options: Options, warm_start: object) -> None:
        layout, self.series, self.options = options.layout, series, options
        self._dtype = result_dtype(series)
        require_memory(
            2 * (math.prod(layout.field_shape) + series.size) * self._dtype.itemsize,
            f"Stabilising a series of shape {series.shape}",
            "Pass it as a Dask or Zarr array, or use the command, which works from disk to disk.",
        )
        super().__init__(layout, options.solver, warm_start, masking=options.masking)
        self.plan = warm_start if isinstance(warm_start, Plan) else None
        self._survey: Survey | None = None
        self._allocate()
        self.tracker.parameters = {
            **layout.parameters,
            "batch_axes": tuple(a for a in layout.batch_axes if a != options.time_axis),
            "mask_unusable": options.masking,
            **{name: getattr(options, name) for name in _REPORTED},
        }

    def _allocate(self) -> None:
        shape = list(self.layout.shape)
        if self.plan is not None:
            for axis in self.layout.spatial_axes:
                cut = self.plan.findings["window"][axis]
                shape[axis] = cut.stop - cut.start
        self._grid = replace(self.layout, shape=tuple(shape), alpha=False)
        self.outputs = {
            "displacement": np.zeros(self._grid.field_shape, self._dtype),
            "warped": np.zeros(shape, self._dtype),
        }

    def prepare(self) -> Steps:
        if self.plan is None:
            if self.masking:
                (self._survey,) = yield from self.survey((self.series, self.layout))
            neutral = replace(self.options, reference_frame=0, crop=False, fill=None)
            key = neutral, fingerprint(self.series)
            if (plan := self.earlier.get("plan", 0, key)) is None:
                planning = Plan.of(self.series, self.options, self._survey)
                plan = yield from self.tracker.busy(planning, "Following the drift")
            self.warm.put("plan", 0, key, plan)
            self.plan = replace(plan, options=self.options)
            self._allocate()
        self.tracker.parameters["model"] = self.plan.model

    def solve_item(self, index: Index) -> Steps:
        plan, tracker = self.plan, self.tracker
        assert plan is not None
        which, time = self._place(index)
        course, stage = plan.courses[which], f"Frame {time + 1} of {plan.options.count}"
        template = course.templates.get(int(course.sites[time]))
        frame = None if template is None else self._frames_of(index)[self.options.split(index)[1]]
        if template is None or frame is None:
            steps, gap = int(course.steps[time]), float(course.gaps[time])
            history, is_done = [Record(steps, gap, 0.0, 0.0)], gap <= tracker.solver.tol
            fitted = Solution(np.empty(0), [], is_done, steps, gap, "residual", history, "auto")
            yield from tracker.follow([fitted], stage)
            self._write(self.outputs, index, self._displacement(index))
            return
        level, weight = template.level(frame, time), course.freedom.weight
        start = template.members.get(time)
        if start is None:
            start = replace(template.start(course.matrices[time], "affine"), weight=weight)
            start = yield from tracker.busy(template.approach(level, start), stage)
        fitting = Fitting(Matching(level, "correlation"), replace(start, weight=_FINER * weight))
        yield from tracker.follow(solutions(fitting.steps(), tracker.solver), stage)
        self._write(self.outputs, index, self._displacement(index, fitting.outcome()))

    def _place(self, index: Index) -> tuple[Index, int]:
        assert self.plan is not None
        return self.options.split(tuple(np.add(index, self.plan.offset).tolist()))

    def _frames_of(self, index: Index) -> Frames:
        assert self.plan is not None
        which = self.options.split(index)[0]
        frames = self.options.frames(self.series, which, self._survey)
        frames.fixtures = self.plan.courses[self._place(index)[0]].fixtures
        return frames

    def _displacement(self, index: Index, fit: Deformation | None = None) -> Array:
        plan, space = self.plan, self._grid.space
        assert plan is not None
        which, time = self._place(index)
        course, window = plan.courses[which], plan.findings["window"]
        corner = linear.translation([window[axis].start for axis in self.layout.spatial_axes])
        to_course = plan.from_reference(which) @ corner
        if fit is None:
            matrix = plan.to_full @ course.matrices[time] @ to_course
            return linear.displacement_of(matrix, space, self._dtype)
        template = course.templates[int(course.sites[time])]
        onward = plan.to_full @ template.from_first(fit)
        places = linear.displacement_of(to_course, space) + np.indices(space, np.float32)
        bend = np.tensordot(onward[:-1, :-1].astype(np.float32), template.bend_at(fit, places), 1)
        return linear.displacement_of(onward @ to_course, space, self._dtype) + bend

    def _write(self, outputs: Outputs, index: Index, displacement: Array) -> None:
        self._grid.fields(outputs["displacement"])[index] = displacement
        frame = replace(self.layout, alpha=False).items(self.series)[index].astype(self._dtype)
        warped = warp_item(frame, displacement, "linear", self.options.fill)
        self._grid.items(outputs["warped"])[index] = warped

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        """A frame that waits is shown as it is, which costs no more than its copy."""
        window = self._findings()["window"]
        cuts = [window[axis] for axis in self.layout.spatial_axes]
        frame = replace(self.layout, alpha=False).items(self.series)[index]
        self._grid.items(outputs["warped"])[index] = frame[:, *cuts]

    def _findings(self) -> dict[str, Any]:
        if self.plan is not None:
            return self.plan.findings
        frames, axes = self.layout.batch_shape, len(self.layout.space)
        return {
            "scores": np.zeros(frames),
            "bad_frames": np.zeros(frames, bool),
            "drift": np.zeros((*frames, axes)),
            "matrices": np.tile(np.eye(axes + 1), (*frames, 1, 1)),
            "window": tuple(slice(0, n) for n in self.layout.shape),
            "matched": False,
            "notes": (),
        }

    def result(self, outputs: Outputs, summary: dict[str, Any]) -> StabilizationResult:
        fields: dict[str, Any] = {**outputs, **summary, **self._findings()}
        fields["notes"] = (*fields["notes"], *summary["notes"])
        del fields["parameters"]["algorithm"]
        return StabilizationResult(**fields)
