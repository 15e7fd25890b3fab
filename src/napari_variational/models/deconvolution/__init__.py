"""Deconvolution: the job, its PSF, its energy, and the choice of its weight."""

from napari_variational.models.deconvolution.job import deconvolve

__all__ = ["deconvolve"]
