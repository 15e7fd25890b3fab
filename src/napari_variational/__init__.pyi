from . import algorithms as algorithms
from . import convex as convex
from .algorithms import ConvergenceWarning as ConvergenceWarning
from .algorithms import list_algorithms as list_algorithms
from .models.denoising import denoise as denoise
from .models.results import ImageResult as ImageResult
from .models.results import Progress as Progress
from .models.results import Result as Result

__version__: str
