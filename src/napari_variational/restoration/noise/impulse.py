"""Impulse noise (Chambolle and Pock 2010, 6.2.2)."""

from dataclasses import dataclass

from napari_variational._types import Array
from napari_variational.analysis.noise import Noise, impulse_share, robust_noise_level
from napari_variational.analysis.survey import Sample
from napari_variational.arrays.crops import Crops
from napari_variational.convex import AbsoluteDistance
from napari_variational.restoration.noise.base import NoiseModel
from napari_variational.restoration.priors.base import Prior, StepHints


@dataclass(frozen=True)
class Impulse(NoiseModel):
    """``sum |u - image|``. The weight is the size of what is removed, whatever its contrast."""

    label = "speckles (impulse)"
    term = AbsoluteDistance
    has_risk = False

    def own_step_hints(self, weight: float, is_trial: bool) -> StepHints:
        return StepHints(0.06 / weight)

    def step_hints(
        self, weight: float, prior: Prior, has_missing: bool, is_trial: bool
    ) -> StepHints:
        return self.own_step_hints(weight, is_trial)  # G is never strongly convex

    def admm_penalty(self, weight: float) -> float:
        return 50 * weight

    def relative_weight(self, weight: float, sample: Array) -> float:
        return 0.1 * weight

    def measure(self, sample: Sample) -> Noise:
        """That between the impulses, which only a median finds."""
        crops = sample.measurements()
        return Noise.even(robust_noise_level(crops), crops.values.shape[1])

    def weight_by_rule(self, prior: Prior, crops: Crops) -> float:
        """TV-L1 removes a lone pixel once ``weight * perimeter > 1``; clusters need more."""
        channels = crops.values.shape[1] ** 0.4
        return (1.65 + 3.0 * impulse_share(crops)) * channels / prior.perimeter(crops)
