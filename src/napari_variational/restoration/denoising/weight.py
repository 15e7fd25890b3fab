"""The weight of least estimated error, by an unbiased estimate of the risk on crops."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from napari_variational._types import Array, Work
from napari_variational.algorithms.automatic import Automatic
from napari_variational.analysis.noise import Noise
from napari_variational.analysis.spectrum import coloured, noise_width
from napari_variational.arrays.crops import Crops
from napari_variational.restoration.denoising.energy import DenoisingEnergy
from napari_variational.restoration.model import Model
from napari_variational.restoration.risk import Ladder, least_risk

_LADDER = Ladder(ratio=1.3, down=6, up=6)
# Trials stop after a fixed count: a tolerance would make their difference jump.
_PLAIN_TRIAL_ITERATIONS = 40
_TRIAL_ITERATIONS = 120


def denoising_weight(model: Model, crops: Crops, found: Noise) -> Work[float]:
    noise = model.noise_model
    if not noise.has_risk:
        return noise.weight_by_rule(model.prior, crops)
    if not (model.noise_level and crops.values.size):
        return 0.0
    # The crops are joined into one image; its few seams count as edges.
    noisy = np.concatenate(crops.values, axis=-1)
    if not (scale := noise.weight_scale(model.noise_level, noisy)):
        return 0.0
    correlation = tuple(found.correlation[axis] for axis in crops.axes if found.correlation)
    signs = 2.0 * np.random.default_rng(0).integers(0, 2, noisy.shape) - 1
    probe = np.concatenate(noise.deviations(crops.values, found), axis=-1) * coloured(
        signs, correlation
    )
    scale *= noise_width(correlation)

    def risk(weight: float) -> Work[float]:
        yield
        trial = partial(_trial, replace(model, weight=weight), crops.spacing)
        return noise.risk(trial, noisy, probe)

    guess = 2.4 * scale * math.sqrt(len(noisy)) / model.prior.perimeter(crops)
    return (yield from least_risk(risk, guess, _LADDER)).weight


def _trial(model: Model, spacing: tuple[float, ...], noisy: Array) -> Array:
    energy = DenoisingEnergy(model, noisy, spacing, np.dtype(np.float32))
    energy.is_trial = True
    problem = energy.problem()
    method = Automatic(problem, energy.start(problem))
    is_plain = energy.noise.is_quadratic and method.name == "pdhg-adaptive"
    method.advance(_PLAIN_TRIAL_ITERATIONS if is_plain else _TRIAL_ITERATIONS)
    return energy.units.shift + energy.units.scale * energy.prior.image(method.x).astype(np.float64)
