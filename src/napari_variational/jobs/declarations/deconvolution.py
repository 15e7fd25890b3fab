"""The arguments of `deconvolve`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

from napari_variational.core.declaration import option
from napari_variational.jobs.declarations.restoration import (
    RestorationArguments,
    weight_option,
)
from napari_variational.jobs.declarations.shared import (
    image_option,
)

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from napari_variational._types import Rows, Spacing


@dataclass(frozen=True)
class DeconvolveArguments(RestorationArguments):
    """Undo a blur, with its PSF or with one that is estimated from the image.

    It minimises ``weight * R(u) + data term of (psf * u + background)``. If nothing states the
    energy, it takes the one of "tv" and "hessian" with the lower estimated error under the
    detector's noise, and "shot" noise where most pixels get under one photon. An object that
    far outshines the rest gets "weighted" noise, and a volume a ``tol`` of 1e-2.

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
    psf: ArrayLike | None = option(
        None,
        "The image of a point, with the image's spatial axes; see `napari_variational.psf`. A "
        "further, first axis gives each channel its own. It is scaled to sum to one, and its "
        "centre is the element ``shape // 2``. By default it is estimated from the image, as by "
        "`napari_variational.psf.estimate`.",
        in_files="The image of a point, centred at shape // 2; a further, first axis gives each "
        "channel its own. Instead of a file, a formula: 'gaussian(sigma=2)', or "
        "'gaussian(sigma=(1,2,2))' in 3D. By default it is estimated from each image, starting "
        "from the optics that the file records.",
    )
    weight: float | None = weight_option(above=0)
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
            "unknown": "unknown (solved for)",
            "reflect": "mirrored",
            "periodic": "periodic",
        },
        label="Boundary",
    )
    recentre: bool = option(
        False, "Take the PSF's bright core as its centre, so that the result is not shifted."
    )
    fit_psf: bool = option(
        False,
        "Take the PSF as a start only, and stretch it along each axis as far as the image demands.",
    )
    psf_width: Spacing = option(
        None,
        "The blur's standard deviation in pixels: one, one for each spatial axis, or such a row "
        "for each channel. It takes the place of the estimate, and a given PSF is stretched to it.",
    )
    psf_shape: str = option(
        "auto",
        "The shape of a PSF that is estimated, or made from psf_width: a Gaussian, or the "
        "diffraction pattern of a widefield microscope. By default that of the given PSF, or else "
        "a Gaussian for a volume, and for a plane the one that fits the image better.",
        choices=dict.fromkeys(("auto", "gaussian", "diffraction"), ""),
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
