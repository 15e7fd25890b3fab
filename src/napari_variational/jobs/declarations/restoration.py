"""The arguments of `denoise`, `deconvolve`, `zoom` and `reconstruct`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

from napari_variational.core.declaration import REQUIRED, Choices, option
from napari_variational.jobs.declarations.shared import (
    WithAlpha,
    WithAxes,
    algorithm_option,
    image_option,
    masking_option,
    max_iter_option,
    strength_option,
    tol_option,
)
from napari_variational.restoration.parts import HuberParameters, PoissonParameters, TgvParameters

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from napari_variational._types import Rows, Spacing
    from napari_variational.algorithms import Algorithm

from napari_variational.restoration.parts import NOISE_MODELS, PRIORS

_RESIDUAL = "The relative primal-dual residual at which to stop, {} by default."
_BY_TRANSFORMS = "'auto' is an ADMM whose linear system is solved by FFTs or DCTs."


def _weight_option(**bounds: float) -> Any:
    words = "More is smoother. By default, the weight of least estimated error (SURE)."
    return option(None, words, label="Weight", **bounds)


@dataclass(frozen=True, kw_only=True)
class RestorationArguments(PoissonParameters, HuberParameters, TgvParameters, WithAlpha):
    local = True
    registries = NOISE_MODELS, PRIORS

    sigma: float | None = option(
        None,
        "Instead of a weight: find the smoothest result that explains the image within this "
        "root-mean-square distance. The reported weight is then the equivalent one.",
        at_least=0,
        label="Noise bound",
        empty="none",
    )
    noise: str = option(
        "auto",
        "The noise model, which gives the data term: half the squared distance ('gaussian'), the "
        "Kullback-Leibler divergence above the offset ('poisson'), or the absolute distance "
        "('impulse'). 'shot' is Poisson's term times ``noise_level**2 / gain``, which takes "
        "Gaussian's weights. 'auto' is 'gaussian', unless the job chooses.",
        choices=Choices(NOISE_MODELS),
        label="Noise",
    )
    regularizer: str = option(
        "auto",
        "The prior: total variation ('tv'); its form that is quadratic for small gradients "
        "('huber'); second-order total generalised variation, which keeps ramps ('tgv'); the "
        "Hessian-Schatten norm, for smooth shapes and filaments ('hessian'); or TV summed over "
        "the axes ('anisotropic'). 'auto' is 'tv', unless the job chooses.",
        choices=Choices(PRIORS),
        label="Preserve",
    )
    strength: float = strength_option("Strength", "It multiplies ``sigma`` too.", above=0)
    noise_level: float | None = option(
        None,
        "The standard deviation of Gaussian noise, for the automatic weight. Estimated by default.",
        at_least=0,
        label="Noise level",
    )
    mask_unusable: bool | None = masking_option(
        "a ``weight``, ``sigma``, ``noise``, ``regularizer`` or ``algorithm``"
    )
    algorithm: str | Algorithm = algorithm_option(_BY_TRANSFORMS)
    tol: float | None = tol_option(_RESIDUAL.format("3e-3"))
    max_iter: int = max_iter_option(10_000)


@dataclass(frozen=True)
class DenoiseArguments(RestorationArguments):
    """Remove noise and keep edges.

    It minimises ``weight * R(u) + data term``. By default it then refines the minimiser with
    filters for which that is the pilot estimate.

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

    image: ArrayLike = image_option("NaN marks a missing pixel, which is filled in.")
    weight: float | None = _weight_option(at_least=0)
    _: KW_ONLY
    strength: float = strength_option(
        "Strength",
        "It multiplies ``sigma`` too, and the noise that ``refine`` assumes.",
        at_least=0,
    )
    refine: bool | None = option(
        None,
        "Whether to model the detector's noise, and to refine the minimiser. By default that is "
        "done for images and volumes, unless the energy is stated, as with a weight. "
        "``converged`` and ``gap`` describe the minimiser, not the refinement.",
    )
    noise_variance: Sequence[float] | Sequence[Sequence[float]] | None = option(
        None,
        "For ``refine``: gain, intercept and floor, for all channels or for each, such that the "
        "variance is ``max(gain * value + intercept, floor)``. Estimated by default.",
    )
    noise_correlation: Sequence[float] | Sequence[Sequence[float]] | None = option(
        None,
        "For ``refine``: the noise's correlation at the lags 0, 1, 2 and so on, for all spatial "
        "axes or for each. The last value holds for all further lags. Estimated by default.",
    )
    algorithm: str | Algorithm = algorithm_option()
    tol: float | None = tol_option(
        "The relative duality gap at which to stop, 1e-4 by default. 'tgv' and 'hessian' have no "
        "finite gap, and stop at a relative residual, 1e-3 by default."
    )
    max_iter: int = max_iter_option(20_000)


