"""Huber's form of the total variation (Chambolle and Pock 2010, 6.2.3)."""

from dataclasses import dataclass, replace
from typing import Self

from napari_variational.arrays.crops import Crops
from napari_variational.arrays.values import value_range
from napari_variational.convex import GroupNorm
from napari_variational.restoration.priors.tv import TotalVariation

_PER_NOISE_LEVEL = 0.25


@dataclass(frozen=True)
class Huber(TotalVariation):
    """Quadratic for gradients shorter than ``huber``, so that shading does not become steps."""

    huber: float | None

    label = "soft shading (Huber)"
    is_norm_of_gradient = False

    def norm(self, weight: float) -> GroupNorm:
        return GroupNorm(weight, (0, 1), huber=self.huber or 0.0)

    def in_units(self, scale: float) -> Self:
        return replace(self, huber=(self.huber or 0.0) / scale)

    def estimates(self, noise_level: float, crops: Crops) -> dict[str, float]:
        if self.huber is not None:
            return {}
        low, high = value_range(crops.values) if crops.values.size else (0.0, 0.0)
        return {"huber": _PER_NOISE_LEVEL * (noise_level or 0.01 * (high - low))}
