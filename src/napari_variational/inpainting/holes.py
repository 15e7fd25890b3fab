"""Holes: lists of pixels, masks that are found or grown, and the padding that a hole may lie in."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape, Window
from napari_variational.arrays.checks import known_mask, value_range
from napari_variational.arrays.layout import Layout, read_marks
from napari_variational.estimation.bad_pixels import DEFECTS, FOREIGN, HOT
from napari_variational.estimation.survey import find

Box: TypeAlias = tuple[slice, ...]
_TILE = {1: 1 << 14, 2: 256, 3: 32}
_ONE_ENDED = 1e6  # added to the length of a line that meets the frame
_REACH = 160  # pixels from a hole; no method looks further


@dataclass(frozen=True)
class Pixels:
    """Some pixels of a grid, at least one. ``places`` has a row for each axis."""

    places: Array
    space: Shape

    @classmethod
    def of(cls, mask: Array) -> "Pixels":
        return cls(np.array(np.unravel_index(np.flatnonzero(mask), mask.shape)), mask.shape)

    def __len__(self) -> int:
        return self.places.shape[1]

    @cached_property
    def flat(self) -> Array:
        return np.ravel_multi_index(tuple(self.places), self.space)

    def where(self, chosen: Array) -> "Pixels":
        return Pixels(self.places[:, chosen], self.space)

    def box(self, margin: int = 0) -> Box:
        starts = np.maximum(self.places.min(axis=1) - margin, 0)
        stops = np.minimum(self.places.max(axis=1) + 1 + margin, self.space)
        return tuple(map(slice, starts.tolist(), stops.tolist()))

    def within(self, box: Box) -> tuple[Array, ...]:
        """An index of the pixels in the crop ``box``."""
        return tuple(row - part.start for row, part in zip(self.places, box, strict=True))

    def mask(self, box: Box) -> Array:
        mask = np.zeros(box_shape(box), bool)
        mask[self.within(box)] = True
        return mask

    def clusters(self, gap: int) -> Iterator["Pixels"]:
        """Groups that are more than ``gap`` pixels apart."""
        cells = self.places // gap
        cells -= cells.min(axis=1, keepdims=True)
        occupied = np.zeros(cells.max(axis=1) + 1, bool)
        occupied[tuple(cells)] = True
        labels, _ = ndimage.label(occupied, np.ones((3,) * len(self.space)))
        return self._grouped(labels[tuple(cells)])

    def tiles(self) -> Iterator["Pixels"]:
        """The pixels in each square of a fixed grid."""
        cells = self.places // _TILE[len(self.space)]
        return self._grouped(np.ravel_multi_index(tuple(cells), cells.max(axis=1) + 1))

    def pieces(self, side: int) -> Iterator["Pixels"]:
        """The pixels in each of the equal parts of their box, which are at most ``side`` long."""
        lengths = np.array(box_shape(self.box()))[:, None]
        counts = -(-lengths // side)
        cells = (self.places - self.places.min(axis=1, keepdims=True)) * counts // lengths
        return self._grouped(np.ravel_multi_index(tuple(cells), counts.ravel()))

    def exceeds_tile(self, margin: int) -> bool:
        side = _TILE[len(self.space)] + 2 * margin
        return math.prod(box_shape(self.box(margin))) > side ** len(self.space)

    def _grouped(self, labels: Array) -> Iterator["Pixels"]:
        order = np.argsort(labels, kind="stable")
        return map(self.where, np.split(order, np.flatnonzero(np.diff(labels[order])) + 1))


def box_shape(box: Box) -> Shape:
    return tuple(part.stop - part.start for part in box)


@dataclass(frozen=True)
class Hole:
    """Pixels that one solve fills, and how.

    ``size`` is that of the blocks or patches. ``attempt`` and ``shift`` are those of a `Choice`.
    """

    pixels: Pixels
    method: str
    margin: int
    size: int = 0
    attempt: int = 0
    shift: tuple[int, ...] = ()


def read_unknown(image: Array, mask: ArrayLike | None, layout: Layout) -> Array:
    """The masked and the NaN elements, in the form of `read_marks`."""
    if mask is None:
        unknown = np.broadcast_to(False, (*layout.batch_shape, 1, *layout.space))
    else:
        unknown = read_marks("mask", mask, layout)
    if (known := known_mask(layout.items(image))) is not None:
        unknown = unknown | ~known
    if unknown.flat[0] and unknown.all():
        raise InputError(
            "The mask, with any NaN, covers the whole image, so there is nothing to fill it from. "
            "Mark only the pixels to fill."
        )
    return unknown


def find_defects(image: Array, layout: Layout, kind: str, threshold: float | None) -> Array:
    """A mask of the image's shape.

    "bright" and "dark" pixels reach ``threshold``, by default the image's greatest or least
    value. "hot" pixels exceed their neighbours by ``threshold``, and by default are those that
    `analyze` finds.
    """
    mask = np.zeros(image.shape, bool)
    values, found = layout.items(image), layout.items(mask)
    if kind == "bright":
        found[...] = values >= (value_range(values)[1] if threshold is None else threshold)
    elif kind == "dark":
        found[...] = values <= (value_range(values)[0] if threshold is None else threshold)
    elif threshold is None:
        kinds = find(image, layout).kinds
        return mask if kinds is None else kinds == HOT
    else:  # a camera's defects lie in the planes that it records
        for index in np.ndindex(values.shape[: -min(len(layout.space), 2)]):
            found[index] = _excess(values[index].astype(np.float32)) > threshold
    return mask


def _excess(plane: Array) -> Array:
    ring = np.ones((3,) * plane.ndim, bool)
    ring[(1,) * plane.ndim] = False
    # Over the second brightest neighbour, so that a hot pixel does not hide the one beside it.
    return plane - ndimage.rank_filter(plane, -plane.ndim, footprint=ring, mode="mirror")


def grow(mask: Array, spatial_axes: tuple[int, ...], spacing: tuple[float, ...], by: int) -> Array:
    """The mask and all within ``by`` pixels of it, counted along the finest axis."""
    grown, last = mask.copy(), range(-len(spatial_axes), 0)
    before, after = (np.moveaxis(array, spatial_axes, last) for array in (mask, grown))
    sampling = np.divide(spacing, min(spacing))
    for index in np.ndindex(before.shape[: -len(spatial_axes)]):
        if len(pixels := Pixels.of(before[index])):
            for tile in pixels.tiles():
                box = tile.box(by)
                after[index][box] |= ndimage.distance_transform_edt(~tile.mask(box), sampling) <= by
    return grown


def window_around(parts: list[Pixels]) -> Window:
    """The box that holds these pixels and all that their fill can depend on."""
    corners = np.hstack([np.c_[p.places.min(axis=1), p.places.max(axis=1)] for p in parts])
    return Pixels(corners, parts[0].space).box(_REACH)


def continue_padding(kinds: Array, unknown: Array, output: Array) -> Array:
    """Give the masked pixels that lie in padding its value, and return padding with those.

    A masked pixel lies in it if the shortest line across its hole has padding at both ends.
    Lines with like ends come first, then those with unlike ends, then those that meet the frame.
    """
    if not (padding := kinds & FOREIGN != 0).any():
        return padding
    known = ~(unknown | (kinds & DEFECTS != 0))
    for _ in range(2):  # where two long holes cross, no line meets a known pixel at first
        shortest, values = np.full(padding.shape, np.inf, np.float32), output.copy()
        inside = padding.copy()
        for axis in range(1, padding.ndim):
            first, last, length = _ends(known, axis)
            one, other = (np.take_along_axis(padding, end, axis) for end in (first, last))
            length += (one != other) * np.float32(_ONE_ENDED / 2)
            is_shorter = ~known & (length < shortest)
            np.copyto(inside, one & other, where=is_shorter)
            np.copyto(values, np.take_along_axis(output, first, axis), where=is_shorter)
            np.copyto(shortest, length, where=is_shorter)
        np.copyto(output, values, where=inside)
        padding, known = inside, known | np.isfinite(shortest)
    return padding


def _ends(known: Array, axis: int) -> tuple[Array, Array, Array]:
    """The nearest known places before and after each pixel, and how far apart they are.

    A line that meets the frame has one end twice. With no known pixel its length is infinite.
    """
    count = known.shape[axis]
    places = np.arange(count, dtype=np.int32).reshape(-1, *[1] * (known.ndim - 1 - axis))
    before = np.maximum.accumulate(np.where(known, places, -1), axis)
    after = np.flip(
        np.minimum.accumulate(np.flip(np.where(known, places, count), axis), axis), axis
    )
    is_first, is_last = before < 0, after == count
    length = np.where(
        is_first & is_last, np.inf, after - before + _ONE_ENDED * (is_first | is_last)
    )
    first, last = np.where(is_first, after, before), np.where(is_last, before, after)
    return first.clip(0, count - 1), last.clip(0, count - 1), length.astype(np.float32)


def whole_patches(usable: Array, size: int | Shape) -> Array:
    """For each place of a patch's first corner, whether all of the patch is usable."""
    sides = zip(np.broadcast_to(size, usable.ndim), usable.shape, strict=True)
    inner = tuple(slice(side // 2, side // 2 + max(n - side + 1, 0)) for side, n in sides)
    return ndimage.minimum_filter(usable, size)[inner]
