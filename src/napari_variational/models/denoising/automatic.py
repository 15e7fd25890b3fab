"""The settings that the user left open, estimated from crops of the image."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_variational._arrays import value_range
from napari_variational._types import Array, Work
from napari_variational.algorithms.automatic import Automatic
from napari_variational.models import noise
from napari_variational.models.crops import Crops, sample_crops
from napari_variational.models.denoising.energy import Energy, Model
from napari_variational.models.layout import Layout
from napari_variational.models.risk import least_risk, photon_risk, stein_risk
from napari_variational.models.warm import fingerprint

_HUBER_PER_NOISE = 0.25
# Trials stop after a fixed count: a tolerance would make their difference jump.
_PLAIN_TRIAL_ITERATIONS = 40
_TRIAL_ITERATIONS = 120


@dataclass(frozen=True)
class Settings:
    """The model's arguments as the user gave them, or with None filled in."""

    noise: str
    regularizer: str
    weight: float | None
    sigma: float | None
    noise_level: float | None
    gain: float | None
    offset: float | None
    huber: float | None
    tgv_ratio: float

    def model(self, spacing: tuple[float, ...]) -> Model:
        return Model(
            self.noise,
            self.regularizer,
            spacing,
            self.weight,
            self.sigma,
            self.huber or 0.0,
            self.tgv_ratio,
            self.offset or 0.0,
        )

    @property
    def is_complete(self) -> bool:
        return not (
            (self.weight is None and self.sigma is None)
            or (self.regularizer == "huber" and self.huber is None)
            or (self.noise == "poisson" and None in (self.gain, self.offset))
        )


@dataclass(frozen=True)
class Choice:
    """Completed settings, and a key to the question they answer, so they can be used again."""

    settings: Settings
    key: object = None


def complete(
    given: Settings,
    image: Array,
    layout: Layout,
    earlier: Choice | None,
    weigh: Callable[[Settings, Crops, bool], Work[float]],
    about: object = None,
) -> Work[Choice]:
    """Fill in what is missing. Yields often, so that the caller can stop.

    ``weigh`` chooses the weight, given the other settings and whether the noise level may vary
    with the brightness. ``about`` stands for whatever else that choice depends on.
    """
    if given.is_complete:
        return Choice(given)
    crops = sample_crops(image, layout)
    least = value_range(layout.items(image))[0] if given.noise == "poisson" else None
    key = (given, crops.spacing, least, fingerprint(crops.values), about)
    if earlier is not None and earlier.key == key:
        return earlier
    yield
    settings = given
    if least is not None:
        gain, offset = noise.poisson_calibration(crops, least, given.gain, given.offset)
        settings = replace(settings, gain=gain, offset=offset)
    if settings.noise_level is None:
        estimate = noise.robust_noise_level if given.noise == "impulse" else noise.noise_level
        settings = replace(settings, noise_level=given.sigma or estimate(crops))
    level = settings.noise_level or 0.0
    if given.regularizer == "huber" and given.huber is None:
        low, high = value_range(crops.values) if crops.values.size else (0.0, 0.0)
        settings = replace(settings, huber=_HUBER_PER_NOISE * (level or 0.01 * (high - low)))
    if given.weight is None and given.sigma is None:
        yield
        weight = yield from weigh(settings, crops, given.noise_level is None)
        settings = replace(settings, weight=weight)
    return Choice(settings, key)


def denoising_weight(settings: Settings, crops: Crops, may_vary: bool) -> Work[float]:
    if settings.noise == "impulse":
        return impulse_weight(settings, crops)
    if settings.noise_level and crops.values.size:
        return (yield from _least_risk_weight(settings, crops, may_vary))
    return 0.0


def pixel_perimeter(settings: Settings, crops: Crops) -> float:
    """The regulariser's cost of one pixel that stands out by 1 in every channel."""
    sides = zip(crops.spacing, crops.values.shape[2:], strict=True)
    scales = [min(crops.spacing) / step for step, n in sides if n > 1] or [1.0]
    own = sum(scales) if settings.regularizer == "anisotropic" else math.hypot(*scales)
    return own + sum(scales)


def impulse_weight(settings: Settings, crops: Crops) -> float:
    """TV-L1 removes a lone pixel once ``weight * perimeter > 1``; clusters need more."""
    channels = crops.values.shape[1] ** 0.4
    return (1.65 + 3.0 * noise.impulse_share(crops)) * channels / pixel_perimeter(settings, crops)


def _least_risk_weight(settings: Settings, crops: Crops, may_vary: bool) -> Work[float]:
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
        risk_of = partial(photon_risk, noisy=noisy, gain=gain, offset=model.offset)
    else:
        deviation = noise.local_deviation(crops, typical) if may_vary else typical
        joined = deviation if isinstance(deviation, float) else np.concatenate(deviation, axis=-1)
        risk_of = partial(stein_risk, noisy=noisy, deviation=joined)

    def risk(weight: float) -> float:
        return risk_of(partial(_trial, model.with_weight(weight)))

    guess = 2.4 * typical * math.sqrt(len(noisy)) / pixel_perimeter(settings, crops)
    return (yield from least_risk(risk, guess))


def _trial(model: Model, noisy: Array) -> Array:
    energy = Energy(model, noisy, np.dtype(np.float32))
    energy.is_trial = True
    problem = energy.problem()
    method = Automatic(problem, energy.start(problem))
    is_plain = model.noise == "gaussian" and method.name == "pdhg-adaptive"
    method.advance(_PLAIN_TRIAL_ITERATIONS if is_plain else _TRIAL_ITERATIONS)
    return energy.units.shift + energy.units.scale * energy.prior.image(method.x).astype(np.float64)
