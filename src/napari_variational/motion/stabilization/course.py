"""The course of a series: its templates, its model, and each frame's linear map and score.

It is found in two passes that hold few frames. The deformations can follow in any order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.core.results import Solver
from napari_variational.fields.placing import homogeneous
from napari_variational.kernels.threads import parallel_map
from napari_variational.motion import linear
from napari_variational.motion.deformation import SIMPLEST_FIRST, solutions
from napari_variational.motion.series import spread
from napari_variational.motion.stabilization.fixed_pattern import FixedPattern
from napari_variational.motion.stabilization.frames import MOST_HELD, Frames, Region, corner_of
from napari_variational.motion.stabilization.lasting import Lasting, jitter_samples
from napari_variational.motion.stabilization.noise import standard_error, without_noise
from napari_variational.motion.stabilization.template import Template, score
from napari_variational.motion.stabilization.tracking import Track, track
from napari_variational.motion.stiffness import UNBENT, Folds, Sample

_ROTATED = 0.03  # radians; smaller rotations may be the first pass's own error
_PROBES = 8  # frames on which the model is chosen
_SOFTEST = 0.3
_BAD = 0.5  # of the median score of the frames around
_GRADUAL = 0.6  # of the score of the good frame beside it
_AROUND = 31  # frames
_REACH = 0.25  # of a side; frames that have drifted further get another template
_RIGID = SIMPLEST_FIRST[:2]


class Freedom(NamedTuple):
    model: str  # of the matrices
    weight: float = UNBENT

    @property
    def name(self) -> str:
        return "deformable" if self.weight < UNBENT else self.model


class Wishes(NamedTuple):
    """The user's choices. ``stiffness`` multiplies the one that is found."""

    model: str | None
    stiffness: float
    keeps_changes: bool
    solver: Solver


class Site(NamedTuple):
    """What the deformation of a frame is found with."""

    template: Template
    lasting: Lasting | None


@dataclass(frozen=True)
class Course:
    """Arrays have an entry for each frame.

    Attributes
    ----------
    shape, to_full, pattern
        Those of `Frames`.
    matrices : array
        The maps from the first frame, or from the region's, in the pixels of `Frames`.
    places : array
        The key in ``sites``, or -1 for a frame that is not bent.
    steps, gaps : array
        Of the fits of the matrices.
    has_changes : bool
        Whether non-rigid motion was found and left in.
    """

    shape: Shape
    to_full: Array
    pattern: FixedPattern
    freedom: Freedom
    matrices: Array
    scores: Array
    is_bad: Array
    cuts: list[int]
    steps: Array
    gaps: Array
    places: Array
    sites: dict[int, Site]
    has_unusable: bool
    has_changes: bool

    def during(self, times: slice) -> "Course":
        """Without the sites that those frames do not need."""
        needed = set(self.places[times].tolist())
        return replace(self, sites={k: site for k, site in self.sites.items() if k in needed})


def find_course(frames: Frames, region: Region | None, count: int, wishes: Wishes) -> Course:
    """The model is chosen on the largest group of frames that share a template."""
    found = track(frames, region, count)
    groups = sorted(_groups(found, frames.shape), key=len, reverse=True)
    corner, box = (0, frames.shape) if region is None else region.box()
    centre = corner + (np.array(box) - 1) / 2
    matrices, base = _start(found, frames.spacing, centre, wishes.model)
    scores, steps, gaps = np.zeros(count), np.zeros(count, int), np.zeros(count)
    places, sites, error = np.full(count, -1), {}, np.zeros(len(centre))
    freedom, has_changes = Freedom(base), False
    for key, times in enumerate(groups):
        if count > MOST_HELD:
            frames.hold_next()
        template = Template.around(frames, region, times, matrices).improved(frames, base, UNBENT)
        for time, member in template.members.items():
            matrices[time] = template.from_first(member)
        if not key:
            freedom, has_changes = _choose(template, frames, times, matrices, base, wishes)
        site = _site(template, frames, times, matrices, base, freedom, wishes.keeps_changes)
        if site.lasting is not None:
            has_changes = True
            if not (key or site.lasting.has_jitter or wishes.model in linear.LINEAR_MODELS):
                freedom, site = Freedom(base), Site(template, None)
        template = site.template
        if not key and freedom.weight == UNBENT:
            probes = spread(list(template.members.items()), _PROBES)
            error = standard_error([template.fitting(frames, *member) for member in probes])
        fit = partial(_fit, site, frames, matrices, freedom, base, wishes.solver)
        for time, fitted in zip(times, parallel_map(fit, times), strict=True):
            matrices[time], scores[time], steps[time], gaps[time] = fitted
        if freedom.weight < UNBENT and len(times) > 1:
            places[times], sites[key] = key, site
    is_bad = _are_bad(scores, found.epochs >= 0)
    places[is_bad], gaps[is_bad] = -1, 0
    _finish(matrices, is_bad, centre, error)
    return Course(
        *(frames.shape, frames.to_full, frames.pattern, freedom, matrices, scores, is_bad),
        *(found.cuts, steps, gaps, places, sites, frames.has_unusable, has_changes),
    )


