"""What a classifier's first answer says of the strokes: how large is that which they mark?"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._types import Array, Shape
from napari_variational.jobs.segment.blocks import block_means, coarse_strides
from napari_variational.jobs.segment.objects import split_objects
from napari_variational.jobs.segment.rounding import largest

_COARSE_PIXELS = 10_000
_LEAD = 1.4
_MOST_RAYS, _RAY = 200, 48
_BROAD, _LONG = 0.1, 0.35  # a region's breadth and a stroke's length, over the image's side
_MOSTLY, _PARTLY = 0.7, 0.4  # of a label's area lies in marked objects; less if strokes are long


class Extent(NamedTuple):
    background: int | None  # a label, counted from 0
    width: float  # of the thinnest label under its strokes, in the finest pixels
    is_regional: bool  # whether the strokes mark broad regions, and not a few of many objects


def measure_extent(
    probabilities: Array, places: Array, seeds: Array, spacing: tuple[float, ...]
) -> Extent:
    """``places`` are the flat indices of the seeded pixels, and ``seeds`` their labels."""
    space, pitch = probabilities.shape[1:], np.divide(spacing, min(spacing))
    strides = coarse_strides(space, spacing, _COARSE_PIXELS)
    coarse = largest(np.stack([block_means(each, strides) for each in probabilities]))
    background, index = find_background(coarse), np.array(np.unravel_index(places, space))
    cells, present = index // np.array(strides)[:, None], np.unique(seeds)
    favoured = largest(probabilities)
    width = min(_width(favoured, index[:, seeds == k], k, pitch) for k in present)
    side = math.prod(space[-2:] * pitch[-2:]) ** (1 / len(space[-2:]))
    others = present[present != find_background(coarse, 1)]
    marks = [(coarse == label, tuple(cells[:, seeds == label])) for label in others]
    is_regional = _are_regions(marks, pitch * strides, side)
    # The classifier does not have the last word on regions, so their final labels must tell.
    return Extent(None if is_regional else background, width, is_regional)


def _are_regions(marks: list[tuple[Array, tuple[Array, ...]]], pitch: Array, side: float) -> bool:
    """``marks`` has each label's mask, and the index of its seeds."""
    reach = max((_longest_stroke(under, mask.shape, pitch) for mask, under in marks), default=0)
    needed = (_PARTLY if reach > _LONG * side else _MOSTLY) * sum(m.sum() for m, _ in marks)
    touched = [_touched(ndimage.label(mask)[0], under) for mask, under in marks]
    if sum(map(np.sum, touched)) <= needed:
        return False
    # A crowd of objects is connected too.
    touched = [
        _touched(split_objects(mask, tuple(pitch)), under)
        for mask, (_, under) in zip(touched, marks, strict=True)
    ]
    depth = max(ndimage.distance_transform_edt(np.pad(mask, 1), pitch).max() for mask in touched)
    return bool(sum(map(np.sum, touched)) > needed and 2 * depth > _BROAD * side)


def _touched(parts: Array, under: tuple[Array, ...]) -> Array:
    return (parts > 0) & np.isin(parts, parts[under])


def find_background(labels: Array, lead: float = _LEAD) -> int | None:
    """The label that covers most and hangs together best. Objects may cover more, but lie apart.

    None if it does not beat the next by the factor ``lead``, as among regions of equal rank.
    """
    present = np.unique(labels)
    sizes = [np.bincount(ndimage.label(labels == k)[0].ravel())[1:] for k in present]
    scores = np.array([each.sum() * math.sqrt(each.max()) for each in sizes])
    is_clear = scores.max() >= lead * np.sort(scores)[:-1].max(initial=0)
    return int(present[scores.argmax()]) if is_clear else None


def _longest_stroke(cells: tuple[Array, ...], shape: Shape, pitch: Array) -> float:
    marks = np.zeros(shape, bool)
    marks[cells] = True
    boxes = ndimage.find_objects(ndimage.label(marks, np.ones((3,) * len(shape)))[0])
    return max(math.hypot(*pitch * [cut.stop - cut.start for cut in box]) for box in boxes)


def _width(favoured: Array, index: Array, label: int, pitch: Array) -> float:
    """The median, over seeded pixels, of the shortest chord of their label along an axis."""
    index, reach = index[:, :: -(-index.shape[1] // _MOST_RAYS)], np.arange(1, _RAY)
    chords = np.ones(index.shape)
    for axis, length in enumerate(favoured.shape):
        for steps in (reach, -reach):
            ray = list(index[..., None])
            ray[axis] = (ray[axis] + steps).clip(0, length - 1)
            chords[axis] += np.cumprod(favoured[tuple(ray)] == label, axis=1).sum(axis=1)
    return float(np.median((chords * pitch[:, None]).min(axis=0)))
