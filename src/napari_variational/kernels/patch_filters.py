"""The filters that refine a denoised image: Wiener's on cosine blocks, and ridge regression.

The regression works on groups of similar patches in a plane (Herbreteau and Kervrann, 2022).
"""

import numpy as np

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.pointers import Pointer, at

_LANES = 32  # blocks are transformed side by side, so that every inner loop is a vector
SIDE, GROUP, REACH = 8, 32, 12
_FADE = 0.03  # of the greatest distance
_SIZE = SIDE * SIDE


@subroutine
def _transform(source: Pointer, target: Pointer, basis: Array, outer: int, inner: int) -> None:
    """Multiply the middle axis of ``(outer, len(basis), inner)`` by ``basis``."""
    side = len(basis)
    for block in range(outer):
        for k in range(side):
            out = at(target, (block * side + k) * inner)
            line, factor = at(source, block * side * inner), basis[k, 0]
            for i in range(inner):
                out[i] = factor * line[i]
            for j in range(1, side):
                line, factor = at(source, (block * side + j) * inner), basis[k, j]
                for i in range(inner):
                    out[i] += factor * line[i]


@subroutine
def _transform_all(values: Array, spare: Array, z: Array, y: Array, x: Array) -> None:
    """From ``values``, which is used up, into ``spare``."""
    _transform(at(values, 0), at(spare, 0), z, 1, len(y) * len(x) * _LANES)
    _transform(at(spare, 0), at(values, 0), y, len(z), len(x) * _LANES)
    _transform(at(values, 0), at(spare, 0), x, len(z) * len(y), _LANES)


@kernel
def filter_blocks(
    images: Array,
    origins: Array,
    offsets: Array,
    bases: tuple[Array, ...],
    inverses: tuple[Array, ...],
    spectrum: Array,
    window: Array,
    sums: Array,
) -> None:
    """Add each block's estimate to ``sums[:, 0]``, and its weight to ``sums[:, 1]``.

    ``images`` is ``(pixels, 3)``: the noisy image, the pilot and the noise's variance. A block
    is the flat ``offsets`` from an origin. ``spectrum`` is each coefficient's share of the
    variance. The mean of a block passes unchanged.
    """
    size = len(offsets)
    noisy, pilot = np.zeros((size, _LANES), np.float32), np.zeros((size, _LANES), np.float32)
    first, second = np.empty_like(noisy), np.empty_like(noisy)
    variance, passed = np.empty(_LANES, np.float32), np.empty(_LANES, np.float32)
    for start in range(0, len(origins), _LANES):
        lanes = min(_LANES, len(origins) - start)
        variance[:] = 1e-20
        for lane in range(lanes):
            origin, total = at(images, 3 * origins[start + lane]), np.float32(0)
            for e in range(size):
                place = 3 * offsets[e]
                noisy[e, lane], pilot[e, lane] = origin[place], origin[place + 1]
                total += origin[place + 2]
            variance[lane] += total / size
        _transform_all(noisy, first, *bases)
        _transform_all(pilot, second, *bases)
        passed[:] = spectrum[0]
        for e in range(1, size):
            for lane in range(_LANES):
                power = second[e, lane] * second[e, lane]
                gain = power / (power + variance[lane] * spectrum[e] + np.float32(1e-30))
                first[e, lane] *= gain
                passed[lane] += gain * gain * spectrum[e]
        _transform_all(first, second, *inverses)
        for lane in range(lanes):
            out, weight = at(sums, 2 * origins[start + lane]), 1 / passed[lane]
            for e in range(size):
                place, share = 2 * offsets[e], weight * window[e]
                out[place] += share * second[e, lane]
                out[place + 1] += share
        noisy[:, lanes:], pilot[:, lanes:] = 0, 0


