"""Priors: the regularisers of a restoration."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.checks import value_range
from napari_variational.arrays.crops import Crops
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
from napari_variational.convex.operators.derivatives import Hessian, joint_norm
from napari_variational.restoration.parts import HuberParameters, TgvParameters

Terms = Sequence[tuple[Function, Operator]]
_PER_NOISE_LEVEL = 0.25
# The slopes are stored divided by this. Slopes are small beside intensities, and so take better
# steps this way; the minimiser is the same.
_COUPLING = 0.5


class StepHints(NamedTuple):
    """The ``balance`` and ``curvature`` of a `Problem`. They change the speed, not the solution."""

    balance: float = 1.0
    curvature: float | None = None


@dataclass(frozen=True, kw_only=True)
class Prior(ABC):
    """``R(u)`` on an item ``(channels, *space)``. Its fields are the jobs' arguments for it."""

    label: ClassVar[str]  # in the panels
    description: ClassVar[str]  # in a paper
    order: ClassVar[int] = 1  # of its highest derivative; a cut is felt that many times as far
    is_norm_of_gradient: ClassVar[bool] = False  # so that a large weight gives a flat result
    tol: ClassVar[float] = 1e-4  # the default in denoising
    step_hints: ClassVar[StepHints | None] = None  # if it needs others than the noise model's
    tile_copies: ClassVar[int] = 0  # the arrays that it adds to a tile's solve

    @abstractmethod
    def problem(
        self, weight: float, gradient: Gradient, g: Function, data_terms: Terms, hints: StepHints
    ) -> Problem:
        """``g(u) + weight * R(u) + data_terms``. The regulariser's terms come first."""

    @property
    def keeps_range(self) -> bool:
        """Whether denoising never leaves the data's range (the maximum principle)."""
        return self.order == 1

    def in_units(self, scale: float) -> Self:
        """The same prior for the image divided by ``scale``."""
        return self

    def estimates(self, noise_level: float, crops: Crops) -> dict[str, float]:
        """Values for the fields that are None."""
        return {}

    def variable(self, image: Array) -> Array:
        """The problem's ``x`` for this image."""
        return image

    def image(self, x: Array) -> Array:
        """The image in the problem's ``x``."""
        return x

    def denoising_copies(self, axes: int) -> int:
        """The arrays of the image's size that the fused solve holds."""
        return 3 + axes

    def deblurring_copies(self, axes: int) -> int:
        """The same for the ADMM."""
        return 13 + 2 * axes

    def gradient_length(self, scales: Sequence[float]) -> float:
        return math.hypot(*scales)

    def perimeter(self, crops: Crops) -> float:
        """The cost of one pixel that stands out by 1 in every channel."""
        sides = zip(crops.spacing, crops.values.shape[2:], strict=True)
        scales = [min(crops.spacing) / step for step, n in sides if n > 1] or [1.0]
        return self.gradient_length(scales) + sum(scales)


def stacked_problem(
    g: Function, terms: Terms, norm: float, data_terms: Terms, hints: StepHints
) -> Problem:
    """``norm`` is that of the operators in ``terms`` together."""
    norm = math.hypot(norm, *(operator.norm for _, operator in data_terms))
    return Problem(g, [*terms, *data_terms], norm=norm, **hints._asdict())


@dataclass(frozen=True, kw_only=True)
class TotalVariation(Prior):
    """``sum |grad u|``, with one length over all axes and channels."""

    label = "sharp edges (TV)"
    description = "total variation (Rudin et al. 1992)"
    is_norm_of_gradient = True

    def of_gradient(self, weight: float) -> Function:
        return GroupNorm(weight, (0, 1))

    def problem(
        self, weight: float, gradient: Gradient, g: Function, data_terms: Terms, hints: StepHints
    ) -> Problem:
        return stacked_problem(
            g, [(self.of_gradient(weight), gradient)], gradient.norm, data_terms, hints
        )


