"""The plan of `segment`."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.core.plan import Plan, listed_values
from napari_variational.segmentation.appearance import Appearance
from napari_variational.segmentation.features import SCALES

_HALO = 2 * SCALES[-1]
_FAINTEST = 0.5  # of the pilot's range; a tile with less shows only background


@dataclass(frozen=True, kw_only=True)
class SegmentationPlan(Plan):
    """Its fields are the job's arguments. ``source`` says where the costs come from."""

    weight: float | None
    strength: float
    relaxation: str
    edges: float
    locality: float
    label_weights: tuple[float, ...]
    refine_means: bool
    background: int | None
    n_labels: int | None
    means: Any
    appearance: Appearance | None
    source: str

    @property
    def parameters(self) -> dict[str, Any]:
        left_out = ("appearance", "source", *("means", "n_labels") * (self.source != "means"))
        own = {name: value for name, value in self.own_values().items() if name not in left_out}
        return own | super().parameters

    def describe(self) -> str:
        costs = {
            "means": "half the squared distances from the class means",
            "strokes": "learned from marked pixels, by a classifier on multiscale features or a "
            "model of the marked regions",
            "given": "given for each pixel",
        }[self.source]
        values = listed_values(
            weight=self.weight,
            relaxation=self.relaxation,
            edge_discount=self.edges,
            locality=self.locality if self.source == "strokes" else None,
            means=self.parameters.get("means"),
        )
        return (
            f"Images were segmented into {len(self.label_weights)} classes by a convex relaxation "
            f"of the Potts model, solved with a primal-dual method (Chambolle and Pock 2010). The "
            f"costs of the classes were {costs} ({values})."
        )

    def halo(self, sample: Array) -> tuple[Shape, list[str]]:
        spacing = self.layout.spacing
        return tuple(math.ceil(_HALO * min(spacing) / step) for step in spacing), []

    def needs_full_pilot(self, is_cut: bool) -> bool:
        return self.refine_means

    def for_tiles(self, pilot: Any, has_seams: bool) -> Self:
        """Each tile corrects its own illumination, but must not take a haze for its objects."""
        if pilot.appearance is None or not has_seams:
            return self
        levels = pilot.appearance._levels._replace(least_range=_FAINTEST * np.array(pilot._ranges))
        appearance = pilot.appearance._changed(_levels=levels, _is_final=True)
        plan = replace(self, appearance=appearance, locality=0.0)
        return plan.noting("In tiles the labels follow their appearance alone.")
