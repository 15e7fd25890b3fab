"""Filters along one axis, and the median. Beyond the border, arrays repeat their edge."""

import math
from functools import cache

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel
from napari_variational.kernels.pointers import at, like
from napari_variational.kernels.threads import parallel_map
from napari_variational.kernels.wavefront import row_strips

_MEDIAN_CHUNK = 256


def _around(array: Array, axis: int) -> Array:
    """A writable C array of shape ``(before, axis, after)``, so one compiled version serves."""
    if not (array.flags.c_contiguous and array.flags.writeable):
        array = array.copy()
    return array.reshape(math.prod(array.shape[:axis]), array.shape[axis], -1)


def _with_length(array: Array, axis: int, length: int) -> Array:
    shape = list(array.shape)
    shape[axis] = length
    return np.empty(shape, array.dtype)


def correlate_axis(
    array: Array, taps: Array, axis: int, margin: int = 0, out: Array | None = None
) -> Array:
    """Correlate with an odd number of taps; the result is longer by ``margin`` at each end.

    ``out`` is a C array for the result.
    """
    result = _with_length(array, axis, array.shape[axis] + 2 * margin) if out is None else out
    source, out, taps = _around(array, axis), _around(result, axis), taps.astype(array.dtype)
    lines = len(out) if out.shape[2] == 1 else len(out) * out.shape[1]
    parallel_map(lambda span: _correlate(source, taps, out, span), row_strips(lines, out.size // 2))
    return result


@kernel
def _correlate(source: Array, taps: Array, result: Array, span: tuple[int, int]) -> None:
    _, length, inner = source.shape
    new_length, last, zero = result.shape[1], len(taps) - 1, like(taps[0], 0)
    reach = len(taps) // 2 + (new_length - length) // 2
    # Along the last axis a whole line is one run of the inner loop; along others, a row is.
    runs, run = (1, new_length) if inner == 1 else (new_length, inner)
    line = np.empty(new_length + len(taps), source.dtype)
    for number in range(span[0], span[1]):
        values, out = at(source, number // runs * length * inner), at(result, number * run)
        first, end = number % runs - reach, length - 1
        if inner == 1:
            padded = at(line, 0)
            for j in range(reach):
                padded[j], padded[reach + length + j] = values[0], values[length - 1]
            for j in range(length):
                padded[reach + j] = values[j]
            values, first, end = padded, 0, last
        for j in range(run):
            out[j] = 0
        for k in range(0, len(taps), 4):  # four at once, as writing the sums is what takes time
            a, u = taps[k], at(values, min(max(first + k, 0), end) * inner)
            b, v = (
                taps[k + 1] if k < last else zero,
                at(values, min(max(first + k + 1, 0), end) * inner),
            )
            c, w = (
                taps[k + 2] if k + 1 < last else zero,
                at(values, min(max(first + k + 2, 0), end) * inner),
            )
            d, x = (
                taps[k + 3] if k + 2 < last else zero,
                at(values, min(max(first + k + 3, 0), end) * inner),
            )
            for j in range(run):
                out[j] += a * u[j] + b * v[j] + c * w[j] + d * x[j]


def interpolate_axis(array: Array, positions: Array, axis: int) -> Array:
    """Sample one axis at ``positions``, linearly."""
    last = array.shape[axis] - 1
    positions = np.clip(positions, 0, last)
    low = positions.astype(np.intp)
    result = _with_length(array, axis, len(positions))
    shares = (positions - low).astype(array.dtype)
    checkpoint()
    _interpolate(
        _around(array, axis), low, np.minimum(low + 1, last), shares, _around(result, axis)
    )
    return result


@kernel
def _interpolate(source: Array, low: Array, high: Array, shares: Array, result: Array) -> None:
    count, length, inner = source.shape
    for outer in range(count):
        values, out = at(source, outer * length * inner), at(result, outer * len(low) * inner)
        if inner == 1:
            for i in range(len(low)):
                out[i] = values[low[i]] + shares[i] * (values[high[i]] - values[low[i]])
            continue
        for i in range(len(low)):
            a, b, share = at(values, low[i] * inner), at(values, high[i] * inner), shares[i]
            for j in range(inner):
                out[i * inner + j] = a[j] + share * (b[j] - a[j])


def median(array: Array, radii: tuple[int, ...]) -> Array:
    """The median over a box that reaches ``radii`` along the axes."""
    padded = np.ascontiguousarray(np.pad(array, [(radius, radius) for radius in radii], "edge"))
    box = np.indices([2 * radius + 1 for radius in radii]).reshape(array.ndim, -1)
    offsets = np.asarray(np.ravel_multi_index(tuple(box), padded.shape))
    result, network = np.empty_like(padded), _median_network(len(offsets))

    def run(span: tuple[int, int]) -> None:
        wires = np.empty(len(offsets) * _MEDIAN_CHUNK, array.dtype)
        _select(padded.reshape(-1), offsets, network, wires, result.reshape(-1), span)

    parallel_map(run, row_strips(padded.size - int(offsets[-1]), padded.size * len(offsets) // 4))
    return result[tuple(map(slice, array.shape))]


@cache
def _median_network(count: int) -> Array:
    """The comparisons of Batcher's merge sort on which the middle output depends."""
    pairs = []
    for merged in (1 << power for power in range((count - 1).bit_length())):
        for gap in (merged >> power for power in range(merged.bit_length())):
            for first in range(gap % merged, count - gap, 2 * gap):
                for low in range(first, min(first + gap, count - gap)):
                    if low // (2 * merged) == (low + gap) // (2 * merged):
                        pairs.append((low, low + gap))
    needed, kept = {count // 2}, []
    for pair in reversed(pairs):
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return np.array(kept[::-1], np.intp).reshape(-1, 2)


@kernel
def _select(
    source: Array,
    offsets: Array,
    network: Array,
    wires: Array,
    result: Array,
    span: tuple[int, int],
) -> None:
    """Run the network on many neighbourhoods at once, which needs no branch."""
    for start in range(span[0], span[1], _MEDIAN_CHUNK):
        count = min(_MEDIAN_CHUNK, span[1] - start)
        for k in range(len(offsets)):
            wire, values = at(wires, k * _MEDIAN_CHUNK), at(source, start + offsets[k])
            for j in range(count):
                wire[j] = values[j]
        for k in range(len(network)):
            low = at(wires, network[k, 0] * _MEDIAN_CHUNK)
            high = at(wires, network[k, 1] * _MEDIAN_CHUNK)
            for j in range(_MEDIAN_CHUNK):
                a, b = low[j], high[j]
                low[j], high[j] = a if a < b else b, b if a < b else a
        middle, out = at(wires, len(offsets) // 2 * _MEDIAN_CHUNK), at(result, start)
        for j in range(count):
            out[j] = middle[j]
