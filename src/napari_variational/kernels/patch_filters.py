"""Filters on patches: shrinkage of the cosine transforms of blocks, and ridge regression.

The regression works on groups of similar patches in a plane (Herbreteau and Kervrann, 2022).
"""

from typing import NamedTuple

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.values import padded_zeros
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.pointers import Pointer, at
from napari_variational.kernels.vectors import add_to, full, load, maximum, minimum, store, total

LANES = 32  # blocks are transformed side by side, so that every value is a vector
SIDE, GROUP, REACH = 8, 16, 7
FAR = 1e15  # the value of the pilot's margin, which no patch is like
_FADE = 0.03  # of the greatest distance
_SIZE, _WIDTH, _HEIGHT = SIDE * SIDE, 2 * REACH + 2, 2 * REACH + 1
_PLACES, _OWN = _HEIGHT * _WIDTH, REACH * _WIDTH + REACH
_BATCH = 8  # groups whose distances are ranked side by side


class Blocks(NamedTuple):
    """Several shifted grids of blocks, on images that are stored by their place in a block.

    Element ``e`` of block ``n`` in grid ``g`` is at ``offsets[g, e] + n``. ``sides`` are even, and
    ``bases[axis]`` starts with that axis's transform. ``spectrum`` is each coefficient's share of
    the noise's variance. The first ``passing`` coefficients are left as they are: the block's
    mean, or none.
    """

    offsets: Array
    sides: Array
    bases: Array
    spectrum: Array
    window: Array
    passing: int


