"""Fill the holes that a mask marks."""

from napari_variational.models.inpainting.job import inpaint
from napari_variational.models.inpainting.result import InpaintResult

__all__ = ["InpaintResult", "inpaint"]
