"""Filters on patches: shrinkage of the cosine transforms of blocks, and ridge regression.

The regression works on groups of similar patches in a plane (Herbreteau and Kervrann, 2022).
"""

from typing import NamedTuple

import numpy as np

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.pointers import Pointer, at

LANES = 32  # blocks are transformed side by side, so that every inner loop is a vector
SIDE, GROUP, REACH = 8, 16, 7
_FADE = 0.03  # of the greatest distance
_SIZE, _WIDTH = SIDE * SIDE, 2 * REACH + 2


class Blocks(NamedTuple):
    """Several shifted grids of blocks, on images that are stored by their place in a block.

    Element ``e`` of block ``n`` in grid ``g`` is at ``offsets[g, e] + n``. ``sides`` are multiples
    of four. ``bases[0, axis]`` starts with that axis's transform, and ``bases[1, axis]`` with its
    inverse. ``spectrum`` is each coefficient's share of the noise's variance. The first ``passing``
    coefficients are left as they are: the block's mean, or none.
    """

    offsets: Array
    sides: Array
    bases: Array
    spectrum: Array
    window: Array
    passing: int


@subroutine
def _transform(source: Pointer, target: Pointer, basis: Pointer, side: int, lines: int) -> None:
    """Multiply the middle axis of ``(lines, side, LANES)`` by ``basis``, and make it the first."""
    for line in range(lines):
        for k in range(0, side, 2):
            p = at(target, (k * lines + line) * LANES)
            q = at(p, lines * LANES)
            for j in range(0, side, 4):
                values, m = at(source, (line * side + j) * LANES), at(basis, k * side + j)
                m0, m1, m2, m3 = m[0], m[1], m[2], m[3]
                n0, n1, n2, n3 = m[side], m[side + 1], m[side + 2], m[side + 3]
                kept = np.float32(j > 0)
                for i in range(LANES):
                    a, b = values[i], values[i + LANES]
                    c, d = values[i + 2 * LANES], values[i + 3 * LANES]
                    p[i] = kept * p[i] + m0 * a + m1 * b + m2 * c + m3 * d
                    q[i] = kept * q[i] + n0 * a + n1 * b + n2 * c + n3 * d