@dataclass(frozen=True)
class DeconvolveArguments(RestorationArguments):
    """Undo a known blur.

    It minimises ``weight * R(u) + data term of (psf * u + background)``. If nothing states the
    energy, it takes the one of "tv" and "hessian" with the lower estimated error under the
    detector's noise, and "shot" noise where most pixels get under one photon.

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

    image: ArrayLike = image_option("NaN marks a missing pixel, such as a saturated one.")
    psf: ArrayLike = option(
        REQUIRED,
        "The image of a point, with the image's spatial axes; see `napari_variational.psf`. A "
        "further, first axis gives each channel its own. It is scaled to sum to one, and its "
        "centre is the element ``shape // 2``.",
        in_files="The image of a point, centred at shape // 2; a further, first axis gives each "
        "channel its own. Instead of a file, a formula: 'gaussian(sigma=2)', or "
        "'gaussian(sigma=(1,2,2))' in 3D.",
    )
    weight: float | None = _weight_option(above=0)
    _: KW_ONLY
    nonnegative: bool | None = option(
        None,
        "Allow no negative value in the result, which sharpens objects on a dark background. By "
        "default only for Poisson noise, which needs it. If it is off, the offset is not "
        "estimated as a bound either.",
        label="No negative values",
    )
    background: float = option(
        0.0,
        "The value of a pixel that gets no light from the specimen, camera offset included. The "
        "result is without it.",
        label="Background",
    )
    boundary: str = option(
        "unknown",
        "What lies beyond the frame. With 'unknown' the scene goes on, and is solved for too, "
        "which avoids ringing at the borders.",
        choices={
            "unknown": "the scene goes on",
            "reflect": "a mirror image",
            "periodic": "the opposite side",
        },
        label="Outside lies",
    )
    recentre: bool = option(
        False, "Take the PSF's bright core as its centre, so that the result is not shifted."
    )
    psf_spacing: Spacing = option(
        None, "The PSF's pixel size, in the unit of the image's. It is resampled to that."
    )
    psf_background: float | None = option(
        None, "Subtracted from the PSF. By default the even floor of a measured PSF is removed."
    )
    psf_origin: str = option(
        "auto",
        "Whether the PSF's origin is the element ``shape // 2``, or the first, as an FFT wants "
        "it. By default it is the first if the light is gathered there.",
        choices=dict.fromkeys(("auto", "centre", "corner"), ""),
    )
    form: str = option(
        "auto",
        "How algorithms see the data term: through its prox, which an FFT gives for a periodic "
        "boundary and plain Gaussian noise, or through a dual variable. The minimiser is the same.",
        choices={"auto": "automatic", "resolvent": "FFT resolvent", "dualised": "fully dualised"},
        label="Data term",
    )
    offset: float | None = option(
        None,
        "The value of a pixel that received no light. Under any noise, the scene stays above it. "
        "It is estimated for Poisson noise, and for shot noise if nothing states the energy.",
        label="Camera offset",
    )
    per_channel: Rows | None = option(
        None,
        'Deconvolve each channel on its own, as with ``[{"strength": 2}, {"offset": 100}]``. '
        "Each entry has the channel's ``strength``, ``noise``, ``regularizer``, ``noise_level``, "
        "``gain``, ``offset`` or ``huber``, or nothing. If nothing states the energy, that is done "
        "unless the channels look like the colours of a photo.",
    )

    def why_whole(self) -> str:
        is_periodic = self.boundary == "periodic"
        return "a periodic boundary joins the image's opposite sides" if is_periodic else ""


@dataclass(frozen=True)
class ZoomArguments(RestorationArguments):
    """Enlarge an image: find the regular one whose blocks of pixels average to it.

    It minimises ``weight * R(u) + data term of the block means of the (blurred) result``. The
    result's pixel size is ``spacing / factor``. Opacity is enlarged by repetition.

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

    image: ArrayLike = image_option()
    factor: int | Sequence[int] = option(
        REQUIRED, "How many pixels each one becomes, along every spatial axis or along each."
    )
    weight: float | None = _weight_option(above=0)
    _: KW_ONLY
    softness: float = option(
        0.25,
        "The width of the result's edges: the standard deviation of a Gaussian, in pixels of the "
        "image. With 0 the edges are steps: right for drawings, too hard for photographs.",
        at_least=0,
        label="Softness",
    )
    blur: Spacing = option(
        0.0,
        "The standard deviation, in pixels of the image, of a Gaussian blur to undo as well.",
        label="Lens blur",
        empty="none",
    )


