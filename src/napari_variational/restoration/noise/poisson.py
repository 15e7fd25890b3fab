"""Poisson noise, or shot noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_variational._types import Array
from napari_variational.analysis.noise import Noise, poisson_calibration
from napari_variational.analysis.survey import Sample
from napari_variational.arrays.units import Units
from napari_variational.convex import KullbackLeibler
from napari_variational.restoration.noise.base import NoiseModel
from napari_variational.restoration.priors.base import StepHints
from napari_variational.restoration.risk import poisson_risk


@dataclass(frozen=True)
class Poisson(NoiseModel):
    """For ``image = gain * photons + offset``: the Kullback-Leibler divergence above the offset."""

    gain: float | None
    offset: float | None

    label = "few photons (Poisson)"
    term = KullbackLeibler
    # These solves are slower. Cut as short as others, stopping early would do the smoothing.
    trial_iterations = (40, 25)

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
            sample.measurements(), least, self.gain, self.offset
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
