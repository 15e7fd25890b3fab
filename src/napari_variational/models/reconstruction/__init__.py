"""Reconstruction of an image from some of its coefficients in a transform's domain."""

from napari_variational.models.reconstruction.job import reconstruct

__all__ = ["reconstruct"]
