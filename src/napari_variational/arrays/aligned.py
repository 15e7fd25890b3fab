"""Arrays laid out for compiled row loops."""

import math

import numpy as np
from numpy.typing import DTypeLike

from napari_variational._types import Array, Shape

_CACHE_LINE = 64


def padded_zeros(shape: Shape, dtype: DTypeLike, margin: int = 0) -> Array:
    """Zeros that start on a cache line, with ``margin`` more zeros before and after them.

    Row loops read one stride past either end of the array instead of treating borders apart.
    """
    size, item = math.prod(shape), np.dtype(dtype).itemsize
    memory = np.zeros(size + 2 * margin + _CACHE_LINE // item, dtype)
    start = margin + -(memory.ctypes.data + margin * item) % _CACHE_LINE // item
    return memory[start : start + size].reshape(shape)
