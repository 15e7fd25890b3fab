"""`deconvolve` in tiles."""

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.layout import Layout
from napari_variational.core.tiles.tiling import Options
from napari_variational.restoration.point_spread import wraps_around
from napari_variational.restoration.tiling import RestorationTiling

_PSF_SHARE = 0.99  # of a PSF's light lies within its reach


class Tiling(RestorationTiling):
    own_copies = 24

    def obstacle(self, arguments: Options) -> str:
        is_periodic = arguments["boundary"] == "periodic"
        return "a periodic boundary joins the image's opposite sides" if is_periodic else ""

    def operator_reach(self, options: Options, layout: Layout) -> Array:
        psf = np.maximum(np.asarray(options["psf"], float), 0)
        psf = psf.reshape(-1, *psf.shape[-len(layout.space) :]).sum(axis=0)
        if options["psf_origin"] == "corner" or (
            options["psf_origin"] == "auto" and wraps_around(psf)
        ):
            psf = np.fft.fftshift(psf)
        reach = np.zeros(psf.ndim)
        for axis, length in enumerate(psf.shape):
            profile = np.moveaxis(psf, axis, 0).reshape(length, -1).sum(axis=1)
            light = np.cumsum(np.bincount(np.abs(np.arange(length) - length // 2), profile))
            reach[axis] = np.searchsorted(light, _PSF_SHARE * light[-1])
        if options["psf_spacing"] is not None:
            reach *= np.divide(options["psf_spacing"], layout.spacing)
        return 3 * reach
