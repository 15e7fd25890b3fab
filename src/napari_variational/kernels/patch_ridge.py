"""Ridge regression on groups of like patches (Herbreteau and Kervrann, 2022), in a plane."""

import numpy as np

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.pointers import at

SIDE, GROUP, REACH = 8, 32, 12
_FADE = 0.03  # of the greatest distance
_SIZE = SIDE * SIDE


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
