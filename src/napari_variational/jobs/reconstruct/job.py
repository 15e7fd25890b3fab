"""The public call."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._types import Array, Axes, Shape, Spacing
from napari_variational.algorithms import Algorithm
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_array, require_usable
from napari_variational.arrays.layout import Layout, read_layout
from napari_variational.convex.operators.transforms import most_levels
from napari_variational.core.job import Callback, job
from napari_variational.core.results import ImageResult, Progress
from napari_variational.core.tracking import Solver
from napari_variational.core.warm import start_array
from napari_variational.jobs.reconstruct.description import DESCRIPTION, DOMAINS, PRIORS
from napari_variational.jobs.reconstruct.run import Reconstructing
from napari_variational.restoration.domains import Domain


@job(DESCRIPTION)
def reconstruct(
    coefficients: ArrayLike,
    known: ArrayLike,
    *,
    domain: str,
    prior: str = "tv",
    sigma: float | None = None,
    levels: int | None = None,
    centred: bool = False,
    complex_image: bool = False,
    channel_axis: int | None = None,
    batch_axes: Axes = None,
    spacing: Spacing = None,
    algorithm: str | Algorithm = "auto",
    tol: float | None = None,
    max_iter: int = 20_000,
    callback: Callback = None,
    warm_start: ImageResult | ArrayLike | None = None,
) -> Iterator[Progress[ImageResult]]:
    """Find the most regular image that has the known coefficients.

    ``reconstruct.iterate`` takes the same arguments and yields `Progress`.

    Parameters
    ----------
    coefficients : array
        The image's orthonormal transform over its spatial axes. It has the image's shape, after
        a first axis of bands for "undecimated-haar". NaN counts as not known.
    known : array
        True or nonzero where a coefficient was measured. It broadcasts against ``coefficients``.
    domain : {"dct", "fourier", "haar", "undecimated-haar"}
        The transform. It is that of ``scipy.fft.dctn`` or ``fftn`` with ``norm="ortho"``, of
        ``pywt.wavedecn`` laid out by ``coeffs_to_array``, or of ``pywt.swtn`` with ``norm=True``
        and ``trim_approx=True``, its bands stacked in order.
    prior : {"tv", "wavelet"}
        What is minimised: the total variation, or the L1 norm of the Haar details, averaged
        over all shifts of the image.
    sigma : float, optional
        The root-mean-square error allowed in the known coefficients. By default there is none.
    levels : int, optional
        The depth of the "haar" transform. By default, as many as the shortest axis allows.
    centred : bool
        Whether the Fourier coefficients have the zero frequency in the middle, as after
        ``fftshift``. The image itself is never shifted.
    complex_image : bool
        Whether the image behind Fourier coefficients has a phase. The result is then complex.
    channel_axis, batch_axes, spacing
        As in `denoise`; they count the axes of the image, not the bands.
    algorithm : str
        See `list_algorithms`. "auto" is an ADMM whose linear system is solved by FFTs or DCTs.
    tol : float, optional
        The relative primal-dual residual at which to stop, 1e-3 by default.
    max_iter, callback, warm_start
        As in `denoise`.

    Returns
    -------
    ImageResult
        Its ``image`` has double precision if ``coefficients`` has.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_variational as nv
    >>> spectrum = np.fft.fft([1, 1, 1, 5, 5, 1, 1, 1, 1, 1, 1, 1], norm="ortho")
    >>> known = np.isin(np.arange(12), [0, 1, 2, 5])
    >>> nv.reconstruct(spectrum, known, domain="fourier", tol=1e-6).image.round(2)
    array([1., 1., 1., 5., 5., 1., 1., 1., 1., 1., 1., 1.])
    """
    domain = checks.choice("domain", domain, DOMAINS)
    prior = checks.choice("prior", prior, PRIORS)
    sigma = checks.optional_number("sigma", sigma, at_least=0)
    values = (_number_array if domain == "fourier" else real_array)("coefficients", coefficients)
    mask = _checked_known(known, values)
    require_usable("coefficients", np.abs(values[mask]))
    shape = values.shape[1:] if domain == "undecimated-haar" else values.shape
    layout = read_layout(shape, channel_axis, batch_axes, spacing, False, "the image")
    fourier = {"centred": centred, "complex_image": complex_image}
    for name, value in fourier.items():
        fourier[name] = checks.flag(name, value)
        if value and domain != "fourier":
            raise ValueError(f"{name} describes Fourier coefficients, but domain is {domain!r}.")
    levels = _checked_levels(levels, domain, values.shape, layout)
    solver = Solver.checked(algorithm, 1e-3 if tol is None else tol, max_iter)
    start = start_array(warm_start, "image", shape, _number_array)
    chosen = Domain(domain, layout, levels, **fourier)
    run = Reconstructing(values, mask, chosen, prior, sigma or 0.0, solver, warm_start)
    run.start = start
    axes = {name: value for name, value in layout.parameters.items() if name != "alpha"}
    model = {"domain": domain, "prior": prior, "sigma": sigma, "levels": levels}
    run.tracker.parameters = {**model, **fourier, **axes}
    return run.steps()


def _number_array(name: str, value: object) -> Array:
    """As `real_array`, but it may be complex."""
    try:
        values = np.asanyarray(value)
    except ValueError:  # ragged, which real_array puts into words
        return real_array(name, value)
    if values.dtype.kind != "c":
        return real_array(name, values if values.ndim else value)
    values = np.asarray(np.ma.filled(values, np.nan))
    for part in (values.real, values.imag):
        real_array(name, part)
    return values


def _checked_known(known: object, coefficients: Array) -> Array:
    given = real_array("known", known)
    try:
        mask = np.broadcast_to(np.nan_to_num(given) != 0, coefficients.shape)
    except ValueError:
        raise ValueError(
            f"known has shape {given.shape}, which does not fit coefficients of shape "
            f"{coefficients.shape}. Pass a mask with a value for each coefficient."
        ) from None
    mask = mask & ~np.isnan(coefficients)
    if not mask.any():
        raise ValueError("known marks no coefficient that has a value. Mark at least one.")
    return mask


def _checked_levels(levels: object, domain: str, shape: Shape, layout: Layout) -> int | None:
    given = checks.optional_whole_number("levels", levels, at_least=1)
    if domain == "haar":
        most = (max(layout.space) - 1).bit_length() or 1
        if given is not None and given > most:
            raise ValueError(f"levels is {given}, but an image of this shape has at most {most}.")
        return given or most_levels(layout.space)
    if domain != "undecimated-haar":
        if given is not None:
            raise ValueError(f"levels describes a wavelet transform, but domain is {domain!r}.")
        return None
    details = 2 ** len(layout.space) - 1
    found, left = divmod(shape[0] - 1, details)
    if left or not found or given not in (None, found):
        raise ValueError(
            f"coefficients has {shape[0]} bands on its first axis, but an image with "
            f"{len(layout.space)} spatial axes has 1 + {details} * levels of them."
        )
    return found
