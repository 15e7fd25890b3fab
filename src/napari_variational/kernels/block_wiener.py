"""Empirical Wiener filtering of overlapping blocks in the cosine basis."""

import numpy as np

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.pointers import Pointer, at

_LANES = 32  # blocks are transformed side by side, so that every inner loop is a vector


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