def _start(
    found: Track, spacing: Sequence[float], centre: Array, model: str | None
) -> tuple[Array, str]:
    """The track and its model: without rotations if they are slight or not wanted."""
    sides = np.array(spacing)
    rotations = found.matrices[:, :-1, :-1] * sides[:, None] / sides
    if model != "translation" and np.abs(rotations - np.median(rotations, axis=0)).max() > _ROTATED:
        return found.matrices.copy(), "rigid"
    shifts = found.matrices[:, :-1] @ [*centre, 1] - centre
    return np.array([linear.translation(shift) for shift in shifts]), "translation"


def _choose(
    template: Template,
    frames: Frames,
    times: Sequence[int],
    matrices: Array,
    base: str,
    wishes: Wishes,
) -> tuple[Freedom, bool]:
    """The freedom, and whether a freer motion is left in."""
    if wishes.model not in (None, "deformable"):
        return Freedom(str(wishes.model)), False
    probes = spread(list(template.members.items()), _PROBES)
    freedom = _simplest([template.sample(frames, *member) for member in probes], base)
    if wishes.keeps_changes and freedom.name not in _RIGID:
        samples = jitter_samples(template, frames, times, matrices)
        if (jitter := _simplest(samples, base) if samples else Freedom(base)).name in _RIGID:
            return jitter, True
        freedom = freedom if freedom.weight < UNBENT or jitter.weight == UNBENT else jitter
    if freedom.weight < UNBENT:
        freedom = Freedom(base, wishes.stiffness * freedom.weight)
    return freedom, False


def _site(
    template: Template,
    frames: Frames,
    times: Sequence[int],
    matrices: Array,
    base: str,
    freedom: Freedom,
    keeps_changes: bool,
) -> Site:
    """With the members fitted as freely as every frame will be."""
    for _ in range((freedom != Freedom(base)) + (freedom.weight < UNBENT)):  # a bend needs two
        template = template.improved(frames, *freedom)
    if not keeps_changes or freedom.name in _RIGID:
        return Site(template, None)
    lasting = Lasting.of(template, frames, times, matrices)
    return Site(template, lasting if lasting.is_found else None)


def _simplest(samples: Sequence[Sample], base: str) -> Freedom:
    """By how well each predicts the parts of the frames that it has not seen."""
    folds = Folds(samples)
    model = folds.simplest_model(dict.fromkeys(SIMPLEST_FIRST[SIMPLEST_FIRST.index(base) :]))
    weight = folds.weight(UNBENT, _SOFTEST, model)
    return Freedom(base, weight) if weight < UNBENT else Freedom(model)


def _fit(
    site: Site,
    frames: Frames,
    matrices: Array,
    freedom: Freedom,
    base: str,
    solver: Solver,
    time: int,
) -> tuple[Array, float, int, float]:
    """A frame's matrix and score, and the steps and the residual of that fit."""
    checkpoint()
    template, member = site.template, site.template.members.get(time)
    start = template.start(matrices[time], freedom.model)
    fitting = template.fitting(frames, time, replace(start, matrix=(member or start).matrix))
    steps, gap = 0, 0.0
    if freedom.weight < UNBENT:  # the deformation will do the rest
        fitting.settle(0.1, 1 if member else 4)
    else:
        for solution in solutions(fitting.steps(), solver):
            checkpoint()
            steps, gap = solution.iterations, solution.gap
    fit = fitting.outcome()
    if site.lasting is not None and not fit.is_bent:
        if member is None:
            start = template.approach(fitting.matching.level, replace(start, model=base))
        fit = replace(fit, matrix=site.lasting.steadied(time, start.matrix, fit, template))
    return template.from_first(fit), score(fitting), steps, gap


def _are_bad(scores: Array, is_found: Array) -> Array:
    is_bad = ~is_found
    usual = ndimage.median_filter(scores[is_found], _AROUND, mode="mirror")
    is_bad[is_found] = scores[is_found] < _BAD * usual
    # A template fits ever less as the specimen changes, but a fault comes at once.
    for times in (range(len(scores)), range(len(scores))[::-1]):
        for last, time in pairwise(times):
            if is_found[time] and not is_bad[last] and scores[time] > _GRADUAL * scores[last]:
                is_bad[time] = False
    return is_bad


def _finish(matrices: Array, is_bad: Array, centre: Array, error: Array) -> None:
    """Take the noise out of the path of the ``centre``, and bridge the bad frames.

    A bad frame is rotated as the nearest good one, and shifted between those around it.
    """
    good = np.flatnonzero(~is_bad)
    if not len(good):
        matrices[...] = np.eye(len(centre) + 1)
        return
    path = without_noise(matrices[good, :-1] @ [*centre, 1], error)
    times = np.arange(len(matrices))
    places = np.transpose([np.interp(times, good, along) for along in path.T])
    nearest = good[np.rint(np.interp(times, good, range(len(good)))).astype(int)]
    for time, rotation in enumerate(matrices[nearest, :-1, :-1]):
        matrices[time] = homogeneous(rotation, places[time] - rotation @ centre)


def _groups(track: Track, shape: Shape) -> list[list[int]]:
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
