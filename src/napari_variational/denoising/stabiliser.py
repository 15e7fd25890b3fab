"""Variance stabilisation, and the energy of a stabilised image."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_variational._types import Array
from napari_variational.convex import Problem, State
from napari_variational.estimation.noise import Variance
from napari_variational.restoration.denoising import DenoisingEnergy
from napari_variational.restoration.energy import ClosedForm, Kept
from napari_variational.restoration.model import Model


class Stabiliser:
    """The generalised Anscombe transform of each channel, continued straight below the floor.

    Its result has the noise level ``level``. A channel without noise is left as it is.
    """

    def __init__(self, variances: Sequence[Variance], level: float) -> None:
        self.variances, self.level = variances, level

    def apply(self, item: Array, dtype: np.dtype[Any]) -> Array:
        result = np.empty(item.shape, np.result_type(item, dtype))
        for values, out, variance in zip(item, result, self.variances, strict=True):
            for part in np.ndindex(values.shape[:-2]):  # plane by plane, as it works in float64
                out[part] = self._forward(values[part].astype(np.float64), variance)
        return result

    def invert(self, item: Array, out: Array) -> None:
        for values, result, variance in zip(item, out, self.variances, strict=True):
            for part in np.ndindex(values.shape[:-2]):
                result[part] = self._backward(values[part].astype(np.float64), variance)

    def _forward(self, values: Array, variance: Variance) -> Array:
        gain, intercept, floor = variance
        if not gain:
            return values * (self.level / np.sqrt(floor) if floor else 1)
        # The signed distance from the knee, at which the line meets the floor, over the floor.
        values *= gain / floor
        values += intercept / floor - 1
        root = np.maximum(values, 0)
        root += 1
        np.sqrt(root, out=root)
        root += 1
        values /= root  # above the knee, that is the root less one
        values *= 2 * self.level * np.sqrt(floor) / gain
        return values

    def _backward(self, values: Array, variance: Variance) -> Array:
        gain, intercept, floor = variance
        if not gain:
            return values / (self.level / np.sqrt(floor) if floor else 1)
        values *= gain / (2 * self.level * np.sqrt(floor))
        values *= 2 + np.maximum(values, 0)
        values += 1 - intercept / floor
        values *= floor / gain
        return values


class StabilisedEnergy(DenoisingEnergy):
    """The energy of the item after the transform. Results come back in the user's units."""

    def __init__(
        self,
        model: Model,
        item: Array,
        spacing: tuple[float, ...],
        dtype: np.dtype[Any],
        stabiliser: Stabiliser,
    ) -> None:
        super().__init__(model, stabiliser.apply(item, dtype), spacing, dtype)
        self.stabiliser = stabiliser

    def warm_start(self, problem: Problem, image: Array, kept: Kept | None) -> State:
        if kept is not None and kept.state.x.shape == problem.shape:  # the image was refined since
            return State(kept.state.x.astype(self.target.dtype), self.rescaled_duals(kept))
        return super().warm_start(problem, self.stabiliser.apply(image, self.target.dtype), None)

    def write(self, x: Array, out: Array) -> None:
        super().write(x, out)
        self.stabiliser.invert(out, out)

    def closed_form(self, item: Array, out: Array) -> ClosedForm | None:
        if (closed := super().closed_form(item, out)) is not None and (
            closed.note or closed.weight
        ):
            self.write(
                np.broadcast_to(
                    self.target.mean(tuple(range(1, item.ndim)), keepdims=True), item.shape
                ),
                out,
            )
        elif closed is not None and self.known is not None:
            self.write(self.target, out)
            np.copyto(out, item, "same_kind", where=self.known)
        return closed
