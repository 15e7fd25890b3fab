"""What each job takes and gives, by its name. Nothing here imports NumPy."""

from napari_variational.core.declaration import Description
from napari_variational.jobs.declarations.deconvolution import DeconvolveArguments
from napari_variational.jobs.declarations.denoising import DenoiseArguments
from napari_variational.jobs.declarations.inpainting import InpaintArguments
from napari_variational.jobs.declarations.motion import (
    FlowArguments,
    RegisterArguments,
    StabilizeArguments,
)
from napari_variational.jobs.declarations.restoration import ReconstructArguments, ZoomArguments
from napari_variational.jobs.declarations.segmentation import SegmentArguments
from napari_variational.jobs.declarations.tracking import TrackArguments
from napari_variational.jobs.declarations.warping import WarpArguments

JOBS = {
    name: Description(name, declaration)
    for name, declaration in {
        "denoise": DenoiseArguments,
        "deconvolve": DeconvolveArguments,
        "zoom": ZoomArguments,
        "reconstruct": ReconstructArguments,
        "inpaint": InpaintArguments,
        "segment": SegmentArguments,
        "optical_flow": FlowArguments,
        "register": RegisterArguments,
        "stabilize": StabilizeArguments,
        "track": TrackArguments,
    }.items()
}
# What a recipe or the command can do. A step that is no job solves nothing, and has no `Job`.
STEPS = JOBS | {"warp": Description("warp", WarpArguments)}
