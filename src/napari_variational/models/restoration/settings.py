"""The settings that the user left open, estimated from crops of the image."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from napari_variational._arrays import value_range
from napari_variational._types import Array, Work
from napari_variational.models import noise
from napari_variational.models.crops import Crops, sample_crops
from napari_variational.models.grain import thinned
from napari_variational.models.layout import Layout
from napari_variational.models.noise import Profile
from napari_variational.models.restoration.energy import Model
from napari_variational.models.warm import fingerprint

_HUBER_PER_NOISE = 0.25
_WEIGHT_PER_GRAIN = 0.8  # as measured on shifted, turned, enlarged and compressed pictures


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
    grain: int = 1  # the distance up to which pixels share their noise
    is_starved: bool = False  # whether most pixels got no photon


def complete(
    given: Settings,
    image: Array,
    layout: Layout,
    earlier: Choice | None,
    weigh: Callable[[Settings, Crops, Profile | None], Work[float]],
    about: object = None,
    find_grain: Callable[[Crops], int] = lambda crops: 1,
) -> Work[Choice]:
    """Fill in what is missing. Yields often, so that the caller can stop.

    ``weigh`` chooses the weight, given the other settings and the noise's profile if it varies
    with the brightness. ``about`` stands for whatever else that choice depends on. Noise with a
    grain is measured, and its weight chosen, on pixels that far apart.
    """
    if given.is_complete:
        return Choice(given)
    crops = sample_crops(image, layout)
    least = value_range(layout.items(image))[0] if given.noise == "poisson" else None
    key = (given, crops.spacing, least, fingerprint(crops.values), about)
    if earlier is not None and earlier.key == key:
        return earlier
    yield
    settings, grain = given, 1
    if given.noise != "impulse" and {given.weight, given.sigma, given.noise_level} == {None}:
        grain = find_grain(crops)
        crops = crops if grain == 1 else thinned(crops, grain)
    if least is not None:
        gain, offset = noise.poisson_calibration(crops, least, given.gain, given.offset)
        settings = replace(settings, gain=gain, offset=offset)
    level, profile = given.noise_level, None
    if level is None and given.sigma:
        level = given.sigma
    elif level is None and given.noise == "impulse":
        level = noise.robust_noise_level(crops)
    elif level is None:
        level, profile = noise.estimate_noise(crops)
    settings = replace(settings, noise_level=level)
    if given.regularizer == "huber" and given.huber is None:
        low, high = value_range(crops.values) if crops.values.size else (0.0, 0.0)
        settings = replace(settings, huber=_HUBER_PER_NOISE * (level or 0.01 * (high - low)))
    if given.weight is None and given.sigma is None:
        yield
        weight = yield from weigh(settings, crops, profile)
        settings = replace(settings, weight=weight * max(_WEIGHT_PER_GRAIN * grain, 1))
    return Choice(settings, key, grain, bool(level) and noise.is_starved(crops))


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
