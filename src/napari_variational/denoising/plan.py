"""The plan of `denoise`: a restoration's, with the noise that the refinement assumes."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from napari_variational._types import Array, Shape, Window
from napari_variational.denoising.frames import refinement_halo
from napari_variational.estimation.changes import UsualNoise
from napari_variational.estimation.noise import Variance
from napari_variational.restoration.plan import RestorationPlan


class Refinement(NamedTuple):
    """The noise that the refinement assumes. None is yet to be estimated."""

    variances: tuple[Variance, ...] | None = None
    correlation: tuple[Array, ...] | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        if self.variances is None or self.correlation is None:
            return {}
        length = max(map(len, self.correlation))
        lags = [np.pad(each, (0, length - len(each)), "edge").tolist() for each in self.correlation]
        return {"noise_variance": [list(v) for v in self.variances], "noise_correlation": lags}


@dataclass(frozen=True, kw_only=True)
class DenoisingPlan(RestorationPlan):
    """With a ``refinement``, the minimiser is one of several estimates that are then mixed.

    Attributes
    ----------
    follows_noise : bool
        Whether frames and planes whose noise is not the ``usual`` one get their own.
    time_reach : int
        How many frames on each side help a frame.
    origin : tuple of int
        Where a tile starts along the spatial axes of the whole image.
    """

    refinement: Refinement | None = None
    follows_noise: bool = False
    usual: UsualNoise | None = None
    time_reach: int = 0
    origin: Shape = ()

    @property
    def needs_estimates(self) -> bool:
        if self.refinement is None:
            return super().needs_estimates
        needed = self.model.weight, self.model.noise_level, *self.refinement
        return self.may_change or any(value is None for value in needed)

    @property
    def may_change(self) -> bool:
        """Whether there are several frames or planes whose noise is to be compared."""
        return self.follows_noise and (bool(self.layout.batch_axes) or len(self.layout.space) == 3)

    @property
    def parameters(self) -> dict[str, Any]:
        own = {"refine": self.refinement is not None, "time_axis": self.time_axis}
        if self.refinement is not None:
            own |= {"follow_noise": self.follows_noise} | self.refinement.parameters
        return super().parameters | own

    def describe(self) -> str:
        text = super().describe()
        if self.refinement is not None:
            hessian = " and a Hessian-Schatten estimate (Lefkimmiatis et al. 2013)"
            hessian *= sum(n > 1 for n in self.layout.space) < 3
            text += (
                " The variance was stabilised first. Region by region, the minimiser was mixed "
                f"with Gaussian blurs{hessian} in "
                "the shares of least SURE (Blu and Luisier 2007). That was the pilot estimate for "
                "filters on DCT blocks (Yu and Sapiro 2011) and, in 2D, ridge regression on "
                "similar patches (Herbreteau and Kervrann 2022), which were mixed in the same way."
            )
        if self.time_reach:
            text += (
                f" Up to {self.time_reach} frames on each side were aligned to each frame by "
                "optical flow, and contributed where that lowered SURE."
            )
        return text

    def within(self, window: Window) -> Self:
        origin = tuple(window[axis].start for axis in self.layout.spatial_axes)
        return replace(super().within(window), origin=origin)

    def halo(self, sample: Array) -> tuple[Shape, list[str]]:
        lengths, notes = super().halo(sample)
        if self.refinement is not None and self.refinement.correlation is not None:
            lengths = refinement_halo(self.refinement.correlation, self.layout.spacing, lengths)
        return lengths, notes
