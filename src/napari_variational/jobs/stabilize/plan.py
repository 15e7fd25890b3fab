"""All that is known of a series before its frames are bent and warped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_variational._types import Array, Index, Shape, Window, Work
from napari_variational.estimation import bad_pixels
from napari_variational.estimation.survey import Survey
from napari_variational.jobs.stabilize.options import Options
from napari_variational.motion import linear
from napari_variational.motion.placement import listing
from napari_variational.motion.stabilization.course import Course, find_course
from napari_variational.motion.stiffness import UNBENT


@dataclass(frozen=True)
class Plan:
    """``offset`` is where a tile's items begin among those of the whole."""

    options: Options
    courses: dict[Index, Course]
    to_full: Array  # from the pixels in which frames are matched
    offset: Index

    @classmethod
    def of(cls, series: Any, options: Options, survey: Survey | None = None) -> Work["Plan"]:
        courses, fitting = {}, (options.model, options.stiffness, options.solver)
        for which in np.ndindex(options.split(options.layout.batch_shape)[0]):
            frames = options.frames(series, which, survey)
            courses[which] = yield from find_course(frames, options.count, *fitting)
        return cls(options, courses, frames.to_full, (0,) * len(options.layout.batch_axes))

    def within(self, window: Window) -> "Plan":
        """For a tile."""
        options = self.options
        offset = tuple(window[axis].start for axis in options.layout.batch_axes)
        times = window[options.time_axis]
        part = replace(self, courses={k: c.during(times) for k, c in self.courses.items()})
        vars(part).update(offset=offset, findings=self.findings)
        return part

    def from_reference(self, which: Index) -> Array:
        """The map from the series' pixels in the reference frame to those of `Course`."""
        matrix = self.courses[which].matrices[self.options.reference_frame]
        return np.linalg.inv(self.to_full @ matrix)

    @property
    def model(self) -> str | None:
        """The one that all series have come to; None if they differ."""
        if self.options.model is not None:
            return self.options.model
        freedoms = [course.freedom for course in self.courses.values()]
        models = {"deformable" if weight < UNBENT else model for model, weight in freedoms}
        return models.pop() if len(models) == 1 else None

    @cached_property
    def findings(self) -> dict[str, Any]:
        """The fields of the result that are about the whole series."""
        layout = self.options.layout
        matrices = self._gathered(
            lambda which, course: self.to_full @ course.matrices @ self.from_reference(which)
        )
        is_bad = self._gathered(lambda _, course: course.is_bad)
        centre = (np.array(layout.space) - 1) / 2
        window, doubts = [slice(0, n) for n in layout.shape], list(self._doubts())
        notes = [note for course in self.courses.values() for note in course.fixtures.notes]
        if any(course.has_unusable for course in self.courses.values()):
            notes.append(bad_pixels.note("some pixels, found frame by frame", True))
        if self.options.crop and (common := _common(matrices[~is_bad], layout.space)) is None:
            notes.append("No area stays in view throughout, so nothing was cropped.")
        elif self.options.crop and common is not None:
            for axis, cut in zip(layout.spatial_axes, common, strict=True):
                window[axis] = cut
        return {
            "scores": self._gathered(lambda _, course: course.scores),
            "bad_frames": is_bad,
            "drift": matrices[..., :-1, :] @ [*centre, 1] - centre,
            "matrices": matrices,
            "window": tuple(window),
            "matched": not doubts,
            "_doubts": tuple(doubts),
            "notes": tuple(dict.fromkeys((*doubts, *notes))),
        }

    def _gathered(self, values: Callable[[Index, Course], Array]) -> Array:
        parts = {which: values(which, course) for which, course in self.courses.items()}
        first = next(iter(parts.values()))
        whole = np.empty((*self.options.layout.batch_shape, *first.shape[1:]), first.dtype)
        for which, part in parts.items():
            whole[self.options.joined(which, slice(None))] = part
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
        # Turned frames ask more of a large box than of the final one, so it shrinks by halves.
        low = low + np.where(is_upper, 0, moves).max(axis=(0, 2), initial=0) / 2
        high = high + np.where(is_upper, moves, 0).min(axis=(0, 2), initial=0) / 2
        if np.any(high < low):
            return None
    first, last = np.ceil(low - 0.1).astype(int), np.floor(high + 0.1).astype(int)
    if np.any(last < first):
        return None
    return tuple(slice(a, b + 1) for a, b in zip(first.tolist(), last.tolist(), strict=True))
