"""Holes as lists of pixels, so that handling them costs nothing where the image is whole."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from napari_variational._types import Array, Shape

Box: TypeAlias = tuple[slice, ...]
_TILE = {1: 1 << 14, 2: 256, 3: 32}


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

    def exceeds_tile(self, margin: int) -> bool:
        side = _TILE[len(self.space)] + 2 * margin
        return math.prod(box_shape(self.box(margin))) > side ** len(self.space)

    def _grouped(self, labels: Array) -> Iterator["Pixels"]:
        order = np.argsort(labels, kind="stable")
        return map(self.where, np.split(order, np.flatnonzero(np.diff(labels[order])) + 1))


def joined(parts: list[Pixels]) -> Pixels:
    return Pixels(np.concatenate([part.places for part in parts], axis=1), parts[0].space)


def box_shape(box: Box) -> Shape:
    return tuple(part.stop - part.start for part in box)


@dataclass(frozen=True)
class Hole:
    """Pixels that one solve fills, and how. ``size`` is that of the blocks or patches."""

    pixels: Pixels
    method: str
    margin: int
    size: int = 0
