"""The arguments that the user left open, estimated from crops of the image."""

from dataclasses import dataclass, replace
from typing import Any

from napari_variational._types import Array, Work
from napari_variational.analysis.correlation import correlation_length, thinned
from napari_variational.analysis.noise import is_photon_limited
from napari_variational.arrays.crops import sample_crops
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.values import value_range
from napari_variational.restoration.forward import Forward
from napari_variational.restoration.model import Model

# For each pixel of the noise's correlation length, as measured on shifted, turned, enlarged and
# compressed pictures.
_WEIGHT_PER_LENGTH = 0.8
_NO_NOISE = "No noise was found, so the image is unchanged. Give a weight to smooth it."
_PHOTONS = "These look like single photons. Choose Poisson noise for them."
_CORRELATED = (
    "Neighbouring pixels share their noise, as after resampling, so the weight was "
    "raised. If that grain is detail, lower the strength or give noise_level."
)


@dataclass(frozen=True)
class Choice:
    """A model with the automatic values filled in, and what the user should know of them."""

    model: Model
    notes: tuple[str, ...] = ()


def choose(given: Model, forward: Forward, image: Array, layout: Layout) -> Work[Choice]:
    """Fill in what is missing. Correlated noise is measured on pixels that are far enough apart."""
    if given.is_complete:
        return Choice(given)
    crops, noise, length = sample_crops(image, layout), given.noise_model, 1
    yield
    is_blind = not given.has_strength and given.noise_level is None
    if forward.is_identity and noise.has_risk and is_blind:
        length = correlation_length(crops)
        crops = crops if length == 1 else thinned(crops, length)
    found: dict[str, Any] = noise.estimates(crops, lambda: value_range(layout.items(image))[0])
    level, profile = given.noise_level, None
    if level is None:
        level, profile = (given.sigma, None) if given.sigma else noise.level(crops)
    found |= given.prior.estimates(level, crops)
    model = replace(given, noise_level=level, **found)
    if not given.has_strength:
        yield
        weight = yield from forward.best_weight(model, image, layout, crops, profile)
        model = replace(model, weight=weight * max(_WEIGHT_PER_LENGTH * length, 1))
    may_be_photons = forward.is_identity and noise.is_quadratic and bool(level)
    notes = {
        _NO_NOISE: model.weight == 0 and given.weight is None,
        _PHOTONS: may_be_photons and is_photon_limited(crops),
        _CORRELATED: length > 1,
    }
    return Choice(model, tuple(note for note, applies in notes.items() if applies))
