"""Catchment basins by steepest ascent, a watershed that needs no queue."""

import math

import numpy as np

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel


@kernel
def ascend(height: Array, mask: Array, pitch: Array, out: Array) -> int:
    """Number each pixel of ``mask`` by the peak that it climbs to, and count the peaks.

    The arrays have three axes. On a plateau a pixel steps to an earlier one, so no path is a loop.
    """
    depth, rows, columns = height.shape
    inverse, count = np.zeros((3, 3, 3), np.float32), 0
    for i, j, k in np.ndindex(3, 3, 3):
        square = ((i - 1) * pitch[0]) ** 2 + ((j - 1) * pitch[1]) ** 2 + ((k - 1) * pitch[2]) ** 2
        inverse[i, j, k] = 1 / math.sqrt(square) if square else 0
    for z, y, x in np.ndindex(depth, rows, columns):
        out[z, y, x] = 0
        if not mask[z, y, x]:
            continue
        own = (z * rows + y) * columns + x
        steepest, target = np.float32(0), own
        for i in range(max(z - 1, 0), min(z + 2, depth)):
            for j in range(max(y - 1, 0), min(y + 2, rows)):
                for k in range(max(x - 1, 0), min(x + 2, columns)):
                    if mask[i, j, k]:
                        place, rise = (
                            (i * rows + j) * columns + k,
                            height[i, j, k] - height[z, y, x],
                        )
                        slope = rise * inverse[i - z + 1, j - y + 1, k - x + 1]
                        if slope > steepest or (rise == 0 and steepest == 0 and place < target):
                            steepest, target = slope, place
        count += target == own
        out[z, y, x] = count if target == own else -1 - target
    flat = out.reshape(-1)
    for start in range(len(flat)):
        number = flat[start]
        while number < 0:
            number = flat[-1 - number]
        place = start
        while flat[place] < 0:
            flat[place], place = number, -1 - flat[place]
    return count
