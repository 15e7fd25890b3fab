"""Poisson noise, in the units of Gaussian noise."""

from dataclasses import dataclass

from napari_variational._types import Array
from napari_variational.restoration.noise.poisson import Poisson


@dataclass(frozen=True)
class Shot(Poisson):
    """Poisson's term times ``noise_level**2 / gain``.

    At the brightness whose noise has that level it curves as the Gaussian term does, so a weight
    smooths about as much under both.
    """

    noise_level: float | None

    label = ""  # the same minimisers as Poisson's, so not a choice of its own

    @property
    def factor(self) -> float:
        return (self.noise_level or 1.0) ** 2 / (self.gain or 1.0)

    def relative_weight(self, weight: float, sample: Array) -> float:
        return super().relative_weight(weight / self.factor, sample)

    def weight_scale(self, level: float, values: Array, least: float = 0.0) -> float:
        return super().weight_scale(level, values, least) * self.factor
