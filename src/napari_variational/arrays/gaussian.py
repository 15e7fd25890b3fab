"""The Gaussian as a kernel."""

import math
from collections.abc import Sequence

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.memory import require_memory


def gaussian_kernel(sigmas: Sequence[float] | Array) -> Array:
    """A sampled Gaussian out to four standard deviations, with sum one."""
    lengths = [2 * int(4 * sigma + 0.5) + 1 for sigma in sigmas]
    require_memory(16 * math.prod(lengths), "This Gaussian", "Give its width in pixels.")
    kernel = np.ones(())
    for sigma, n in zip(sigmas, lengths, strict=True):
        line = np.exp(-0.5 * ((np.arange(n) - n // 2) / (sigma or 1)) ** 2)
        kernel = np.multiply.outer(kernel, line / line.sum())
    return kernel
