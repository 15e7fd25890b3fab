"""The mean of frames that show one place at one time, and the fit of a frame to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_variational._types import Array, Shape, Work
from napari_variational.engine.work import side_by_side
from napari_variational.fields.pyramids import shape_at
from napari_variational.fields.sampling import sample_at
from napari_variational.jobs.stabilize.frames import MOST_HELD, Frames
from napari_variational.jobs.stabilize.tracking import Track, corner_of, mean_frame, onto
from napari_variational.motion import linear
from napari_variational.motion.frames import Frame
from napari_variational.motion.matching import BLUR, Matching
from napari_variational.motion.pyramid import Level, Pyramid
from napari_variational.motion.thin_plate.deformation import Deformation, Fitting

_REACH = 0.25  # of a side; frames that have drifted further get another template
_ROUGH_TOL, _ROUGH_STEPS = 0.05, 4


def sites(track: Track, shape: Shape) -> list[list[int]]:
    """The frames of each template."""
    groups: list[list[int]] = []
    anchors: list[tuple[Array, list[int]]] = []
    for time in np.flatnonzero(track.epochs >= 0).tolist():
        if anchors and track.epochs[anchors[0][1][0]] != track.epochs[time]:
            anchors = []
        corner = corner_of(track.matrices[time], shape) / shape
        near = (group for anchor, group in anchors if np.abs(corner - anchor).max() <= _REACH)
        if (group := next(near, None)) is None:
            groups.append(group := [])
            anchors.append((corner, group))
        group.append(time)
    return groups


def spread(times: Sequence[int], most: int) -> list[int]:
    places = np.linspace(0, len(times) - 1, min(most, len(times))).round().astype(int)
    return [times[place] for place in places]


@dataclass(frozen=True)
class Template:
    """On a grid that begins at ``corner`` of the first frame's.

    ``members`` are the frames in it, each with the map from this grid by which it was added.
    """

    corner: Array
    spacing: tuple[float, ...]
    total: Array
    weights: Array
    members: dict[int, Deformation]

    @classmethod
    def around(cls, frames: Frames, times: Sequence[int], matrices: Array) -> Work["Template"]:
        corners = np.array([corner_of(matrices[time], frames.shape) for time in times])
        corner = np.rint(corners.min(axis=0))
        shape = np.add(frames.shape, np.rint(corners.max(axis=0)) - corner).astype(int)
        nothing = np.zeros((1, *shape), np.float32)
        empty = cls(corner, frames.spacing, nothing, nothing, {})
        members = {t: empty.start(matrices[t], "translation") for t in spread(times, MOST_HELD)}
        return (yield from empty.remade(frames, members))

    @property
    def shape(self) -> Shape:
        return self.total.shape[1:]

    def start(self, matrix: Array, model: str) -> Deformation:
        """A map from the first frame, as one from this grid."""
        return Deformation(matrix @ linear.translation(self.corner), model)

    def from_first(self, fit: Deformation) -> Array:
        return fit.matrix @ linear.translation(-self.corner)

    def bend_at(self, fit: Deformation, places: Array) -> Array:
        """At places ``(axes, ...)`` of the first frame. Beyond this grid it is that at the edge."""
        assert fit.bend is not None
        flat = places.reshape(len(places), -1) - self.corner[:, None].astype(places.dtype)
        return sample_at(fit.bend, flat).reshape(places.shape)

    def remade(self, frames: Frames, members: dict[int, Deformation]) -> Work["Template"]:
        total = weights = np.zeros((1, *self.shape), np.float32)
        for time, fit in members.items():
            yield
            part = self._part(frames.tracked(time), fit)
            total, weights = total + part[0], weights + part[1]
        return replace(self, total=total, weights=weights, members=members)

    def improved(self, frames: Frames, model: str, weight: float) -> Work["Template"]:
        """With each member fitted once more."""

        def refit(time: int, fit: Deformation) -> Work[Deformation]:
            start = replace(fit, model=model, weight=weight)
            return self.approach(self.level(frames.tracked(time), time), start)

        fits = yield from side_by_side([refit(*member) for member in self.members.items()])
        return (yield from self.remade(frames, dict(zip(self.members, fits, strict=True))))

    def level(self, frame: Frame, time: int | None) -> Level:
        """A frame beside the mean of the others; it would match its own noise where it lies."""
        total, weights = self.total, self.weights
        if time in self.members and len(self.members) > 1:
            own = self._part(frame, self.members[time])
            total, weights = total - own[0], weights - own[1]
        return Level(mean_frame(total, weights), frame, (1.0,) * len(self.shape), self.spacing)

    def approach(self, level: Level, start: Deformation) -> Work[Deformation]:
        """A rough fit. A bend begins at half the size, from where it reaches further."""
        if start.is_bent:
            level = self.halved(level)
        fitting = Fitting(Matching(level, "correlation"), start)
        yield from fitting.settle(_ROUGH_TOL, _ROUGH_STEPS)
        return fitting.outcome()

    def halved(self, level: Level) -> Level:
        shape = shape_at(self.shape, self.spacing, 2 * min(self.spacing))
        return Pyramid(level.reference, level.moving, self.spacing).level(shape).blurred(BLUR)

    def _part(self, frame: Frame, fit: Deformation) -> tuple[Array, Array]:
        return onto(frame, fit.motion(self.shape, frame.values.dtype))
