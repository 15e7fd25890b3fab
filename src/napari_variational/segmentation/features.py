"""Multiscale features of an item (intensity, edges, ridges, texture), after shading correction.

Coarse scales are computed and kept on a Gaussian pyramid, so a large volume costs about fifteen
bytes a voxel and channel. Stored appearances hold these features: a change needs a new version.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.arrays.values import gaussian_kernel
from napari_variational.kernels.filters import correlate_axis, interpolate_axis
from napari_variational.kernels.pixel_features import differential, to_bytes
from napari_variational.kernels.threads import split
from napari_variational.segmentation.illumination import MODEST, Levels, correct
from napari_variational.segmentation.numerics import (
    block_sides,
    reduce_blocks,
)

SCALES = (0.7, 1.5, 3.0, 6.0, 12.0)  # in the finest pixels
_NEIGHBOURHOODS = (4, 10)  # a third of their side
# The extremes of a neighbourhood, so that the background beside a hole or a speck stays background.
_BRIGHT_RANGE, _DARK_RANGE = (-0.15, 2.0), (-2.0, 0.15)
_LEAST_RANGE = 0.2  # of a neighbourhood, so that noise is not stretched
# The features of a channel, in the order in which they are made.
_DIFFERENTIAL = ("value", "slope", "valley", "crest", "ridge")
_FURTHER = ((), ("relative", "relative"), *[("texture",)] * 3)
KINDS = np.array([kind for more in _FURTHER for kind in (*_DIFFERENTIAL, *more)])
FEATURE_SCALES = np.repeat(SCALES, [len(_DIFFERENTIAL) + len(more) for more in _FURTHER])
PER_CHANNEL = len(KINDS)
INTENSITY = len(_DIFFERENTIAL)  # the value at the second scale
_WHOLE_BYTES, _SLAB_BYTES = 1 << 27, 1 << 24


def features_of(channels: Array) -> Array:
    """Their rows in a table."""
    return (PER_CHANNEL * channels[:, None] + np.arange(PER_CHANNEL)).ravel()


class Extremes(NamedTuple):
    """The bounds of a neighbourhood's extremes, and a value that it counts as holding, or 0."""

    low: float
    high: float
    assumed: int


class _Map(NamedTuple):
    values: Array  # (features, *grid)
    strides: Shape  # the grid has every so many pixels


