"""The forward operator of denoising."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from napari_variational._types import Array, Shape, Work
from napari_variational.analysis.kinds import DEFECTS, FOREIGN
from napari_variational.analysis.noise import Noise
from napari_variational.analysis.survey import Survey
from napari_variational.analysis.treatment import Treatment
from napari_variational.arrays.crops import Crops
from napari_variational.restoration.denoising.energy import DenoisingEnergy
from napari_variational.restoration.denoising.weight import denoising_weight
from napari_variational.restoration.forward import Forward
from napari_variational.restoration.model import Choice, Model
from napari_variational.restoration.priors.base import Prior


class Identity(Forward):
    stage = "Denoising"
    treatment = Treatment(repaired=DEFECTS, extended=FOREIGN)
    is_identity = True

    def working_size(self, prior: Prior, item_shape: Shape) -> int:
        return prior.denoising_copies(len(item_shape) - 1) * math.prod(item_shape)

    def energy(
        self, model: Model, item: Array, spacing: tuple[float, ...], dtype: np.dtype[Any]
    ) -> DenoisingEnergy:
        return DenoisingEnergy(model, item, spacing, dtype)

    def weighted(
        self, model: Model, survey: Survey | None, crops: Crops, found: Noise, is_open: bool
    ) -> Work[Choice]:
        return Choice(replace(model, weight=(yield from denoising_weight(model, crops, found))))
