"""Checks of the arguments that define the energy."""

import numpy as np

from napari_variational import _checks
from napari_variational._types import Array
from napari_variational.models.inputs import require_usable
from napari_variational.models.layout import Layout
from napari_variational.models.noise import NOISE_MODELS
from napari_variational.models.priors import REGULARIZERS
from napari_variational.models.restoration.settings import Settings


def checked_settings(given: Settings, image: Array, layout: Layout) -> Settings:
    """The settings as plain numbers, if they fit each other and the image."""
    require_usable("image", layout.items(image))
    settings = Settings(
        noise=_checks.choice("noise", given.noise, NOISE_MODELS),
        regularizer=_checks.choice("regularizer", given.regularizer, REGULARIZERS),
        weight=_checks.optional_number("weight", given.weight, at_least=0),
        sigma=_checks.optional_number("sigma", given.sigma, at_least=0),
        noise_level=_checks.optional_number("noise_level", given.noise_level, at_least=0),
        gain=_checks.optional_number("gain", given.gain, above=0),
        offset=_checks.optional_number("offset", given.offset),
        huber=_checks.optional_number("huber", given.huber, at_least=0),
        tgv_ratio=_checks.number("tgv_ratio", given.tgv_ratio, above=0),
    )
    _check_combination(settings, image)
    return settings


def _check_combination(settings: Settings, image: Array) -> None:
    if settings.sigma is not None and settings.weight is not None:
        raise ValueError(
            "weight and sigma were both given, but each sets the strength. Pass only one."
        )
    if settings.sigma is not None and settings.noise != "gaussian":
        raise ValueError(
            f"sigma bounds Gaussian noise, but noise is {settings.noise!r}. Pass a weight instead."
        )
    if settings.noise != "poisson" and (settings.gain, settings.offset) != (None, None):
        raise ValueError(
            f"gain and offset describe Poisson noise, but noise is {settings.noise!r}. "
            "Pass noise='poisson', or leave them out."
        )
    if settings.offset is not None and settings.offset > (most := float(np.nanmax(image))):
        raise ValueError(
            f"offset is {settings.offset:g}, above the image's greatest value {most:g}. "
            "Pass the value of a pixel that received no light."
        )
