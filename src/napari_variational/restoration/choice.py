"""The arguments that the user left open, estimated from crops of the image."""

from typing import Any

import numpy as np

from napari_variational._errors import Caution
from napari_variational._stopping import checkpoint
from napari_variational.estimation.bad_pixels import FOREIGN, Treatment
from napari_variational.estimation.correlation import is_white
from napari_variational.estimation.noise import Noise, is_photon_limited
from napari_variational.estimation.survey import Sample, Survey
from napari_variational.restoration.energy import Forward
from napari_variational.restoration.model import Choice, Model

NO_NOISE = Caution("No noise was found, so the image is unchanged. Give a weight to smooth it.")
_PHOTONS = Caution("These look like single photons. Choose Poisson noise for them.")
CORRELATED = (
    "Neighbouring pixels share their noise, as after resampling, and it was removed as such. "
    "If that grain is detail, lower the strength or give noise_level."
)


def choose(
    given: Model,
    forward: Forward,
    sample: Sample,
    survey: Survey | None = None,
    is_open: bool = False,
) -> Choice:
    """Fill in what is missing: if the model ``is_open``, its noise, prior and bound too."""
    checkpoint()
    is_blind = not given.has_strength and given.noise_level is None
    if is_open and is_blind and forward.takes_photons and (photons := sample.photons()):
        given = _fluorescent(given, sample, *photons)
    noise, crops = given.noise_model, sample.crops(forward.treatment.exact)
    least = float(np.nanmin(crops.values, initial=sample.range[0]))  # clipped pixels count too
    estimates: dict[str, Any] = noise.estimates(sample, least)
    known = given.sigma or None if given.noise_level is None else given.noise_level
    found = noise.measure(sample) if known is None else Noise.even(known, crops)
    level = found.level if known is None else known
    estimates |= given.prior.estimates(level, crops)
    model = given.changed(noise_level=level, **estimates)
    told: tuple[str, ...] = ()
    if not given.has_strength:
        checkpoint()
        # Impulses are that model's noise, and its weight must see them.
        tried = crops if noise.has_risk else sample.crops(Treatment(missing=FOREIGN))
        weighted = forward.weighted(model, survey, tried, found, is_open)
        model, told = weighted.model, weighted.notes

    may_be_photons = forward.is_identity and noise.is_quadratic and bool(level)
    notes = {
        NO_NOISE: model.weight == 0 and given.weight is None,
        _PHOTONS: may_be_photons and is_photon_limited(crops),
        CORRELATED: forward.is_identity and is_blind and not is_white(found.correlation),
    }
    return Choice(model, (*told, *(note for note, applies in notes.items() if applies)))


def _fluorescent(given: Model, sample: Sample, gain: float, offset: float) -> Model:
    """No light is negative, and specimens are more often smooth than flat.

    The Gaussian term solves sooner and does as well, unless most pixels get under one photon.
    """
    model = given.changed(
        regularizer="hessian", offset=offset if given.offset is None else given.offset
    )
    is_dim = np.nanmedian(sample.measurements.values) - offset < gain
    return model.changed(noise="shot", gain=gain) if is_dim else model
