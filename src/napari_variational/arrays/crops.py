"""A bounded, evenly spread sample of an image, from which parameters are estimated."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from napari_variational._types import Array, Shape
from napari_variational.arrays.layout import Layout

BUDGET = 1 << 18  # pixels
_CROP_PIXELS = {1: 1 << 12, 2: 1 << 12, 3: 1 << 14}


class Crops(NamedTuple):
    values: Array  # (count, channels, *space), float64, NaN where missing
    spacing: tuple[float, ...]
    marks: Array | None = None  # the same crops of another array
    axes: tuple[int, ...] = ()  # the image's spatial axis that each of theirs is


def sample_crops(
    image: Array, layout: Layout, budget: int = BUDGET, marks: Array | None = None
) -> Crops:
    """Crops on a regular grid over all items; a small image is taken whole.

    The spatial axes come in an order that depends on their content alone, so that a transposed
    image gives the same estimates. Crops that are wholly missing are left out. ``marks`` has the
    image's shape.
    """
    space = layout.space
    budget //= math.isqrt(layout.item_shape[0])
    shape = space if math.prod(space) * layout.item_count <= budget else _crop_shape(space)
    room = [n // side for n, side in zip(space, shape, strict=True)]
    counts = _grid_counts([layout.item_count, *room], max(budget // math.prod(shape), 1))
    starts = [
        _spread(n, side, count)
        for n, side, count in zip((layout.item_count, *space), (1, *shape), counts, strict=True)
    ]

    def cut(array: Array, dtype: DTypeLike) -> Array:
        items, crops = layout.items(array), []
        for item, *corner in itertools.product(*starts):
            window = (slice(start, start + side) for start, side in zip(corner, shape, strict=True))
            index: tuple[Any, ...] = np.unravel_index(item, layout.batch_shape)
            crops.append(items[(*index, slice(None), *window)])
        return np.array(crops, dtype=dtype)

    values = cut(image, np.float64)
    order = _content_order(values, layout.spacing)
    values = _reordered(values, counts[1:], order)
    others = None if marks is None else _reordered(cut(marks, marks.dtype), counts[1:], order)
    return without_empty(
        Crops(values, tuple(layout.spacing[axis] for axis in order), others, tuple(order))
    )


def without_empty(crops: Crops) -> Crops:
    """Without the crops that are wholly missing."""
    present = ~np.isnan(crops.values).all(axis=tuple(range(1, crops.values.ndim)))
    if present.all():
        return crops
    marks = None if crops.marks is None else crops.marks[present]
    return crops._replace(values=crops.values[present], marks=marks)


def _crop_shape(space: Shape) -> Shape:
    """The cube, cut to the image, that has about the wanted number of pixels."""
    side = 2
    while side < max(space) and math.prod(min(n, side) for n in space) < _CROP_PIXELS[len(space)]:
        side += max(side // 16, 1)
    return tuple(min(n, side) for n in space)


def _grid_counts(room: list[int], total: int) -> list[int]:
    """The same number of crops along every axis, as far as it has room, about ``total`` in all."""
    each = 1
    while each < max(room) and math.prod(min(n, each + 1) for n in room) <= 1.3 * total:
        each += 1
    return [min(n, each) for n in room]


def _spread(length: int, side: int, count: int) -> list[int]:
    centres = (np.arange(count) + 0.5) * length / count
    return [int(start) for start in np.clip(centres - side / 2, 0, length - side)]


def _content_order(values: Array, spacing: tuple[float, ...]) -> list[int]:
    def key(axis: int) -> tuple[float, int, float]:
        roughness = float(np.nansum(np.abs(np.diff(values, axis=2 + axis))))
        return -round(spacing[axis] / min(spacing), 6), values.shape[2 + axis], roughness

    return sorted(range(len(spacing)), key=key)


def _reordered(values: Array, counts: list[int], order: list[int]) -> Array:
    """With the spatial axes, and the crops along them, in this order."""
    grid = values.reshape(-1, *counts, *values.shape[1:])
    channel = 1 + len(counts)
    grid = grid.transpose(0, *(1 + a for a in order), channel, *(channel + 1 + a for a in order))
    return grid.reshape(-1, *grid.shape[channel:])


def spread_indices(count: int, most: int) -> Array:
    """At most ``most`` of ``range(count)``, evenly spread."""
    # An irrational stride cannot fall in step with the lines of an image.
    stride = 1 if count <= most else count / most + 1 / math.pi
    return np.arange(0, count - 0.5, stride).astype(int)


def spread_sample(rows: Array, most: int) -> Array:
    return rows if len(rows) <= most else rows[spread_indices(len(rows), most)]
