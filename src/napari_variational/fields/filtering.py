"""Filters and interpolation of arrays wherever they lie.

On the host these are the kernels of the same names. On a device each is a gather and a sum or a
sort, since there every further operation costs more than its arithmetic does.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.arrays.portable import (
    Constant,
    at_least,
    at_most,
    clipped,
    namespace,
    on_device,
)
from napari_variational.kernels import filters, interpolation

_RUN = 32  # outputs of one small product of matrices
_SLAB = 1 << 24  # values that are gathered at once
# The weights of the nodes round a point, as polynomials in its distance from the one before it.
LINEAR = np.array([[1.0, -1], [0, 1]])
CATMULL_ROM = np.array([[0, -1, 2, -1], [2, 0, -5, 3], [0, 1, 4, -3], [0, 0, -1, 1]]) / 2
_B_SPLINE = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


def table(values: Array, like: Array) -> Array:
    """A small array beside ``like``, which is sent only once. Reals take its precision."""
    if not on_device(like):
        return values.astype(like.dtype) if values.dtype.kind == "f" else values
    return _table(values.tobytes(), values.dtype.str, values.shape).beside(like)


@lru_cache(1024)
def _table(content: bytes, dtype: str, shape: Shape) -> Constant:
    values = np.frombuffer(content, dtype).reshape(shape)
    return Constant.typed(values) if values.dtype.kind == "f" else Constant(values)


def _taken(array: Array, places: Array, axis: int) -> Array:
    """The places are the host's. Beyond the border, the edge is repeated."""
    places = table(places.ravel().clip(0, array.shape[axis] - 1), array)
    return namespace(array).take(array, places, axis=axis)


def correlate_axis(array: Array, taps: Array, axis: int, margin: int = 0) -> Array:
    if not on_device(array):
        return filters.correlate_axis(array, taps, axis, margin)
    xp, length = namespace(array), array.shape[axis] + 2 * margin
    places, band = _band(taps.astype(float).tobytes(), array.shape[axis], margin)
    runs, matrix = xp.take(array, places.beside(array), axis=axis), band.beside(array)
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    if after:
        sums = matrix @ xp.reshape(runs, (-1, matrix.shape[1], math.prod(after)))
    else:
        sums = xp.reshape(runs, (-1, matrix.shape[1])) @ matrix.T
    return xp.reshape(sums, (*before, -1, *after))[(*[slice(None)] * axis, slice(length), ...)]


@lru_cache(512)
def _band(taps: bytes, length: int, margin: int) -> tuple[Constant, Constant]:
    """The inputs of each run of outputs, and the matrix that all runs share."""
    weights, run = np.frombuffer(taps), min(_RUN, length + 2 * margin)
    band = np.array([np.pad(weights, (k, run - 1 - k)) for k in range(run)])
    starts = np.arange(-margin, length + margin, run) - len(weights) // 2
    places = (starts[:, None] + np.arange(band.shape[1])).clip(0, length - 1)
    return Constant(places.ravel()), Constant.typed(band)


def correlate(array: Array, taps: Sequence[Array], margin: int = 0) -> Array:
    if not on_device(array):
        return filters.correlate(array, taps, margin)
    for axis, each in enumerate(taps, array.ndim - len(taps)):
        if len(each):
            array = correlate_axis(array, each, axis, margin)
    return array


def slopes(image: Array, taps: Sequence[Array]) -> Array:
    """``(channels, *space)`` correlated along each spatial axis by itself, on a new first axis."""
    if on_device(image):
        parts = [correlate_axis(image, each, axis) for axis, each in enumerate(taps, 1)]
        return namespace(image).stack(parts)
    result = np.empty((len(taps), *image.shape), image.dtype)
    for axis, each in enumerate(taps, 1):
        filters.correlate_axis(image, each, axis, out=result[axis - 1])
    return result


def interpolate_axis(array: Array, positions: Array, axis: int) -> Array:
    if not on_device(array):
        return filters.interpolate_axis(array, positions, axis)
    low, shares = np.divmod(positions, 1)
    first, second = (_taken(array, low.astype(np.intp) + k, axis) for k in (0, 1))
    return first + table(shares.reshape(-1, *[1] * (array.ndim - axis - 1)), array) * (
        second - first
    )


def shifted(array: Array, step: int, axis: int) -> Array:
    """``array[x + step]``."""
    return _taken(array, np.arange(array.shape[axis]) + step, axis)


