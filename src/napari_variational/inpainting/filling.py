"""Fill the holes of one item, each from its own window."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_variational._errors import Caution
from napari_variational._types import Array, Shape
from napari_variational.arrays.memory import require_memory
from napari_variational.convex import Problem
from napari_variational.inpainting.frames import REACH, Frames
from napari_variational.inpainting.grain import add_grain, with_fill
from napari_variational.inpainting.holes import Box, Hole, Pixels, box_shape
from napari_variational.inpainting.kriging import KrigingModel, Spectrum
from napari_variational.inpainting.patch_search import Library, PatchGrid
from napari_variational.inpainting.patches import PatchEnergy, PatchModel
from napari_variational.inpainting.plan import ADAPTIVE, InpaintingPlan
from napari_variational.inpainting.planning import Sources
from napari_variational.inpainting.sparsity import SparseModel, SpectralModel, copies_needed
from napari_variational.inpainting.surroundings import Surroundings, shifted_crop
from napari_variational.inpainting.trial import Methods
from napari_variational.inpainting.window import Monitor, Steps, Window, smooth_guess

_PATCH = 3
_GLIMPSE = 3  # pixels from one sample to the next
_GRAIN_REACH = {1: 256, 2: 40, 3: 12}
_SOURCE_UNKNOWN = Caution(
    "A hole is to be copied from a place that is mostly masked or outside the image. "
    "Choose another place."
)


def require_room(method: str, shape: Shape, dtype: np.dtype[Any]) -> None:
    """Refuse a window of shape ``(channels, *space)`` that cannot fit."""
    copies = 150 if method in ("fourier", *ADAPTIVE) else copies_needed(method, len(shape) - 1)
    size = copies * math.prod(shape) * dtype.itemsize
    require_memory(size, f"Filling an area of shape {shape[1:]} by {method!r}")


def lost_channels(unknown: Array, count: int) -> Array:
    """Whether nothing is known of each channel."""
    return np.broadcast_to([bool(each.flat[0] and each.all()) for each in unknown], count)


@dataclass
class Item:
    """Views ``(channels, *space)`` of one slice of the batch. ``unknown`` may have one channel."""

    image: Array
    output: Array
    unknown: Array
    source: Array | None
    guess: Array | None
    frames: Frames | None
    settings: InpaintingPlan
    dtype: np.dtype[Any]

    def __post_init__(self) -> None:
        # A channel of which nothing is known has no rim, and must not hide the others.
        is_lost = lost_channels(self.unknown, len(self.image))
        self.channels, self.lost = np.flatnonzero(~is_lost), np.flatnonzero(is_lost)
        kept = self.unknown[self.channels] if is_lost.any() and len(self.channels) else self.unknown
        self.missing = np.asarray(kept[0] if len(kept) == 1 else kept.any(axis=0))
        self.sources = Sources(self.missing, self.source)
        self.spacing = self.settings.layout.spacing
        self._active: tuple[Hole, Window, Monitor] | None = None

    def check_memory(self, hole: Hole) -> None:
        shape = box_shape(hole.pixels.box(hole.margin))
        require_room(hole.method, (len(self.channels), *shape), self.dtype)

    def _unknown_in(self, box: Box) -> Array:
        return np.broadcast_to(self.unknown, self.image.shape)[:, *box][self.channels]

    def _window(self, pixels: Pixels, margin: int, centred: bool = True) -> tuple[Box, Window]:
        """The margin grows until every channel has something known."""
        margin = max(margin, 1)
        while any(channel.all() for channel in self._unknown_in(pixels.box(margin))):
            margin *= 2
        box = pixels.box(margin)
        crop = self.image[:, *box][self.channels].astype(self.output.dtype)
        return box, Window(crop, self._unknown_in(box), pixels.mask(box), self.dtype, centred)

    def sketch(self, hole: Hole) -> None:
        """Write a smooth guess, which shows until the hole's turn comes."""
        _, window = self._window(hole.pixels, 5)
        picture = window.to_user(smooth_guess(window.values, window.unknown))
        self.write(hole.pixels, picture[:, window.own], self.output)

    def solve(self, hole: Hole, monitor: Monitor) -> Steps[tuple[Array, str]]:
        """The values ``(channels, pixels)``, and the method that gave them."""
        box, window = self._window(hole.pixels, hole.margin, not self.settings.ridge)
        method = hole.method
        if method in ADAPTIVE:
            fill, method = yield from self._adapt(hole, box, window, monitor)
            values = window.to_user(fill)
        else:
            self._active = hole, window, monitor
            picture = window.values
            if not window.is_constant:
                picture = yield from self._minimise(hole, box, window, monitor)
            self._active = None
            values = window.to_user(picture)[:, window.own]
        if self.settings.grain and method != "patches" and not hole.shift:  # these bring their own
            values = self._with_grain(hole, values)
        return values.astype(self.output.dtype), method

    def _minimise(self, hole: Hole, box: Box, window: Window, monitor: Monitor) -> Steps[Array]:
        if hole.method == "fourier":
            return SpectralModel(window, hole.size).fill(monitor)
        if hole.method == "patches":
            far = self.sources.box(hole.pixels)
            usable = self.sources.usable(far)
            known = np.where(usable, self.image[:, *far][self.channels], window.shift)
            model = PatchModel(window, window.to_working(known), usable, hole.size, self.settings)
            return model.fill(monitor)
        guess = self.guess
        guess = None if guess is None else window.to_working(guess[:, *box][self.channels])
        return SparseModel(window, hole.method, self.settings, self.spacing).fill(monitor, guess)

    def _adapt(
        self, hole: Hole, box: Box, window: Window, monitor: Monitor
    ) -> Steps[tuple[Array, str]]:
        source = None if self.source is None else self.source[box]
        methods = Methods(Surroundings(window.values, window.unknown, window.own, source))
        if hole.shift:
            piece = self._piece(hole, box, methods.paste_box, window, monitor)
            return (yield from methods.pasted(piece, monitor)), "copies"
        if hole.attempt and hole.method != "kriging":
            return (yield from methods.alternative(hole.attempt, monitor))
        if hole.method != "auto":
            return (yield from methods.fill(hole.method, monitor)), hole.method
        first = yield from methods.first(monitor)
        self.write(hole.pixels, window.to_user(first), self.output)
        yield monitor.report()
        if self.frames is not None:
            seen = self.frames.predict(box, window.own, self.channels, methods.hidden_in_time())
            methods.guide = None if seen is None else window.to_working(seen)
        method = methods.best(monitor)
        return (yield from methods.fill(method, monitor)), method

    def _piece(self, hole: Hole, box: Box, inner: Box, window: Window, monitor: Monitor) -> Array:
        """What the user has pointed at, which may lie beyond the window."""
        wanted = tuple(
            slice(outer.start + cut.start, outer.start + cut.stop)
            for outer, cut in zip(box, inner, strict=True)
        )
        piece, unknown = (
            shifted_crop(array, wanted, np.array(hole.shift))[self.channels]
            for array in (self.image, np.broadcast_to(self.unknown, self.image.shape))
        )
        piece[unknown] = np.nan
        if np.isnan(piece[:, window.own[inner]]).mean() > 0.5:
            monitor.note(_SOURCE_UNKNOWN)
        return window.to_working(piece)

    def _with_grain(self, hole: Hole, values: Array) -> Array:
        _, window = self._window(hole.pixels, _GRAIN_REACH[len(self.spacing)])
        if window.is_constant:
            return values
        around = Methods(Surroundings(window.values, window.unknown, window.own)).limited
        picture = with_fill(around.values, around.unknown, around.own, window.to_working(values))
        donor = np.where(around.unknown, np.nan, around.values)
        return window.to_user(add_grain(picture, donor, around.own, self.spacing, hole.attempt))

    def glimpse(self) -> Array:
        """A sample of the lost channels in the frames around this one, to know them again by."""
        if (frames := self.frames) is None:
            return np.empty(0)
        box = tuple(slice(0, n, _GLIMPSE) for n in self.missing.shape)
        near = range(max(frames.now - REACH, 0), min(frames.now + REACH + 1, frames.count))
        return np.array([frames.read(frame, box)[self.lost] for frame in near])

    def from_frames(self) -> Array | None:
        """The lost channels, if other frames have them."""
        box = tuple(slice(0, n) for n in self.missing.shape)
        own = np.ones(self.missing.shape, bool)
        if self.frames is None or (seen := self.frames.predict(box, own, self.lost, own)) is None:
            return None
        if any(channel.all() for channel in np.isnan(seen)):
            return None
        window = Window(seen, np.isnan(seen), own, self.dtype)
        picture = smooth_guess(window.values, window.unknown)
        if self.settings.grain and not window.is_constant:
            donor = window.to_working(self.frames.beside(box, own, self.lost)[0][0][1])
            picture = add_grain(picture, donor, own, self.spacing, 0).reshape(picture.shape)
        return window.to_user(picture).astype(self.output.dtype)

    def write(self, pixels: Pixels, values: Array, output: Array) -> None:
        """Known elements are never written, unless they are denoised."""
        unknown, places = np.broadcast_to(self.unknown, output.shape), pixels.places
        for channel, line in zip(self.channels, values, strict=True):
            changes = unknown[channel][*places] | bool(self.settings.weight)
            output[channel][*places[:, changes]] = line[changes]

    def draw_iterate(self, output: Array) -> None:
        """Write the solve that is under way, if any, into a copy of the output."""
        if self._active is not None:
            hole, window, monitor = self._active
            if (picture := monitor.picture()) is not None:
                self.write(hole.pixels, window.to_user(picture)[:, window.own], output)


def miniature(method: str, settings: InpaintingPlan, item_shape: Shape, has_holes: bool) -> Problem:
    channels, axes = item_shape[0], len(item_shape) - 1
    crop = np.random.default_rng(0).random((channels, *[4 * _PATCH] * axes))
    own = np.zeros(crop.shape[1:], bool)
    own[(slice(_PATCH, 2 * _PATCH),) * axes] = True
    window = Window(crop, np.broadcast_to(own & has_holes, crop.shape), own, crop.dtype)
    if method in ADAPTIVE:
        return KrigingModel(window, Spectrum(window.values, ~window.unknown)).problem()
    if method == "fourier":
        model = SpectralModel(window, _PATCH)
        return model.problem(model.weights(model.start, 1.0))
    if method != "patches":
        return SparseModel(window, method, settings, (1.0,) * axes).problem()
    grid, library = PatchGrid(window.values, own, own, _PATCH), Library(window.values, ~own, _PATCH)
    ids = np.flatnonzero(library.is_whole)[None]
    return PatchEnergy(grid, library, ids, settings, float(settings.correspondence != 0)).problem()
