"""The regularisers that restoration jobs share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.convex import (
    Function,
    Gradient,
    GradientMinusSlope,
    GroupNorm,
    OfFirst,
    OnFirst,
    Operator,
    Problem,
    SymmetricGradient,
)
from napari_variational.convex.operators.second_order import joint_norm

REGULARIZERS = ("tv", "anisotropic", "huber", "tgv")

# TGV's slopes are stored divided by this. Slopes are small beside intensities, and so take
# better steps this way; the minimiser is the same.
_COUPLING = 0.5


@dataclass(frozen=True)
class Prior:
    """``weight * R(u)`` on an item of shape ``(channels, *space)``, in working units."""

    kind: str
    weight: float
    spacing: tuple[float, ...]
    huber: float = 0.0
    tgv_ratio: float = 2.0

    def problem(
        self,
        shape: Shape,
        g: Function,
        data_terms: Sequence[tuple[Function, Operator]] = (),
        *,
        balance: float = 1.0,
        curvature: float | None = None,
    ) -> Problem:
        """``g(u) + weight * R(u) + data_terms``. The regulariser's terms come first."""
        gradient = Gradient(shape, self.spacing)
        terms: list[tuple[Function, Operator]]
        if self.kind == "tgv":
            first = GradientMinusSlope(gradient, _COUPLING)
            second_weight = self.weight * self.tgv_ratio * _COUPLING
            terms = [
                (GroupNorm(self.weight, (0, 1)), first),
                (GroupNorm(second_weight, (0, 1)), SymmetricGradient(gradient)),
                *((f, OfFirst(operator, first.input_shape[0])) for f, operator in data_terms),
            ]
            g, norm = OnFirst(g), joint_norm(first)
        else:
            axes = (1,) if self.kind == "anisotropic" else (0, 1)
            huber = self.huber if self.kind == "huber" else 0.0
            terms = [(GroupNorm(self.weight, axes, huber=huber), gradient), *data_terms]
            norm = gradient.norm
        norm = math.hypot(norm, *(operator.norm for _, operator in data_terms))
        return Problem(g, terms, balance=balance, norm=norm, curvature=curvature)

    def variable(self, image: Array, trend: Array | None = None) -> Array:
        """The problem's ``x`` for this image. TGV's slopes are zero, or those of ``trend``."""
        if self.kind != "tgv":
            return image
        x = np.zeros((1 + len(self.spacing), *image.shape), image.dtype)
        x[0] = image
        if trend is not None:
            x[1:] = Gradient(image.shape, self.spacing).apply(trend) / _COUPLING
        return x

    def image(self, x: Array) -> Array:
        """The image in the problem's ``x``."""
        return x[0] if self.kind == "tgv" else x
