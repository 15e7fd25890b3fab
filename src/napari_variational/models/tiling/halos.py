"""How far a cut is felt, in pixels along each spatial axis."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_variational._arrays import value_range
from napari_variational._types import Array, Shape
from napari_variational.models.layout import Layout

_LEAST = {1: 256, 2: 16, 3: 8}
# A cut changes the flux into a flat zone by at most the weight, and so the value of a zone of
# depth L by weight / L. That is a thousandth of the range at L = 1000 * weight / range. In a
# volume, where halos cost most, zones are small and under a third of it was found to suffice.
_DEPTH_PER_WEIGHT = {1: 4000, 2: 1000, 3: 300}
_MOST = {1: 1 << 16, 2: 512, 3: 64}
_INPAINTING = {1: 1024, 2: 128, 3: 24}
_NOT_CONVEX = (
    "This method adapts to each hole's surroundings, so a hole on a seam is filled as well as, "
    "but not exactly as, in the whole image."
)
_PSF_SHARE = 0.99  # of a PSF's light lies within its reach


def halos(
    job: str, settings: Mapping[str, Any], layout: Layout, sample: Array
) -> tuple[Shape, list[str]]:
    """The halos, and a note if they had to be cut short. ``sample`` is a part of the image."""
    axes = len(layout.space)
    if job == "inpaint":
        reach = _INPAINTING[axes] + min(
            _DEPTH_PER_WEIGHT[axes] * _relative_weight(settings, sample), _MOST[axes]
        )
        notes = (
            [_NOT_CONVEX]
            if settings["method"] in ("auto", "fourier") and settings["weight"] is None
            else []
        )
        return (math.ceil(reach),) * axes, notes
    depth = _DEPTH_PER_WEIGHT[axes] * _relative_weight(settings, sample)
    depth *= 2 if settings["regularizer"] == "tgv" else 1
    notes = []
    if depth > _MOST[axes]:
        depth = _MOST[axes]
        notes.append("The smoothing reaches farther than the halo, so faint seams may show.")
    finest = min(layout.spacing)
    lengths = np.array([_LEAST[axes] + depth * finest / step for step in layout.spacing])
    if job == "deconvolve":
        lengths += 3 * _psf_reach(settings, layout)
    elif job == "zoom":
        lengths += 6 * np.max(settings["blur"])
    return tuple(math.ceil(length) for length in lengths), notes


def _relative_weight(settings: Mapping[str, Any], sample: Array) -> float:
    """The weight that has about the same effect under Gaussian noise, over the range."""
    low, high = value_range(sample)
    weight = float(settings["weight"] or 0.0)
    if settings.get("noise") == "impulse":  # here the weight is the size of what is removed
        return 0.1 * weight
    if settings.get("noise") == "poisson":
        weight *= max(float(np.nanmean(sample, dtype=np.float64)) - (settings["offset"] or 0.0), 0)
    return weight / (high - low) if high > low else 0.1 * bool(weight)


def _psf_reach(settings: Mapping[str, Any], layout: Layout) -> Array:
    psf = np.maximum(np.asarray(settings["psf"], float), 0)
    psf = psf.reshape(-1, *psf.shape[-len(layout.space) :]).sum(axis=0)
    reach = np.zeros(psf.ndim)
    for axis, length in enumerate(psf.shape):
        profile = np.moveaxis(psf, axis, 0).reshape(length, -1).sum(axis=1)
        light = np.cumsum(np.bincount(np.abs(np.arange(length) - length // 2), profile))
        reach[axis] = np.searchsorted(light, _PSF_SHARE * light[-1])
    if settings["psf_spacing"] is not None:
        reach *= np.divide(settings["psf_spacing"], layout.spacing)
    return reach
