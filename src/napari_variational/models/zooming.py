"""Zooming: deconvolution in which the result has finer pixels than the image."""

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from napari_variational import _checks
from napari_variational._per_axis import per_axis
from napari_variational._types import Array, Shape
from napari_variational.algorithms import Algorithm
from napari_variational.convex import Gradient, GroupNorm
from napari_variational.convex.operators.blocks import enlarge
from napari_variational.models.crops import sample_crops
from napari_variational.models.deconvolution.optics import Optics
from napari_variational.models.deconvolution.point_spread import gaussian_kernel
from napari_variational.models.deconvolution.run import DEFAULT_TOL, Deconvolving
from napari_variational.models.denoising.arguments import checked_settings
from napari_variational.models.denoising.automatic import Choice, Settings
from napari_variational.models.inputs import real_array, result_dtype
from napari_variational.models.items import Index
from napari_variational.models.job import Callback, job
from napari_variational.models.layout import Axes, Spacing, read_layout
from napari_variational.models.results import ImageResult, Progress
from napari_variational.models.tracking import Solver

_HUBER_PER_SLOPE = 1.0


@job
def zoom(
    image: ArrayLike,
    factor: int | tuple[int, ...],
    weight: float | None = None,
    *,
    blur: Spacing = 0.0,
    sigma: float | None = None,
    noise: str = "gaussian",
    regularizer: str = "huber",
    strength: float = 1.0,
    noise_level: float | None = None,
    gain: float | None = None,
    offset: float | None = None,
    huber: float | None = None,
    tgv_ratio: float = 2.0,
    channel_axis: int | None = None,
    batch_axes: Axes = None,
    spacing: Spacing = None,
    alpha: bool | None = None,
    algorithm: str | Algorithm = "auto",
    tol: float | None = None,
    max_iter: int = 10_000,
    callback: Callback = None,
    warm_start: ImageResult | ArrayLike | None = None,
) -> Iterator[Progress[ImageResult]]:
    """Enlarge an image: find the regular one whose blocks of pixels average to it.

    It minimises ``weight * R(u) + data term of the block means of (blurred) u``.
    ``zoom.iterate`` takes the same arguments and yields `Progress`.

    Parameters
    ----------
    image : array
        With 1, 2 or 3 spatial axes. NaN marks a missing pixel.
    factor : int or sequence of int
        How many pixels each one becomes, along every spatial axis or along each.
    weight : float, optional
        More is smoother; it must be positive. By default, the weight of least estimated error.
    blur : float or sequence of float
        The standard deviation, in pixels of ``image``, of a Gaussian blur to undo as well.
    sigma : float, optional
        Instead of a weight: the root-mean-square distance allowed from ``image``.
    noise : {"gaussian", "impulse", "poisson"}
        As in `denoise`.
    regularizer : {"huber", "tv", "anisotropic", "tgv"}
        As in `denoise`. "tv" gives the sharpest edges, and flattens shading.
    strength, noise_level, gain, offset, tgv_ratio
        As in `denoise`.
    huber : float, optional
        The gradient length of the result below which "huber" is quadratic. By default it
        follows from the image's mean gradient.
    channel_axis, batch_axes, alpha
        As in `denoise`. Opacity is enlarged by repetition.
    spacing : sequence of float, optional
        The pixel size of ``image``. That of the result is ``spacing / factor``.
    algorithm, tol
        As in `deconvolve`.
    max_iter, callback, warm_start
        As in `denoise`.

    Returns
    -------
    ImageResult
        Pixel ``i`` of ``image`` covers the pixels from ``factor * i`` up to ``factor * (i + 1)``.

    Examples
    --------
    >>> import napari_variational as nv
    >>> nv.zoom([[0, 1, 2, 3, 5], [0, 1, 4, 4, 5]], (3, 2)).image.shape
    (6, 10)
    """
    values = real_array("image", image)
    layout = read_layout(values.shape, channel_axis, batch_axes, spacing, alpha)
    axes = len(layout.space)
    factors = tuple(
        _checks.whole_number("factor", f, at_least=1) for f in per_axis("factor", factor, axes)
    )
    blurs = tuple(_checks.number("blur", b, at_least=0) for b in per_axis("blur", blur, axes))
    weight = _checks.optional_number("weight", weight, above=0)
    given = Settings(noise, regularizer, weight, sigma, noise_level, gain, offset, huber, tgv_ratio)
    settings = checked_settings(given, values, layout)
    solver = Solver.checked(algorithm, DEFAULT_TOL if tol is None else tol, max_iter)
    kernel = gaussian_kernel(np.multiply(blurs, factors))[None] if any(blurs) else None
    optics = Optics(kernel, "reflect", factors)
    strength = _checks.number("strength", strength, above=0)
    run = _Zooming(values, layout, optics, settings, strength, solver, warm_start)
    run.tracker.parameters.update(factor=factors, blur=blurs)
    return run.steps()


class _Zooming(Deconvolving):
    stage = "Zooming"

    def new_output(self) -> Array:
        factors = dict(zip(self.layout.spatial_axes, self.optics.factors, strict=True))
        every: Shape = tuple(factors.get(axis, 1) for axis in range(self.image.ndim))
        return enlarge(self.image.astype(result_dtype(self.image)), every)

    def placeholder(self, index: Index) -> Array:
        return self.layout.items(self.output)[index]

    def choose(self, earlier: Choice | None) -> Generator[None, None, Choice]:
        if self.given.regularizer == "huber" and self.given.huber is None:
            self.given = replace(self.given, huber=_HUBER_PER_SLOPE * self._mean_slope())
        return super().choose(earlier)

    def _mean_slope(self) -> float:
        """The mean length of the image's gradient, in steps of the result's finest axis."""
        crops = sample_crops(self.image, self.layout)
        slopes = Gradient(crops.values.shape, crops.spacing).apply(crops.values)
        lengths = GroupNorm(1.0, (0, 2)).norms(slopes)
        lengths = lengths[~np.isnan(lengths)]
        step = np.divide(self.layout.spacing, self.optics.factors).min() / min(crops.spacing)
        return float(step * lengths.mean()) if lengths.size else 0.0
