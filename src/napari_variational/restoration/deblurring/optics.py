"""How a scene becomes an image: blurred, averaged over pixels, and bounded from below."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.convex import Identity, Operator
from napari_variational.convex.operators.blocks import BlockMean, enlarge
from napari_variational.convex.operators.fft_blur import FftBlur
from napari_variational.convex.sums import length
from napari_variational.engine.warm import fingerprint
from napari_variational.restoration.admm.metrics import (
    ConvolutionMetric,
    CosineMetric,
    Metric,
    reflected_power,
)


@dataclass(frozen=True, eq=False)
class Optics:
    """What lies between the result and the image.

    Attributes
    ----------
    kernel : array or None
        The PSF on the result's grid, of shape ``(1 or channels, *space)``; each sums to one.
    factors : tuple of int
        How many pixels of the result make one of the image, along each spatial axis.
    floor : float or None
        The least value of the scene, if it has one. A model's offset can raise it.
    background : float
        The part of the scene that the result leaves out.
    resolvent : bool
        Whether the data term is the problem's G, rather than dualised.
    kept_blur : array or None
        The part of the kernel that the result keeps: it is the unknown blurred by this.
    """

    kernel: Array | None
    boundary: str
    factors: Shape
    floor: float | None = None
    background: float = 0.0
    resolvent: bool = False
    kept_blur: Array | None = None

    @property
    def key(self) -> object:
        """Equal for optics that call for the same weight."""
        return fingerprint(self.kernel), self.boundary, self.factors, self.floor, self.background

    @property
    def noise_gain(self) -> float:
        """How much of white noise the adjoint lets through, pixel for pixel."""
        spread = 1.0 if self.kernel is None else length(self.kernel) / math.sqrt(len(self.kernel))
        count = math.prod(self.factors)
        return min(spread, count**-0.5) / math.sqrt(count)


class Camera:
    """`Optics` for images of one shape ``(channels, *space)``."""

    def __init__(self, optics: Optics, shape: Shape) -> None:
        self.factors = factors = optics.factors
        fine = (shape[0], *(n * f for n, f in zip(shape[1:], factors, strict=True)))
        self.blur = None
        if optics.kernel is not None:
            self.blur = FftBlur(optics.kernel, fine, optics.boundary, len(factors))
        self.operator: Operator = self.blur or Identity(fine)
        if self.blur is None or max(factors) > 1:
            self.operator = BlockMean(self.operator, factors)
        self.frame: tuple[Any, ...] = (...,) if self.blur is None else self.blur.frame

    @property
    def padded_size(self) -> int:
        """The elements of the largest array that a solve transforms."""
        channels, *space = self.operator.input_shape
        return channels * math.prod(space if self.blur is None else self.blur.grid)

    def scene(self, fine: Array) -> Array:
        """A scene that shows this image of the result's grid within the frame."""
        if self.blur is None or self.blur.boundary != "unknown":
            return fine
        return self.blur.extend(fine)

    def first_guess(self, image: Array) -> Array:
        return self.scene(enlarge(image, self.factors))

    def metric(self, scales: tuple[float, ...], dtype: np.dtype[Any]) -> Metric:
        blur, count = self.blur, math.prod(self.factors)
        if blur is self.operator and blur.boundary != "reflect":
            return ConvolutionMetric(blur, scales, dtype)
        power = 1.0 if blur is None else reflected_power(blur, dtype)
        return CosineMetric(self.operator, power / count, scales, dtype)
