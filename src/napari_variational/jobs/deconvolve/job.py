"""The public call."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from napari_variational._types import Array, Axes, Spacing
from napari_variational.algorithms import Algorithm
from napari_variational.algorithms.catalogue import MisfitError
from napari_variational.arrays import checks
from napari_variational.arrays.checks import known_mask, real_array, require_usable, value_range
from napari_variational.arrays.layout import read_layout
from napari_variational.convex.operators.convolution import BOUNDARIES
from napari_variational.core.job import Callback, job
from napari_variational.core.results import ImageResult, Progress
from napari_variational.core.run import read_masking
from napari_variational.core.tracking import Solver
from napari_variational.estimation.bad_pixels import TOPPED
from napari_variational.jobs.deconvolve.channels import Deconvolution, read_channels
from napari_variational.jobs.deconvolve.description import DESCRIPTION, FORMS, ORIGINS
from napari_variational.restoration.deblurring import Optics
from napari_variational.restoration.deblurring_weight import DEFAULT_TOL, Blur
from napari_variational.restoration.model import Model
from napari_variational.restoration.point_spread import prepare_kernel


@job(DESCRIPTION)
def deconvolve(
    image: ArrayLike,
    psf: ArrayLike,
    weight: float | None = None,
    *,
    sigma: float | None = None,
    noise: str = "auto",
    regularizer: str = "auto",
    boundary: str = "unknown",
    nonnegative: bool | None = None,
    background: float = 0.0,
    recentre: bool = False,
    psf_spacing: Spacing = None,
    psf_background: float | None = None,
    psf_origin: str = "auto",
    form: str = "auto",
    strength: float = 1.0,
    noise_level: float | None = None,
    gain: float | None = None,
    offset: float | None = None,
    huber: float | None = None,
    tgv_ratio: float = 2.0,
    per_channel: Sequence[Mapping[str, Any]] | None = None,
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
    """Undo a known blur, by minimising ``weight * R(u) + data term of (psf * u + background)``.

    ``deconvolve.iterate`` takes the same arguments and yields `Progress`.

    Parameters
    ----------
    image : array
        With 1, 2 or 3 spatial axes. NaN marks a missing pixel, such as a saturated one.
    psf : array
        The image of a point, with the image's spatial axes; see `napari_variational.psf`. A
        further, first axis gives each channel its own. It is scaled to sum to one, and its
        centre is the element ``shape // 2``.
    weight : float, optional
        More is smoother; it must be positive. By default, the weight of least estimated error.
    sigma : float, optional
        Instead of a weight: find the smoothest scene whose blurred image is within this
        root-mean-square distance of ``image``.
    noise, regularizer
        As in `denoise`. If nothing states the energy, "auto" takes the one of "tv" and
        "hessian" with the lower estimated error under the detector's noise, and "shot" noise
        where most pixels get under one photon.
    boundary : {"unknown", "reflect", "periodic"}
        What lies beyond the frame. With "unknown" the scene goes on, and is solved for too.
    nonnegative : bool, optional
        Allow no negative value in the result. By default, only for Poisson noise, which needs it;
        False also keeps the offset from being estimated as a bound.
    background : float
        The value of a pixel that gets no light from the specimen, camera offset included. The
        result is without it.
    recentre : bool
        Take the PSF's bright core as its centre, so that the result is not shifted.
    psf_spacing : sequence of float, optional
        The PSF's pixel size, in the unit of ``spacing``. It is resampled to the image's.
    psf_background : float, optional
        Subtracted from the PSF. By default the even floor of a measured PSF is removed if it
        has one, and ``notes`` says so.
    psf_origin : {"auto", "centre", "corner"}
        Whether the PSF's origin is the element ``shape // 2``, or the first, as an FFT wants it.
        By default it is the first if the light is gathered there, and ``notes`` says so.
    form : {"auto", "resolvent", "dualised"}
        How algorithms see the data term: through its prox, which an FFT gives for a periodic
        boundary and plain Gaussian noise, or through a dual variable. The minimiser is the same.
    strength, noise_level, gain, huber, tgv_ratio
        As in `denoise`.
    offset : float, optional
        The value of a pixel that received no light. Under any noise, the scene stays above it.
        If nothing states the energy and the noise is shot noise, it is estimated.
    per_channel : sequence of dict, optional
        Solve the channels apart. Each dict has the channel's own ``strength``, ``noise``,
        ``regularizer``, ``noise_level``, ``gain``, ``offset`` or ``huber``, or nothing. If nothing
        states the energy, channels are solved apart unless they look like the colours of a photo.
    mask_unusable
        As in `denoise`.
    channel_axis, batch_axes, spacing, alpha
        As in `denoise`.
    algorithm : str
        See `list_algorithms`. "auto" is an ADMM whose linear system is solved by FFTs.
    tol : float, optional
        The relative primal-dual residual at which to stop, 3e-3 by default.
    max_iter, callback, warm_start
        As in `denoise`.

    Returns
    -------
    ImageResult
        Its ``image`` has the input's shape and units.

    Examples
    --------
    >>> import napari_variational as nv
    >>> blurred = [0.0, 0, 0, 1, 3, 4, 4, 4]
    >>> abs(nv.deconvolve(blurred, [1, 2, 1], 1e-4, tol=1e-6).image.round(2))
    array([0., 0., 0., 0., 4., 4., 4., 4.])
    """
    values = real_array("image", image)
    layout = read_layout(values.shape, channel_axis, batch_axes, spacing, alpha)
    weight = checks.optional_number("weight", weight, above=0)
    given = Model(noise, regularizer, weight, sigma, noise_level, gain, offset, huber, tgv_ratio)
    require_usable("image", layout.items(values))
    model = given.checked(values, takes_bound=True)
    channels = read_channels(per_channel, model, values, layout)
    solver = Solver.checked(algorithm, DEFAULT_TOL if tol is None else tol, max_iter)
    if psf_spacing is not None:
        psf_spacing = _checked_psf_spacing(psf_spacing, spacing, len(layout.space))
    recentre = checks.flag("recentre", recentre)
    psf_background = checks.optional_number("psf_background", psf_background)
    kernel = prepare_kernel(
        psf,
        layout,
        recentre=recentre,
        spacing=psf_spacing,
        background=psf_background,
        origin=checks.choice("psf_origin", psf_origin, ORIGINS),
    )
    boundary = checks.choice("boundary", boundary, BOUNDARIES)
    background = checks.number("background", background)
    asked, takes_photons = nonnegative, nonnegative is None or bool(nonnegative)
    nonnegative = _checked_nonnegative(nonnegative, model, background, layout.items(values))
    masking = read_masking(mask_unusable, solver, *given.stated, None if form == "auto" else form)
    is_open = bool(read_masking(None, solver, *given.stated)) and form == "auto"
    is_plain = (
        model.noise_model.is_quadratic and (sigma, offset) == (None, None) and not nonnegative
    )
    is_plain &= channels is None
    has_prox = boundary == "periodic" and is_plain and known_mask(values) is None and not masking
    resolvent = _uses_resolvent(form, has_prox, solver)
    factors = (1,) * len(layout.space)
    floor = background if nonnegative else None
    optics = Optics(kernel.values, boundary, factors, floor, background, resolvent)
    strength = checks.number("strength", strength, above=0)

    def begin(optics: Optics) -> Deconvolution:
        forward = Blur(optics, "Deconvolving", TOPPED, takes_photons)
        return Deconvolution(
            values, layout, forward, model, strength, solver, warm_start, masking, is_open
        )

    try:
        run = begin(optics)
    except MisfitError:
        if form != "auto" or not resolvent:
            raise
        optics = replace(optics, resolvent=False)  # the algorithm may fit the other form
        run = begin(optics)
    run.channels = channels
    run.tracker.parameters.update(
        boundary=boundary,
        nonnegative=None if is_open and asked is None else nonnegative,
        background=background,
        recentre=recentre,
        psf_spacing=psf_spacing,
        psf_background=psf_background,
        psf_origin=psf_origin,
        form="resolvent" if optics.resolvent else "dualised",
    )
    for note in kernel.notes:
        run.tracker.note(note)
    return run.steps()


def _checked_psf_spacing(psf_spacing: object, spacing: Spacing, axes: int) -> tuple[float, ...]:
    if spacing is None:
        raise ValueError("psf_spacing was given without spacing. Pass the image's pixel size too.")
    sizes = checks.per_axis("psf_spacing", psf_spacing, axes)
    return tuple(checks.number("psf_spacing", size, above=0) for size in sizes)


def _checked_nonnegative(asked: object, model: Model, background: float, image: Array) -> bool:
    is_needed = math.isfinite(model.noise_model.floor)
    nonnegative = is_needed if asked is None else checks.flag("nonnegative", asked)
    if is_needed and not nonnegative:
        raise ValueError(
            "nonnegative is False, but Poisson noise needs light that is not negative."
        )
    if nonnegative and background > (most := value_range(image)[1]):
        raise ValueError(
            f"background is {background:g}, above the image's greatest value {most:g}, so a "
            "non-negative result would be empty. Pass the value of a pixel with no specimen."
        )
    return nonnegative


def _uses_resolvent(form: str, has_prox: bool, solver: Solver) -> bool:
    if checks.choice("form", form, FORMS) == "resolvent" and not has_prox:
        raise ValueError(
            "form 'resolvent' needs boundary='periodic' and Gaussian noise, without sigma, "
            "nonnegative, offset, per_channel, mask_unusable or NaN pixels. Pass form='auto'."
        )
    return form == "resolvent" or (form == "auto" and has_prox and not solver.is_automatic)
