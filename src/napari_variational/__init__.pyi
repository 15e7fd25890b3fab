from . import algorithms as algorithms
from . import batch as batch
from . import convex as convex
from . import fields as fields
from . import psf as psf
from .algorithms import ConvergenceWarning as ConvergenceWarning
from .algorithms import list_algorithms as list_algorithms
from .fields import warp as warp
from .models.comparison import Comparison as Comparison
from .models.comparison import compare_algorithms as compare_algorithms
from .models.deconvolution import deconvolve as deconvolve
from .models.denoising import denoise as denoise
from .models.flow import FlowResult as FlowResult
from .models.flow import optical_flow as optical_flow
from .models.inpainting import InpaintResult as InpaintResult
from .models.inpainting import inpaint as inpaint
from .models.reconstruction import reconstruct as reconstruct
from .models.registration import RegistrationResult as RegistrationResult
from .models.registration import register as register
from .models.results import ImageResult as ImageResult
from .models.results import Progress as Progress
from .models.results import Result as Result
from .models.segmentation import SegmentationResult as SegmentationResult
from .models.segmentation import segment as segment
from .models.zooming import zoom as zoom

__version__: str