@subroutine
def _nearest(
    pilot: Array, row: int, column: int, line: Array, distances: Array, places: Array
) -> int:
    """The flat places of the patches most like this one, itself first. Gives their count."""
    rows, columns = pilot.shape
    left = max(column - REACH, 0)
    width, count = min(column + REACH, columns - SIDE) + 1 - left, 1
    distances[0], places[0] = -1, row * columns + column
    for y in range(max(row - REACH, 0), min(row + REACH, rows - SIDE) + 1):
        line[:] = 0
        for dy in range(SIDE):
            for dx in range(SIDE):
                own, others = (
                    pilot[row + dy, column + dx],
                    at(pilot, (y + dy) * columns + left + dx),
                )
                for x in range(len(line)):  # a whole vector; the pilot has a margin for it
                    line[x] += (others[x] - own) * (others[x] - own)
        for x in range(width):
            if (count < GROUP or line[x] < distances[-1]) and (y != row or left + x != column):
                count = min(count + 1, GROUP)
                slot = count - 1
                while distances[slot - 1] > line[x]:
                    distances[slot], places[slot] = distances[slot - 1], places[slot - 1]
                    slot -= 1
                distances[slot], places[slot] = line[x], y * columns + left + x
    return count


@subroutine
def _invert(matrix: Array) -> None:
    """In place, by Gauss-Jordan steps. The matrix is positive definite, so none needs a pivot."""
    for pivot in range(GROUP):
        scale = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1
        own = at(matrix, pivot * GROUP)
        for j in range(GROUP):
            own[j] *= scale
        for i in range(GROUP):
            if i != pivot:
                factor, other = matrix[i, pivot], at(matrix, i * GROUP)
                other[pivot] = 0
                for j in range(GROUP):
                    other[j] -= factor * own[j]


@kernel
def filter_groups(noisy: Array, pilot: Array, variance: Array, origins: Array, sums: Array) -> None:
    """Add each origin's group's estimates to ``sums[:, 0]``, and the weights to ``sums[:, 1]``.

    Each patch becomes the affine mix of its group that would be best if the pilot were the truth:
    with ``Q = X'X + D`` and ``D`` the noise's energy in each patch, the weights are
    ``I - (Q^-1 - Q^-1 1 1' Q^-1 / 1' Q^-1 1) D``.
    """
    columns = pilot.shape[1]
    line, distances = np.empty(32, np.float32), np.empty(GROUP, np.float32)
    places, noise, shares = np.zeros(GROUP, np.intp), np.empty(GROUP), np.empty(GROUP)
    guide, data = np.zeros((GROUP, _SIZE), np.float32), np.zeros((GROUP, _SIZE), np.float32)
    matrix, totals, mixed = np.empty((GROUP, GROUP)), np.empty(GROUP), np.empty(_SIZE, np.float32)
    for origin in origins:
        count = _nearest(pilot, origin // columns, origin % columns, line, distances, places)
        own = at(pilot, origin)
        for k in range(GROUP):
            place, energy = places[k % count], 1e-20
            patch, values, levels = at(pilot, place), at(noisy, place), at(variance, place)
            for dy in range(SIDE):
                for dx in range(SIDE):
                    # An affine mix ignores what all patches share, so leave that out.
                    guide[k, dy * SIDE + dx] = patch[dy * columns + dx] - own[dy * columns + dx]
                    data[k, dy * SIDE + dx] = values[dy * columns + dx]
                    energy += levels[dy * columns + dx]
            # The farthest patches fade out, so that rounding cannot change the result by a swap.
            margin = (distances[count - 1] - distances[k % count]) / (
                _FADE * distances[count - 1] + 1e-30
            )
            shares[k] = 1.0 if k == 0 else min(max(margin * (k < count), 1e-4), 1.0)
            noise[k] = energy / shares[k]
        for i in range(GROUP):
            for j in range(i + 1):
                product = np.float32(0)
                for e in range(_SIZE):
                    product += guide[i, e] * guide[j, e]
                matrix[i, j] = matrix[j, i] = product
            noise[i] += 1e-5 * matrix[i, i]  # above the rounding of the products
            matrix[i, i] += noise[i]
        _invert(matrix)
        whole = 0.0
        for i in range(GROUP):
            totals[i] = 0
            for j in range(GROUP):
                totals[i] += matrix[i, j]
            whole += totals[i]
        for k in range(count):
            mixed[:], passed = 0, 0.0
            for j in range(GROUP):
                share = (j == k) - noise[k] * (matrix[k, j] - totals[k] * totals[j] / whole)
                passed += share * share
                for e in range(_SIZE):
                    mixed[e] += np.float32(share) * data[j, e]
            out, weight = at(sums, 2 * places[k]), np.float32(shares[k] / passed)
            for dy in range(SIDE):
                for dx in range(SIDE):
                    out[2 * (dy * columns + dx)] += weight * mixed[dy * SIDE + dx]
                    out[2 * (dy * columns + dx) + 1] += weight