def _has_bands(options: Mapping[str, Any]) -> bool:
    return options.get("domain") == "undecimated-haar"


@dataclass(frozen=True)
class ReconstructArguments(WithAxes):
    """Find the most regular image that has the known coefficients.

    ``channel_axis``, ``batch_axes`` and ``spacing`` count the axes of the image, not the bands.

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

    arrays = "coefficients", "known"

    coefficients: ArrayLike = option(
        REQUIRED,
        "The image's orthonormal transform over its spatial axes. It has the image's shape, after "
        "a first axis of bands for 'undecimated-haar'. NaN counts as not known.",
        is_stacked=_has_bands,
    )
    known: ArrayLike = option(
        REQUIRED,
        "Nonzero where a coefficient was measured. It broadcasts against the coefficients.",
        is_marks=True,
        is_broadcast=True,
        is_stacked=_has_bands,
    )
    _: KW_ONLY
    domain: str = option(
        REQUIRED,
        "The transform. It is that of ``scipy.fft.fftn`` or ``dctn`` with ``norm='ortho'``, of "
        "``pywt.wavedecn`` laid out by ``coeffs_to_array``, or of ``pywt.swtn`` with "
        "``norm=True`` and ``trim_approx=True``, its bands stacked in order.",
        choices={
            "fourier": "Fourier (k-space)",
            "dct": "cosine (DCT)",
            "haar": "Haar wavelets",
            "undecimated-haar": "Haar, undecimated",
        },
        label="Domain",
    )
    prior: str = option(
        "tv",
        "What is minimised: the total variation, or the L1 norm of the Haar details, averaged "
        "over all shifts of the image.",
        choices={"tv": "sharp edges (TV)", "wavelet": "few wavelets (L1)"},
        label="Preserve",
    )
    sigma: float | None = option(
        None,
        "The root-mean-square error allowed in the known coefficients. By default there is none.",
        at_least=0,
        label="Noise level",
        empty="none",
    )
    levels: int | None = option(
        None,
        "The depth of the 'haar' transform. By default, as many as the shortest axis allows.",
        at_least=1,
        label="Levels",
    )
    centred: bool = option(
        False,
        "Whether the Fourier coefficients have the zero frequency in the middle, as after "
        "``fftshift``. The image itself is never shifted.",
        label="k-space is centred",
    )
    complex_image: bool = option(
        False,
        "Whether the image behind Fourier coefficients has a phase. The result is then complex.",
        label="The image has a phase",
    )
    algorithm: str | Algorithm = algorithm_option(_BY_TRANSFORMS)
    tol: float | None = tol_option(_RESIDUAL.format("1e-3"))
    max_iter: int = max_iter_option(20_000)
