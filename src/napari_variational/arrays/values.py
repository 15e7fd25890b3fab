"""Preparing values for a solve: aligned buffers, working units, a first fill, Gaussian kernels."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import ndimage

from napari_variational._types import Array, Shape
from napari_variational.arrays.memory import require_memory

_CACHE_LINE = 64


def padded_empty(shape: Shape, dtype: DTypeLike, margin: int = 0) -> Array:
    """An array that starts on a cache line, with ``margin`` zeros before and after it.

    Row loops read one stride past either end of the array instead of treating borders apart.
    """
    size, item = math.prod(shape), np.dtype(dtype).itemsize
    memory = np.empty(size + 2 * margin + _CACHE_LINE // item, dtype)
    start = margin + -(memory.ctypes.data + margin * item) % _CACHE_LINE // item
    memory[:start] = memory[start + size :] = 0
    return memory[start : start + size].reshape(shape)


def padded_zeros(shape: Shape, dtype: DTypeLike, margin: int = 0) -> Array:
    """Written now: a page of `np.zeros` that is first read and then written faults twice."""
    result = padded_empty(shape, dtype, margin)
    result[...] = 0
    return result


def padded_copy(values: Array, dtype: DTypeLike, margin: int = 0) -> Array:
    result = padded_empty(values.shape, dtype, margin)
    result[...] = values
    return result


class Units(NamedTuple):
    """``user's value = shift + scale * working value``."""

    shift: float
    scale: float

    @classmethod
    def centred(cls, values: Array, low: float, high: float) -> "Units":
        """Mean zero and range one, for ``values`` without NaN that span ``low`` to ``high``."""
        if low == high:
            return cls(low, 1.0)
        mean = float(np.mean(values, dtype=np.float64))
        # A shift that the input's own type holds is subtracted without a further rounding.
        return cls(float(np.float32(mean)) if values.dtype == np.float32 else mean, high - low)

    @classmethod
    def spanning(cls, low: float, high: float) -> "Units":
        """From 0 at ``low`` to 1 at ``high``."""
        return cls(low, high - low or 1.0)

    def to_working(self, values: Array, dtype: np.dtype[Any]) -> Array:
        """A new C array."""
        result = padded_empty(values.shape, dtype)
        if values.dtype.kind == "f" and values.itemsize > dtype.itemsize:
            result[...] = (values - self.shift) / self.scale  # they may be beyond float32's range
            return result
        exact = np.result_type(values.dtype, dtype)
        np.subtract(values, self.shift, out=result, dtype=exact, casting="same_kind")
        result /= self.scale
        return result

    def to_user(self, values: Array, out: Array) -> Array:
        np.multiply(values, self.scale, out=out, casting="same_kind")
        out += self.shift
        return out


def fill_from_nearest(item: Array, known: Array, spacing: tuple[float, ...]) -> None:
    """Give each unknown element of ``(channels, *space)`` its nearest known value, in place.

    A channel with nothing known takes the mean of the others.
    """
    for channel, present in zip(item, known, strict=True):
        if not present.any():
            channel[...] = np.mean(item, where=known)
        elif not present.all():
            holes = ~present
            nearest = ndimage.distance_transform_edt(
                holes, np.divide(spacing, min(spacing)), return_distances=False, return_indices=True
            )
            channel[holes] = channel[tuple(index[holes] for index in nearest)]


def gaussian_kernel(sigmas: Sequence[float] | Array) -> Array:
    """A sampled Gaussian out to four standard deviations, with sum one."""
    lengths = [2 * int(4 * sigma + 0.5) + 1 for sigma in sigmas]
    require_memory(16 * math.prod(lengths), "This Gaussian", "Give its width in pixels.")
    kernel = np.ones(())
    for sigma, n in zip(sigmas, lengths, strict=True):
        line = np.exp(-0.5 * ((np.arange(n) - n // 2) / (sigma or 1)) ** 2)
        kernel = np.multiply.outer(kernel, line / line.sum())
    return kernel
