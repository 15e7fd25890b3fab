"""What a restoration asks of its noise model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from napari_variational._types import Array
from napari_variational.analysis.noise import Noise
from napari_variational.analysis.survey import Sample
from napari_variational.arrays.crops import Crops
from napari_variational.arrays.units import Units
from napari_variational.arrays.values import value_range
from napari_variational.convex import Function
from napari_variational.restoration.priors.base import Prior, StepHints
from napari_variational.restoration.risk import stein_risk


@dataclass(frozen=True)
class NoiseModel(ABC):
    """A data term, and what follows from it. Its fields are the jobs' arguments for it."""

    label: ClassVar[str]  # in the panels, which leave it out if this is empty
    term: ClassVar[Callable[..., Function]]  # takes the target, ``known`` and ``bounds``
    degree: ClassVar[int] = 1  # of homogeneity: it scales with the intensities to this power
    has_risk: ClassVar[bool] = True  # else its weight comes from `weight_by_rule`
    # The iterations of a deblurring trial, for its first weight and for each later one. Trials
    # stop after a fixed count, because a tolerance would make their difference jump.
    trial_iterations: ClassVar[tuple[int, int]] = (18, 9)

    @property
    def is_quadratic(self) -> bool:
        return self.degree == 2

    @property
    def factor(self) -> float:
        """What the energy has in front of ``term``."""
        return 1.0

    @property
    def floor(self) -> float:
        """The least value for which the data term is finite."""
        return -math.inf

    def units(self, centred: Units, high: float) -> Units:
        """The working units, from those with mean zero and the data's greatest value."""
        return centred

    # Steps, as measured on photos and micrographs. Weights are in working units.

    @abstractmethod
    def own_step_hints(self, weight: float, is_trial: bool) -> StepHints:
        """For denoising. A trial stops after a few iterations, far from convergence."""

    def step_hints(
        self, weight: float, prior: Prior, has_missing: bool, is_trial: bool
    ) -> StepHints:
        if has_missing:  # G is then not strongly convex, so take larger primal steps
            return StepHints(max(0.03 / weight, 0.25))
        return prior.step_hints or self.own_step_hints(weight, is_trial)

    def admm_penalty(self, weight: float) -> float:
        """The dual step of the data term in deblurring."""
        return math.sqrt(min(weight, 1.0))

    def relative_weight(self, weight: float, sample: Array) -> float:
        """For halos: the weight of like effect under Gaussian noise, over the sample's range."""
        low, high = value_range(sample)
        return weight / (high - low) if high > low else 0.1 * bool(weight)

    # The automatic choices.

    def estimates(self, sample: Sample, least: float) -> dict[str, float]:
        """Values for the fields that are None. ``least`` is the image's smallest value."""
        return {}

    def measure(self, sample: Sample) -> Noise:
        return sample.noise()

    def weight_by_rule(self, prior: Prior, crops: Crops) -> float:
        """The denoising weight, for a model that has no estimate of the risk."""
        raise NotImplementedError

    def weight_scale(self, level: float, values: Array, least: float = 0.0) -> float:
        """What the best weight is proportional to. ``least`` is a bound on the noise level."""
        return max(level, least)

    def deviations(self, values: Array, found: Noise) -> Array:
        """The noise's standard deviation in crops of shape ``(count, channels, *space)``."""
        return found.deviations(values)

    def risk(self, estimate: Callable[[Array], Array], noisy: Array, probe: Array) -> float:
        """An unbiased estimate of the squared error of ``estimate(noisy)``, up to a constant."""
        return stein_risk(estimate, noisy, probe)