@dataclass(frozen=True, kw_only=True)
class Anisotropic(TotalVariation):
    """The sum over the axes of ``sum |d u|``, which favours edges along them."""

    label = "upright edges (anisotropic)"
    description = "anisotropic total variation"

    def of_gradient(self, weight: float) -> Function:
        return GroupNorm(weight, (1,))

    def gradient_length(self, scales: Sequence[float]) -> float:
        return sum(scales)


@dataclass(frozen=True, kw_only=True)
class Huber(HuberParameters, TotalVariation):
    """Quadratic for gradients shorter than ``huber``, so that shading does not become steps."""

    label = "soft shading (Huber)"
    description = "Huber total variation"
    is_norm_of_gradient = False

    def of_gradient(self, weight: float) -> Function:
        return GroupNorm(weight, (0, 1), huber=self.huber or 0.0)

    def in_units(self, scale: float) -> Self:
        return replace(self, huber=(self.huber or 0.0) / scale)

    def estimates(self, noise_level: float, crops: Crops) -> dict[str, float]:
        if self.huber is not None:
            return {}
        low, high = value_range(crops.values) if crops.values.size else (0.0, 0.0)
        return {"huber": _PER_NOISE_LEVEL * (noise_level or 0.01 * (high - low))}


@dataclass(frozen=True, kw_only=True)
class Tgv(TgvParameters, Prior):
    """``min over w of sum |grad u - w| + tgv_ratio * sum |sym grad w|``. ``x`` stacks u and w."""

    label = "smooth ramps (TGV)"
    description = "total generalised variation (Bredies et al. 2010)"
    order = 2
    tol = 1e-3  # of the residual, as there is no finite gap
    step_hints = StepHints(0.1)
    tile_copies = 32

    def problem(
        self, weight: float, gradient: Gradient, g: Function, data_terms: Terms, hints: StepHints
    ) -> Problem:
        first = GradientMinusSlope(gradient, _COUPLING)
        terms: Terms = [
            (GroupNorm(weight, (0, 1)), first),
            (GroupNorm(weight * self.tgv_ratio * _COUPLING, (0, 1)), SymmetricGradient(gradient)),
        ]
        of_image = [(f, OfFirst(operator, first.input_shape[0])) for f, operator in data_terms]
        return stacked_problem(OnFirst(g), terms, joint_norm(first), of_image, hints)

    def variable(self, image: Array, slopes: Array | None = None) -> Array:
        x = np.zeros((image.ndim, *image.shape), image.dtype)
        x[0] = image
        if slopes is not None:
            x[1:] = slopes / _COUPLING
        return x

    def image(self, x: Array) -> Array:
        return x[0, ...]

    def denoising_copies(self, axes: int) -> int:
        return 4 + 3 * axes + axes * (axes + 1) // 2

    def deblurring_copies(self, axes: int) -> int:
        return 13 + 6 * axes + 2 * axes * (axes + 1)


@dataclass(frozen=True, kw_only=True)
class HessianSchatten(Prior):
    """The sum of the Hessian's Schatten 2-norm, which is its Frobenius norm. It makes no steps."""

    label = "smooth shapes, filaments (Hessian)"
    description = "the Hessian-Schatten norm (Lefkimmiatis et al. 2013)"
    order = 2
    tol = 1e-3
    step_hints = StepHints(0.1)
    tile_copies = 8

    def problem(
        self, weight: float, gradient: Gradient, g: Function, data_terms: Terms, hints: StepHints
    ) -> Problem:
        hessian = Hessian(gradient.input_shape, [1 / scale for scale in gradient.scales])
        return stacked_problem(
            g, [(GroupNorm(weight, (0, 1)), hessian)], hessian.norm, data_terms, hints
        )

    def denoising_copies(self, axes: int) -> int:
        return 6 + 2 * axes * (axes + 1)

    def deblurring_copies(self, axes: int) -> int:
        return 13 + axes * (axes + 1)

    def gradient_length(self, scales: Sequence[float]) -> float:
        """A lone pixel bends the image at itself and at every neighbour."""
        return 3 * sum(scale**2 for scale in scales)
