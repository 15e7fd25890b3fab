"""One call of `denoise`."""

import math

import numpy as np

from napari_variational._arrays import result_dtype
from napari_variational._types import Array, Work
from napari_variational.models.denoising.automatic import denoising_choice
from napari_variational.models.memory import require_memory
from napari_variational.models.restoration.energy import Energy, Model
from napari_variational.models.restoration.run import Restoration
from napari_variational.models.restoration.settings import Choice

_LEAST_WORKING_WEIGHT = 1e-12  # smaller weights change nothing that floating point can show
_LARGE_WEIGHT = 1.0  # the image's range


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
        choice = yield from denoising_choice(self.given, self.image, self.layout, earlier)
        if choice.settings.weight == 0 and self.given.weight is None:
            self.tracker.note(
                "No noise was found, so the image is unchanged. Give a weight to smooth it."
            )
        if choice.is_starved and self.given.noise == "gaussian":
            self.tracker.note("These look like single photons. Choose Poisson noise for them.")
        if choice.grain > 1:
            self.tracker.note(
                "Neighbouring pixels share their noise, as after resampling, so the weight was "
                "raised. If that grain is detail, lower the strength or give noise_level."
            )
        return choice

    def energy(self, model: Model, item: Array) -> Energy:
        return Energy(model, item, self.dtype)

    def solve_at_once(self, energy: Energy, item: Array, out: Array) -> bool:
        if energy.is_constant or energy.prior.weight < _LEAST_WORKING_WEIGHT:
            energy.units.to_user(energy.target, out)
            np.copyto(out, item, "same_kind", where=True if energy.known is None else energy.known)
            return True
        if _is_flattened(energy):
            out[...] = np.mean(item, tuple(range(1, item.ndim)), np.float64, keepdims=True)
            self.tracker.note("The weight is so large that the result is flat.")
            return True
        return super().solve_at_once(energy, item, out)


def _is_flattened(energy: Energy) -> bool:
    """Whether a dual point proves the mean to be the minimiser. Iterations are slowest there.

    Running sums along one axis after another give a field whose divergence is the image less its
    mean. It is such a point if it is nowhere longer than the weight.
    """
    model, weight = energy.model, energy.prior.weight
    is_plain = model.noise == "gaussian" and model.sigma is None and energy.known is None
    if not is_plain or model.regularizer not in ("tv", "anisotropic") or weight < _LARGE_WEIGHT:
        return False
    rest, squares = energy.target, np.zeros(energy.target.shape[1:])
    for axis, step in enumerate(model.spacing, 1):
        mean = rest.mean(axis, np.float64, keepdims=True)
        squares += np.square(np.cumsum(rest - mean, axis) * (step / min(model.spacing))).sum(0)
        rest = mean
    return math.sqrt(squares.max()) <= weight
