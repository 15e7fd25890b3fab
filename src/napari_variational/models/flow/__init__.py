"""Optical flow: the job, its coarse-to-fine refinement, and the convex problem of each step."""

from napari_variational.models.flow.job import optical_flow
from napari_variational.models.flow.result import FlowResult

__all__ = ["FlowResult", "optical_flow"]
