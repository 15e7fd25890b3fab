"""The Hessian-Schatten norm (Lefkimmiatis, Ward and Unser, 2013)."""

from collections.abc import Sequence
from dataclasses import dataclass

from napari_variational.convex import Function, Gradient, GroupNorm, Problem
from napari_variational.convex.operators.hessian import Hessian
from napari_variational.restoration.priors.base import Prior, StepHints, Terms, stacked_problem


@dataclass(frozen=True)
class HessianSchatten(Prior):
    """The sum of the Hessian's Schatten 2-norm, which is its Frobenius norm. It makes no steps."""

    label = "smooth shapes, filaments (Hessian)"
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
