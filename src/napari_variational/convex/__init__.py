"""Operators, functions and `Problem`: the parts from which a model is composed."""

import lazy_loader

# Names load on first use: a denoiser should not wait for SciPy's FFT.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
