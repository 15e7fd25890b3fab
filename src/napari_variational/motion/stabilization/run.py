"""One call of `stabilize`: find the course, then bend and warp frame after frame."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_variational._types import Array, Index, Window
from napari_variational.algorithms import Record, Solution
from napari_variational.arrays.checks import result_dtype
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.memory import require_memory
from napari_variational.core.results import Progress, Result
from napari_variational.core.run import Outputs, Run, Steps
from napari_variational.estimation.survey import Survey
from napari_variational.fields.warping import warp_item
from napari_variational.motion import linear
from napari_variational.motion.deformation import Deformation, Fitting, solutions
from napari_variational.motion.matching import Matching
from napari_variational.motion.stabilization.frames import Frames
from napari_variational.motion.stabilization.plan import StabilizationPlan

_FINER = 4.0  # the stiffness was chosen at half the size, where four pixels vote as one


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StabilizationResult(Result):
    """The `Result` of `stabilize`.

    ``frames`` below stands for the time axis and any batch axes, in the series' order.

    Attributes
    ----------
    displacement : ndarray
        In pixels: ``frame[x + displacement[:, x]]`` holds still. The first axis has one component
        for each spatial axis; the others are those of ``warped``, without its channels.
    warped : ndarray
        The series without its motion, as `warp` gives it.
    scores : ndarray
        Of shape ``frames``: the correlation of each frame's detail with the template, under its
        linear map. It is 0 for a frame that was not found.
    bad_frames : ndarray of bool
        The frames that were not found, or score under half of what those around them do. They
        move as their neighbours do.
    drift : ndarray
        Of shape ``(*frames, ndim)``: how far the centre of the view has moved, in pixels.
    matrices : ndarray
        Of shape ``(*frames, ndim + 1, ndim + 1)``: the linear maps from the reference frame.
    window : tuple of slice
        The part of the series that ``warped`` covers; all of it, unless ``crop`` is set.
    matched : bool
        False if there are bad frames, or if the specimen was lost. The first note says where.
    """

    displacement: Array
    warped: Array
    scores: Array
    bad_frames: Array
    drift: Array
    matrices: Array
    window: Window
    matched: bool


class Stabilization(Run[StabilizationPlan, StabilizationResult]):
    """With a plan that has its drift already, the series is a tile of a longer one."""

    resolving = "Following the drift"

    def __init__(self, plan: StabilizationPlan, arguments: Any) -> None:
        layout, series = plan.layout, arguments.series
        self.series: Array = series
        self.regions = {} if plan.courses else plan.regions(arguments.mask)
        self._dtype = result_dtype(series)
        require_memory(
            2 * (math.prod(layout.field_shape) + series.size) * self._dtype.itemsize,
            f"Stabilising a series of shape {series.shape}",
            "Pass it as a Dask or Zarr array, or use the command, which works from disk to disk.",
        )
        super().__init__(plan, arguments.warm_start)
        self.prepare()

    def images(self) -> Iterable[tuple[Array, Layout]]:
        return [(self.series, self.layout)] if not self.plan.courses else []

    @property
    def whole_survey(self) -> Survey | None:
        return self.surveys[0] if self.surveys else None

    def prepare(self) -> Iterable[Progress[Any]]:
        """Make the outputs, whose size is known once the plan says how they are cropped."""
        shape, window = list(self.layout.shape), self._findings()["window"]
        for axis in self.layout.spatial_axes:
            shape[axis] = window[axis].stop - window[axis].start
        self._grid = replace(self.layout, shape=tuple(shape), alpha=False)
        self.outputs = {
            "displacement": np.zeros(self._grid.field_shape, self._dtype),
            "warped": np.zeros(shape, self._dtype),
        }
        return ()

    def solve_item(self, index: Index) -> Steps:
        plan, tracker = self.plan, self.tracker
        which, time = self._place(index)
        course = plan.courses[which]
        stage = f"Frame {time + 1} of {len(course.scores)}"
        site = course.sites.get(int(course.places[time]))
        frame = None if site is None else self._frames_of(index)[self.plan.split(index)[1]]
        if site is None or frame is None:
            steps, gap = int(course.steps[time]), float(course.gaps[time])
            history, is_done = [Record(steps, gap, 0.0, 0.0)], gap <= tracker.solver.tol
            fitted = Solution(np.empty(0), [], is_done, steps, gap, "residual", history, "auto")
            yield from tracker.follow([fitted], stage)
            self._write(self.outputs, index, self._displacement(index))
            return
        template = site.template
        level, weight = template.level(frame, time), course.freedom.weight
        start = template.members.get(time)
        if start is None:
            start = replace(template.start(course.matrices[time], "affine"), weight=weight)
            start = template.approach(level, start)
        fitting = Fitting(Matching(level, "correlation"), replace(start, weight=_FINER * weight))
        yield from tracker.follow(solutions(fitting.steps(), tracker.solver), stage)
        self._write(self.outputs, index, self._displacement(index, fitting.outcome()))

    def _place(self, index: Index) -> tuple[Index, int]:
        return self.plan.split(tuple(np.add(index, self.plan.offset).tolist()))

    def _frames_of(self, index: Index) -> Frames:
        which = self.plan.split(index)[0]
        course = self.plan.courses[self._place(index)[0]]
        frames = self.plan.frames(self.series, which, course.shape, self.whole_survey)
        frames.pattern = course.pattern
        return frames

    def _displacement(self, index: Index, fit: Deformation | None = None) -> Array:
        plan, space = self.plan, self._grid.space
        which, time = self._place(index)
        course, window = plan.courses[which], plan.findings["window"]
        corner = linear.translation([window[axis].start for axis in self.layout.spatial_axes])
        to_course = plan.from_reference(which) @ corner
        if fit is None or fit.bend is None:
            matrix = course.to_full @ course.matrices[time] @ to_course
            return linear.displacement_of(matrix, space, self._dtype)
        template, lasting = course.sites[int(course.places[time])]
        bend = fit.bend if lasting is None else lasting.jitter(time, fit.bend)
        onward = course.to_full @ template.from_first(fit)
        places = linear.displacement_of(to_course, space) + np.indices(space, np.float32)
        bend = np.tensordot(onward[:-1, :-1].astype(np.float32), template.bend_at(bend, places), 1)
        return linear.displacement_of(onward @ to_course, space, self._dtype) + bend

    def _write(self, outputs: Outputs, index: Index, displacement: Array) -> None:
        self._grid.fields(outputs["displacement"])[index] = displacement
        frame = replace(self.layout, alpha=False).items(self.series)[index].astype(self._dtype)
        warped = warp_item(frame, displacement, "auto", self.plan.fill)
        self._grid.items(outputs["warped"])[index] = warped

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        """A frame that waits is shown as it is, which costs no more than its copy."""
        window = self._findings()["window"]
        cuts = [window[axis] for axis in self.layout.spatial_axes]
        frame = replace(self.layout, alpha=False).items(self.series)[index]
        self._grid.items(outputs["warped"])[index] = frame[:, *cuts]

    def _findings(self) -> dict[str, Any]:
        if self.plan.courses:
            return self.plan.findings
        frames, axes = self.layout.batch_shape, len(self.layout.space)
        return {
            "scores": np.zeros(frames),
            "bad_frames": np.zeros(frames, bool),
            "drift": np.zeros((*frames, axes)),
            "matrices": np.tile(np.eye(axes + 1), (*frames, 1, 1)),
            "window": tuple(slice(0, n) for n in self.layout.shape),
            "matched": False,
        }

    def result(self, outputs: Outputs, summary: dict[str, Any]) -> StabilizationResult:
        fields: dict[str, Any] = {**outputs, **summary, **self._findings()}
        return StabilizationResult(**fields)


def tabulate_drift(result: Any, to_world: Array, names: Sequence[str]) -> dict[str, Array]:
    """``to_world`` takes the indices along the axes ``names``, without channels, to positions."""
    options = result.parameters
    time, channel = options["time_axis"], options["channel_axis"]
    kept = [axis for axis in range(len(names) + (channel is not None)) if axis != channel]
    batch = sorted((time, *options["batch_axes"]))
    indices = dict(zip(batch, np.indices(result.scores.shape).reshape(len(batch), -1), strict=True))
    space = [kept.index(axis) for axis in kept if axis not in batch]
    drift = to_world[np.ix_(space, space)] @ result.drift.reshape(-1, len(space)).T
    return {
        "frame": indices.pop(time),
        **{names[kept.index(axis)]: index for axis, index in indices.items()},
        **{f"drift_{names[axis]}": along for axis, along in zip(space, drift, strict=True)},
        "score": result.scores.ravel(),
        "bad": result.bad_frames.ravel().astype(int),
    }
