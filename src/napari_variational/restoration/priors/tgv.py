"""Total generalised variation of second order (Bredies, Kunisch and Pock, 2010)."""

from dataclasses import dataclass

import numpy as np

from napari_variational._types import Array
from napari_variational.convex import (
    Function,
    Gradient,
    GradientMinusSlope,
    GroupNorm,
    OfFirst,
    OnFirst,
    Problem,
    SymmetricGradient,
)
from napari_variational.convex.operators.second_order import joint_norm
from napari_variational.restoration.priors.base import Prior, StepHints, Terms, stacked_problem

# The slopes are stored divided by this. Slopes are small beside intensities, and so take better
# steps this way; the minimiser is the same.
_COUPLING = 0.5


@dataclass(frozen=True)
class Tgv(Prior):
    """``min over w of sum |grad u - w| + tgv_ratio * sum |sym grad w|``. ``x`` stacks u and w."""

    tgv_ratio: float

    label = "smooth ramps (TGV)"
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
        return x[0]

    def denoising_copies(self, axes: int) -> int:
        return 4 + 3 * axes + axes * (axes + 1) // 2

    def deblurring_copies(self, axes: int) -> int:
        return 13 + 6 * axes + 2 * axes * (axes + 1)
