"""One call of `deconvolve` or `zoom`."""

import math
from functools import partial

from numpy.typing import ArrayLike

from napari_variational._arrays import result_dtype
from napari_variational._types import Array, Work
from napari_variational.models.deconvolution.automatic import deblurring_weight
from napari_variational.models.deconvolution.energy import BlurredEnergy
from napari_variational.models.deconvolution.optics import Camera, Optics
from napari_variational.models.layout import Layout
from napari_variational.models.memory import require_memory
from napari_variational.models.restoration.energy import Energy, Model
from napari_variational.models.restoration.run import Restoration
from napari_variational.models.restoration.settings import Choice, Settings, complete
from napari_variational.models.results import ImageResult
from napari_variational.models.tracking import Solver

DEFAULT_TOL = 3e-3


class Deconvolving(Restoration):
    stage = "Deconvolving"

    def __init__(
        self,
        image: Array,
        layout: Layout,
        optics: Optics,
        given: Settings,
        strength: float,
        solver: Solver,
        warm_start: ImageResult | ArrayLike | None,
    ) -> None:
        self.optics = optics
        super().__init__(image, layout, given, strength, solver, warm_start)

    def check_memory(self) -> None:
        axes, optics = len(self.layout.space), self.optics
        copies = 13 + 2 * axes
        if self.given.regularizer == "tgv":
            copies += 4 * axes + 2 * axes * (axes + 1)
        item = Camera(optics, self.layout.item_shape).padded_size * self.dtype.itemsize
        output = self.image.size * math.prod(optics.factors) * result_dtype(self.image).itemsize
        require_memory(copies * item + output, f"{self.stage} an image of shape {self.image.shape}")

    def choose(self, earlier: Choice | None) -> Work[Choice]:
        weigh = partial(deblurring_weight, self.image, self.layout, self.optics)
        return complete(self.given, self.image, self.layout, earlier, weigh, self.optics.key)

    def energy(self, model: Model, item: Array) -> Energy:
        return BlurredEnergy(model, item, self.dtype, self.optics)

    def solve_at_once(self, energy: Energy, item: Array, out: Array) -> bool:
        assert isinstance(energy, BlurredEnergy)
        if energy.is_constant:
            energy.finish(energy.target.reshape(-1)[:1], out)
        elif super().solve_at_once(energy, item, out):
            out -= self.optics.background
        else:
            return False
        return True
