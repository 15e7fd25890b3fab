"""The first pass: each frame is shrunk, and found in a running mean of those before it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.fields.warping import sample_displaced
from napari_variational.motion import linear
from napari_variational.motion.correlation import (
    ShiftSearch,
    correlation_at,
    local_contrast,
    shape_within,
)
from napari_variational.motion.deformation import fit_linear
from napari_variational.motion.images import Frame, Level, Pyramid
from napari_variational.motion.matching import Matching, usable
from napari_variational.motion.placement import Placing
from napari_variational.motion.series import spread
from napari_variational.motion.stabilization.frames import (
    Frames,
    Region,
    corner_of,
    filled,
    mean_frame,
    onto,
)

_PIXELS = {1: 1024, 2: 128**2, 3: 40**3}
_BLURS = (1.0, 1.6, 2.5, 4.0)  # pixels
_PAIRS = 4  # on which the blur is chosen
_LEAST_MARGIN = 24  # pixels that are searched round a region
_YOUNG = 4  # frames; a mean of fewer is too noisy to tell whether the specimen has changed


@dataclass(frozen=True)
class Constants:
    """Scored on drawn cases (benchmarks/constants.py). Evidence is in standard deviations."""

    memory: float = 0.9  # what is left of the running mean after each frame
    evident: float = 4.3  # for a frame that lies where the last one did
    ample: float = 12.0  # with so much, no broader detail is tried
    weaker: float = 0.5  # of the evidence for the frame before
    changed: float = 0.5  # the correlation with its earlier self at which a specimen is another


CONSTANTS = Constants()


class Track(NamedTuple):
    """For each frame, the map into it from the first or the region's, in the pixels of `Frames`.

    An epoch is a time in which the specimen looks much the same. Frames that were not found have
    the epoch -1. At each of the ``cuts`` nothing tied the frame to those before it.
    """

    matrices: Array
    epochs: Array
    cuts: list[int]


class _View:
    """The frames at the size at which they are tracked, and the detail that is correlated.

    With a region the mean covers a box round it, from ``corner`` on. Without, it follows the drift.
    """

    def __init__(self, frames: Frames, region: Region | None, count: int) -> None:
        share, pixels = 1.0, _PIXELS[len(frames.shape)]
        if region is not None:
            share = math.prod(self._box(region)[1]) / region.mask.size
        self.shape = shape_within(frames.shape, frames.spacing, round(pixels / share))
        self._frames, self.steps = frames, np.divide(frames.shape, self.shape).tolist()
        self.spacing = tuple(np.multiply(frames.spacing, self.steps).tolist())
        self.sides = [side / min(self.spacing) for side in self.spacing]
        self.corner, self.mask = np.zeros(len(self.shape)), None
        if region is not None:
            region = region.resized(self.shape)
            self.corner, self.shape = self._box(region)
            self.mask = region.within(self.corner, self.shape)
        near = range(count - 1) if region is None else range(max(region.time - 2, 0), count - 1)
        self.blur = self._best_blur(spread(near if region is None else near[:_PAIRS], _PAIRS))

    def __getitem__(self, time: int) -> Frame | None:
        frame = self._frames[time]
        return None if frame is None else frame.shrunk(self.steps)

    def contrast(self, frame: Frame, blur: float | None = None) -> Array:
        """In noise, faint detail is raised less."""
        known, blur = usable(frame.values, frame.known), blur or self.blur
        known = np.broadcast_to(known, frame.values.shape)
        return local_contrast(filled(frame), known, self.sides, blur, blur**4)

    def search(self, mean: Frame, blur: float | None = None) -> ShiftSearch:
        detail = self.contrast(mean, blur)
        return ShiftSearch(detail, 0.6) if self.mask is None else ShiftSearch(detail * self.mask)

    @staticmethod
    def _box(region: Region) -> tuple[Array, Shape]:
        return region.box(np.maximum(np.divide(region.box()[1], 2), _LEAST_MARGIN))

    def _best_blur(self, times: list[int]) -> float:
        """That under which frames are found most clearly in the next. Noise calls for more."""
        box = linear.displacement_of(linear.translation(self.corner), self.shape)
        pairs = [
            (mean_frame(*onto(first, box)), mean_frame(*onto(second, box)))
            for time in times
            if (first := self[time]) is not None and (second := self[time + 1]) is not None
        ]
        evidence = {_BLURS[0]: 0.0}
        for blur in _BLURS * bool(pairs):
            checkpoint()
            peaks = (self.search(a, blur).peaks(self.contrast(b, blur))[0] for a, b in pairs)
            evidence[blur] = float(np.median([peak.evidence for peak in peaks]))
            if evidence[blur] >= CONSTANTS.ample:
                break
        return max(evidence, key=evidence.__getitem__)


class _RunningMean:
    def __init__(self, view: _View, frame: Frame, matrix: Array) -> None:
        self._view, self._shape = view, view.shape
        self._corner = self._corner_of(matrix)
        self._total, self._weights = self._onto(frame, matrix)
        self.count, self._evidence = 1, 0.0
        self._founding: tuple[Array, Array] | None = None

    def find(self, frame: Frame, guess: Array) -> Array | None:
        """By a shift from the ``guess`` if that is evident, and else by a search over rotations."""
        view, to_grid = self._view, np.linalg.inv(self._to_world)
        search = view.search(mean_frame(self._total, self._weights))
        mean = mean_frame(self._total, self._weights, view.mask)
        shift = self._shift(search, frame, guess)
        checkpoint()
        if shift is None:
            pair, is_wide = Pyramid(mean, frame, view.spacing), view.blur == _BLURS[0]
            found = Placing(pair, "rigid", guess @ self._to_world, is_wide=is_wide).run()
            guess = found.matrix @ to_grid
            searched = float(np.max(self._shape))
            shift = self._shift(search, frame, guess, searched) if found.is_convincing else None
        if shift is None:
            return None
        start = guess @ self._to_world @ linear.translation(shift)
        level = Level(mean, frame, (1.0,) * len(self._shape), view.spacing)
        level = level.blurred(math.sqrt(view.blur**2 - 1))
        return fit_linear(Matching(level, "correlation"), start, "rigid", 0.1, 3) @ to_grid

    def _shift(
        self, search: ShiftSearch, frame: Frame, guess: Array, searched: float = 0.0
    ) -> Array | None:
        """None unless it stands out from chance, and about as far as the last frames' did.

        The longer a shift, or the ``searched`` distance, the more places could have matched.
        """
        view = self._view
        peak = search.peaks(view.contrast(mean_frame(*self._onto(frame, guess))))[0]
        distance = max(searched, float(np.linalg.norm(peak.shift * view.sides)))
        chance = math.sqrt(CONSTANTS.evident**2 + 2 * math.log1p((distance / view.blur) ** 2))
        if peak.evidence < max(chance, CONSTANTS.weaker * self._evidence):
            return None
        self._evidence = peak.evidence
        return peak.shift

    def add(self, frame: Frame, matrix: Array) -> None:
        corner = self._corner_of(matrix)
        if np.any(np.abs(corner - self._corner) > np.divide(self._shape, 8)):
            move = linear.displacement_of(linear.translation(corner - self._corner), self._shape)
            self._total, self._weights = (
                sample_displaced(x, move) * onto(Frame(x, None), move)[1]
                for x in (self._total, self._weights)
            )
            self._corner = corner
        total, weights = self._onto(frame, matrix)
        self._total = CONSTANTS.memory * self._total + total
        self._weights = CONSTANTS.memory * self._weights + weights
        self.count += 1

    def has_changed(self) -> bool:
        """Whether the mean is unlike what it was when this was last so."""
        if self.count % _YOUNG:
            return False
        now = self._view.contrast(mean_frame(self._total, self._weights, self._view.mask))
        if self._founding is not None:
            then, corner = self._founding
            shift = corner - self._corner
            overlaps = np.all(np.abs(shift) < np.divide(self._shape, 2))
            if overlaps and correlation_at(then, now, shift) >= CONSTANTS.changed:
                return False
        is_first, self._founding = self._founding is None, (now, self._corner)
        return not is_first

    @property
    def _to_world(self) -> Array:
        return linear.translation(self._corner)

    def _corner_of(self, matrix: Array) -> Array:
        view = self._view
        return np.rint(corner_of(matrix, self._shape)) if view.mask is None else view.corner

    def _onto(self, frame: Frame, matrix: Array) -> tuple[Array, Array]:
        return onto(frame, linear.displacement_of(matrix @ self._to_world, self._shape))


def track(frames: Frames, region: Region | None, count: int) -> Track:
    """Forwards and backwards from the frame in which the region is marked."""
    view, origin = _View(frames, region, count), 0 if region is None else region.time
    found = Track(np.tile(np.eye(len(view.shape) + 1), (count, 1, 1)), np.full(count, -1), [])
    for times in (range(origin, count), range(origin, -1, -1)):
        if len(times) > 1:
            _follow(view, times, found)
    to_frames = linear.from_level(view.steps)
    matrices = to_frames @ found.matrices @ np.linalg.inv(to_frames)
    return Track(matrices, found.epochs, sorted(found.cuts))


def _follow(view: _View, times: range, track: Track) -> None:
    """Fill in the track at these times."""
    matrices, epochs, cuts = track
    guess, mean, epoch = matrices[times[0]].copy(), None, 0
    stray: tuple[int, _RunningMean] | None = None  # the latest frame that matched nothing
    for time in times:
        checkpoint()
        matrices[time] = guess
        if (frame := view[time]) is None:
            continue
        found = None if mean is None else mean.find(frame, guess)
        if found is None and stray and (found := stray[1].find(frame, guess)) is not None:
            cuts += [stray[0]] * (mean is not None)
            epoch += mean is not None
            epochs[stray[0]], mean = epoch, stray[1]
        if found is None or mean is None:
            stray = time, _RunningMean(view, frame, guess)
            continue
        mean.add(frame, found)
        epochs[time], stray = epoch, None
        matrices[time] = guess = found
        epoch += mean.has_changed()
