"""Split a mask into holes, and choose a method for each."""

import math
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from napari_variational._errors import InputError
from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.inpainting.holes import Box, Hole, Pixels, box_shape, joined, whole_patches
from napari_variational.inpainting.plan import InpaintingPlan
from napari_variational.inpainting.window import fitted_ramp

# A hole sees the fills of earlier rounds as known, but not those of its own.
Rounds: TypeAlias = list[list[Hole]]

# How far each method looks around a hole. TV and Huber lose nothing by stopping there.
MARGINS = {"tv": 2, "huber": 2, "tgv": 8, "wavelet": 16, "curvelet": 32, "dct": 16, "biharmonic": 3}
BLOCK = {1: 32, 2: 32, 3: 15}  # of "fourier", by the number of axes
SPECK_BLOCK = {1: 12, 2: 12, 3: 6}
_SPECK_PIXELS = 4
_SPECK_DENSITY = 0.15
_SURROUNDINGS = 16
_MOST_PLATE = 20_000  # pixels; its equations are solved directly
_BENT = 1e-3  # of the contrast
_LEAST_TEXTURE = 0.015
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
    """Plans one item. ``image`` is ``(channels, *space)``; ``missing`` has no channel axis."""

    def __init__(
        self, image: Array, missing: Array, sources: Sources, settings: InpaintingPlan
    ) -> None:
        self.image, self.missing, self.settings = image, missing, settings
        self.sources = sources
        self.block = BLOCK[missing.ndim]

    def plan(self, pixels: Pixels) -> Rounds:
        method = self.settings.method
        if method == "auto":
            return self._automatic(pixels)
        if method == "fourier":
            return [self._spectral(pixels)]
        if method != "patches":
            return [_local(pixels, method)]
        holes = []
        for cluster in pixels.clusters(8):
            holes.append(self.sources.hole(cluster, self.settings.patch_size))
            checkpoint()
        return [holes]

    def _automatic(self, pixels: Pixels) -> Rounds:
        wide, narrow, specks = [], [], []
        first, others = [], []
        for cluster in pixels.clusters(8) if self._is_at_frame(pixels) else ():
            if self._is_at_frame(cluster) and self._is_amid_shading(cluster):
                first.append(Hole(cluster, "biharmonic", MARGINS["biharmonic"]))
            else:
                others.append(cluster)
        if first and not others:
            return [first]
        for tile in (joined(others) if first else pixels).tiles():
            is_wide, is_speck = self._kinds(tile)
            wide += [tile.where(is_wide)] if is_wide.any() else []
            specks += [tile.where(is_speck)] if is_speck.any() else []
            narrow += [tile.where(rest)] if (rest := ~(is_wide | is_speck)).any() else []
            checkpoint()
        for cluster in joined(wide).clusters(8) if wide else ():
            if (hole := self._wide_hole(cluster)) is None:
                narrow.append(cluster)
            else:
                first.append(hole)
            checkpoint()
        small = SPECK_BLOCK[self.missing.ndim]
        last = [Hole(tile, "fourier", small, small) for tile in specks]
        return [first, self._spectral(joined(narrow)) if narrow else [], last]

    def _kinds(self, tile: Pixels) -> tuple[Array, Array]:
        """Which pixels lie in a part too wide for blocks to bridge, and which in mere specks."""
        radius = self.block // 3
        box = tile.box(2 * radius + 3)
        missing, index = self.missing[box], tile.within(box)
        if missing.all():
            return np.ones(len(tile), bool), np.zeros(len(tile), bool)
        is_wide = np.zeros(len(tile), bool)
        inscribed = 2 * int(radius / math.sqrt(missing.ndim)) + 1
        if ndimage.minimum_filter(missing, inscribed).any():  # much cheaper than the distances
            core = ndimage.distance_transform_edt(missing) > radius
            if core.any():
                is_wide = ndimage.distance_transform_edt(~core)[index] <= 1.5 * radius + 1
        labels, _ = ndimage.label(missing, np.ones((3,) * missing.ndim))
        is_small = np.bincount(labels[missing])[labels[index]] <= _SPECK_PIXELS
        return is_wide, is_small & (missing.mean() < _SPECK_DENSITY)

    def _is_at_frame(self, pixels: Pixels) -> bool:
        """Frequencies cannot carry a slope on beyond the last known pixels, but a plate can."""
        sides = zip(pixels.box(), self.missing.shape, strict=True)
        return self.missing.ndim == 2 and any(cut.start == 0 or cut.stop == n for cut, n in sides)

    def _is_amid_shading(self, pixels: Pixels) -> bool:
        if len(pixels) > _MOST_PLATE or pixels.exceeds_tile(MARGINS["biharmonic"]):
            return False
        box = pixels.box(_SURROUNDINGS // 2)
        missing = self.missing[box]
        ring = np.pad(~missing[2:-2, 2:-2], 2) if min(missing.shape) > 4 else missing & False
        crop = self.image[:, *box]
        if not 0 < _texture(crop, missing, ring, 0.99) < _LEAST_TEXTURE:
            return False
        values = np.where(missing, 0, crop).astype(np.float64)
        values /= np.ptp(values[:, ~missing])
        # TGV continues a plain ramp exactly.
        ramp = fitted_ramp(values, np.broadcast_to(missing, crop.shape))
        return ramp is None or bool(np.abs(values - ramp)[:, ~missing].max() > _BENT)

    def _wide_hole(self, pixels: Pixels) -> Hole | None:
        """None if blocks should fill it after all."""
        box = pixels.box(_SURROUNDINGS)
        missing, own = self.missing[box], pixels.mask(box)
        ring = ndimage.maximum_filter(own, 2 * _SURROUNDINGS + 1) & ~own
        if missing.ndim == 2 and (
            self.sources.is_given or _texture(self.image[:, *box], missing, ring) > _LEAST_TEXTURE
        ):
            hole = self.sources.hole_if_possible(pixels, self.settings.patch_size)
            if hole is not None:
                return hole
        # Among many other holes there is little to continue from, and blocks see further.
        is_crowded = ring.any() and missing[ring].mean() > 0.4
        if is_crowded and not ndimage.minimum_filter(missing, 3 * self.block // 2).any():
            return None
        return Hole(pixels, "tgv", MARGINS["tgv"])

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


def _texture(crop: Array, missing: Array, ring: Array, share: float = 0.75) -> float:
    """Fine detail relative to contrast: near zero for shading, and for flat areas between edges."""
    usable = ring & ~ndimage.maximum_filter(missing, 5)
    if not usable.any():
        return 0.0
    values = np.where(missing, 0, crop).astype(np.float64)
    detail = values
    for _ in range(2):  # the second pass removes the curvature of smooth shading
        detail = detail - ndimage.uniform_filter(detail, (1, 3, 3))
    detail = detail[:, usable]
    contrast = math.sqrt(values[:, usable].var(axis=1).sum())
    return float(np.quantile(np.linalg.norm(detail, axis=0), share)) / contrast if contrast else 0.0
