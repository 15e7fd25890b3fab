"""One call of `denoise`."""

import math

import numpy as np

from napari_variational._arrays import result_dtype
from napari_variational._types import Array, Work
from napari_variational.models.denoising.automatic import denoising_weight
from napari_variational.models.memory import require_memory
from napari_variational.models.restoration.energy import Energy, Model
from napari_variational.models.restoration.run import Restoration
from napari_variational.models.restoration.settings import Choice, complete

_LEAST_WORKING_WEIGHT = 1e-12  # smaller weights change nothing that floating point can show


class Denoising(Restoration):
    stage = "Denoising"

    def check_memory(self) -> None:
        axes = len(self.layout.space)
        copies = 3 + axes
        if self.given.regularizer == "tgv":
            copies = 4 + 3 * axes + axes * (axes + 1) // 2
        item = math.prod(self.layout.item_shape) * self.dtype.itemsize
        output = self.image.size * result_dtype(self.image).itemsize
        require_memory(copies * item + output, f"Denoising an image of shape {self.image.shape}")

    def choose(self, earlier: Choice | None) -> Work[Choice]:
        choice = yield from complete(self.given, self.image, self.layout, earlier, denoising_weight)
        if choice.settings.weight == 0 and self.given.weight is None:
            self.tracker.note(
                "No noise was found, so the image is unchanged. Give a weight to smooth it."
            )
        return choice

    def energy(self, model: Model, item: Array) -> Energy:
        return Energy(model, item, self.dtype)

    def solve_at_once(self, energy: Energy, item: Array, out: Array) -> bool:
        if not energy.is_constant and energy.prior.weight >= _LEAST_WORKING_WEIGHT:
            return super().solve_at_once(energy, item, out)
        energy.units.to_user(energy.target, out)
        np.copyto(out, item, "same_kind", where=True if energy.known is None else energy.known)
        return True
