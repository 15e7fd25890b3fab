"""Filters along one axis, and medians. Beyond the border, arrays repeat their edge."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel
from napari_variational.kernels.losses import clip
from napari_variational.kernels.pointers import at, like
from napari_variational.kernels.threads import parallel_map, row_strips
from napari_variational.kernels.vectors import full, load, store

_MEDIAN_CHUNK = 256
_CHUNK = 128
_BLOCK = 32  # sums that stay in registers
HALVINGS = 8
NO_TAPS = np.empty(0)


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
    source, out = _around(array, axis), _around(result, axis)
    if out.shape[2] == 1:  # the lines are the rows of one plane
        _correlate_planes(source[None, ..., 0], NO_TAPS, taps, out[None, ..., 0])
    else:
        _correlate_planes(source, taps, NO_TAPS, out)
    return result


def correlate(array: Array, taps: Sequence[Array], margin: int = 0) -> Array:
    """`correlate_axis` along each of the last axes; the array itself if none has taps."""
    is_planar = len(taps) > 1 and len(taps[-2]) and len(taps[-1]) and array.shape[-1] > 1
    for axis, each in enumerate(taps[:-2] if is_planar else taps, array.ndim - len(taps)):
        if len(each):
            array = correlate_axis(array, each, axis, margin)
    if not is_planar:
        return array
    source = _around(array, array.ndim - 2)
    result = np.empty((len(source), *(n + 2 * margin for n in source.shape[1:])), array.dtype)
    _correlate_planes(source, taps[-2], taps[-1], result)
    return result.reshape(*array.shape[:-2], *result.shape[1:])


def _correlate_planes(source: Array, down: Array, across: Array, out: Array) -> None:
    fixed = source, down.astype(out.dtype), across.astype(out.dtype), out
    work = out.size * (len(down) + len(across)) // 16
    parallel_map(lambda span: _correlate(*fixed, span), row_strips(len(out) * out.shape[1], work))


@kernel
def _correlate(
    source: Array, down: Array, across: Array, result: Array, span: tuple[int, int]
) -> None:
    """Down the columns into one padded line, which stays in the cache, and then along that."""
    (_, height, width), (_, new_height, new_width) = source.shape, result.shape
    reach = len(across) // 2 + (new_width - width) // 2
    line, zero = np.empty(width + 2 * reach, source.dtype), like(source[0, 0, 0], 0)
    for number in range(span[0], span[1]):
        plane, row = divmod(number, new_height)
        values, middle = at(source, plane * height * width), at(line, reach)
        first, last = row - len(down) // 2 - (new_height - height) // 2, height - 1
        taps, stride, count, out = down, width, width, middle
        if not len(down):
            for j in range(width):
                middle[j] = values[row * width + j]
        for is_second in range(1 + (len(across) > 0)):
            if is_second:
                for j in range(reach):
                    middle[j - reach], middle[width + j] = middle[0], middle[width - 1]
                values, first, last = at(line, 0), 0, len(across) - 1
                taps, stride, count = across, 1, new_width
            if is_second or not len(across):
                out = at(result, number * new_width)
            for block in range(0, count if len(taps) and count >= _BLOCK else 0, _BLOCK):
                j, sums = min(block, count - _BLOCK), full(_BLOCK, zero)  # the last may overlap
                for k in range(len(taps)):
                    place = min(max(first + k, 0), last) * stride + j
                    sums += taps[k] * load(at(values, place), _BLOCK)
                store(at(out, j), sums)
            for k in range(len(taps) if count < _BLOCK else 0):
                other = at(values, min(max(first + k, 0), last) * stride)
                for j in range(count):
                    out[j] = (out[j] if k else zero) + taps[k] * other[j]


def interpolate_axis(array: Array, positions: Array, axis: int) -> Array:
    """Sample one axis at ``positions``, linearly."""
    result = _with_length(array, axis, len(positions))
    checkpoint()
    _interpolate(_around(array, axis), positions.astype(np.float64), _around(result, axis))
    return result


@kernel
def _interpolate(source: Array, positions: Array, result: Array) -> None:
    (count, length, inner), size = source.shape, len(positions)
    ends, fractions = np.empty(2 * size, np.intp), np.empty(size, source.dtype)
    for outer in range(count):
        low, high, shares = at(ends, 0), at(ends, size), at(fractions, 0)
        for i in range(0 if outer else size):
            position = clip(positions[i], 0.0, length - 1.0)
            low[i], high[i] = int(position), min(int(position) + 1, length - 1)
            shares[i] = position - low[i]
        values, out = at(source, outer * length * inner), at(result, outer * size * inner)
        if inner == 1:
            for i in range(size):
                out[i] = values[low[i]] + shares[i] * (values[high[i]] - values[low[i]])
            continue
        for i in range(size):
            a, b, share = at(values, low[i] * inner), at(values, high[i] * inner), shares[i]
            for j in range(inner):
                out[i * inner + j] = a[j] + share * (b[j] - a[j])


def _padded(array: Array, radii: Sequence[int]) -> Array:
    """As `np.pad` with the mode "edge", which takes longer than a filter of a small image."""
    padded = np.empty([n + 2 * r for n, r in zip(array.shape, radii, strict=True)], array.dtype)
    padded[tuple(slice(r, -r or None) for r in radii)] = array
    for axis, r in enumerate(radii):
        if r:
            lines = padded.swapaxes(0, axis)
            lines[:r], lines[-r:] = lines[r], lines[-r - 1]
    return padded


def median(array: Array, radii: tuple[int, ...]) -> Array:
    """The median over a box that reaches ``radii`` along the axes."""
    padded = _padded(array, radii)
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
    stacked = np.concatenate([field, guide[None], votes[None]], dtype=field.dtype)
    padded = _padded(stacked, [0, *reach.tolist()])
    places = np.asarray(np.ravel_multi_index(tuple((offsets + reach).T), padded.shape[1:]))
    centre = int(np.ravel_multi_index(tuple(reach), padded.shape[1:]))
    result, source = np.empty_like(padded[:-2]), padded.reshape(len(padded), -1)

    def run(span: tuple[int, int]) -> None:
        scratch = np.zeros((len(places) + 7) * _CHUNK, field.dtype)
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
    """Bisect on the value, for many pixels at once. ``scratch`` starts as zeros."""
    size, parts, last = source.shape[1], len(source) - 2, len(places) - 1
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
            values, out = at(source, part * size + start), at(result, part * size + start)
            for j in range(count):
                low[j] = high[j] = values[centre + j]
            for k in range(len(places)):
                other = at(values, places[k])
                for j in range(count):
                    a, b, value = low[j], high[j], other[j]
                    low[j], high[j] = value if value < a else a, value if value > b else b
            wide = 0
            for j in range(count):
                high[j] -= low[j]
                out[j] = high[j]
                wide += high[j] >= least_range
            for _ in range(HALVINGS if wide else 0):
                for j in range(count):
                    high[j] *= middle
                    below[j] = zero
                for k in range(0, len(places), 4):  # the weights beyond the last are zero
                    t, u = at(values, places[k]), at(values, places[min(k + 1, last)])
                    v, w = (
                        at(values, places[min(k + 2, last)]),
                        at(values, places[min(k + 3, last)]),
                    )
                    weight = at(weights, k * _CHUNK)
                    for j in range(count):
                        level, a, b = low[j] + high[j], weight[j], weight[_CHUNK + j]
                        c, d = weight[2 * _CHUNK + j], weight[3 * _CHUNK + j]
                        a, b = a if t[j] < level else zero, b if u[j] < level else zero
                        c, d = c if v[j] < level else zero, d if w[j] < level else zero
                        below[j] += a + b + c + d
                for j in range(count):
                    low[j] += high[j] if below[j] < half[j] else zero
            for j in range(count):
                out[j] = low[j] + middle * high[j] if out[j] >= least_range else values[centre + j]