@subroutine
def _forward(source: Pointer, target: Pointer, basis: Pointer, side: int, lines: int) -> None:
    """Transform the middle axis of ``(lines, side, LANES)``, and make it the first.

    Even cosines see only the sums of mirrored samples, and odd ones their differences.
    """
    last = (side - 1) * LANES
    for line in range(lines):
        values = at(source, line * side * LANES)
        for j in range(side // 2):
            near, far = at(values, j * LANES), at(values, last - j * LANES)
            a, b = load(near, LANES), load(far, LANES)
            store(near, a + b)
            store(far, a - b)
        for k in range(0, side, 2):
            even = odd = full(LANES, np.float32(0))
            for j in range(side // 2):
                even += basis[k * side + j] * load(at(values, j * LANES), LANES)
                odd += basis[(k + 1) * side + j] * load(at(values, last - j * LANES), LANES)
            store(at(target, (k * lines + line) * LANES), even)
            store(at(target, ((k + 1) * lines + line) * LANES), odd)


@subroutine
def _backward(source: Pointer, target: Pointer, basis: Pointer, side: int, lines: int) -> None:
    """As `_forward`, with the inverse transform."""
    for line in range(lines):
        values = at(source, line * side * LANES)
        for j in range(side // 2):
            even = odd = full(LANES, np.float32(0))
            for k in range(0, side, 2):
                even += basis[k * side + j] * load(at(values, k * LANES), LANES)
                odd += basis[(k + 1) * side + j] * load(at(values, (k + 1) * LANES), LANES)
            store(at(target, (j * lines + line) * LANES), even + odd)
            store(at(target, ((side - 1 - j) * lines + line) * LANES), even - odd)


@subroutine
def _coefficients(
    blocks: Blocks, image: Pointer, offsets: Pointer, values: Pointer, spare: Pointer
) -> tuple[Pointer, Pointer]:
    """Gives the buffer that holds them, and the other."""
    size = len(blocks.window)
    for e in range(size):
        store(at(values, e * LANES), load(at(image, offsets[e]), LANES))
    for axis in range(len(blocks.sides) - 1, -1, -1):
        side = blocks.sides[axis]
        _forward(values, spare, at(blocks.bases, axis * blocks.bases.shape[1]), side, size // side)
        values, spare = spare, values
    return values, spare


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
    get Wiener's gain from the ``pilot``. A block whose entry in ``variances`` is negative is left
    out.
    """
    size = len(blocks.window)
    for start in range(span[0], span[1], LANES):
        for grid in range(len(variances)):
            offsets, guide = at(blocks.offsets, grid * size), at(scratch, 2 * size * LANES)
            values, spare = _coefficients(
                blocks, at(noisy, start), offsets, at(scratch, 0), at(scratch, size * LANES)
            )
            if not threshold:
                guide, spare = _coefficients(blocks, at(pilot, start), offsets, guide, spare)
            variance = load(at(variances, grid * variances.shape[1] + start), LANES)
            noise, passed = maximum(variance, 0 - variance), full(LANES, blocks.spectrum[0])
            for e in range(blocks.passing, size):
                value, share = load(at(values, e * LANES), LANES), blocks.spectrum[e]
                if threshold:
                    ratio = value * value / (threshold * threshold * share * noise)
                    ratio = minimum(maximum(ratio, 0.01), 100)
                    ratio *= ratio
                    gain = ratio * ratio / (ratio * ratio + 1)
                else:
                    other = load(at(guide, e * LANES), LANES)
                    gain = other * other / (other * other + share * noise)
                store(at(values, e * LANES), value * gain)
                passed += gain * gain * share
            for axis in range(len(blocks.sides) - 1, -1, -1):
                side, basis = blocks.sides[axis], at(blocks.bases, axis * blocks.bases.shape[1])
                _backward(values, spare, basis, side, size // side)
                values, spare = spare, values
            trust = maximum(variance, 0) / (noise * passed)
            for e in range(size):
                weight = blocks.window[e] * trust
                add_to(at(sums, offsets[e] + start), weight * load(at(values, e * LANES), LANES))
                add_to(at(weights, offsets[e] + start), weight)


class Scratch(NamedTuple):
    """The working arrays of `filter_groups`."""

    distances: Array
    ranks: Array
    places: Array
    patches: Array
    numbers: Array
    matrix: Array

    @classmethod
    def new(cls) -> "Scratch":
        return cls(
            padded_zeros((_PLACES, _BATCH), np.float32),
            padded_zeros((GROUP + 1, _BATCH), np.float32),
            np.zeros(_PLACES + 1, np.intp),
            padded_zeros((2 * GROUP + 1, _SIZE), np.float32),
            padded_zeros((3, GROUP), np.float64),
            padded_zeros((GROUP, GROUP), np.float64),
        )


@subroutine
def _distances(own: Pointer, columns: int, line: Pointer, out: Pointer) -> None:
    """From this patch to all within reach; three rows at once, as a sum waits for its last term."""
    for y in range(0, _HEIGHT, 3):
        a = b = c = full(_WIDTH, np.float32(0))
        for dy in range(SIDE):
            others = at(own, (y + dy - REACH) * columns - REACH)
            for dx in range(SIDE):
                mine = own[dy * columns + dx]
                u = load(at(others, dx), _WIDTH) - mine
                v = load(at(others, dx + columns), _WIDTH) - mine
                w = load(at(others, dx + 2 * columns), _WIDTH) - mine
                a, b, c = a + u * u, b + v * v, c + w * w
        store(line, a)
        store(at(line, _WIDTH), b)
        store(at(line, 2 * _WIDTH), c)
        for x in range(3 * _WIDTH):
            out[(y * _WIDTH + x) * _BATCH] = line[x]
    for y in range(_HEIGHT):
        out[(y * _WIDTH + _WIDTH - 1) * _BATCH] = FAR * FAR  # it only fills the vector
    out[_OWN * _BATCH] = -1  # a patch is in its own group, even among equals


@subroutine
def _rank(distances: Pointer, ranks: Pointer) -> None:
    """Sort the least distances of each group into ``ranks``, without a branch."""
    for k in range(GROUP + 1):
        store(at(ranks, k * _BATCH), full(_BATCH, np.float32(FAR * FAR)))
    for n in range(_PLACES):
        value = load(at(distances, n * _BATCH), _BATCH)
        for k in range(GROUP + 1):
            held = load(at(ranks, k * _BATCH), _BATCH)
            store(at(ranks, k * _BATCH), minimum(held, value))
            value = maximum(held, value)


@subroutine
def _invert(matrix: Pointer) -> None:
    """In place, by Gauss-Jordan steps. The matrix is positive definite, so none needs a pivot."""
    for pivot in range(GROUP):
        own = at(matrix, pivot * GROUP)
        scale = 1 / own[pivot]
        line = scale * load(own, GROUP)
        for i in range(GROUP):
            other = at(matrix, i * GROUP)
            factor = other[pivot]
            store(other, load(other, GROUP) - factor * line)
            other[pivot] = -factor * scale
        store(own, line)
        own[pivot] = scale


@subroutine
def _choose(distances: Pointer, limit: float, places: Pointer, shares: Pointer) -> None:
    """The patches nearer than the ``limit``. If ties leave too few, the patch itself fills up."""
    count = 0
    for n in range(_PLACES):
        places[count] = n
        count += distances[n * _BATCH] < limit
    for k in range(GROUP):
        if k >= count:
            places[k] = _OWN
        # The farthest patches fade out, so that rounding cannot change the result by a swap.
        margin = (limit - distances[places[k] * _BATCH]) / (_FADE * limit + 1e-30)
        shares[k] = min(max(margin * (k < count), 1e-4), 1.0)


@subroutine
def _regress(guide: Pointer, noise: Pointer, totals: Pointer, matrix: Pointer) -> None:
    """Row ``k`` of the matrix becomes the shares of all patches in the estimate of patch ``k``."""
    for i in range(GROUP):
        patch = load(at(guide, i * _SIZE), _SIZE)
        for j in range(i + 1):
            product = total(patch * load(at(guide, j * _SIZE), _SIZE))
            matrix[i * GROUP + j] = matrix[j * GROUP + i] = product
        noise[i] += 1e-5 * matrix[i * GROUP + i]  # above the rounding of the products
        matrix[i * GROUP + i] += noise[i]
    _invert(matrix)
    line = full(GROUP, 0.0)
    for i in range(GROUP):
        line += load(at(matrix, i * GROUP), GROUP)
    store(totals, line)
    line /= total(line)
    for k in range(GROUP):
        row = at(matrix, k * GROUP)
        store(row, noise[k] * (totals[k] * line - load(row, GROUP)))
        row[k] += 1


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
    starts at each pixel. The planes have a margin of more than `REACH`, which is `FAR` in the
    pilot, and more than `GROUP` patches within reach of any.
    """
    columns = pilot.shape[1]
    for n in range(len(origins)):
        distances, ranks = at(scratch.distances, 0), at(scratch.ranks, 0)
        guide, data = at(scratch.patches, 0), at(scratch.patches, GROUP * _SIZE)
        mixed, matrix = at(data, GROUP * _SIZE), at(scratch.matrix, 0)
        places, noise = at(scratch.places, 0), at(scratch.numbers, 0)
        shares, lane = at(noise, GROUP), n % _BATCH
        if lane == 0:
            for other in range(min(_BATCH, len(origins) - n)):
                _distances(at(pilot, origins[n + other]), columns, mixed, at(distances, other))
            _rank(distances, ranks)
        _choose(at(distances, lane), ranks[GROUP * _BATCH + lane], places, shares)
        for k in range(GROUP):
            place = (
                origins[n] + (places[k] // _WIDTH - REACH) * columns + places[k] % _WIDTH - REACH
            )
            places[k], noise[k] = place, _SIZE * at(variance, place)[0] / shares[k]
            for dy in range(SIDE):
                own, e = load(at(pilot, origins[n] + dy * columns), SIDE), k * _SIZE + dy * SIDE
                # An affine mix ignores what all patches share, so leave that out.
                store(at(guide, e), load(at(pilot, place + dy * columns), SIDE) - own)
                store(at(data, e), load(at(noisy, place + dy * columns), SIDE))
        _regress(guide, noise, at(shares, GROUP), matrix)
        for k in range(GROUP):
            row, patch = at(matrix, k * GROUP), full(_SIZE, np.float32(0))
            for j in range(GROUP):
                patch += row[j] * load(at(data, j * _SIZE), _SIZE)
            weight = np.float32(shares[k] / total(load(row, GROUP) * load(row, GROUP)))
            store(mixed, weight * patch)
            for dy in range(SIDE):
                add_to(at(sums, places[k] + dy * columns), load(at(mixed, dy * SIDE), SIDE))
                add_to(at(weights, places[k] + dy * columns), full(SIDE, weight))