class Features:
    """Those of all channels, as a table of shape ``(features, pixels)``.

    ``levels`` are as measured, and ``scales`` what each channel was divided by.
    """

    def __init__(self, maps: list[_Map], space: Shape, levels: Levels, scales: Array) -> None:
        self._maps, self.space, self.levels, self.scales = maps, space, levels, scales
        self.count = sum(len(each.values) for each in maps)
        if self.count * math.prod(space) <= _WHOLE_BYTES:
            self._maps = [_Map(self._slab(0, space[0]).reshape(-1, *space), (1,) * len(space))]

    @property
    def nbytes(self) -> int:
        return sum(each.values.nbytes for each in self._maps)

    def tables(self, places: Array | None = None) -> Iterator[tuple[slice, Array]]:
        """Runs of flat indices with their tables; only those that hold one of the ``places``."""
        pixels = math.prod(self.space)
        if len(self._maps) == 1:
            yield slice(0, pixels), self._maps[0].values.reshape(self.count, -1)
            return
        plane = pixels // self.space[0]
        for start, stop in split(self.space[0], -(-self.count * pixels // _SLAB_BYTES)):
            run = slice(start * plane, stop * plane)
            if places is None or np.any((places >= run.start) & (places < run.stop)):
                yield run, self._slab(start, stop)

    def at(self, places: Array) -> Array:
        found = np.empty((self.count, len(places)), np.int8)
        for run, table in self.tables(places):
            within = (places >= run.start) & (places < run.stop)
            found[:, within] = table[:, places[within] - run.start]
        return found

    def _slab(self, start: int, stop: int) -> Array:
        table = np.empty((self.count, stop - start, *self.space[1:]), np.int8)
        rows, pixels = iter(table), [np.arange(start, stop), *map(np.arange, self.space[1:])]
        for values, strides in self._maps:
            first = start // strides[0]
            positions = [at / stride for at, stride in zip(pixels, strides, strict=True)]
            positions[0] -= first
            for part in values[:, first : stop // strides[0] + 2]:
                if max(strides) == 1:
                    next(rows)[...] = part[: stop - start]
                else:
                    fine = _interpolated(part.astype(np.float32), positions)
                    next(rows)[...] = np.rint(fine, out=fine)
        return table.reshape(self.count, -1)


def find_features(
    item: Array,
    spacing: tuple[float, ...],
    noise: Sequence[float],
    like: Levels | None,
    zoom: float = 1.0,
) -> Features:
    """``item`` is ``(channels, *space)``. ``like`` describes the image that was learned from.

    ``zoom`` is the number of pixels to one of that image.
    """
    maps, measured = list[_Map](), []
    for number, (channel, level) in enumerate(zip(item, noise, strict=True)):
        own = None if like is None else tuple(float(each[number]) for each in like)
        values, *measures = correct(channel, spacing, level, own, zoom)
        measured.append(measures)
        checkpoint()
        is_bright = (measures if own is None else own)[0] < 0.5
        ends = _BRIGHT_RANGE if is_bright else _DARK_RANGE
        # What is faint beside the taught objects is not stretched within its neighbourhood either.
        is_faint = own is not None and own[3] > 0 and measures[2] < measures[-1] / MODEST
        for found in _maps(values, spacing, zoom, Extremes(*ends, is_faint * (2 * is_bright - 1))):
            maps.append(found)
            checkpoint()
    ground, clarity, contrast, sharpness, scales = np.transpose(measured)
    return Features(
        maps, item.shape[1:], Levels(ground, clarity, 0 * contrast, contrast, sharpness), scales
    )


def _maps(values: Array, spacing: tuple[float, ...], zoom: float, ends: Extremes) -> Iterator[_Map]:
    pitch, strides = np.divide(spacing, zoom * min(spacing)), np.ones(len(spacing), int)
    texture, reached = None, 0.0
    for scale in SCALES:
        widths = math.sqrt(scale**2 - reached**2) / (pitch * strides)
        smooth, reached = smoothed(values, widths), scale
        if scale == SCALES[1]:
            texture = np.abs(values - smooth) * np.float32(4)
        thinning = 1 + (scale / (pitch * strides) >= 3)
        keep = tuple(slice(None, None, step) for step in thinning)
        values, strides = np.ascontiguousarray(smooth[keep]), strides * thinning
        yield _Map(_differential(values, scale / (pitch * strides)), tuple(strides))
        if scale == SCALES[1]:
            for side in _NEIGHBOURHOODS:
                yield _Map(
                    _bytes(_relative(values, block_sides(side * zoom, spacing), ends)),
                    tuple(strides),
                )
        elif texture is not None:
            texture = np.ascontiguousarray(smoothed(texture, widths)[keep])
            yield _Map(_bytes(texture), tuple(strides))


def smoothed(values: Array, widths: Array) -> Array:
    for axis, width in enumerate(widths):
        values = correlate_axis(values, gaussian_kernel([width]), axis)
    return values


def _interpolated(values: Array, positions: Sequence[Array]) -> Array:
    for axis in reversed(range(values.ndim)):
        values = interpolate_axis(values, positions[axis], axis)
    return values


def _bytes(values: Array) -> Array:
    out = np.empty((1, *values.shape), np.int8)
    to_bytes(values.ravel(), out.ravel())
    return out


def _differential(values: Array, steps: Array) -> Array:
    volume = values.reshape((1, 1, *values.shape)[-3:])
    padded = np.pad(volume, [(int(len(volume) > 1),) * 2, (1, 1), (1, 1)], "edge")
    out = np.empty((len(_DIFFERENTIAL), *volume.shape), np.int8)
    differential(padded, np.array([0, 0, *steps][-3:], np.float32), out)
    return out.reshape(-1, *values.shape)


def valleys(values: Array, steps: Array) -> Array:
    """The Hessian's largest eigenvalue as bytes, at a scale of ``steps`` pixels along each axis."""
    return _differential(values, steps)[_DIFFERENTIAL.index("valley")].copy()


def _relative(values: Array, sides: list[int], ends: Extremes) -> Array:
    """Where a pixel lies between the extremes near it. A faint object's outline is at 0 too."""
    low = ndimage.minimum_filter(reduce_blocks(np.minimum, values, sides), 3).clip(*ends[:2])
    high = ndimage.maximum_filter(reduce_blocks(np.maximum, values, sides), 3).clip(*ends[:2])
    if ends.assumed:
        low, high = np.minimum(low, ends.assumed), np.maximum(high, ends.assumed)
    positions = [(np.arange(n) + 0.5) / s - 0.5 for n, s in zip(values.shape, sides, strict=True)]
    relative = values - _interpolated((low + high) / 2, positions)
    relative /= _interpolated((high - low + np.float32(_LEAST_RANGE)) / 2, positions)
    return relative
