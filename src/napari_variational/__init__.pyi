from .algorithms import ConvergenceWarning as ConvergenceWarning
from .algorithms import list_algorithms as list_algorithms
from .comparison import Comparison as Comparison
from .comparison import compare_algorithms as compare_algorithms
from .core.results import ImageResult as ImageResult
from .core.results import Progress as Progress
from .core.results import Result as Result
from .fields import warp as warp
from .jobs.analyze import Analysis as Analysis
from .jobs.analyze import ChannelAnalysis as ChannelAnalysis
from .jobs.analyze import analyze as analyze
from .jobs.deconvolve.job import deconvolve as deconvolve
from .jobs.denoise.job import denoise as denoise
from .jobs.inpaint.job import inpaint as inpaint
from .jobs.inpaint.result import InpaintResult as InpaintResult
from .jobs.optical_flow.job import optical_flow as optical_flow
from .jobs.optical_flow.result import FlowResult as FlowResult
from .jobs.reconstruct.job import reconstruct as reconstruct
from .jobs.register.job import register as register
from .jobs.register.result import RegistrationResult as RegistrationResult
from .jobs.segment.job import segment as segment
from .jobs.stabilize.job import stabilize as stabilize
from .jobs.stabilize.result import StabilizationResult as StabilizationResult
from .jobs.zoom.job import zoom as zoom
from .segmentation.appearance import Appearance as Appearance
from .segmentation.result import SegmentationResult as SegmentationResult

__version__: str
