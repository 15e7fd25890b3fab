"""Noise models: the data terms of a restoration."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.arrays.checks import value_range
from napari_variational.arrays.crops import Crops
from napari_variational.arrays.values import Units
from napari_variational.convex import AbsoluteDistance, Function, KullbackLeibler, SquaredDistance
from napari_variational.estimation.noise import (
    Noise,
    impulse_share,
    poisson_calibration,
    robust_noise_level,
)
from napari_variational.estimation.risk import poisson_risk, sure
from napari_variational.estimation.survey import Sample
from napari_variational.restoration.parts import PoissonParameters
from napari_variational.restoration.priors import Prior, StepHints


@dataclass(frozen=True, kw_only=True)
class NoiseModel(ABC):
    """A data term, and what follows from it. Its fields are the jobs' arguments for it."""

    label: ClassVar[str]  # in the panels, which leave it out if this is empty
    description: ClassVar[str]  # in a paper
    degree: ClassVar[int] = 1  # of homogeneity: it scales with the intensities to this power
    has_risk: ClassVar[bool] = True  # else its weight comes from `weight_by_rule`
    # The iterations of a deblurring trial, for its first weight and for each later one. Trials
    # stop after a fixed count, because a tolerance would make their difference jump.
    trial_iterations: ClassVar[tuple[int, int]] = (18, 9)

    @abstractmethod
    def term(self, target: Array, known: Array | None, bounds: tuple[float, float]) -> Function:
        """The data term over the ``known`` elements, for values within ``bounds``."""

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

    def in_units(self, scale: float) -> Self:
        """The same model for the image divided by ``scale``."""
        return self

    # Steps, as measured on photos and micrographs. Weights are in working units.

    def own_step_hints(self, weight: float, is_trial: bool) -> StepHints:
        """For denoising. A trial stops after a few iterations, far from convergence."""
        return StepHints(0.1)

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
        return sample.noise

    def weight_by_rule(self, prior: Prior, crops: Crops) -> float:
        """The denoising weight, for a model that has no estimate of the risk."""
        raise NotImplementedError

    def weight_scale(self, level: float, values: Array, least: float = 0.0) -> float:
        """What the best weight is proportional to. ``least`` is a bound on the noise level."""
        return max(level, least) if self.is_quadratic else float(max(level, least) > 0)

    def deviations(self, values: Array, found: Noise) -> Array:
        """The noise's standard deviation in crops of shape ``(count, channels, *space)``."""
        return found.deviations(values)

    def risk(self, estimate: Callable[[Array], Array], noisy: Array, probe: Array) -> float:
        """An unbiased estimate of the squared error of ``estimate(noisy)``, up to a constant."""
        return sure(estimate, noisy, probe)


@dataclass(frozen=True, kw_only=True)
class Gaussian(NoiseModel):
    """``sum (u - image)^2 / 2``."""

    label = "even grain (Gaussian)"
    description = "a quadratic data term"
    degree = 2

    def term(self, target: Array, known: Array | None, bounds: tuple[float, float]) -> Function:
        return SquaredDistance(target, known=known, bounds=bounds)


@dataclass(frozen=True, kw_only=True)
class Impulse(NoiseModel):
    """``sum |u - image|``. The weight is the size of what is removed, whatever its contrast."""

    label = "speckles (impulse)"
    description = "an L1 data term"
    has_risk = False

    def term(self, target: Array, known: Array | None, bounds: tuple[float, float]) -> Function:
        return AbsoluteDistance(target, known=known, bounds=bounds)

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
        crops = sample.measurements
        return Noise.even(robust_noise_level(crops), crops)

    def weight_by_rule(self, prior: Prior, crops: Crops) -> float:
        """TV-L1 removes a lone pixel once ``weight * perimeter > 1``; clusters need more."""
        channels = crops.values.shape[1] ** 0.4
        return (1.65 + 3.0 * impulse_share(crops)) * channels / prior.perimeter(crops)


