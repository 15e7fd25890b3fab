"""A quick look at one channel: small blocks of pixels, spread evenly over it."""

import math
from typing import NamedTuple

import numpy as np

from napari_variational._types import Array

SIDE = 4
_MOST = 700


class Blocks(NamedTuple):
    """Blocks of `SIDE` by `SIDE` known pixels, and what they tell."""

    values: Array  # (count, SIDE, SIDE), float64
    ranges: Array  # of each block
    quantum: float  # the least difference between two grey levels; about zero for real numbers
    roughness: float  # a robust noise level of the blocks that are not flat, texture included
    low: float  # the range of all but the outer hundredths of the values
    high: float

    @property
    def span(self) -> float:
        return self.high - self.low


def sample_blocks(planes: Array, known: Array | None) -> Blocks:
    """From ``(planes, rows, columns)``. A transposed plane gives the same blocks."""
    depth = min(len(planes), 12)
    stride = max(math.sqrt(math.prod(planes.shape[1:]) * depth / _MOST), SIDE)
    z = np.linspace(0, len(planes) - 1, depth).astype(int)
    y, x = (
        np.linspace(0, n - SIDE, max(int(n / stride), 2)).astype(int)[:, None] + np.arange(SIDE)
        for n in planes.shape[1:]
    )
    index = z[:, None, None, None, None], y[:, None, :, None], x[:, None, :]
    values = planes[index].reshape(-1, SIDE, SIDE).astype(np.float64)
    if known is not None:
        is_known = known[index].reshape(values.shape)
        pixels, values = values[is_known], values[is_known.all(axis=(1, 2))]
    else:
        pixels = values.ravel()
    if not pixels.size:
        return Blocks(values, np.empty(0), 0.0, 0.0, 0.0, 0.0)
    pixels = np.sort(pixels)
    steps, outer = np.diff(pixels), len(pixels) // 100
    ranges = np.ptp(values.reshape(-1, SIDE * SIDE).T.copy(), axis=0)
    # Pixels that were repeated or interpolated show their noise only further apart.
    busy = values[ranges > 0]
    roughness = max(_haar_level(busy), _haar_level(busy[:, :: SIDE - 1, :: SIDE - 1]) / 2)
    quantum = float(steps[steps > 0].min()) if steps.any() else 0.0
    return Blocks(
        values, ranges, quantum, roughness, float(pixels[outer]), float(pixels[-1 - outer])
    )


def _haar_level(blocks: Array) -> float:
    """The robust noise level from Haar's diagonal detail (Donoho and Johnstone, 1994)."""
    rows = blocks[:, ::2] - blocks[:, 1::2]
    detail = np.abs(rows[:, :, ::2] - rows[:, :, 1::2]) / 2
    return 1.4826 * float(np.median(detail)) if detail.size else 0.0
