"""The first pass: each frame is read, shrunk, and found in a running mean of those before it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Index, Shape
from napari_variational.arrays.checks import real_array, value_range
from napari_variational.arrays.layout import Layout, read_layout
from napari_variational.arrays.values import Units
from napari_variational.core.tiles.grid import Piece
from napari_variational.estimation import bad_pixels
from napari_variational.estimation.bad_pixels import Treatment
from napari_variational.estimation.survey import Survey, find
from napari_variational.fields.warping import sample_displaced, smooth
from napari_variational.motion import linear
from napari_variational.motion.camera import Pattern, separate
from napari_variational.motion.correlation import (
    ShiftSearch,
    correlation_at,
    local_contrast,
    shape_within,
)
from napari_variational.motion.deformation import fit_linear
from napari_variational.motion.images import Frame, Level, Pyramid, has_blank
from napari_variational.motion.linear import from_level
from napari_variational.motion.matching import BLUR, Matching, usable
from napari_variational.motion.placement import Placing

MOST_HELD = 32  # frames
_PIXELS = {1: 2**18, 2: 2**18, 3: 2**19}  # larger frames are matched at this size
_TREATMENT = Treatment(missing=bad_pixels.FOREIGN, repaired=bad_pixels.DEFECTS)
_SAMPLED = 9  # frames in which the camera's pattern is looked for
_TRACKING_PIXELS = {1: 1024, 2: 128**2, 3: 40**3}
_MEMORY = 0.9  # what is left of the running mean after each frame
_EVIDENT = 5.5  # standard deviations; the best of all shifts reaches about 4.5 by chance
_WEAKER = 0.5  # of the evidence for the frame before
_YOUNG = 4  # frames; a mean of fewer is too noisy to tell whether the specimen has changed
_CHANGED = 0.5  # the correlation with its earlier self at which a specimen is another


class Frames:
    """``series`` may be lazy. ``place`` gives the index of each frame among the layout's items.

    Attributes
    ----------
    shape, spacing
        Of a frame as it is matched.
    to_full : array
        The map from its pixels to those of the series.
    """

    def __init__(
        self,
        series: Any,
        layout: Layout,
        place: Callable[[int], Index],
        channel: int | None,
        masking: bool,
        survey: Survey | None = None,
    ) -> None:
        self._series, self._layout, self._place = series, layout, place
        self._channels = slice(None) if channel is None else slice(channel, channel + 1)
        self._masking, self._survey = masking, survey
        self.pattern = Pattern()
        self.has_unusable = False
        space = layout.space
        self.shape: Shape = shape_within(space, layout.spacing, _PIXELS[len(space)])
        self.steps = np.divide(space, self.shape).tolist()
        self.spacing = tuple(np.multiply(layout.spacing, self.steps).tolist())
        self.to_full = from_level(self.steps)
        self._held: dict[int, Frame | None] = {}

    def look_for_pattern(self, count: int) -> None:
        if not self._masking:
            return
        times = np.unique(np.linspace(0, count - 1, _SAMPLED).round().astype(int))
        frames = [f for time in times.tolist() if (f := self._shrunk(time)) is not None]
        if len(frames) > 1:
            self.pattern = separate(frames, self.spacing).pattern

    def __getitem__(self, time: int) -> Frame | None:
        """With each channel's values mostly from 0 to 1; None if it is blank."""
        if time in self._held:
            return self._held[time]
        frame = self._shrunk(time)
        if frame is not None:
            frame = self._prepared(self.pattern.remove(frame))
        if len(self._held) < MOST_HELD:
            self._held[time] = frame
        return frame

    def tracked(self, time: int) -> Frame:
        """A frame that the first pass has found, and which is therefore not blank."""
        frame = self[time]
        assert frame is not None
        return frame

    def hold_next(self) -> None:
        """Let go of the frames that are held, and hold those that are asked for next."""
        self._held = {}

    def _image(self, time: int) -> Array:
        index, layout = self._place(time), self._layout
        if self._survey is not None:
            return self._survey.item(index, _TREATMENT)[self._channels]
        window = [slice(None)] * len(layout.shape)
        for axis, at in zip(layout.batch_axes, index, strict=True):
            window[axis] = slice(at, at + 1)
        part = real_array("series", Piece(self._series, tuple(window)).read())
        image = layout.items(part)[(0,) * len(index)][self._channels]
        if not self._masking:
            return image
        own = read_layout(image.shape, 0, spacing=layout.spacing, alpha=False)
        survey = Survey(image, own, find(image, own))
        self.has_unusable |= survey.kinds is not None
        return survey.item((), _TREATMENT)

    def _shrunk(self, time: int) -> Frame | None:
        if has_blank(image := self._image(time)):
            return None
        units, spacing = Units.spanning(*value_range(image)), self._layout.spacing
        return Frame.of(image, units, spacing, np.dtype(np.float32)).shrunk(self.steps)

    def _prepared(self, frame: Frame) -> Frame:
        values = smooth(frame.values, [BLUR * min(self.spacing) / side for side in self.spacing])
        for channel in values:  # so that bleaching does not show in the template
            sample = channel.ravel()[:: 1 + 2 * (channel.size // 8000)]
            low, high = np.quantile(sample, (0.05, 0.95))
            channel -= low
            channel /= max(high - low, 0.1 * np.ptp(channel), 1e-6)
        return Frame(values, frame.known)


class Track(NamedTuple):
    """For each frame, the map into it from the first, in the pixels of `Frames`.

    An epoch is a time in which the specimen looks much the same. Frames that were not found have
    the epoch -1. At each of the ``cuts`` nothing tied the frame to those before it.
    """

    matrices: Array
    epochs: Array
    cuts: list[int]


def onto(frame: Frame, displacement: Array) -> tuple[Array, Array]:
    """A frame's values times their weights at ``x + displacement[x]``, and those weights."""
    weights = usable(frame.values, frame.known)
    inner = (slice(None), *[slice(1, -1)] * len(displacement))
    padded = np.zeros((len(weights), *np.add(weights.shape[1:], 2)), weights.dtype)
    padded[inner] = weights
    weights = sample_displaced(padded, displacement + 1)
    return sample_displaced(frame.values, displacement, cubic=True) * weights, weights


def mean_frame(total: Array, weights: Array) -> Frame:
    known = np.broadcast_to(np.clip(weights, 0, 1), total.shape)
    return Frame(total / np.maximum(weights, 1e-3), np.ascontiguousarray(known))


class _RunningMean:
    """On a grid of a frame's shape that follows the drift; ``corner`` is its place."""

    def __init__(self, frame: Frame, matrix: Array, spacing: tuple[float, ...]) -> None:
        self._shape: Shape = frame.values.shape[1:]
        self._spacing, self._sides = spacing, [side / min(spacing) for side in spacing]
        self._corner = self._corner_of(matrix)
        self._total, self._weights = self._onto(frame, matrix)
        self.count, self._evidence = 1, 0.0
        self._founding: tuple[Array, Array] | None = None

    def find(self, frame: Frame, guess: Array) -> Array | None:
        """By a shift from the ``guess`` if that is evident, and else by a search over rotations."""
        mean = mean_frame(self._total, self._weights)
        search = ShiftSearch(self._contrast(mean), 0.6)
        shift = self._shift(search, frame, guess)
        checkpoint()
        if shift is None:
            pair = Pyramid(mean, frame, self._spacing)
            found = Placing(pair, "rigid", guess @ self._to_world).run()
            guess = found.matrix @ np.linalg.inv(self._to_world)
            if not found.is_convincing or (shift := self._shift(search, frame, guess)) is None:
                return None
        start = guess @ self._to_world @ linear.translation(shift)
        level = Level(mean, frame, (1.0,) * len(self._shape), self._spacing)
        matrix = fit_linear(Matching(level, "correlation"), start, "rigid", 0.1, 3)
        return matrix @ np.linalg.inv(self._to_world)

    def _shift(self, search: ShiftSearch, frame: Frame, guess: Array) -> Array | None:
        """None unless it stands out from chance, and about as far as the last frames' did."""
        seen = self._contrast(mean_frame(*self._onto(frame, guess)))
        peak = search.peaks(seen)[0]
        if peak.evidence < max(_EVIDENT, _WEAKER * self._evidence):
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
        self._total = _MEMORY * self._total + total
        self._weights = _MEMORY * self._weights + weights
        self.count += 1

    def has_changed(self) -> bool:
        """Whether the mean is unlike what it was when this was last so."""
        if self.count % _YOUNG:
            return False
        now = self._contrast(mean_frame(self._total, self._weights))
        if self._founding is not None:
            then, corner = self._founding
            shift = corner - self._corner
            overlaps = np.all(np.abs(shift) < np.divide(self._shape, 2))
            if overlaps and correlation_at(then, now, shift) >= _CHANGED:
                return False
        is_first, self._founding = self._founding is None, (now, self._corner)
        return not is_first

    @property
    def _to_world(self) -> Array:
        return linear.translation(self._corner)

    def _corner_of(self, matrix: Array) -> Array:
        return np.rint(corner_of(matrix, self._shape))

    def _onto(self, frame: Frame, matrix: Array) -> tuple[Array, Array]:
        return onto(frame, linear.displacement_of(matrix @ self._to_world, self._shape))

    def _contrast(self, frame: Frame) -> Array:
        known = usable(frame.values, frame.known)
        return local_contrast(
            filled(frame), np.broadcast_to(known, frame.values.shape), self._sides, 1.0
        )


def filled(frame: Frame) -> Array:
    """With the mean where nothing is known, which makes the least edge there."""
    if frame.known is None:
        return frame.values
    axes = tuple(range(1, frame.values.ndim))
    sums = [x.sum(axis=axes, keepdims=True) for x in (frame.values * frame.known, frame.known)]
    return np.where(frame.known > 0.01, frame.values, sums[0] / (sums[1] + 1e-6))


def corner_of(matrix: Array, shape: Shape) -> Array:
    """Where an upright grid begins that has its centre where the frame has."""
    centre = (np.array(shape) - 1) / 2
    corner: Array = linear.mapped(np.linalg.inv(matrix), centre) - centre
    return corner


def track(frames: Frames, count: int) -> Track:
    shape = shape_within(frames.shape, frames.spacing, _TRACKING_PIXELS[len(frames.shape)])
    steps = np.divide(frames.shape, shape).tolist()
    spacing = tuple(np.multiply(frames.spacing, steps).tolist())
    matrices = np.empty((count, len(shape) + 1, len(shape) + 1))
    epochs, cuts, epoch = np.full(count, -1), list[int](), 0
    guess, mean = np.eye(len(shape) + 1), None
    stray: tuple[int, _RunningMean] | None = None  # the latest frame that matched nothing
    for time in range(count):
        checkpoint()
        matrices[time] = guess
        if (whole := frames[time]) is None:
            continue
        frame = whole.shrunk(steps)
        found = None if mean is None else (mean.find(frame, guess))
        if found is None and stray is not None:
            found = stray[1].find(frame, guess)
            if found is not None:
                cuts += [stray[0]] * (mean is not None)
                epoch += mean is not None
                epochs[stray[0]], mean = epoch, stray[1]
        if found is None or mean is None:
            stray = time, _RunningMean(frame, guess, spacing)
            continue
        mean.add(frame, found)
        epochs[time], stray = epoch, None
        matrices[time] = guess = found
        epoch += mean.has_changed()
    to_frames = linear.from_level(steps)
    return Track(to_frames @ matrices @ np.linalg.inv(to_frames), epochs, cuts)