@dataclass(frozen=True, kw_only=True)
class Poisson(PoissonParameters, NoiseModel):
    """For ``image = gain * photons + offset``: the Kullback-Leibler divergence above the offset."""

    label = "few photons (Poisson)"
    description = "a Poisson (Kullback-Leibler) data term"
    # These solves are slower. Cut as short as others, stopping early would do the smoothing.
    trial_iterations = (40, 25)

    def term(self, target: Array, known: Array | None, bounds: tuple[float, float]) -> Function:
        return KullbackLeibler(target, known=known, bounds=bounds)

    @property
    def floor(self) -> float:
        return self.offset or 0.0

    def units(self, centred: Units, high: float) -> Units:
        """Zero at the offset, and one at the mean."""
        mean = centred.shift - self.floor
        return Units(self.floor, max(mean, 1e-3 * (high - self.floor), 0.0) or 1.0)

    def own_step_hints(self, weight: float, is_trial: bool) -> StepHints:
        # With few photons, acceleration starts well but stalls before the end.
        return StepHints(0.25, 0.3) if weight < 0.6 or is_trial else StepHints(0.1)

    def relative_weight(self, weight: float, sample: Array) -> float:
        light = max(float(np.nanmean(sample, dtype=np.float64)) - self.floor, 0)
        return super().relative_weight(weight * light, sample)

    def estimates(self, sample: Sample, least: float) -> dict[str, float]:
        found = sample.photons() if (self.gain, self.offset) == (None, None) else None
        gain, offset = found or poisson_calibration(
            sample.measurements, least, self.gain, self.offset
        )
        return {"gain": gain, "offset": offset}

    def weight_scale(self, level: float, values: Array, least: float = 0.0) -> float:
        lights = np.maximum(values[~np.isnan(values)] - self.floor, 0)
        # One very bright object must not count for more than the others together.
        light = max(float(np.minimum(lights, np.quantile(lights, 0.9) or np.inf).mean()), least)
        return math.sqrt((self.gain or 1.0) / light) if light > 0 else 0.0

    def deviations(self, values: Array, found: Noise) -> Array:
        return np.sqrt((self.gain or 1.0) * np.fmax(values - self.floor, 0))

    def risk(self, estimate: Callable[[Array], Array], noisy: Array, probe: Array) -> float:
        return poisson_risk(estimate, noisy, self.gain or 1.0, self.floor)


@dataclass(frozen=True, kw_only=True)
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


class WeightedDistance(SquaredDistance):
    """``sum(weights * (x - target)**2) / 2``, for positive weights of at most one."""

    def __init__(self, target: Array, weights: Array, **options: Any) -> None:
        super().__init__(target, **options)
        self.weights = weights

    @property
    def strong_convexity(self) -> float:
        return super().strong_convexity * float(self.weights.min())

    @property
    def hessian(self) -> Array | None:
        return None if (plain := super().hessian) is None else plain * self.weights

    def gradient(self, x: Array) -> Array:
        return self.weights * super().gradient(x)

    def _loss(self, x: Array) -> Array:
        return self.weights * super()._loss(x)

    def _prox(self, x: Array, step: float) -> Array:
        return self.target + (x - self.target) / (1 + step * self.weights)

    def _maximiser(self, y: Array) -> Array:
        return self.target + y / self.weights


@dataclass(frozen=True, kw_only=True)
class Weighted(Poisson):
    """The Gaussian term, in which a pixel counts less where its shot noise exceeds ``noise_level``.

    Its weight there is ``noise_level**2`` over its variance, which the light around it gives.
    """

    noise_level: float | None

    label = ""
    description = "a quadratic data term, weighted by the inverse variance in bright places"
    degree = 2
    trial_iterations = NoiseModel.trial_iterations

    @property
    def is_quadratic(self) -> bool:
        return False  # so neither a bound on the noise nor an FFT can stand for it

    def term(self, target: Array, known: Array | None, bounds: tuple[float, float]) -> Function:
        light = ndimage.uniform_filter(target, 3, axes=range(1, target.ndim))
        even = (self.noise_level or 1.0) ** 2 / (self.gain or 1.0)
        return WeightedDistance(target, even / np.maximum(light, even), known=known, bounds=bounds)

    def units(self, centred: Units, high: float) -> Units:
        return Units(self.floor, centred.scale)

    def in_units(self, scale: float) -> Self:
        level, gain = (self.noise_level or 1.0) / scale, (self.gain or 1.0) / scale
        return replace(self, noise_level=level, gain=gain)

    def own_step_hints(self, weight: float, is_trial: bool) -> StepHints:
        return NoiseModel.own_step_hints(self, weight, is_trial)

    def relative_weight(self, weight: float, sample: Array) -> float:
        return NoiseModel.relative_weight(self, weight, sample)

    def weight_scale(self, level: float, values: Array, least: float = 0.0) -> float:
        return max(level, least)
