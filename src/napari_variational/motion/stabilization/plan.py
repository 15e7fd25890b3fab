"""The plan of `stabilize`: all that is known of a series before its frames are warped."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from napari_variational._errors import Caution, Doubt
from napari_variational._types import Array, Index, Shape, Window
from napari_variational.core.plan import Plan, listed_values
from napari_variational.estimation import bad_pixels
from napari_variational.estimation.survey import Survey
from napari_variational.motion import linear
from napari_variational.motion.placement import listing
from napari_variational.motion.stabilization.course import Course, Wishes, find_course
from napari_variational.motion.stabilization.fixed_pattern import find_pattern
from napari_variational.motion.stabilization.frames import (
    Frames,
    Region,
    matched_shape,
    read_region,
)

_OF_THE_MATCH = ("model", "stiffness", "match_channel", "reference_frame")
_REPORTED = ("time_axis", *_OF_THE_MATCH, "keep_changes", "crop", "fill")
_KEPT = (
    "The specimen changes its size or shape. That was left in, and only drift and jitter were "
    "removed. keep_changes=False removes it too."
)


@dataclass(frozen=True, kw_only=True)
class StabilizationPlan(Plan):
    """``offset`` is where a tile's items begin among those of the whole series.

    ``found`` has the fields of the result that are about the whole series.
    """

    time_axis: int
    model: str | None
    keep_changes: bool
    has_mask: bool
    stiffness: float
    match_channel: int | None
    reference_frame: int
    crop: bool
    fill: float | None
    courses: Mapping[Index, Course] = field(default_factory=dict)  # of each series, once known
    offset: Index | int = 0
    found: Mapping[str, Any] = field(default_factory=dict)

    @property
    def parameters(self) -> dict[str, Any]:
        shared = {k: v for k, v in super().parameters.items() if k != "algorithm"}
        return {name: getattr(self, name) for name in _REPORTED} | shared

    def describe(self) -> str:
        values = listed_values(**{name: getattr(self, name) for name in _OF_THE_MATCH})
        changes = "were kept" if self.keep_changes else "were removed as far as the model allows"
        return (
            f"Each frame was registered{', within a marked region,' * self.has_mask} to a mean of "
            f"the other frames by local correlation, with Gauss-Newton steps ({values}), and "
            f"resampled cubically{' within the area that all good frames show' * self.crop}. "
            f"Lasting changes of size and shape {changes}."
        )

    @property
    def findings(self) -> dict[str, Any]:
        return dict(self.found)

    def within(self, window: Window) -> Self:
        courses = {k: c.during(window[self.time_axis]) for k, c in self.courses.items()}
        offset = tuple(window[axis].start for axis in self.layout.batch_axes)
        return replace(super().within(window), courses=courses, offset=offset)

    def split(self, index: Index) -> tuple[Index, int]:
        """An item's index as that of its series, and its time."""
        at = self.layout.batch_axes.index(self.time_axis)
        return (*index[:at], *index[at + 1 :]), index[at]

    def joined(self, which: Index, time: Any) -> tuple[Any, ...]:
        at = self.layout.batch_axes.index(self.time_axis)
        return (*which[:at], time, *which[at:])

    def frames(self, series: Any, which: Index, shape: Shape, survey: Survey | None) -> Frames:
        place, masking = partial(self.joined, which), bool(self.masking)
        return Frames(series, self.layout, place, shape, self.match_channel, masking, survey)

    def regions(self, mask: Any) -> dict[Index, Region | None]:
        """Of each series: as marked in the reference frame, or else in the nearest frame."""
        every = np.ndindex(self.split(self.layout.batch_shape)[0])
        if mask is None:
            return dict.fromkeys(every)
        times = range(self.layout.shape[self.time_axis])
        nearest = sorted(times, key=lambda time: abs(time - self.reference_frame))
        return {k: read_region(mask, self.layout, partial(self.joined, k), nearest) for k in every}

    def follow(
        self, series: Any, regions: Mapping[Index, Region | None], survey: Survey | None
    ) -> dict[Index, Course]:
        """Find the drift of each series, which may be lazy."""
        courses, count = {}, self.layout.shape[self.time_axis]
        wishes = Wishes(self.model, self.stiffness, self.keep_changes, self.solver)
        for which, marked in regions.items():
            frames = self.frames(series, which, matched_shape(self.layout, marked), survey)
            region = None if marked is None else marked.resized(frames.shape)
            if self.masking:
                frames.pattern = find_pattern(frames.plain, count, *(region or (count // 2, None)))
            courses[which] = find_course(frames, region, count, wishes)
        return courses

    def with_courses(self, known: Mapping[Index, Course]) -> Self:
        plan, layout, courses = replace(self, courses=known), self.layout, known.values()
        matrices = plan._gathered(lambda k, c: c.to_full @ c.matrices @ plan.from_reference(k))
        is_bad, doubts = plan._gathered(lambda _, course: course.is_bad), list(plan._doubts())
        notes = [*map(Doubt, doubts), *(note for c in courses for note in c.pattern.notes)]
        notes += [_KEPT] * any(course.has_changes for course in courses)
        if any(course.has_unusable for course in courses):
            notes.append(bad_pixels.note("some, found frame by frame", True))
        window, centre = [slice(0, n) for n in layout.shape], (np.array(layout.space) - 1) / 2
        if self.crop and (common := _common(matrices[~is_bad], layout.space)) is None:
            notes.append(Caution("No area stays in view throughout, so nothing was cropped."))
        elif self.crop and common is not None:
            for axis, cut in zip(layout.spatial_axes, common, strict=True):
                window[axis] = cut
        found = {
            "scores": plan._gathered(lambda _, course: course.scores),
            "bad_frames": is_bad,
            "drift": matrices[..., :-1, :] @ [*centre, 1] - centre,
            "matrices": matrices,
            "window": tuple(window),
            "matched": not doubts,
        }
        models = {course.freedom.name for course in courses}
        model = self.model or (models.pop() if len(models) == 1 else None)
        return replace(plan, model=model, found=found).noting(*notes)

    def from_reference(self, which: Index) -> Array:
        """The map from the series' pixels in the reference frame to those of `Course`."""
        course = self.courses[which]
        return np.linalg.inv(course.to_full @ course.matrices[self.reference_frame])

    def _gathered(self, values: Callable[[Index, Course], Array]) -> Array:
        parts = {which: values(which, course) for which, course in self.courses.items()}
        first = next(iter(parts.values()))
        whole = np.empty((*self.layout.batch_shape, *first.shape[1:]), first.dtype)
        for which, part in parts.items():
            whole[self.joined(which, slice(None))] = part
        return whole

    def _doubts(self) -> Iterator[str]:
        for which, course in self.courses.items():
            where = f" of series {listing(which)}" if which else ""
            bad = np.flatnonzero(course.is_bad).tolist()
            if len(bad) == len(course.is_bad) and self.has_mask:
                yield (
                    f"The marked region{where} was found in no other frame, so the frames were "
                    "left as they are. It may show too little detail: mark a larger or another one."
                )
            elif len(bad) == len(course.is_bad):
                yield (
                    f"No two frames{where} match, so they were left as they are. They may be too "
                    "dark or too noisy, or the time axis may be another."
                )
            elif bad:
                yield (
                    f"Bad frames{where}: no. {listing(bad)}. They match the others poorly, and "
                    "were moved as their neighbours are."
                )
            if course.cuts:
                yield (
                    f"The specimen{where} was lost at frame {listing(course.cuts)}. What follows "
                    "holds still, but not at the place of what went before."
                )


def _common(matrices: Array, space: Shape) -> Window | None:
    """A box that every map keeps within the frame."""
    low, high = np.zeros(len(space)), np.array(space) - 1.0
    limits, is_upper = high.copy(), linear.corners((2,) * len(space)).astype(bool)
    for _ in range(200):
        points = np.where(is_upper, high[:, None], low[:, None])
        places = matrices[:, :-1, :-1] @ points + matrices[:, :-1, -1:]
        within = np.clip(places, 0, limits[:, None]) - matrices[:, :-1, -1:]
        moves = np.linalg.solve(matrices[:, :-1, :-1], within) - points
        if np.abs(moves).max(initial=0) < 0.01:
            break
        # Rotated frames ask more of a large box than of the final one, so it shrinks by halves.
        low = low + np.where(is_upper, 0, moves).max(axis=(0, 2), initial=0) / 2
        high = high + np.where(is_upper, moves, 0).min(axis=(0, 2), initial=0) / 2
        if np.any(high < low):
            return None
    first, last = np.ceil(low - 0.1).astype(int), np.floor(high + 0.1).astype(int)
    if np.any(last < first):
        return None
    return tuple(slice(a, b + 1) for a, b in zip(first.tolist(), last.tolist(), strict=True))
