"""Fill the holes of one item, each from its own window, unless an earlier fill still holds."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from skimage import restoration

from napari_variational._types import Array, Shape
from napari_variational.algorithms import Solution
from napari_variational.arrays.memory import require_memory
from napari_variational.convex import Problem
from napari_variational.inpainting.holes import Box, Hole, box_shape
from napari_variational.inpainting.patch_search import Library, PatchGrid
from napari_variational.inpainting.patches import PatchEnergy, PatchModel
from napari_variational.inpainting.plan import InpaintingPlan
from napari_variational.inpainting.planning import Sources
from napari_variational.inpainting.sparsity import SparseModel, SpectralModel, copies_needed
from napari_variational.inpainting.window import Monitor, Steps, Window

_PATCH = 3


def require_room(method: str, shape: Shape, dtype: np.dtype[Any]) -> None:
    """Refuse a window of shape ``(channels, *space)`` that cannot fit."""
    copies = 150 if method == "fourier" else copies_needed(method, len(shape) - 1)
    size = copies * math.prod(shape) * dtype.itemsize
    require_memory(size, f"Filling an area of shape {shape[1:]} by {method!r}")


class Fill(NamedTuple):
    """A finished hole, as a later call may reuse it."""

    values: Array  # (channels, pixels), in the user's units
    outcome: Solution | None
    copied: tuple[Box, ...] = ()  # the known patches that it was made of


@dataclass
class Item:
    """Views ``(channels, *space)`` of one slice of the batch. ``unknown`` may have one channel."""

    image: Array
    output: Array
    unknown: Array
    marked: Array | None  # the pixels to fill, if that is not all the unknown ones
    source: Array | None
    guess: Array | None
    settings: InpaintingPlan
    spacing: tuple[float, ...]
    dtype: np.dtype[Any]

    def __post_init__(self) -> None:
        # A channel of which nothing is known cannot be filled, and must not hide the others.
        is_lost = [bool(channel.flat[0] and channel.all()) for channel in self.unknown]
        self.channels = np.flatnonzero(~np.broadcast_to(is_lost, len(self.image)))
        kept = self.unknown[self.channels] if any(is_lost) else self.unknown
        self.missing = np.asarray(kept[0] if len(kept) == 1 else kept.any(axis=0))
        self.to_fill = self.missing if self.marked is None else self.missing & self.marked
        self.sources = Sources(self.missing, self.source)
        self.filled = np.zeros(self.missing.shape, bool)  # by earlier rounds
        self._active: tuple[Hole, Box, Window, Monitor] | None = None

    def check_memory(self, hole: Hole) -> None:
        shape = box_shape(hole.pixels.box(hole.margin))
        require_room(hole.method, (len(self.channels), *shape), self.dtype)

    def _unknown_in(self, box: Box) -> Array:
        unknown = np.broadcast_to(self.unknown, self.image.shape)[:, *box][self.channels]
        return unknown & ~self.filled[box]

    def _box(self, hole: Hole) -> Box:
        """The hole and its margin, which grows until every channel has something known."""
        margin = max(hole.margin, 1)
        while any(channel.all() for channel in self._unknown_in(hole.pixels.box(margin))):
            margin *= 2
        return hole.pixels.box(margin)

    def fingerprint(self, hole: Hole) -> bytes:
        """Of all in this item that the fill depends on, but for the mask on far patches."""
        box = self._box(hole)
        own, unknown = hole.pixels.mask(box), self._unknown_in(box)
        seen = ndimage.maximum_filter(own, 2 * hole.margin + 1) | (hole.margin == 0)
        values = np.where(unknown | ~seen, 0, self.output[:, *box][self.channels])
        arrays = [own, unknown & seen, values]
        if hole.method == "patches":
            far = self.sources.box(hole.pixels)
            arrays += [self.image[:, *far], *([] if self.source is None else [self.source[far]])]
        digest = hashlib.sha256(repr((box, hole.method, hole.size, self.channels)).encode())
        for array in arrays:
            digest.update(np.ascontiguousarray(array).view(np.uint8).data)
        return digest.digest()

    def still_holds(self, fill: Fill) -> bool:
        return not any(self.missing[box].any() for box in fill.copied)

    def solve(self, hole: Hole, monitor: Monitor) -> Steps[Fill]:
        box, settings = self._box(hole), self.settings
        crop = self.output[:, *box][self.channels]
        own = hole.pixels.mask(box)
        window = Window(crop, self._unknown_in(box), own, self.dtype, not settings.ridge)
        self._active = hole, box, window, monitor
        copied: tuple[Box, ...] = ()
        if window.is_constant:
            picture = window.values
        elif hole.method == "fourier":
            picture = yield from SpectralModel(window, hole.size).fill(monitor)
        elif hole.method == "biharmonic":
            planes = zip(window.values, window.unknown, strict=True)
            picture = np.stack([restoration.inpaint_biharmonic(*plane) for plane in planes])
        elif hole.method == "patches":
            picture, copied = yield from self._copy_patches(hole, window, monitor)
        else:
            guess = self.guess
            guess = None if guess is None else window.to_working(guess[:, *box][self.channels])
            model = SparseModel(window, hole.method, settings, self.spacing)
            picture = yield from model.fill(monitor, guess)
        self._active = None
        return Fill(self._values(hole, box, window, picture), monitor.outcome, copied)

    def _copy_patches(
        self, hole: Hole, window: Window, monitor: Monitor
    ) -> Steps[tuple[Array, tuple[Box, ...]]]:
        far, size = self.sources.box(hole.pixels), hole.size
        usable = self.sources.usable(far)
        known = np.where(usable, self.image[:, *far][self.channels], window.shift)
        model = PatchModel(window, window.to_working(known), usable, size, self.settings)
        picture = yield from model.fill(monitor)
        corners = (model.copied + np.array([part.start for part in far])).tolist()
        return picture, tuple((slice(y, y + size), slice(x, x + size)) for y, x in corners)

    def _values(self, hole: Hole, box: Box, window: Window, picture: Array) -> Array:
        index = hole.pixels.within(box)
        return np.array([channel[index] for channel in window.to_user(picture)], self.output.dtype)

    def write(self, hole: Hole, values: Array, output: Array) -> None:
        """Known elements are never written, unless they are denoised."""
        unknown, places = np.broadcast_to(self.unknown, output.shape), hole.pixels.places
        for channel, line in zip(self.channels, values, strict=True):
            changes = unknown[channel][*places] | bool(self.settings.weight)
            output[channel][*places[:, changes]] = line[changes]

    def draw_iterate(self, output: Array) -> None:
        """Write the solve that is under way, if any, into a copy of the output."""
        if self._active is not None:
            hole, box, window, monitor = self._active
            if (picture := monitor.picture()) is not None:
                self.write(hole, self._values(hole, box, window, picture), output)


def miniature(method: str, settings: InpaintingPlan, item_shape: Shape, has_holes: bool) -> Problem:
    channels, axes = item_shape[0], len(item_shape) - 1
    crop = np.random.default_rng(0).random((channels, *[4 * _PATCH] * axes))
    own = np.zeros(crop.shape[1:], bool)
    own[(slice(_PATCH, 2 * _PATCH),) * axes] = True
    window = Window(crop, np.broadcast_to(own & has_holes, crop.shape), own, crop.dtype)
    if method == "fourier":
        model = SpectralModel(window, _PATCH)
        return model.problem(model.weights(model.start, 1.0))
    if method != "patches":
        return SparseModel(window, method, settings, (1.0,) * axes).problem()
    grid, library = PatchGrid(window.values, own, own, _PATCH), Library(window.values, ~own, _PATCH)
    ids = np.flatnonzero(library.is_whole)[None]
    return PatchEnergy(grid, library, ids, settings, float(settings.correspondence != 0)).problem()
