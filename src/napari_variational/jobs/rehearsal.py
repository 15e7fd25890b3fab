"""Small calls that make Numba compile a job's kernels, or load them, before they are needed."""

import os
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

import napari_variational as nv
from napari_variational import psf
from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.arrays.layout import read_layout
from napari_variational.denoising.refinement import Channel, ChannelNoise, refine
from napari_variational.estimation.correlation import WHITE
from napari_variational.estimation.noise import Variance
from napari_variational.estimation.survey import find
from napari_variational.jobs.declarations import JOBS


class Kind(NamedTuple):
    """What the compiled code depends on, of an input."""

    axes: int = 2
    has_channels: bool = False
    is_double: bool = False
    has_missing: bool = False


KINDS = tuple(Kind(axes, *flags) for axes in (2, 3) for flags in product((False, True), repeat=3))
_SHAPES = {1: (64,), 2: (48, 48), 3: (16, 20, 20)}


class _Specimen:
    """Blobs under shot noise, and calls on them."""

    def __init__(self, kind: Kind, is_searched: bool = True) -> None:
        self.kind, self._is_searched, self._rng = kind, is_searched, np.random.default_rng(0)
        blobs = ndimage.gaussian_filter(self._rng.normal(size=_SHAPES[kind.axes]), 2)
        self.objects = blobs > 0.5 * blobs.std()
        self.light = ndimage.gaussian_filter(10 + 200.0 * self.objects, 1)

    def image(self, shift: int = 0) -> Array:
        light = np.roll(self.light, shift, axis=-1)
        light = np.stack([light] * 3, axis=-1) if self.kind.has_channels else light
        image = self._rng.poisson(light).astype(float if self.kind.is_double else np.float32)
        if self.kind.has_missing:
            image[(slice(3),) * self.kind.axes] = np.nan
        return image

    def box(self, side: int) -> Array:
        mask = np.zeros(self.objects.shape, bool)
        mask[(slice(5, 5 + side),) * mask.ndim] = True
        return mask

    def call(self, job: str, *arrays: Any, **options: Any) -> Any:
        options |= {"channel_axis": -1 if self.kind.has_channels else None, "max_iter": 16}
        if "mask_unusable" in JOBS[job].arguments:
            options["mask_unusable"] = self._is_searched
        for progress in getattr(nv, job).iterate(*arrays, **options):  # noqa: B007
            checkpoint()
        return progress.result()


def _search(_: _Specimen) -> None:
    plane = _Specimen(Kind()).image()
    find(plane, read_layout(plane.shape))


def _denoise(specimen: _Specimen) -> None:
    specimen.call("denoise", specimen.image())


def _refine(specimen: _Specimen) -> None:
    light, axes = specimen.light.astype(np.float32), specimen.kind.axes
    channel = Channel(
        light, ChannelNoise(Variance.even(1.0), (WHITE,) * axes), (1.0,) * axes, (0,) * axes
    )
    refine(channel, channel.risk.trials)


def _deconvolve(specimen: _Specimen) -> None:
    arrays = specimen.image(), psf.gaussian(0.7, specimen.kind.axes)
    specimen.call("deconvolve", *arrays, 1.0, nonnegative=True)
    _deconvolve_smooth(specimen)


def _deconvolve_smooth(specimen: _Specimen) -> None:
    arrays = specimen.image(), psf.gaussian(0.7, specimen.kind.axes)
    specimen.call(
        "deconvolve",
        *arrays,
        1.0,
        regularizer="hessian",
        noise="shot",
        gain=1,
        offset=0,
        noise_level=1,
    )


def _zoom(specimen: _Specimen) -> None:
    specimen.call("zoom", specimen.image(), 2, 1.0)


def _reconstruct(specimen: _Specimen) -> None:
    coefficients = specimen.image()
    specimen.call("reconstruct", coefficients, coefficients > 50, domain="dct")


def _inpaint(specimen: _Specimen) -> None:
    specimen.call("inpaint", specimen.image(), specimen.box(3))
    for method in ("huber", "patches")[: 1 + (specimen.kind.axes == 2)]:
        specimen.call("inpaint", specimen.image(), specimen.box(5), method=method)


def _segment(specimen: _Specimen) -> None:
    seeds = 1 + specimen.objects.astype(np.uint8)
    seeds[..., 1:-1:2] = 0
    specimen.call("segment", specimen.image(), seeds).objects(2)


def _partition(specimen: _Specimen) -> None:
    costs = np.array([specimen.objects, ~specimen.objects], np.float32)
    specimen.call("segment", specimen.image(), None, 1.0, costs=costs)


def _optical_flow(specimen: _Specimen) -> None:
    specimen.call("optical_flow", specimen.image(), specimen.image(1))


def _plain_flow(specimen: _Specimen) -> None:
    pair = specimen.image(), specimen.image(1)
    specimen.call("optical_flow", *pair, 1.0, huber=0.1, blur=0.5)


def _register(specimen: _Specimen) -> None:
    specimen.call("register", specimen.image(), specimen.image(1))
    _convex_search(specimen)


def _convex_search(specimen: _Specimen) -> None:
    pair = specimen.image(), specimen.image(1)
    specimen.call("register", *pair, 1.0, method="convex", max_displacement=1, levels=1)


def _stabilize(specimen: _Specimen) -> None:
    series = np.stack([specimen.image(shift) for shift in range(3)])
    specimen.call("stabilize", series)
    specimen.call("stabilize", series, model="deformable")


def _track(specimen: _Specimen) -> None:
    labels = [np.roll(ndimage.label(specimen.objects)[0], shift, axis=-1) for shift in range(2)]
    series = np.stack([specimen.image(shift) for shift in range(2)])
    nv.track(labels, series, channel_axis=-1 if specimen.kind.has_channels else None)


_CALLS: dict[str, Callable[[_Specimen], None]] = {
    "denoise": _denoise,
    "deconvolve": _deconvolve,
    "zoom": _zoom,
    "reconstruct": _reconstruct,
    "inpaint": _inpaint,
    "segment": _segment,
    "optical_flow": _optical_flow,
    "register": _register,
    "stabilize": _stabilize,
    "track": _track,
}

# What a second process takes on, so that both have about as much to compile.
_ASSISTED: dict[str, tuple[Callable[[_Specimen], None], ...]] = {
    "denoise": (_refine,),
    "deconvolve": (_deconvolve_smooth,),
    "segment": (_partition, _search),
    "optical_flow": (_plain_flow,),
    "register": (_search, _convex_search),
}


def rehearse(job: str, kind: Kind) -> None:
    """Use the kernels that the job's default call needs on this kind of image."""
    with np.errstate(all="ignore"):
        _CALLS[job](_Specimen(kind))


# Two processes share that work through Numba's cache, from opposite ends.


def lead(job: str, kind: Kind) -> None:
    # The search for bad pixels comes last, since a Run that does not wait compiles that first.
    _CALLS[job](_Specimen(kind, is_searched=False))
    rehearse(job, kind)


def assist(job: str, kind: Kind) -> None:
    """Its own share, and then at leisure what images with missing pixels need."""
    for step in _ASSISTED.get(job, (_search,)):
        step(_Specimen(kind, is_searched=False))
    if hasattr(os, "nice"):
        os.nice(19)
    rehearse(job, kind._replace(has_missing=True))
