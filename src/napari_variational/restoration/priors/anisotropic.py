"""Anisotropic total variation."""

from collections.abc import Sequence
from dataclasses import dataclass

from napari_variational.convex import GroupNorm
from napari_variational.restoration.priors.tv import TotalVariation


@dataclass(frozen=True)
class Anisotropic(TotalVariation):
    """The sum over the axes of ``sum |d u|``, which favours edges along them."""

    label = "upright edges (anisotropic)"

    def norm(self, weight: float) -> GroupNorm:
        return GroupNorm(weight, (1,))

    def gradient_length(self, scales: Sequence[float]) -> float:
        return sum(scales)
