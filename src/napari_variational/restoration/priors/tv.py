"""Total variation (Rudin, Osher and Fatemi, 1992)."""

from dataclasses import dataclass

from napari_variational.convex import Function, Gradient, GroupNorm, Problem
from napari_variational.restoration.priors.base import Prior, StepHints, Terms, stacked_problem


@dataclass(frozen=True)
class TotalVariation(Prior):
    """``sum |grad u|``, with one length over all axes and channels."""

    label = "sharp edges (TV)"
    is_norm_of_gradient = True

    def norm(self, weight: float) -> GroupNorm:
        return GroupNorm(weight, (0, 1))

    def problem(
        self, weight: float, gradient: Gradient, g: Function, data_terms: Terms, hints: StepHints
    ) -> Problem:
        return stacked_problem(g, [(self.norm(weight), gradient)], gradient.norm, data_terms, hints)
