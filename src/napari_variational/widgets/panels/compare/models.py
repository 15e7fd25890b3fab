"""The models that the Compare algorithms panel offers. Each needs nothing but the image."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import napari_variational as nv
from napari_variational._types import Array
from napari_variational.arrays.inputs import real_array
from napari_variational.arrays.values import value_range

# From the image and the panel's options, the other arguments of `compare_algorithms`.
Arguments = Callable[[Array, Mapping[str, Any]], dict[str, Any]]


def _preset(job: str, **options: Any) -> Arguments:
    return lambda image, given: {"model": getattr(nv, job), **options}


def _deblurring(image: Array, given: Mapping[str, Any]) -> dict[str, Any]:
    psf = nv.psf.gaussian(1.5, len(given["spacing"]))
    return {"model": nv.deconvolve, "psf": psf, "boundary": "reflect"}


def _huber_inpainting(image: Array, given: Mapping[str, Any]) -> dict[str, Any]:
    """The same half of the pixels is missing in every race."""
    low, high = value_range(real_array("image", image))
    contrast = high - low or 1.0
    shape = [n for axis, n in enumerate(image.shape) if axis != given["channel_axis"]]
    return {
        "model": nv.inpaint,
        "mask": np.random.default_rng(0).random(shape) < 0.5,
        "method": "huber",
        "anisotropic": True,
        "weight": 0.05 * contrast,
        "huber": 0.05 * contrast,
        "ridge": 0.1 / contrast,
    }


MODELS: dict[str, Arguments] = {
    "Denoise: TV (ROF)": _preset("denoise"),
    "Denoise: anisotropic TV": _preset("denoise", regularizer="anisotropic"),
    "Denoise: Huber": _preset("denoise", regularizer="huber"),
    "Denoise: TGV": _preset("denoise", regularizer="tgv"),
    "Denoise: speckles (TV-L1)": _preset("denoise", noise="impulse"),
    "Denoise: few photons (Poisson)": _preset("denoise", noise="poisson"),
    "Deconvolve: Gaussian blur of 1.5 pixels": _deblurring,
    "Zoom: twice the size": _preset("zoom", factor=2),
    "Inpaint: half the pixels, Huber": _huber_inpainting,
    "Segment: three labels": _preset("segment", n_labels=3),
}