def _slabs(rows: int, values: int) -> Iterator[slice]:
    """Of the rows, for work that gathers so many values in all."""
    count = max(rows * _SLAB // values, 1)
    return (slice(first, min(first + count, rows)) for first in range(0, rows, count))


def _over_neighbours(array: Array, offsets: Array, reduce: Callable[[Array], Array]) -> Array:
    """For ``(channels, *space)``. ``reduce`` takes ``(channels, pixels, neighbours)``."""
    xp, (channels, rows, *rest) = namespace(array), array.shape
    reach = np.abs(offsets).max(axis=0)
    places: Any = 0
    for axis, (n, r) in enumerate(zip((rows, *rest), reach, strict=True), 1):
        array = _taken(array, np.arange(-r, n + r), axis)
    strides = np.cumprod([1, *array.shape[:1:-1]])[::-1]
    for axis, (n, stride) in enumerate(zip((rows, *rest), strides, strict=True)):
        places = places + table(stride * np.arange(n).reshape(-1, *[1] * (len(rest) - axis)), array)
    steps, flat = table((offsets + reach) @ strides, array), xp.reshape(array, (channels, -1))
    parts = []
    for slab in _slabs(rows, channels * rows * math.prod(rest) * len(offsets)):
        wanted = xp.reshape(places[slab, ..., None] + steps, (-1,))
        parts.append(
            reduce(xp.reshape(xp.take(flat, wanted, axis=1), (channels, -1, len(offsets))))
        )
    return xp.reshape(xp.concat(parts, axis=1), (-1, rows, *rest))


def median(array: Array, radii: Sequence[int]) -> Array:
    """Of each channel of ``(channels, *space)``, over a box that reaches ``radii``."""
    if not on_device(array):
        return filters.median(array, (0, *radii))
    xp, box = namespace(array), np.indices([2 * r + 1 for r in radii]).reshape(len(radii), -1).T
    return _over_neighbours(
        array, box - radii, lambda values: xp.sort(values, stable=False)[..., len(box) // 2]
    )


def guided_median(
    field: Array, guide: Array, votes: Array, offsets: Array, least_range: float
) -> Array:
    """``offsets`` include zero."""
    if not on_device(field):
        return filters.guided_median(field, guide, votes, offsets, least_range)
    xp, centre = namespace(field), int(np.abs(offsets).sum(axis=1).argmin())

    def bisected(near: Array) -> Array:
        values, unlike = near[:-2, ...], near[-2, ...] - near[-2, :, centre, None]
        weights = near[-1, ...] / (1 + unlike * unlike) ** 2
        half, low = xp.sum(weights, axis=-1) / 2, xp.min(values, axis=-1)
        step = span = xp.max(values, axis=-1) - low
        for _ in range(filters.HALVINGS):
            step = step / 2
            is_below = xp.astype(values < (low + step)[..., None], values.dtype)
            low = xp.where(xp.sum(weights * is_below, axis=-1) < half, low + step, low)
        return xp.where(span >= least_range, low + step / 2, values[..., centre])

    stacked = xp.concat([field, guide[None, ...], votes[None, ...]])
    return _over_neighbours(stacked, offsets, bisected)


def sampled(
    nodes: Array, displacement: Array, basis: Array, step: int = 1, margin: int = 0
) -> tuple[Array, Array]:
    """On a device: ``nodes[:, step * x + displacement[x]]``, and how far outside that lies.

    The nodes reach ``margin`` pixels beyond the image.
    """
    xp, channels, count = namespace(nodes), nodes.shape[0], len(basis)
    axes, *grid = displacement.shape
    flat, offsets = xp.reshape(nodes, (channels, -1)), np.arange(count) - count // 2 + 1 + margin
    parts, distances = [], []
    for slab in _slabs(grid[0], channels * math.prod(grid) * count**axes):
        places: Any = 0
        weights: Any = 1.0
        outside: Any = 0.0
        for axis, length in enumerate(nodes.shape[1:]):
            shift, part = displacement[axis, slab, ...], slab if axis == 0 else slice(None)
            pixels = step * np.arange(grid[axis]).reshape(-1, *[1] * (axes - axis - 1))
            # Clipping the shift, not the position, keeps its precision far from the origin.
            ends = table(np.array([0.0 - pixels, length - 2 * margin - 1 - pixels]), nodes)
            kept = at_most(at_least(shift, ends[0, part, ...]), ends[1, part, ...])
            whole, own = xp.floor(kept), (*[1] * axis, count, *[1] * (axes - axis - 1), -1)
            near = table(offsets.reshape(-1, *[1] * axes) + pixels, nodes)
            near = near[:, slab, ...] if axis == 0 else near
            near = clipped(near + xp.astype(whole, near.dtype), 0, length - 1)
            places = places * length + xp.reshape(near, own)
            t = xp.reshape(kept - whole, (-1,))
            powers = xp.stack([xp.ones_like(t), t, *(t**k for k in range(2, count))])
            weights = weights * xp.reshape(table(basis, nodes) @ powers, own)
            outside = outside + xp.abs(shift - kept)
        values = xp.take(flat, xp.reshape(places, (-1,)), axis=1)
        weights = xp.reshape(weights, (count**axes, -1))
        parts.append(xp.sum(xp.reshape(values, (channels, *weights.shape)) * weights, axis=1))
        distances.append(outside)
    return xp.reshape(xp.concat(parts, axis=1), (channels, *grid)), xp.concat(distances)


class Spline:
    """An image of shape ``(channels, *space)``, with 2 or 3 spatial axes and no NaN."""

    def __init__(self, image: Array) -> None:
        taps = [interpolation.SHARPEN] * (image.ndim - 1)
        self._coefficients = correlate(image, taps, interpolation.MARGIN)

    def warp(self, displacement: Array) -> tuple[Array, Array]:
        """The image at ``x + displacement[x]``, and how many pixels outside it that lies."""
        return self.warp_every(1, displacement)

    def warp_every(self, step: int, displacement: Array) -> tuple[Array, Array]:
        """`warp` for a displacement that is given at every ``step``-th pixel."""
        if on_device(nodes := self._coefficients):
            return sampled(nodes, displacement, _B_SPLINE, step, interpolation.MARGIN)
        return interpolation.spline_warp(nodes, step, displacement)
