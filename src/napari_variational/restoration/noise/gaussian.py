"""Gaussian noise."""

from dataclasses import dataclass

from napari_variational.convex import SquaredDistance
from napari_variational.restoration.noise.base import NoiseModel
from napari_variational.restoration.priors.base import StepHints


@dataclass(frozen=True)
class Gaussian(NoiseModel):
    """``sum (u - image)^2 / 2``."""

    label = "even grain (Gaussian)"
    term = SquaredDistance
    degree = 2

    def own_step_hints(self, weight: float, is_trial: bool) -> StepHints:
        return StepHints(0.1)
