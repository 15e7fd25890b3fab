"""`inpaint` in tiles."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from napari_variational._types import Array, Shape
from napari_variational.arrays.layout import Layout
from napari_variational.core.tiles.tiling import Options, TilingRules
from napari_variational.restoration.noise_models import Gaussian
from napari_variational.restoration.priors import Tgv
from napari_variational.restoration.tiling import DEPTH_PER_WEIGHT, MOST_DEPTH, is_all_nan

_HALO = {1: 1024, 2: 128, 3: 24}
_NOT_CONVEX = (
    "This method adapts to each hole's surroundings, so a hole on a seam is filled as well as, "
    "but not exactly as, in the whole image."
)
_WIDE_HOLE = "A hole is wider than the halo. If it lies on a seam, that may show: raise the halo."


class Tiling(TilingRules):
    def copies(self, options: Options) -> int:
        return super().copies(options) + Tgv.tile_copies * (options.get("method") == "tgv")

    def obstacle(self, arguments: Options) -> str:
        has_patches = arguments["method"] == "patches" or "source" in arguments
        return "patches may come from anywhere in the image" if has_patches else ""

    def halos(self, options: Options, layout: Layout, sample: Array) -> tuple[Shape, list[str]]:
        axes, weight = len(layout.space), options["weight"]
        depth = DEPTH_PER_WEIGHT[axes] * Gaussian().relative_weight(weight or 0.0, sample)
        adapts = options["method"] in ("auto", "fourier") and weight is None
        return (math.ceil(_HALO[axes] + min(depth, MOST_DEPTH[axes])),) * axes, [
            _NOT_CONVEX
        ] * adapts

    def pilot_arrays(self, arrays: dict[str, Array]) -> dict[str, Array]:
        """Filling holes fixes nothing for the other tiles."""
        return arrays | {"mask": np.zeros_like(arrays["mask"])} if "mask" in arrays else arrays

    def is_unknown(self, arrays: Mapping[str, Array]) -> bool:
        return ("mask" in arrays and bool(arrays["mask"].all())) or is_all_nan(arrays["image"])

    def tile_notes(self, result: Any, arrays: Mapping[str, Array], reach: int) -> tuple[str, ...]:
        notes = result.notes if result.iterations else ()  # an empty mask here is no news
        holes = arrays["mask"] != 0 if "mask" in arrays else np.isnan(arrays["image"])
        is_wide = (
            0 < reach**2 <= np.count_nonzero(holes) and ndimage.minimum_filter(holes, reach).any()
        )
        return (*notes, _WIDE_HOLE) if is_wide else notes
