"""The mean of some frames that show one place at one time, and the fit of a frame to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.fields.warping import sample_at, shape_at
from napari_variational.kernels.threads import parallel_map
from napari_variational.motion import linear
from napari_variational.motion.correlation import correlation_at, local_contrast
from napari_variational.motion.deformation import Deformation, Fitting
from napari_variational.motion.images import Frame, Level, Pyramid
from napari_variational.motion.matching import BLUR, Matching
from napari_variational.motion.series import spread
from napari_variational.motion.stabilization.frames import (
    MOST_HELD,
    Frames,
    Region,
    corner_of,
    filled,
    mean_frame,
    onto,
)
from napari_variational.motion.stiffness import Sample

_ROUGH_TOL, _ROUGH_STEPS = 0.05, 4
_MARGIN = 8  # pixels round a region


@dataclass(frozen=True)
class Template:
    """On a grid that begins at ``corner`` of the first frame's. Only its ``mask`` is matched.

    ``members`` are the frames in it, each with the map from this grid by which it was added.
    """

    corner: Array
    spacing: tuple[float, ...]
    mask: Array | None
    total: Array
    weights: Array
    members: dict[int, Deformation]

    @classmethod
    def around(
        cls, frames: Frames, region: Region | None, times: Sequence[int], matrices: Array
    ) -> "Template":
        if region is None:
            corners = np.array([corner_of(matrices[time], frames.shape) for time in times])
            corner, mask = np.rint(corners.min(axis=0)), None
            shape = np.add(frames.shape, np.rint(corners.max(axis=0)) - corner).astype(int)
        else:
            corner, shape = region.box(_MARGIN)
            mask = region.within(corner, shape)
        nothing = np.zeros((1, *shape), np.float32)
        empty = cls(corner, frames.spacing, mask, nothing, nothing, {})
        return empty.of_frames(frames, spread(times, MOST_HELD), matrices)

    @property
    def shape(self) -> Shape:
        return self.total.shape[1:]

    def start(self, matrix: Array, model: str) -> Deformation:
        """A map from the first frame, as one from this grid."""
        return Deformation(matrix @ linear.translation(self.corner), model)

    def from_first(self, fit: Deformation) -> Array:
        return fit.matrix @ linear.translation(-self.corner)

    def bend_at(self, bend: Array, places: Array) -> Array:
        """At places ``(axes, ...)`` of the first frame. Beyond this grid it is that at the edge."""
        flat = places.reshape(len(places), -1) - self.corner[:, None].astype(places.dtype)
        return sample_at(bend, flat).reshape(places.shape)

    def of_frames(self, frames: Frames, times: Sequence[int], matrices: Array) -> "Template":
        """The mean of other frames on the same grid."""
        return self._remade(frames, {t: self.start(matrices[t], "translation") for t in times})

    def improved(self, frames: Frames, model: str, weight: float) -> "Template":
        """With each member fitted once more."""

        def refit(time: int, fit: Deformation) -> Deformation:
            start = replace(fit, model=model, weight=weight)
            return self.approach(self.level(frames.tracked(time), time), start)

        fits = parallel_map(lambda member: refit(*member), list(self.members.items()))
        return self._remade(frames, dict(zip(self.members, fits, strict=True)))

    def level(self, frame: Frame, time: int) -> Level:
        """A frame beside the mean of the others; it would match its own noise where it lies."""
        total, weights = self.total, self.weights
        if time in self.members and len(self.members) > 1:
            own = self._part(frame, self.members[time])
            total, weights = total - own[0], weights - own[1]
        mean = mean_frame(total, weights, self.mask)
        return Level(mean, frame, (1.0,) * len(self.shape), self.spacing)

    def fitting(self, frames: Frames, time: int, start: Deformation) -> Fitting:
        return Fitting(Matching(self.level(frames.tracked(time), time), "correlation"), start)

    def approach(self, level: Level, start: Deformation) -> Deformation:
        """A rough fit. A deformation begins at half the size, from where it reaches further."""
        if start.is_bent:
            level = self._halved(level)
        fitting = Fitting(Matching(level, "correlation"), start)
        fitting.settle(_ROUGH_TOL, _ROUGH_STEPS)
        return fitting.outcome()

    def sample(self, frames: Frames, time: int, fit: Deformation) -> Sample:
        """For cross-validation."""
        level = self._halved(self.level(frames.tracked(time), time))
        return Fitting(Matching(level, "correlation"), fit).sample()

    def _halved(self, level: Level) -> Level:
        shape = shape_at(self.shape, self.spacing, 2 * min(self.spacing))
        return Pyramid(level.reference, level.moving, self.spacing).level(shape).blurred(BLUR)

    def _remade(self, frames: Frames, members: dict[int, Deformation]) -> "Template":
        total = weights = np.zeros((1, *self.shape), np.float32)
        for time, fit in members.items():
            checkpoint()
            part = self._part(frames.tracked(time), fit)
            total, weights = total + part[0], weights + part[1]
        return replace(self, total=total, weights=weights, members=members)

    def _part(self, frame: Frame, fit: Deformation) -> tuple[Array, Array]:
        return onto(frame, fit.motion(self.shape, frame.values.dtype))


def score(fitting: Fitting) -> float:
    """The correlation of a frame's detail with the template's."""
    matching = fitting.matching
    warped, trust = matching.warp(fitting.displacement())
    sides = matching.level.sides.tolist()
    first, second = (
        local_contrast(filled(Frame(values, trust)), trust, sides, 1.5)
        for values in (matching.level.reference.values, warped)
    )
    return correlation_at(first, second, np.zeros(len(sides)))
