"""What a restoration asks of its prior."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

from napari_variational._types import Array
from napari_variational.arrays.crops import Crops
from napari_variational.convex import Function, Gradient, Operator, Problem

Terms = Sequence[tuple[Function, Operator]]


class StepHints(NamedTuple):
    """The ``balance`` and ``curvature`` of a `Problem`. They change the speed, not the solution."""

    balance: float = 1.0
    curvature: float | None = None


@dataclass(frozen=True)
class Prior(ABC):
    """``R(u)`` on an item ``(channels, *space)``. Its fields are the jobs' arguments for it."""

    label: ClassVar[str]  # in the panels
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
