"""The PSF that a file's record of its microscope stands for, from which an estimate starts."""

from collections.abc import Mapping, Sequence
from typing import Any

from napari_variational._errors import BAD_INPUT
from napari_variational.batch.generated import Generated
from napari_variational.io.metadata import conversion, listed
from napari_variational.io.picture import Picture, channel_count

_GREEN, _OIL = 520.0, 1.515


def optics_of(picture: Picture) -> dict[str, Any]:
    """The microscope, and each channel's "emission" in nanometres, as far as they are recorded."""
    emission = listed(picture.metadata, "emission", channel_count(picture))
    return picture.metadata.get("optics", {}) | ({"emission": emission} if all(emission) else {})


def recorded_psf(
    optics: Mapping[str, Any], nanometres: Sequence[float], channels: int
) -> Generated | None:
    """For voxels of that size. None if the record lacks the aperture, or describes no lens."""
    if not (aperture := optics.get("numerical_aperture")):
        return None
    lengths = [round(length, 1) for length in optics.get("emission", ())]
    lens = {
        "numerical_aperture": aperture,
        "wavelength": lengths if len(lengths) == channels > 1 else (*lengths, _GREEN)[0],
        "refractive_index": optics.get("refractive_index") or (1.0 if aperture < 1 else _OIL),
        "spacing": [round(float(step), 6) for step in nanometres],
    }
    # To remove haze that is not there would hollow out every object, so widefield is no guess.
    psf = Generated("widefield", lens)
    if optics.get("microscope") != "widefield":
        psf = Generated("confocal", lens | {"pinhole": optics.get("pinhole", 1.0)})
    try:
        Generated(psf.function, {**psf.arguments, "shape": [1] * len(nanometres)})()
    except BAD_INPUT:
        return None
    return psf


def starting_options(
    picture: Picture, space: Sequence[int], options: Mapping[str, Any]
) -> dict[str, Any]:
    """For a call of `deconvolve` that does not describe its blur: where the estimate starts."""
    is_described = options.get("psf_shape", "auto") != "auto" or any(
        options.get(name) is not None for name in ("psf", "psf_width")
    )
    factors = [conversion(picture.units[axis], "nanometer") or 0.0 for axis in space]
    if is_described or not all(factors):
        return {}
    steps = [picture.scale[axis] * factor for axis, factor in zip(space, factors, strict=True)]
    count = 1 if options["channel_axis"] is None else picture.shape[options["channel_axis"]]
    psf = recorded_psf(optics_of(picture), steps, count)
    return {} if psf is None else {"psf": psf(), "fit_psf": True}
