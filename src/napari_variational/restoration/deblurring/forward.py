"""The forward operator of deconvolution and zooming."""

from typing import Any

import numpy as np

from napari_variational._types import Array, Shape, Work
from napari_variational.analysis.noise import Profile
from napari_variational.arrays.crops import Crops
from napari_variational.arrays.layout import Layout
from napari_variational.restoration.deblurring.energy import BlurredEnergy
from napari_variational.restoration.deblurring.optics import Camera, Optics
from napari_variational.restoration.deblurring.weight import deblurring_weight
from napari_variational.restoration.forward import Forward
from napari_variational.restoration.model import Model
from napari_variational.restoration.priors.base import Prior

DEFAULT_TOL = 3e-3


class Blur(Forward):
    def __init__(self, optics: Optics, stage: str) -> None:
        self.optics, self.stage, self.factors = optics, stage, optics.factors

    @property
    def key(self) -> object:
        return self.optics.key

    def working_size(self, prior: Prior, item_shape: Shape) -> int:
        copies = prior.deblurring_copies(len(item_shape) - 1)
        return copies * Camera(self.optics, item_shape).padded_size

    def energy(
        self, model: Model, item: Array, spacing: tuple[float, ...], dtype: np.dtype[Any]
    ) -> BlurredEnergy:
        return BlurredEnergy(model, item, spacing, dtype, self.optics)

    def best_weight(
        self, model: Model, image: Array, layout: Layout, crops: Crops, profile: Profile | None
    ) -> Work[float]:
        return deblurring_weight(model, self.optics, image, layout, crops, profile)
