"""Restoration in tiles: how far a cut is felt, and what a tile takes."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.arrays.checks import value_range
from napari_variational.arrays.layout import Layout
from napari_variational.core.tiles.tiling import Options, TilingRules
from napari_variational.restoration.model import Model
from napari_variational.restoration.registry import PRIORS

_LEAST_HALO = {1: 256, 2: 16, 3: 8}
MOST_DEPTH = {1: 1 << 16, 2: 512, 3: 64}
# A cut changes the flux into a flat zone by at most the weight, and so the value of a zone of
# depth L by weight / L. That is a thousandth of the range at L = 1000 * weight / range. In a
# volume, where halos cost most, zones are small and under a third of it was found to suffice.
DEPTH_PER_WEIGHT = {1: 4000, 2: 1000, 3: 300}


def is_all_nan(image: Array) -> bool:
    return image.dtype.kind == "f" and math.isnan(value_range(image)[0])


class RestorationTiling(TilingRules):
    own_copies: ClassVar[int]  # without those of the prior

    def copies(self, options: Options) -> int:
        prior = PRIORS.get(options.get("regularizer"))
        return self.own_copies + (0 if prior is None else prior.tile_copies)

    def operator_reach(self, options: Options, layout: Layout) -> Array | float:
        """What the forward operator adds to the halos."""
        return 0.0

    def halos(self, options: Options, layout: Layout, sample: Array) -> tuple[Shape, list[str]]:
        model, axes, notes = Model.of(options).resolved(), len(layout.space), []
        relative = model.noise_model.relative_weight(model.weight or 0.0, sample)
        depth = DEPTH_PER_WEIGHT[axes] * relative * model.prior.order
        if depth > MOST_DEPTH[axes]:
            depth = MOST_DEPTH[axes]
            notes.append("The smoothing reaches farther than the halo, so faint seams may show.")
        finest = min(layout.spacing)
        lengths = np.array([_LEAST_HALO[axes] + depth * finest / step for step in layout.spacing])
        lengths += self.operator_reach(options, layout)
        return tuple(math.ceil(length) for length in lengths), notes

    def pilot_must_converge(self, options: Options, is_cut: bool) -> bool:
        """Only a finished solve tells the weight that a noise bound stands for."""
        return is_cut and options["sigma"] is not None

    def settle(self, options: dict[str, Any], has_seams: bool) -> list[str]:
        """A bound on the whole image does not hold tile by tile, but its weight does."""
        if options["sigma"] is None:
            return []
        if not has_seams:
            options["weight"] = None
            return []
        if not math.isfinite(options["weight"]):
            raise ValueError(
                f"sigma is {options['sigma']:g}, as large as the image's own variation, so the "
                "result would be flat. Pass a smaller one."
            )
        options["sigma"] = None
        return ["sigma was turned into the weight that meets it on a sample of the image."]

    def is_unknown(self, arrays: Mapping[str, Array]) -> bool:
        return is_all_nan(arrays["image"])
