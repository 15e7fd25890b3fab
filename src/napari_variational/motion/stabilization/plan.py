"""The plan of `stabilize`: all that is known of a series before its frames are warped."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from napari_variational._errors import Caution, Doubt
from napari_variational._types import Array, Index, Shape, Window
from napari_variational.core.plan import Plan, listed_values
from napari_variational.estimation import bad_pixels
from napari_variational.estimation.survey import Survey
from napari_variational.motion import linear
from napari_variational.motion.placement import listing
from napari_variational.motion.stabilization.course import Course, find_course
from napari_variational.motion.stabilization.tracking import Frames
from napari_variational.motion.stiffness import UNBENT

_REPORTED = ("time_axis", "model", "stiffness", "match_channel", "reference_frame", "crop", "fill")


class Drift(NamedTuple):
    """The course of each series. ``to_full`` maps the pixels in which frames are matched."""

    courses: dict[Index, Course]
    to_full: Array


@dataclass(frozen=True, kw_only=True)
class StabilizationPlan(Plan):
    """``offset`` is where a tile's items begin among those of the whole series.

    ``found`` has the fields of the result that are about the whole series.
    """

    time_axis: int
    model: str | None
    stiffness: float
    match_channel: int | None
    reference_frame: int
    crop: bool
    fill: float | None
    drift: Drift | None = None
    offset: Index | int = 0
    found: Mapping[str, Any] = field(default_factory=dict)

    @property
    def parameters(self) -> dict[str, Any]:
        shared = {k: v for k, v in super().parameters.items() if k != "algorithm"}
        return {name: getattr(self, name) for name in _REPORTED} | shared

    def describe(self) -> str:
        names = ("model", "stiffness", "match_channel", "reference_frame")
        return (
            "Each frame was registered to a mean of the other frames by local correlation, with "
            f"Gauss-Newton steps ({listed_values(**{n: getattr(self, n) for n in names})}), and "
            f"resampled cubically{' within the area that all good frames show' * self.crop}."
        )

    @property
    def findings(self) -> dict[str, Any]:
        return dict(self.found)

    def within(self, window: Window) -> Self:
        assert self.drift is not None
        courses = {k: c.during(window[self.time_axis]) for k, c in self.drift.courses.items()}
        offset = tuple(window[axis].start for axis in self.layout.batch_axes)
        drift = self.drift._replace(courses=courses)
        return replace(super().within(window), drift=drift, offset=offset)

    def split(self, index: Index) -> tuple[Index, int]:
        """An item's index as that of its series, and its time."""
        at = self.layout.batch_axes.index(self.time_axis)
        return (*index[:at], *index[at + 1 :]), index[at]

    def joined(self, which: Index, time: Any) -> tuple[Any, ...]:
        at = self.layout.batch_axes.index(self.time_axis)
        return (*which[:at], time, *which[at:])

    def frames(self, series: Any, which: Index, survey: Survey | None) -> Frames:
        return Frames(
            series,
            self.layout,
            lambda time: self.joined(which, time),
            self.match_channel,
            bool(self.masking),
            survey,
        )

    def follow(self, series: Any, survey: Survey | None) -> Drift:
        """Find the drift of a series, which may be lazy."""
        courses, count = {}, self.layout.shape[self.time_axis]
        for which in np.ndindex(self.split(self.layout.batch_shape)[0]):
            frames = self.frames(series, which, survey)
            courses[which] = find_course(frames, count, self.model, self.stiffness, self.solver)
        return Drift(courses, frames.to_full)

    def with_drift(self, drift: Drift) -> Self:
        plan, layout, courses = replace(self, drift=drift), self.layout, drift.courses.values()
        matrices = plan._gathered(lambda k, c: drift.to_full @ c.matrices @ plan.from_reference(k))
        is_bad, doubts = plan._gathered(lambda _, course: course.is_bad), list(plan._doubts())
        notes = [*map(Doubt, doubts), *(note for c in courses for note in c.pattern.notes)]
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
        models = {"deformable" if c.freedom.weight < UNBENT else c.freedom.model for c in courses}
        model = self.model or (models.pop() if len(models) == 1 else None)
        return replace(plan, model=model, found=found).noting(*notes)

    @property
    def courses(self) -> dict[Index, Course]:
        return {} if self.drift is None else self.drift.courses

    def from_reference(self, which: Index) -> Array:
        """The map from the series' pixels in the reference frame to those of `Course`."""
        assert self.drift is not None
        return np.linalg.inv(
            self.drift.to_full @ self.courses[which].matrices[self.reference_frame]
        )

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
            if len(bad) == len(course.is_bad):
                yield (
                    f"No two frames{where} match, so they were left as they are. They may be too "
                    "dark or too noisy, or the time axis may be another."
                )
            elif bad:
                yield (
                    f"Bad frames{where}: {listing(bad)}. They match the others poorly, and were "
                    "moved as their neighbours are."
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
