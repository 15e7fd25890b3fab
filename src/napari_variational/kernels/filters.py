"""Filters along one axis, and medians. Beyond the border, arrays repeat their edge."""

import math
from functools import cache

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel
from napari_variational.kernels.pointers import at, like
from napari_variational.kernels.threads import parallel_map, row_strips

_MEDIAN_CHUNK = 256
_CHUNK = 64
_HALVINGS = 8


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


def guided_median(
    field: Array, guide: Array, votes: Array, offsets: Array, least_range: float
) -> Array:
    """Filter each component of ``field`` over the neighbours at ``offsets`` ``(count, axes)``.

    A neighbour weighs ``votes / (1 + difference in guide ** 2) ** 2``. Where the neighbours span
    less than ``least_range``, the field stays. The median is found to 1/512 of their range.
    """
    reach = np.abs(offsets).max(axis=0)
    padded = np.pad(
        np.concatenate([field, guide[None], votes[None]], dtype=field.dtype),
        [(0, 0), *((r, r) for r in reach)],
        "edge",
    )
    places = np.asarray(np.ravel_multi_index(tuple((offsets + reach).T), padded.shape[1:]))
    centre = int(np.ravel_multi_index(tuple(reach), padded.shape[1:]))
    result, source = np.empty_like(padded[:-2]), padded.reshape(len(padded), -1)

    def run(span: tuple[int, int]) -> None:
        scratch = np.empty((len(places) + 4) * _CHUNK, field.dtype)
        _filter(source, places, centre, least_range, result.reshape(-1), scratch, span)

    parallel_map(run, row_strips(source.shape[1] - 2 * centre, result.size * len(places)))
    return np.ascontiguousarray(result[(slice(None), *map(slice, field.shape[1:]))])


@kernel
def _filter(
    source: Array,
    places: Array,
    centre: int,
    least_range: float,
    result: Array,
    scratch: Array,
    span: tuple[int, int],
) -> None:
    """Bisect on the value, for many pixels at once."""
    size, parts = source.shape[1], len(source) - 2
    low, high, half = at(scratch, 0), at(scratch, _CHUNK), at(scratch, 2 * _CHUNK)
    below, weights = at(scratch, 3 * _CHUNK), at(scratch, 4 * _CHUNK)
    zero, one, middle = like(low[0], 0), like(low[0], 1), like(low[0], 0.5)
    for start in range(span[0], span[1], _CHUNK):
        count = min(_CHUNK, span[1] - start)
        own = at(source, parts * size + start + centre)
        for j in range(count):
            half[j] = zero
        for k in range(len(places)):
            guide, weight = at(source, parts * size + start + places[k]), at(weights, k * _CHUNK)
            for j in range(count):
                unlike = one + (guide[j] - own[j]) * (guide[j] - own[j])
                weight[j] = guide[size + j] / (unlike * unlike)
                half[j] += middle * weight[j]
        for part in range(parts):
            here, out = at(source, part * size + start + centre), at(result, part * size + start)
            for j in range(count):
                low[j] = high[j] = here[j]
            for k in range(len(places)):
                values = at(source, part * size + start + places[k])
                for j in range(count):
                    a, b, value = low[j], high[j], values[j]
                    low[j], high[j] = value if value < a else a, value if value > b else b
            for j in range(count):
                high[j] -= low[j]
                out[j] = high[j]
            for _ in range(_HALVINGS):
                for j in range(count):
                    high[j] *= middle
                    below[j] = zero
                for k in range(len(places)):
                    values = at(source, part * size + start + places[k])
                    weight = at(weights, k * _CHUNK)
                    for j in range(count):
                        share = weight[j]
                        below[j] += share if values[j] < low[j] + high[j] else zero
                for j in range(count):
                    low[j] += high[j] if below[j] < half[j] else zero
            for j in range(count):
                out[j] = low[j] + middle * high[j] if out[j] >= least_range else here[j]
