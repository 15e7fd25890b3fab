"""Every job, by name."""

from napari_variational.jobs.deconvolve import description as deconvolve
from napari_variational.jobs.denoise import description as denoise
from napari_variational.jobs.inpaint import description as inpaint
from napari_variational.jobs.optical_flow import description as optical_flow
from napari_variational.jobs.reconstruct import description as reconstruct
from napari_variational.jobs.register import description as register
from napari_variational.jobs.segment import description as segment
from napari_variational.jobs.stabilize import description as stabilize
from napari_variational.jobs.zoom import description as zoom

_MODULES = (
    denoise,
    deconvolve,
    zoom,
    reconstruct,
    inpaint,
    segment,
    optical_flow,
    register,
    stabilize,
)
JOBS = {module.DESCRIPTION.name: module.DESCRIPTION for module in _MODULES}
