"""The weight of least estimated error, by Stein's unbiased risk estimate on crops of the image."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from napari_variational._types import Array, Work
from napari_variational.algorithms.automatic import Automatic
from napari_variational.kernels.threads import parallel_map
from napari_variational.models.crops import Crops
from napari_variational.models.grain import grain_size
from napari_variational.models.layout import Layout
from napari_variational.models.noise import Profile
from napari_variational.models.restoration.energy import Energy, Model
from napari_variational.models.restoration.risk import PROBE, Ladder, least_risk
from napari_variational.models.restoration.settings import (
    Choice,
    Settings,
    complete,
    impulse_weight,
    pixel_perimeter,
)

_LADDER = Ladder(ratio=1.3, down=6, up=6)
# Trials stop after a fixed count: a tolerance would make their difference jump.
_PLAIN_TRIAL_ITERATIONS = 40
_TRIAL_ITERATIONS = 120
_ONE_IN = 8  # pixels that lose a photon


def denoising_choice(
    given: Settings, image: Array, layout: Layout, earlier: Choice | None = None
) -> Work[Choice]:
    return complete(given, image, layout, earlier, _weight, find_grain=grain_size)


def _weight(settings: Settings, crops: Crops, profile: Profile | None) -> Work[float]:
    if settings.noise == "impulse":
        return impulse_weight(settings, crops)
    if settings.noise_level and crops.values.size:
        return (yield from _least_risk_weight(settings, crops, profile))
    return 0.0


def _least_risk_weight(settings: Settings, crops: Crops, profile: Profile | None) -> Work[float]:
    # The crops are joined into one image; its few seams count as edges.
    noisy = np.concatenate(crops.values, axis=-1)
    model = settings.model(crops.spacing)
    typical = settings.noise_level or 0.0
    if settings.noise == "poisson":
        light = np.nan_to_num(np.maximum(noisy - model.offset, 0))
        if not light.any():
            return 0.0
        gain = settings.gain or 1.0
        typical = math.sqrt(gain / light.mean())
        risk_of = partial(_photon_risk, noisy=noisy, gain=gain, offset=model.offset)
    else:
        deviation: Array | float = typical
        if profile is not None:
            deviation = np.concatenate(profile.deviations(crops.values), axis=-1)
        risk_of = partial(_stein_risk, noisy=noisy, deviation=deviation)

    def risk(weight: float) -> Work[float]:
        yield
        return risk_of(partial(_trial, model.with_weight(weight)))

    guess = 2.4 * typical * math.sqrt(len(noisy)) / pixel_perimeter(settings, crops)
    return (yield from least_risk(risk, guess, _LADDER))


def _trial(model: Model, noisy: Array) -> Array:
    energy = Energy(model, noisy, np.dtype(np.float32))
    energy.is_trial = True
    problem = energy.problem()
    method = Automatic(problem, energy.start(problem))
    is_plain = model.noise == "gaussian" and method.name == "pdhg-adaptive"
    method.advance(_PLAIN_TRIAL_ITERATIONS if is_plain else _TRIAL_ITERATIONS)
    return energy.units.shift + energy.units.scale * energy.prior.image(method.x).astype(np.float64)


def _stein_risk(
    estimate: Callable[[Array], Array], noisy: Array, deviation: Array | float
) -> float:
    """The squared error of ``estimate(noisy)``, up to a constant, summed over known elements.

    The estimator's divergence is measured with one fixed random probe (Ramani, Blu and Unser,
    2008). The difference is central, so that ``-noisy`` has the same risk.
    """
    probe = deviation * (2.0 * np.random.default_rng(0).integers(0, 2, noisy.shape) - 1)
    above, below = parallel_map(lambda size: estimate(noisy + size * probe), (PROBE, -PROBE))
    residual = (above + below) / 2 - noisy
    return float(np.nansum(residual * residual + probe * (above - below) / PROBE))


def _photon_risk(
    estimate: Callable[[Array], Array], noisy: Array, gain: float, offset: float
) -> float:
    """As `_stein_risk`, for ``noisy = gain * Poisson counts + offset`` (Luisier, Blu and Unser).

    It needs each pixel's estimate with one photon fewer there. A sparse random subset of the
    pixels loses one at once, and stands for all.
    """
    light = np.maximum(noisy - offset, 0)
    chosen = np.random.default_rng(0).integers(0, _ONE_IN, noisy.shape) == 0
    taken = np.minimum(light, gain) * chosen
    whole = estimate(noisy)
    response = (
        (whole - estimate(noisy - np.nan_to_num(taken))) * gain / np.where(taken > 0, taken, np.inf)
    )
    return float(np.nansum((whole - noisy) ** 2 + 2 * _ONE_IN * light * response))
