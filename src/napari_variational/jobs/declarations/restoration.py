"""The arguments that all restorations share, and those of `zoom` and `reconstruct`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

from napari_variational.core.declaration import REQUIRED, Choices, option
from napari_variational.jobs.declarations.shared import (
    WithAlpha,
    WithAxes,
    algorithm_option,
    device_option,
    image_option,
    masking_option,
    max_iter_option,
    strength_option,
    tol_option,
)
from napari_variational.restoration.parts import HuberParameters, PoissonParameters, TgvParameters

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from napari_variational._types import Spacing
    from napari_variational.algorithms import Algorithm

from napari_variational.restoration.parts import NOISE_MODELS, PRIORS

RESIDUAL = "The relative primal-dual residual at which to stop, {} by default."
BY_TRANSFORMS = "'auto' is an ADMM whose linear system is solved by FFTs or DCTs."


def weight_option(**bounds: float) -> Any:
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
    device: str = device_option()
    algorithm: str | Algorithm = algorithm_option(BY_TRANSFORMS)
    tol: float | None = tol_option(RESIDUAL.format("3e-3"))
    max_iter: int = max_iter_option(10_000)


@dataclass(frozen=True)
class ZoomArguments(RestorationArguments):
    """Upsample an image by a whole factor, with sharp edges.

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
    weight: float | None = weight_option(above=0)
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
    """Rebuild an image from some of its Fourier, cosine or wavelet coefficients.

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
    device: str = device_option()
    algorithm: str | Algorithm = algorithm_option(BY_TRANSFORMS)
    tol: float | None = tol_option(RESIDUAL.format("1e-3"))
    max_iter: int = max_iter_option(20_000)
