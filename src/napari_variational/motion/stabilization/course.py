"""The course of a series: its templates, its model, and each frame's linear map and score.

It is found in two passes that hold few frames. The deformations can follow in any order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.core.results import Solver
from napari_variational.fields.placing import homogeneous
from napari_variational.fields.warping import sample_at, shape_at
from napari_variational.kernels.threads import parallel_map
from napari_variational.motion import linear
from napari_variational.motion.camera import Pattern
from napari_variational.motion.correlation import correlation_at, local_contrast
from napari_variational.motion.deformation import SIMPLEST_FIRST, Deformation, Fitting, solutions
from napari_variational.motion.images import Frame, Level, Pyramid
from napari_variational.motion.matching import BLUR, Matching
from napari_variational.motion.stabilization.tracking import (
    MOST_HELD,
    Frames,
    Track,
    corner_of,
    filled,
    mean_frame,
    onto,
    track,
)
from napari_variational.motion.stiffness import UNBENT, Folds

_ROTATED = 0.03  # radians; smaller rotations may be the first pass's own error
_PROBES = 8  # frames on which the model is chosen
_SOFTEST = 0.3
_BAD = 0.5  # of the median score of the frames around
_AROUND = 31  # frames
_REACH = 0.25  # of a side; frames that have drifted further get another template
_ROUGH_TOL, _ROUGH_STEPS = 0.05, 4


class Freedom(NamedTuple):
    model: str  # of the matrices
    weight: float = UNBENT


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
    def around(cls, frames: Frames, times: Sequence[int], matrices: Array) -> "Template":
        corners = np.array([corner_of(matrices[time], frames.shape) for time in times])
        corner = np.rint(corners.min(axis=0))
        shape = np.add(frames.shape, np.rint(corners.max(axis=0)) - corner).astype(int)
        nothing = np.zeros((1, *shape), np.float32)
        empty = cls(corner, frames.spacing, nothing, nothing, {})
        members = {t: empty.start(matrices[t], "translation") for t in spread(times, MOST_HELD)}
        return empty.remade(frames, members)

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

    def remade(self, frames: Frames, members: dict[int, Deformation]) -> "Template":
        total = weights = np.zeros((1, *self.shape), np.float32)
        for time, fit in members.items():
            checkpoint()
            part = self._part(frames.tracked(time), fit)
            total, weights = total + part[0], weights + part[1]
        return replace(self, total=total, weights=weights, members=members)

    def improved(self, frames: Frames, model: str, weight: float) -> "Template":
        """With each member fitted once more."""

        def refit(time: int, fit: Deformation) -> Deformation:
            start = replace(fit, model=model, weight=weight)
            return self.approach(self.level(frames.tracked(time), time), start)

        fits = parallel_map(lambda member: refit(*member), list(self.members.items()))
        return self.remade(frames, dict(zip(self.members, fits, strict=True)))

    def level(self, frame: Frame, time: int | None) -> Level:
        """A frame beside the mean of the others; it would match its own noise where it lies."""
        total, weights = self.total, self.weights
        if time in self.members and len(self.members) > 1:
            own = self._part(frame, self.members[time])
            total, weights = total - own[0], weights - own[1]
        return Level(mean_frame(total, weights), frame, (1.0,) * len(self.shape), self.spacing)

    def approach(self, level: Level, start: Deformation) -> Deformation:
        """A rough fit. A deformation begins at half the size, from where it reaches further."""
        if start.is_bent:
            level = self.halved(level)
        fitting = Fitting(Matching(level, "correlation"), start)
        fitting.settle(_ROUGH_TOL, _ROUGH_STEPS)
        return fitting.outcome()

    def halved(self, level: Level) -> Level:
        shape = shape_at(self.shape, self.spacing, 2 * min(self.spacing))
        return Pyramid(level.reference, level.moving, self.spacing).level(shape).blurred(BLUR)

    def _part(self, frame: Frame, fit: Deformation) -> tuple[Array, Array]:
        return onto(frame, fit.motion(self.shape, frame.values.dtype))


@dataclass(frozen=True)
class Course:
    """Arrays have an entry for each frame.

    Attributes
    ----------
    matrices : array
        The maps from the first frame, in the pixels of `Frames`.
    sites : array
        The index in ``templates``, or -1 for a frame that is not bent.
    steps, gaps : array
        Of the fits of the matrices.
    """

    freedom: Freedom
    matrices: Array
    scores: Array
    is_bad: Array
    cuts: list[int]
    steps: Array
    gaps: Array
    sites: Array
    templates: dict[int, Template]
    pattern: Pattern
    has_unusable: bool

    def during(self, times: slice) -> "Course":
        """Without the templates that those frames do not need."""
        needed = set(self.sites[times].tolist())
        return replace(self, templates={k: t for k, t in self.templates.items() if k in needed})


def find_course(
    frames: Frames, count: int, model: str | None, factor: float, solver: Solver
) -> Course:
    """``factor`` multiplies the stiffness."""
    frames.look_for_pattern(count)
    found = track(frames, count)
    matrices, groups = _start(found, frames, model), sites(found, frames.shape)
    scores, steps, gaps = np.zeros(count), np.zeros(count, int), np.zeros(count)
    places, templates = np.full(count, -1), {}
    freedom = None if model in (None, "deformable") else Freedom(str(model))
    for site, times in enumerate(sorted(groups, key=len, reverse=True)):
        if count > MOST_HELD:
            frames.hold_next()
        template = Template.around(frames, times, matrices)
        base = "translation" if _are_shifts(matrices) else "rigid"
        template = template.improved(frames, base, UNBENT)
        freedom = freedom or (_choose(template, frames, base, factor))
        if freedom != Freedom(base):
            template = template.improved(frames, *freedom)
        fits = parallel_map(partial(_fit, template, frames, matrices, freedom, solver), times)
        for time, fit in zip(times, fits, strict=True):
            matrices[time], scores[time], steps[time], gaps[time] = fit
        if freedom.weight < UNBENT and len(times) > 1:
            places[times], templates[site] = site, template
    is_bad = _are_bad(scores, found.epochs >= 0)
    places[is_bad], gaps[is_bad] = -1, 0
    _bridge(matrices, is_bad, frames.shape)
    return Course(
        freedom or Freedom("translation"),
        *(matrices, scores, is_bad, found.cuts, steps, gaps, places, templates),
        frames.pattern,
        frames.has_unusable,
    )


def _start(found: Track, frames: Frames, model: str | None) -> Array:
    """The track, without its rotations if they are slight or not wanted."""
    sides = np.array(frames.spacing)
    rotations = found.matrices[:, :-1, :-1] * sides[:, None] / sides
    slips = np.abs(rotations - np.median(rotations, axis=0)).max(axis=(1, 2))
    if model != "translation" and slips.max() > _ROTATED:
        return found.matrices.copy()
    return np.array(
        [linear.nearest_map(m, "translation", frames.shape, frames.spacing) for m in found.matrices]
    )


def _are_shifts(matrices: Array) -> bool:
    return np.allclose(matrices[:, :-1, :-1], np.eye(matrices.shape[1] - 1), rtol=0, atol=1e-12)


def _choose(template: Template, frames: Frames, base: str, factor: float) -> Freedom:
    """By how well each predicts the parts of a few frames that it has not seen."""
    samples = []
    for time in spread(list(template.members), _PROBES):
        level = template.level(frames.tracked(time), time)
        matching = Matching(template.halved(level), "correlation")
        samples.append(Fitting(matching, template.members[time]).sample())
    folds = Folds(samples)
    model = folds.simplest_model(dict.fromkeys(SIMPLEST_FIRST[SIMPLEST_FIRST.index(base) :]))
    weight = folds.weight(UNBENT, _SOFTEST, model)
    return Freedom(base, factor * weight) if weight < UNBENT else Freedom(model)


def _fit(
    template: Template, frames: Frames, matrices: Array, freedom: Freedom, solver: Solver, time: int
) -> tuple[Array, float, int, float]:
    """A frame's matrix and score, and the steps and the residual of that fit."""
    checkpoint()
    matching = Matching(template.level(frames.tracked(time), time), "correlation")
    matrix, member = matrices[time], template.members.get(time)
    start = template.start(matrix if member is None else template.from_first(member), freedom.model)
    fitting, steps, gap = Fitting(matching, start), 0, 0.0
    if freedom.weight < UNBENT:  # the deformation will do the rest
        fitting.settle(0.1, 1 if member else 4)
    else:
        for solution in solutions(fitting.steps(), solver):
            checkpoint()
            steps, gap = solution.iterations, solution.gap
    warped, trust = matching.warp(fitting.displacement())
    sides = matching.level.sides.tolist()
    details = [
        local_contrast(filled(Frame(values, trust)), trust, sides, 1.5)
        for values in (matching.level.reference.values, warped)
    ]
    score = correlation_at(details[0], details[1], np.zeros(len(sides)))
    return template.from_first(fitting.outcome()), score, steps, gap


def _are_bad(scores: Array, is_found: Array) -> Array:
    is_bad = ~is_found
    usual = ndimage.median_filter(scores[is_found], _AROUND, mode="mirror")
    is_bad[is_found] = scores[is_found] < _BAD * usual
    return is_bad


def _bridge(matrices: Array, is_bad: Array, shape: Shape) -> None:
    """A bad frame is rotated as the nearest good one, and shifted between those around it."""
    good, centre = np.flatnonzero(~is_bad), (np.array(shape) - 1) / 2
    if not len(good):
        matrices[...] = np.eye(len(shape) + 1)
        return
    centres = matrices[good, :-1] @ [*centre, 1]
    for time in np.flatnonzero(is_bad):
        rotation = matrices[good[np.abs(good - time).argmin()], :-1, :-1]
        place = [np.interp(time, good, along) for along in centres.T]
        matrices[time] = homogeneous(rotation, place - rotation @ centre)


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
