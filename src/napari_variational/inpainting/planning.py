"""Group the pixels to fill into the holes that are solved together."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_variational._errors import InputError
from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.inpainting.holes import Box, Hole, Pixels, box_shape, whole_patches
from napari_variational.inpainting.keeping import Outline
from napari_variational.inpainting.plan import ADAPTIVE, InpaintingPlan
from napari_variational.inpainting.sparsity import BLOCK, SPECK_PIXELS

# How far each method looks around a hole. TV and Huber lose nothing by stopping there.
MARGINS = {"tv": 2, "huber": 2, "tgv": 8, "wavelet": 16, "curvelet": 32, "dct": 16}
_PIECE = {1: 1 << 12, 2: 128, 3: 48}  # a longer hole meets other tissue, and is cut
_PIECE_PER_DEPTH = 8
_SMALLEST, _LARGEST = 9, 45  # automatic sizes
_ENOUGH = 200  # known patches; an automatic size shrinks until there are as many
SEARCH_MARGIN = 128


class Sources:
    """The known pixels of the region ``source``, or else those around each hole."""

    def __init__(self, missing: Array, source: Array | None) -> None:
        self._missing, self._source = missing, source
        self.is_given = source is not None

    @cached_property
    def _given_box(self) -> Box:
        assert self._source is not None
        lines = [np.flatnonzero(self._source.any(axis=axis)) for axis in (1, 0)]
        return tuple(slice(int(n[0]), int(n[-1]) + 1) if n.size else slice(0, 1) for n in lines)

    def box(self, pixels: Pixels) -> Box:
        return self._given_box if self.is_given else pixels.box(SEARCH_MARGIN)

    def usable(self, box: Box) -> Array:
        known = ~self._missing[box]
        return known if self._source is None else known & self._source[box]

    def hole_if_possible(self, pixels: Pixels, size: int | None) -> Hole | None:
        """The hole with its patch size, if there are patches enough to choose from."""
        usable = self.usable(self.box(pixels))
        for tried in [size] if size else range(self._suited_size(pixels), _SMALLEST - 1, -6):
            if whole_patches(usable, tried).sum() >= (1 if size else _ENOUGH):
                return Hole(pixels, "patches", tried, tried)
        return None

    def hole(self, pixels: Pixels, size: int | None) -> Hole:
        """As `hole_if_possible`, but content with a single small patch."""
        hole = self.hole_if_possible(pixels, size) or self.hole_if_possible(
            pixels, size or _SMALLEST
        )
        if hole is None:
            side = size or _SMALLEST
            where = "in source" if self.is_given else "around a hole"
            raise InputError(
                f"There is too little known image {where}: not one whole patch of {side} x {side} "
                "pixels. Choose a smaller patch_size, a larger source, or another method."
            )
        return hole

    @staticmethod
    def _suited_size(pixels: Pixels) -> int:
        """About two thirds of the hole's width, in the form 6 n + 3."""
        own = np.pad(pixels.mask(pixels.box()), 1)
        width = 2 * int(ndimage.distance_transform_cdt(own).max())
        return min(max(6 * (width // 9) + 3, _SMALLEST + 6), _LARGEST)


class Planner:
    """Plans one item. ``missing`` has no channel axis."""

    def __init__(self, missing: Array, sources: Sources, settings: InpaintingPlan) -> None:
        self.missing, self.sources, self.settings = missing, sources, settings
        self.block = BLOCK[missing.ndim]

    def plan(self, outline: Outline, is_open: Array) -> list[Hole]:
        """For the pixels of ``outline`` that are open. A hole with a choice is solved alone."""
        holes, usual, labels = [], self.settings.method, outline.labels
        for label, choice in outline.chosen.items():
            if (own := is_open & (labels == label)).any():
                method = "copies" if choice.shift else choice.method or usual
                parts = self._holes(outline.pixels.where(own), method)
                holes += [replace(p, attempt=choice.attempt, shift=choice.shift) for p in parts]
                is_open = is_open & ~own
        is_speck = (np.bincount(labels)[labels] <= SPECK_PIXELS) & (usual in ADAPTIVE)
        if (larger := is_open & ~is_speck).any():
            holes += self._holes(outline.pixels.where(larger), usual)
        if (specks := is_open & is_speck).any():  # one by one, thousands would take long
            tiles = outline.pixels.where(specks).tiles()
            holes += [Hole(tile, usual, self._reach(tile)) for tile in tiles]
        return holes

    def _holes(self, pixels: Pixels, method: str) -> list[Hole]:
        if method == "fourier":
            return self._spectral(pixels)
        if method not in (*ADAPTIVE, "patches"):
            return _local(pixels, method)
        holes = []
        for cluster in pixels.clusters(8 if method == "patches" else 2):
            if method == "patches":
                holes.append(self.sources.hole(cluster, self.settings.patch_size))
            else:
                holes += self._adaptive(cluster, method)
            checkpoint()
        return holes

    def _adaptive(self, pixels: Pixels, method: str) -> list[Hole]:
        depth = max(self._depth(tile) for tile in pixels.tiles())
        # Whoever gives a source wants a wide hole to be copied from it.
        if method == "auto" and self.sources.is_given and depth > self.block // 3:
            hole = self.sources.hole_if_possible(pixels, self.settings.patch_size)
            if hole is not None:
                return [hole]
        side = max(_PIECE[self.missing.ndim], _PIECE_PER_DEPTH * depth)
        return [Hole(piece, method, self._reach(piece)) for piece in pixels.pieces(side)]

    def _depth(self, tile: Pixels) -> int:
        """How far its pixels are from known ones, at most."""
        box = tile.box(2 * self.block)
        if (missing := self.missing[box]).all():
            return max(self.missing.shape)
        return int(ndimage.distance_transform_cdt(missing)[tile.within(box)].max())

    def _reach(self, pixels: Pixels) -> int:
        """How far away a hole finds places for its trials and copies."""
        if self.missing.ndim == 3:
            return self.block
        return min(2 * self.block + min(box_shape(pixels.box())), SEARCH_MARGIN)

    def _spectral(self, pixels: Pixels) -> list[Hole]:
        margin = 3 * self.block // 4
        return [
            Hole(part, "fourier", margin, self.block)
            for cluster in pixels.clusters(self.block // 4)
            for part in (cluster.tiles() if cluster.exceeds_tile(margin) else [cluster])
        ]


def _local(pixels: Pixels, method: str) -> list[Hole]:
    margin, holes = MARGINS[method], []
    for cluster in pixels.clusters(max(margin, 4)):
        # The box of a long, slanted stroke is mostly whole image.
        if cluster.exceeds_tile(margin) and len(cluster) < math.prod(box_shape(cluster.box())) / 50:
            holes += [Hole(tile, method, max(margin, 16)) for tile in cluster.tiles()]
        else:
            holes.append(Hole(cluster, method, margin))
    return holes
