"""The forward operator of deconvolution and zooming."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from napari_variational._types import Array, Shape, Work
from napari_variational.analysis.kinds import DEFECTS, FOREIGN
from napari_variational.analysis.noise import Noise
from napari_variational.analysis.survey import Survey
from napari_variational.analysis.treatment import Treatment
from napari_variational.arrays.crops import Crops
from napari_variational.restoration.deblurring.energy import BlurredEnergy
from napari_variational.restoration.deblurring.optics import Camera, Optics
from napari_variational.restoration.deblurring.weight import weighted_model
from napari_variational.restoration.forward import Forward
from napari_variational.restoration.model import Choice, Model
from napari_variational.restoration.priors.base import Prior

DEFAULT_TOL = 3e-3


class Blur(Forward):
    """``unknown`` are further kinds of pixel that count as missing."""

    def __init__(
        self, optics: Optics, stage: str, unknown: int = 0, takes_photons: bool = False
    ) -> None:
        self.takes_photons, self.amplifies_noise = takes_photons, max(optics.factors) == 1
        self.treatment = Treatment(missing=DEFECTS | FOREIGN | unknown)
        self.optics, self.stage, self.factors = optics, stage, optics.factors

    def of_channel(self, channel: int) -> "Blur":
        blur, kernel = copy.copy(self), self.optics.kernel
        if kernel is not None and len(kernel) > 1:
            blur.optics = replace(self.optics, kernel=kernel[channel : channel + 1])
        return blur

    @property
    def key(self) -> object:
        return self.optics.key, self.takes_photons

    def working_size(self, prior: Prior, item_shape: Shape) -> int:
        copies = prior.deblurring_copies(len(item_shape) - 1)
        return copies * Camera(self.optics, item_shape).padded_size

    def energy(
        self, model: Model, item: Array, spacing: tuple[float, ...], dtype: np.dtype[Any]
    ) -> BlurredEnergy:
        return BlurredEnergy(model, item, spacing, dtype, self.optics)

    def weighted(
        self, model: Model, survey: Survey | None, crops: Crops, found: Noise, is_open: bool
    ) -> Work[Choice]:
        assert survey is not None
        image = survey.treated(self.treatment)
        return weighted_model(model, self.optics, image, survey.layout, crops, found, is_open)
