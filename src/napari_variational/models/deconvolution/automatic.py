"""The settings that the user left open."""

from collections.abc import Generator
from dataclasses import replace

from napari_variational._types import Array
from napari_variational.models import noise
from napari_variational.models.crops import sample_crops
from napari_variational.models.deconvolution.optics import Optics
from napari_variational.models.denoising.automatic import Choice, Settings
from napari_variational.models.inputs import value_range
from napari_variational.models.layout import Layout


def complete(
    given: Settings, image: Array, layout: Layout, optics: Optics, earlier: Choice | None
) -> Generator[None, None, Choice]:
    if given.is_complete:
        return Choice(given)
    yield
    crops = sample_crops(image, layout)
    low, high = value_range(layout.items(image))
    settings = given
    if given.noise == "poisson":
        gain, offset = noise.poisson_calibration(crops, low, given.gain, given.offset)
        settings = replace(settings, gain=gain, offset=offset)
    level = given.noise_level or given.sigma or max(noise.noise_level(crops), 1e-3 * (high - low))
    settings = replace(settings, noise_level=level, huber=given.huber or level / 4)
    if given.weight is None and given.sigma is None:
        unit = {"gaussian": level, "poisson": 0.1, "impulse": 1}[given.noise]
        settings = replace(settings, weight=0.4 * unit * optics.noise_gain)
    return Choice(settings)
