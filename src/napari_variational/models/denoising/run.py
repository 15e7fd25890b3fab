"""One call of `denoise`."""

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from napari_variational._types import Array
from napari_variational.algorithms.registry import find_algorithm
from napari_variational.models.denoising.automatic import Choice, complete
from napari_variational.models.denoising.energy import Energy, Model
from napari_variational.models.denoising.restoration import Restoration
from napari_variational.models.inputs import known_mask, result_dtype
from napari_variational.models.memory import require_memory
from napari_variational.models.tracking import Solver

_LEAST_WORKING_WEIGHT = 1e-12  # smaller weights change nothing that floating point can show


class Denoising(Restoration):
    stage = "Denoising"

    def check_fit(self, solver: Solver) -> None:
        """Refuse what cannot fit in memory, and an algorithm that cannot solve this model."""
        axes, has_holes = len(self.layout.space), self.image.dtype.kind == "f"
        copies = 3 + axes
        if self.given.regularizer == "tgv":  # measuring the residual takes a second state
            copies = 2 + axes + 2 * (2 + 3 * axes + axes * (axes + 1) // 2)
        item = math.prod(self.layout.item_shape) * self.dtype.itemsize
        output = self.image.size * result_dtype(self.image).itemsize
        require_memory(copies * item + output, f"Denoising an image of shape {self.image.shape}")
        if solver.algorithm.name != "auto":
            probe = np.arange(self.layout.item_shape[0] * 2**axes, dtype=float)
            if has_holes and known_mask(self.image) is not None:
                probe[0] = np.nan
            sigma = None if self.given.sigma is None else 1.0
            stand_in = replace(self.given, weight=1.0, sigma=sigma, offset=0.0, huber=1.0)
            model = stand_in.model(self.layout.spacing)
            energy = Energy(model, probe.reshape(-1, *[2] * axes), self.dtype)
            find_algorithm(solver.algorithm, energy.problem())

    def choose(self, earlier: Choice | None) -> Generator[None, None, Choice]:
        choice = yield from complete(self.given, self.image, self.layout, earlier)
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
