"""Displacement fields: apply, combine, measure, show and store them.

A displacement has shape ``(ndim, *reference.shape)``, in pixels and array-axis order, such that
``moving[x + d[x]]`` matches ``reference[x]``.
"""

from napari_variational.fields.affine import AffinePart
from napari_variational.fields.agreement import misalignment
from napari_variational.fields.algebra import compose, invert, jacobian_determinant, warp_points
from napari_variational.fields.field import Field
from napari_variational.fields.files import load, save
from napari_variational.fields.landmarks import load_landmarks, save_landmarks
from napari_variational.fields.pictures import colour_wheel
from napari_variational.fields.velocity import Speeds, curl, divergence, speeds
from napari_variational.fields.warping import warp

__all__ = [
    "AffinePart",
    "Field",
    "Speeds",
    "colour_wheel",
    "compose",
    "curl",
    "divergence",
    "invert",
    "jacobian_determinant",
    "load",
    "load_landmarks",
    "misalignment",
    "save",
    "save_landmarks",
    "speeds",
    "warp",
    "warp_points",
]
