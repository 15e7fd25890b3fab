"""Segmentation: the job, the Potts energy, and the data terms."""

from napari_variational.models.segmentation.job import segment
from napari_variational.models.segmentation.result import SegmentationResult

__all__ = ["SegmentationResult", "segment"]
