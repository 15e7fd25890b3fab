"""Small clusters of pixels that stand out from all their neighbours, with no skirt around them."""

import numpy as np

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel, subroutine

MOST_PIXELS = 9
_SKIRT_PIXELS = 12  # looked at beyond a cluster, and one more for each of its own
_GROWN = 2 * MOST_PIXELS + _SKIRT_PIXELS
# A Gaussian spot of standard deviation 0.7 pixels, as sharp as optics give, falls by at most 6.7
# times as much at its edge as in its skirt, and its outermost 3 x 3 edge is 0.11 of its peak.
_SHARPNESS, _LEAST_EDGE = 10.0, 0.2
_REACH = 3  # of the window in which the noise is measured
_FREE, _SEEN = 1, 2


@subroutine
def _may_start(
    plane: Array, state: Array, row: int, column: int, sign: float, least: float
) -> bool:
    """A quick test of a cluster's first pixel, against those before it and those beyond reach."""
    value, rivals = plane[row, column], 0
    if row > 1 and column > 1 and state[row - 1, column - 1]:
        above, left, corner = (
            plane[row - 1, column],
            plane[row, column - 1],
            plane[row - 1, column - 1],
        )
        near = abs(above - corner), abs(left - corner)
        far = abs(above - plane[row - 2, column]), abs(left - plane[row, column - 2])
        roughness = (near[0] + near[1] + min(far[0], far[1])) / 3
        edge = sign * value - max(sign * above, sign * left, sign * corner)
        if state[row - 1, column] and state[row, column - 1] and edge <= max(least, 3 * roughness):
            return False
    for y in range(row - _REACH, row + _REACH + 1, _REACH):
        for x in range(column - _REACH, column + _REACH + 1, _REACH):
            if 0 <= y < plane.shape[0] and 0 <= x < plane.shape[1] and state[y, x]:
                rivals += sign * (value - plane[y, x]) <= least
    return rivals <= 3  # itself, and two that may be spikes too


@subroutine
def _grow(plane: Array, state: Array, sign: float, most: int, queue: Array, heights: Array) -> int:
    """From ``queue[0]``, take the highest neighbour again and again. Gives how many were taken."""
    rows, columns = plane.shape
    taken, seen = 0, 1
    state[queue[0, 0], queue[0, 1]] = _SEEN
    heights[0] = sign * plane[queue[0, 0], queue[0, 1]]
    while taken < min(seen, most):
        best = taken
        for other in range(taken + 1, seen):
            if heights[other] > heights[best]:
                best = other
        row, column = queue[best, 0], queue[best, 1]
        queue[best, 0], queue[best, 1] = queue[taken, 0], queue[taken, 1]
        queue[taken, 0], queue[taken, 1] = row, column
        heights[best], heights[taken] = heights[taken], heights[best]
        taken += 1
        for y in range(max(row - 1, 0), min(row + 2, rows)):
            for x in range(max(column - 1, 0), min(column + 2, columns)):
                if state[y, x] == _FREE:
                    state[y, x], heights[seen] = _SEEN, sign * plane[y, x]
                    queue[seen, 0], queue[seen, 1] = y, x
                    seen += 1
    for entry in range(seen):
        state[queue[entry, 0], queue[entry, 1]] = _FREE
    return taken


@subroutine
def _local_noise(plane: Array, state: Array, row: int, column: int) -> float:
    """From the mean difference of neighbours, trimmed of the spikes' own. Zero on flat ground."""
    mean, bound = 0.0, 1e30
    for _ in range(4):
        total, count = 0.0, 0
        for y in range(max(row - _REACH, 0), min(row + _REACH + 1, plane.shape[0])):
            for x in range(max(column - _REACH, 0), min(column + _REACH + 1, plane.shape[1])):
                for down in range(2):
                    y2, x2 = y - down, x - 1 + down
                    if y2 >= 0 and x2 >= 0 and state[y, x] and state[y2, x2]:
                        step = abs(plane[y, x] - plane[y2, x2])
                        if step <= bound:
                            total, count = total + step, count + 1
        mean = total / max(count, 1)
        bound = 3.5 * mean
    return 0.9 * mean  # the mean difference of white noise is 1.13 times its level


@subroutine
def _cluster(heights: Array, taken: int, least: float, noise: float) -> tuple[int, float]:
    """The size of the largest start of ``heights`` that ends in a cliff, and its height."""
    size, height, lowest, peak = 0, 0.0, heights[0], heights[0]
    for count in range(1, min(MOST_PIXELS, taken - 2) + 1):
        lowest, peak = min(lowest, heights[count - 1]), max(peak, heights[count - 1])
        rim = foot = heights[count]
        for beyond in range(count, min(2 * count + _SKIRT_PIXELS, taken)):
            foot = min(foot, heights[beyond])
        skirt = rim - foot - 2 * noise  # noise alone gives about this much
        if lowest - rim > max(least, _SHARPNESS * skirt, _LEAST_EDGE * (peak - rim)):
            size, height = count, lowest - rim
    return size, height


@kernel
def find_spikes(plane: Array, state: Array, least: float, places: Array, measures: Array) -> int:
    """Find the clusters whose edge is higher than ``least``, and give the count of their pixels.

    ``state`` is 1 for known pixels and else 0; it is used up. Each pixel found gets its flat index
    in ``places``, and in ``measures`` the signed height of its cluster's edge, the noise level
    around it and the cluster's size.
    """
    queue, heights = np.empty((8 * _GROWN + 1, 2), np.intp), np.empty(8 * _GROWN + 1)
    found = 0
    for row in range(plane.shape[0]):
        for column in range(plane.shape[1]):
            # A cluster's first pixel differs from the one before it and from the one above.
            has_left = column > 0 and state[row, column - 1] != 0
            left = plane[row, column] - plane[row, max(column - 1, 0)]
            if (has_left and abs(left) <= least) or not state[row, column]:
                continue
            has_above = row > 0 and state[row - 1, column] != 0
            above = plane[row, column] - plane[max(row - 1, 0), column]
            for sign in (1.0, -1.0):
                if (has_left and sign * left <= least) or (has_above and sign * above <= least):
                    continue
                if not _may_start(plane, state, row, column, sign, least):
                    continue
                queue[0, 0], queue[0, 1] = row, column
                size, height, noise = 0, 0.0, 1e30
                for most in (MOST_PIXELS + 2, _GROWN):  # most starts show no cliff at all
                    taken = _grow(plane, state, sign, most, queue, heights)
                    size, height = _cluster(heights, taken, least, noise)
                    if not size or most == _GROWN:
                        break
                    noise = _local_noise(plane, state, row, column)
                for member in range(size):
                    y, x = queue[member, 0], queue[member, 1]
                    state[y, x], places[found] = 0, y * plane.shape[1] + x
                    measures[found, 0], measures[found, 1] = sign * height, noise
                    measures[found, 2] = size
                    found += 1
                if size:
                    break
    return found
