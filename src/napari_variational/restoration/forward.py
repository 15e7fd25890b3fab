"""What a restoration asks of its forward operator."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from napari_variational._types import Array, Shape, Work
from napari_variational.analysis.noise import Noise
from napari_variational.analysis.survey import Survey
from napari_variational.analysis.treatment import Treatment
from napari_variational.arrays.crops import Crops
from napari_variational.restoration.energy import Energy
from napari_variational.restoration.model import Choice, Model
from napari_variational.restoration.priors.base import Prior


class Forward(ABC):
    """What lies between the result and the image, but for the noise."""

    stage: str  # what the job is doing, in a word
    factors: Shape = ()  # the result's pixels to one of the image, along each spatial axis
    treatment: Treatment  # of the unusable pixels
    amplifies_noise = False  # whether its weight needs the detector's whole model
    takes_photons = False  # whether an open model may take the detector's offset as its bound
    is_identity: ClassVar[bool] = False

    @property
    def key(self) -> object:
        """Equal for operators that call for the same weight."""
        return None

    @abstractmethod
    def working_size(self, prior: Prior, item_shape: Shape) -> int:
        """The elements of all arrays that the solve of an item holds."""

    @abstractmethod
    def energy(
        self, model: Model, item: Array, spacing: tuple[float, ...], dtype: np.dtype[Any]
    ) -> Energy: ...

    @abstractmethod
    def weighted(
        self, model: Model, survey: Survey | None, crops: Crops, found: Noise, is_open: bool
    ) -> Work[Choice]:
        """A model that lacks only its weight, with that; if it ``is_open``, with the best prior.

        ``crops`` are treated, and ``found`` is their noise. A lazy image has no ``survey``.
        """
