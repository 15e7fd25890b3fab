"""Denoising: the job, and the choice of its weight."""

from napari_variational.models.denoising.job import denoise

__all__ = ["denoise"]