@subroutine
def _transform_all(
    blocks: Blocks, direction: int, values: Pointer, spare: Pointer
) -> tuple[Pointer, Pointer]:
    """Gives the buffer that holds the result, and the other."""
    for axis in range(len(blocks.sides) - 1, -1, -1):
        side, start = blocks.sides[axis], direction * len(blocks.sides) + axis
        basis = at(blocks.bases, start * blocks.bases.shape[2])
        _transform(values, spare, basis, side, len(blocks.window) // side)
        values, spare = spare, values
    return values, spare


@subroutine
def _gather(image: Array, offsets: Pointer, start: int, size: int, out: Pointer) -> None:
    for e in range(size):
        source, target = at(image, offsets[e] + start), at(out, e * LANES)
        for i in range(LANES):
            target[i] = source[i]


@kernel
def filter_blocks(
    blocks: Blocks,
    noisy: Array,
    pilot: Array,
    threshold: float,
    variances: Array,
    span: tuple[int, int],
    sums: Array,
    weights: Array,
    scratch: Array,
) -> None:
    """Add the estimate of each block in ``span`` to ``sums``, and its weight to ``weights``.

    With a ``threshold``, in noise levels, smaller coefficients are dropped softly. With zero they
    get Wiener's gain from the ``pilot``. A block whose entry
    in ``variances`` is negative is left out.
    """
    size, one = len(blocks.window), np.float32(1)
    for start in range(span[0], span[1], LANES):
        for grid in range(len(variances)):
            values, spare = at(scratch, 0), at(scratch, size * LANES)
            guide, passed = at(scratch, 2 * size * LANES), at(scratch, 3 * size * LANES)
            variance = at(variances, grid * variances.shape[1] + start)
            offsets = at(blocks.offsets, grid * size)
            _gather(noisy, offsets, start, size, values)
            values, spare = _transform_all(blocks, 0, values, spare)
            for i in range(LANES):
                passed[i] = blocks.spectrum[0]
            if threshold:
                for e in range(blocks.passing, size):
                    line, share = at(values, e * LANES), blocks.spectrum[e]
                    limit = np.float32(threshold * threshold) * share
                    for i in range(LANES):
                        ratio = line[i] * line[i] / (limit * abs(variance[i]))
                        ratio = min(max(ratio, np.float32(0.01)), np.float32(100))
                        ratio *= ratio
                        gain = ratio * ratio / (ratio * ratio + one)
                        line[i] *= gain
                        passed[i] += gain * gain * share
            else:
                _gather(pilot, offsets, start, size, guide)
                guide, spare = _transform_all(blocks, 0, guide, spare)
                for e in range(blocks.passing, size):
                    line, other, share = (
                        at(values, e * LANES),
                        at(guide, e * LANES),
                        blocks.spectrum[e],
                    )
                    for i in range(LANES):
                        power = other[i] * other[i]
                        gain = power / (power + share * abs(variance[i]))
                        line[i] *= gain
                        passed[i] += gain * gain * share
            values, spare = _transform_all(blocks, 1, values, spare)
            for i in range(LANES):
                passed[i] = np.float32(variance[i] > 0) / passed[i]
            for e in range(size):
                line, share = at(values, e * LANES), blocks.window[e]
                total, weight = at(sums, offsets[e] + start), at(weights, offsets[e] + start)
                for i in range(LANES):
                    total[i] += share * passed[i] * line[i]
                    weight[i] += share * passed[i]


class Scratch(NamedTuple):
    """The working arrays of `filter_groups`."""

    line: Array
    distances: Array
    places: Array
    patches: Array
    numbers: Array
    matrix: Array

    @classmethod
    def new(cls) -> "Scratch":
        return cls(
            np.zeros(_WIDTH, np.float32),
            np.zeros(GROUP, np.float32),
            np.zeros(GROUP, np.intp),
            np.zeros((2 * GROUP + 1, _SIZE), np.float32),
            np.zeros((3, GROUP)),
            np.zeros((GROUP, GROUP)),
        )


@subroutine
def _nearest(pilot: Array, row: int, column: int, scratch: Scratch) -> None:
    """Find the flat places of the patches most like this one, itself first."""
    rows, columns = pilot.shape
    line, distances, places = at(scratch.line, 0), at(scratch.distances, 0), at(scratch.places, 0)
    left, own = max(column - REACH, 0), at(pilot, row * columns + column)
    width, count = min(column + REACH, columns - SIDE) + 1 - left, 1
    distances[0], places[0] = -1, row * columns + column
    for y in range(max(row - REACH, 0), min(row + REACH, rows - SIDE) + 1):
        for x in range(_WIDTH):
            line[x] = 0
        for dy in range(SIDE):
            others, mine = at(pilot, (y + dy) * columns + left), at(own, dy * columns)
            for x in range(len(scratch.line)):  # a whole vector; the pilot has a margin for it
                total = line[x]
                for dx in range(SIDE):
                    total += (others[x + dx] - mine[dx]) * (others[x + dx] - mine[dx])
                line[x] = total
        for x in range(width):
            if (count < GROUP or line[x] < distances[GROUP - 1]) and (
                y != row or left + x != column
            ):
                count = min(count + 1, GROUP)
                slot = count - 1
                while distances[slot - 1] > line[x]:
                    distances[slot], places[slot] = distances[slot - 1], places[slot - 1]
                    slot -= 1
                distances[slot], places[slot] = line[x], y * columns + left + x


@subroutine
def _invert(matrix: Array) -> None:
    """In place, by Gauss-Jordan steps. The matrix is positive definite, so none needs a pivot."""
    for pivot in range(GROUP):
        own = at(matrix, pivot * GROUP)
        scale = 1 / own[pivot]
        own[pivot] = 1
        for j in range(GROUP):
            own[j] *= scale
        for i in range(GROUP):
            if i != pivot:
                other = at(matrix, i * GROUP)
                factor = other[pivot]
                other[pivot] = 0
                for j in range(GROUP):
                    other[j] -= factor * own[j]


@kernel
def filter_groups(
    noisy: Array,
    pilot: Array,
    variance: Array,
    origins: Array,
    sums: Array,
    weights: Array,
    scratch: Scratch,
) -> None:
    """Add the estimates of each origin's group to ``sums``, and their weights to ``weights``.

    Each patch becomes the affine mix of its group that would be best if the pilot were the truth:
    with ``Q = X'X + D`` and ``D`` the noise's energy in each patch, the weights are
    ``I - (Q^-1 - Q^-1 1 1' Q^-1 / 1' Q^-1 1) D``. ``variance`` is the mean over the patch that
    starts at each pixel. The plane has at least `GROUP` patches within reach of any.
    """
    columns, distances, places = pilot.shape[1], scratch.distances, scratch.places
    for n in range(len(origins)):
        guide, data = at(scratch.patches, 0), at(scratch.patches, GROUP * _SIZE)
        mixed, matrix = at(data, GROUP * _SIZE), at(scratch.matrix, 0)
        noise = at(scratch.numbers, 0)
        shares, totals = at(noise, GROUP), at(noise, 2 * GROUP)
        _nearest(pilot, origins[n] // columns, origins[n] % columns, scratch)
        own, farthest = at(pilot, origins[n]), distances[GROUP - 1]
        for k in range(GROUP):
            patch, values = at(pilot, places[k]), at(noisy, places[k])
            for e in range(_SIZE):
                place = e // SIDE * columns + e % SIDE
                # An affine mix ignores what all patches share, so leave that out.
                guide[k * _SIZE + e] = patch[place] - own[place]
                data[k * _SIZE + e] = values[place]
            # The farthest patches fade out, so that rounding cannot change the result by a swap.
            margin = (farthest - distances[k]) / (_FADE * farthest + 1e-30)
            shares[k] = min(max(margin, 1e-4), 1.0)
            noise[k] = _SIZE * at(variance, places[k])[0] / shares[k]
        for i in range(GROUP):
            for j in range(i + 1):
                product = np.float32(0)
                for e in range(scratch.patches.shape[1]):
                    product += guide[i * _SIZE + e] * guide[j * _SIZE + e]
                matrix[i * GROUP + j] = matrix[j * GROUP + i] = product
            noise[i] += 1e-5 * matrix[i * GROUP + i]  # above the rounding of the products
            matrix[i * GROUP + i] += noise[i]
        _invert(scratch.matrix)
        whole = 0.0
        for i in range(GROUP):
            totals[i] = 0
            for j in range(GROUP):
                totals[i] += matrix[i * GROUP + j]
            whole += totals[i]
        for k in range(GROUP):
            passed = 0.0
            for e in range(_SIZE):
                mixed[e] = 0
            for j in range(GROUP):
                share = (j == k) - noise[k] * (
                    matrix[k * GROUP + j] - totals[k] * totals[j] / whole
                )
                passed += share * share
                for e in range(scratch.patches.shape[1]):
                    mixed[e] += np.float32(share) * data[j * _SIZE + e]
            weight = np.float32(shares[k] / passed)
            for dy in range(SIDE):
                out, total = (
                    at(sums, places[k] + dy * columns),
                    at(weights, places[k] + dy * columns),
                )
                for dx in range(SIDE):
                    out[dx] += weight * mixed[dy * SIDE + dx]
                    total[dx] += weight
