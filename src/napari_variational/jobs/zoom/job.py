"""Zooming: deconvolution in which the result has finer pixels than the image."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from napari_variational._types import Axes, Shape, Spacing
from napari_variational.algorithms import Algorithm
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_array, require_usable
from napari_variational.arrays.layout import read_layout
from napari_variational.arrays.values import gaussian_kernel
from napari_variational.core.job import Callback, job
from napari_variational.core.results import ImageResult, Progress
from napari_variational.core.run import read_masking
from napari_variational.core.tracking import Solver
from napari_variational.jobs.zoom.description import DESCRIPTION
from napari_variational.restoration.deblurring import Optics
from napari_variational.restoration.deblurring_weight import DEFAULT_TOL, Blur
from napari_variational.restoration.model import Model
from napari_variational.restoration.pipeline import Restoration


@job(DESCRIPTION)
def zoom(
    image: ArrayLike,
    factor: int | tuple[int, ...],
    weight: float | None = None,
    *,
    softness: float = 0.25,
    blur: Spacing = 0.0,
    sigma: float | None = None,
    noise: str = "auto",
    regularizer: str = "auto",
    strength: float = 1.0,
    noise_level: float | None = None,
    gain: float | None = None,
    offset: float | None = None,
    huber: float | None = None,
    tgv_ratio: float = 2.0,
    mask_unusable: bool | None = None,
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

    It minimises ``weight * R(u) + data term of the block means of the (blurred) result``.
    ``zoom.iterate`` takes the same arguments and yields `Progress`.

    Parameters
    ----------
    image : array
        With 1, 2 or 3 spatial axes. NaN marks a missing pixel.
    factor : int or sequence of int
        How many pixels each one becomes, along every spatial axis or along each.
    weight : float, optional
        More is smoother; it must be positive. By default, the weight of least estimated error.
    softness : float
        The width of the result's edges: the standard deviation, in pixels of ``image``, of a
        Gaussian that lies between ``u`` and the result along the enlarged axes. With 0 the result
        is ``u`` itself, whose edges are steps: right for drawings, too hard for photographs.
    blur : float or sequence of float
        The standard deviation, in pixels of ``image``, of a Gaussian blur to undo as well.
    sigma : float, optional
        Instead of a weight: the root-mean-square distance allowed from ``image``.
    noise, regularizer
        As in `denoise`.
    strength, noise_level, gain, offset, huber, tgv_ratio
        As in `denoise`.
    mask_unusable
        As in `denoise`.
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
        checks.whole_number("factor", f, at_least=1)
        for f in checks.per_axis("factor", factor, axes)
    )
    blurs = tuple(checks.number("blur", b, at_least=0) for b in checks.per_axis("blur", blur, axes))
    weight = checks.optional_number("weight", weight, above=0)
    given = Model(noise, regularizer, weight, sigma, noise_level, gain, offset, huber, tgv_ratio)
    require_usable("image", layout.items(values))
    model = given.checked(values)
    solver = Solver.checked(algorithm, DEFAULT_TOL if tol is None else tol, max_iter)
    softness = checks.number("softness", softness, at_least=0)
    forward = Blur(_optics(factors, softness, blurs), "Zooming")
    masking = read_masking(mask_unusable, solver, *given.stated)
    strength = checks.number("strength", strength, above=0)
    run = Restoration(values, layout, forward, model, strength, solver, warm_start, masking)
    run.tracker.parameters.update(factor=factors, softness=softness, blur=blurs)
    return run.steps()


def _optics(factors: Shape, softness: float, blurs: tuple[float, ...]) -> Optics:
    soft = gaussian_kernel([softness * f * (f > 1) for f in factors])
    kernel = signal.convolve(soft, gaussian_kernel(np.multiply(blurs, factors)))
    if kernel.size == 1:
        return Optics(None, "reflect", factors)
    return Optics(kernel[None], "reflect", factors, kept_blur=soft[None] if soft.size > 1 else None)
