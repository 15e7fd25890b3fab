"""The public call."""

from collections.abc import Iterator, Sequence

from numpy.typing import ArrayLike

from napari_variational._types import Axes, Spacing
from napari_variational.algorithms import Algorithm
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_array, require_usable
from napari_variational.arrays.layout import read_layout
from napari_variational.core.job import Callback, job
from napari_variational.core.results import ImageResult, Progress
from napari_variational.core.run import read_masking
from napari_variational.core.tracking import Solver
from napari_variational.jobs.denoise.description import DESCRIPTION
from napari_variational.jobs.denoise.detector import Given, read_refine
from napari_variational.jobs.denoise.run import RefinedDenoising
from napari_variational.restoration.denoising import Identity
from napari_variational.restoration.model import Model
from napari_variational.restoration.pipeline import Restoration


@job(DESCRIPTION)
def denoise(
    image: ArrayLike,
    weight: float | None = None,
    *,
    sigma: float | None = None,
    noise: str = "auto",
    regularizer: str = "auto",
    strength: float = 1.0,
    noise_level: float | None = None,
    gain: float | None = None,
    offset: float | None = None,
    huber: float | None = None,
    tgv_ratio: float = 2.0,
    refine: bool | None = None,
    noise_variance: Sequence[float] | Sequence[Sequence[float]] | None = None,
    noise_correlation: Sequence[float] | Sequence[Sequence[float]] | None = None,
    mask_unusable: bool | None = None,
    channel_axis: int | None = None,
    batch_axes: Axes = None,
    spacing: Spacing = None,
    alpha: bool | None = None,
    algorithm: str | Algorithm = "auto",
    tol: float | None = None,
    max_iter: int = 20_000,
    callback: Callback = None,
    warm_start: ImageResult | ArrayLike | None = None,
) -> Iterator[Progress[ImageResult]]:
    """Remove noise and keep edges, by minimising ``weight * R(u) + data term``.

    ``denoise.iterate`` takes the same arguments and yields `Progress`.

    Parameters
    ----------
    image : array
        With 1, 2 or 3 spatial axes. NaN marks a missing pixel, which is filled in.
    weight : float, optional
        More is smoother. By default it follows from the noise.
    sigma : float, optional
        Instead of a weight: find the smoothest image whose root-mean-square distance from
        ``image`` is at most this. ``parameters["weight"]`` is then the equivalent weight.
    noise : {"auto", "gaussian", "impulse", "poisson", "shot"}
        The data term: half the squared distance, the absolute distance, or the
        Kullback-Leibler divergence of ``u - offset`` from ``image - offset``. "auto" is the first.
        "shot" is Poisson's term times ``noise_level**2 / gain``, which takes Gaussian's weights.
    regularizer : {"auto", "tv", "anisotropic", "huber", "tgv", "hessian"}
        Total variation; its sum over the axes; its form that is quadratic for small
        gradients; second-order total generalised variation, which keeps ramps; or the
        Hessian-Schatten norm, for smooth shapes and filaments. "auto" is "tv".
    strength : float
        Multiplies the weight (or ``sigma``), whether given or automatic, and the noise that
        ``refine`` assumes.
    noise_level : float, optional
        The standard deviation of Gaussian noise, for the automatic weight. Estimated by default.
    gain, offset : float, optional
        For Poisson noise: ``image = gain * photons + offset``. Estimated by default. Values below
        the offset count as no photons. The gain affects only the automatic weight.
    huber : float, optional
        The gradient length, in intensity units, below which "huber" is quadratic. By default a
        quarter of the noise level.
    tgv_ratio : float
        The weight of TGV's second-order term, relative to its first-order term.
    refine : bool, optional
        Whether to model the detector's noise, and to refine the minimiser with filters that it has
        taught. By default that is done for images and volumes, unless the energy is stated.
        ``converged`` and ``gap`` describe the minimiser, not the refinement.
    noise_variance : sequence, optional
        For ``refine``: ``(gain, intercept, floor)``, for all channels or for each, such that the
        variance is ``max(gain * value + intercept, floor)``. Estimated by default.
    noise_correlation : sequence, optional
        For ``refine``: the noise's correlation at the lags 0, 1, 2 and so on, for all spatial axes
        or for each. The last value holds for all further lags. Estimated by default.
    mask_unusable : bool, optional
        Whether to set aside the pixels that are no measurements; see `analyze`. By default they
        are, unless a ``weight``, ``sigma``, ``noise``, ``regularizer`` or ``algorithm`` is given:
        then they are only kept out of the automatic choices. With False they are not looked for.
    channel_axis : int, optional
        Channels along this axis share their edges.
    batch_axes : int or sequence of int, optional
        Axes whose slices are solved one by one, with the same parameters.
    spacing : sequence of float, optional
        The pixel size along each spatial axis. Only the ratios matter.
    alpha : bool, optional
        Whether the last channel is opacity, which is passed through. By default it is when
        ``channel_axis`` is the last axis and has length 4.
    algorithm : str
        See `list_algorithms`.
    tol : float, optional
        The relative duality gap at which to stop, 1e-4 by default. "tgv" has no finite gap, and
        stops at a relative residual, 1e-3 by default.
    max_iter : int
        Reaching it first gives ``converged=False`` and a `ConvergenceWarning`.
    callback : callable, optional
        Called with each `Progress`. If it returns True, the job stops.
    warm_start : ImageResult or array, optional
        An earlier result, or an image, to start from.

    Returns
    -------
    ImageResult
        Its ``image`` is float64 for float64 input and float32 otherwise.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_variational as nv
    >>> nv.denoise(np.array([0.0, 0, 1, 1]), 0.5, tol=1e-9).image.round(3)
    array([0.25, 0.25, 0.75, 0.75])
    """
    values = real_array("image", image)
    layout = read_layout(values.shape, channel_axis, batch_axes, spacing, alpha)
    given = Model(noise, regularizer, weight, sigma, noise_level, gain, offset, huber, tgv_ratio)
    require_usable("image", layout.items(values))
    model = given.checked(values)
    solver = Solver.checked(algorithm, model.prior.tol if tol is None else tol, max_iter)
    masking = read_masking(mask_unusable, solver, *given.stated)
    strength = checks.number("strength", strength, at_least=0)
    known = Given.checked(model.noise_level, noise_variance, noise_correlation, layout)
    if not read_refine(refine, given, solver, known, layout):
        run = Restoration(values, layout, Identity(), model, strength, solver, warm_start, masking)
        run.tracker.parameters["refine"] = False
        return run.steps()
    run = RefinedDenoising(values, layout, Identity(), model, strength, solver, warm_start, masking)
    run.given, run.tracker.parameters["refine"] = known, True
    return run.steps()
