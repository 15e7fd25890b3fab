"""The rules that appearances of format version 1 were taught under. Do not change them.

Such a file must give the labels and the count that it gave, so it keeps its splitter, a watershed
of the distance from outlines and dark seams, and on its own image its choice of the cost model.
"""

import math

import numpy as np
from scipy import ndimage
from skimage.morphology import local_maxima, reconstruction
from skimage.segmentation import watershed

from napari_variational._types import Array, Shape
from napari_variational.arrays.crops import spread_indices
from napari_variational.segmentation.numerics import find_background

_NECK = 0.04  # a neck parts two objects if it is narrower than the smaller by this share
_LEAST_NECK = 0.5  # and by more than the roughness of an outline, in pixels
_SPECK = 0.07  # of the typical object's size
_HOLE = 0.1  # of its object's size; a smaller hole is no reason to part it
_MARGIN, _SEAM_WIDTH = 3, 9  # pixels
_SEAM, _NOISE = 0.1, 5.0  # a seam is darker than its sides by this share, plus so many deviations
_POWER, _BLUR = 0.5, 0.3  # of the weighting by the image; the blur is a share of the depth
_BROAD, _LONG = 0.1, 0.35  # a region's breadth and a stroke's length, over the image's side
_MOSTLY, _PARTLY = 0.7, 0.4  # of a label's area lies in marked objects; less if strokes are long


def split_objects(
    mask: Array, spacing: tuple[float, ...] | Array, item: Array | None = None
) -> Array:
    """Objects 1, 2, ... Each connected part is worked on in its own box, to spare memory.

    ``item`` is the image, of shape ``(channels, *space)``.
    """
    parts, count = ndimage.label(mask, output=np.int32)
    pitch = np.divide(spacing, min(spacing))
    contrast = None if item is None else _contrast(item, mask)
    for number, box in enumerate(ndimage.find_objects(parts), 1):
        if max(cut.stop - cut.start for cut in box) > 4:
            wide = tuple(slice(max(c.start - _MARGIN, 0), c.stop + _MARGIN) for c in box)
            inside, relief = parts[wide] == number, None
            if item is not None and contrast is not None:
                pixels = np.moveaxis(item[:, *wide], 0, -1) - contrast[0]
                relief = np.nan_to_num(pixels @ contrast[1], nan=1).astype(np.float32)
            pieces = _pieces(inside, pitch, relief)[inside]
            parts[wide][inside] = np.where(pieces > 1, count + pieces - 1, number)
            count += int(pieces.max(initial=1)) - 1
    return parts


def _contrast(item: Array, mask: Array) -> tuple[Array, Array] | None:
    """The surroundings' values, and the mix of channels that is 0 there and 1 on the objects."""
    sides = []
    for side in (~mask, mask):
        places = np.flatnonzero(side)
        index = np.unravel_index(places[spread_indices(len(places), 5000)], mask.shape)
        values = np.array([channel[index] for channel in item], float)
        sides.append(values[:, ~np.isnan(values).any(axis=0)])
    if not all(side.size for side in sides):
        return None
    ground, level = (np.median(side, axis=1) for side in sides)
    spread = sides[0].var(axis=1) + sides[1].var(axis=1) + 1e-6 * (level - ground) ** 2
    mix = np.divide(level - ground, spread, out=np.zeros(len(item)), where=spread > 0)
    separation = float(mix @ (level - ground))
    return (ground, mix / separation) if separation > 1 else None  # else brightness tells nothing


def _pieces(inside: Array, pitch: Array, relief: Array | None) -> Array:
    solid = _filled(inside, _HOLE * inside.sum())
    if solid.all():
        return inside.astype(np.int32)
    cores = solid
    if relief is not None:  # a small dark spot within an object, as a nucleolus, is no seam
        cores = _filled(solid & ~_seams(relief, solid, pitch), math.prod(_SEAM_WIDTH / pitch))
    depth = ndimage.distance_transform_edt(cores, pitch).astype(np.float32)
    depth = ndimage.gaussian_filter(depth, 1 / pitch) * solid
    if relief is not None:
        glow = ndimage.gaussian_filter(relief, max(_BLUR * depth.max(), 1.5) / pitch).clip(0.05)
        depth *= (glow / np.median(glow[solid])) ** _POWER
    sunk = reconstruction(depth - np.maximum(_NECK * depth, _LEAST_NECK), depth)
    peaks, count = ndimage.label(local_maxima(sunk) & solid, np.ones((3,) * inside.ndim))
    return watershed(-depth, peaks, mask=solid) if count > 1 else inside.astype(np.int32)


def _filled(mask: Array, size: float) -> Array:
    """Without the holes of fewer pixels than this."""
    holes = ndimage.label(~np.pad(mask, 1))[0][(slice(1, -1),) * mask.ndim]
    is_small = np.bincount(holes.ravel(), minlength=2) < size
    is_small[1] = False  # the outside
    return mask | is_small[holes]


def _seams(relief: Array, solid: Array, pitch: Array) -> Array:
    """Narrow valleys, by a black top-hat."""
    smooth = ndimage.gaussian_filter(relief, 1.5 / pitch)
    closed = ndimage.grey_closing(smooth, tuple(2 * (_SEAM_WIDTH / 2 // pitch).astype(int) + 1))
    valleys = (closed - smooth) / np.maximum(closed, 0.3)
    return valleys > _SEAM + _NOISE * np.median(np.abs(relief - smooth)[solid])


def speck_size(sizes: Array) -> float:
    """The size below which an object is a speck.

    Weighting by the root of the size keeps both a swarm of specks and one large clump from passing
    for the typical object.
    """
    sizes = sizes[sizes > 0]
    if not len(sizes):
        return 0.0
    return _SPECK * float(np.quantile(sizes, 0.5, weights=np.sqrt(sizes), method="inverted_cdf"))


def marks_regions(coarse: Array, cells: Array, seeds: Array, pitch: Array, side: float) -> bool:
    """Whether strokes mark broad regions. ``cells`` is their index in the labels ``coarse``."""
    present = np.unique(seeds)
    others = present[present != find_background(coarse, 1)]
    marks = [(coarse == label, tuple(cells[:, seeds == label])) for label in others]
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


def _longest_stroke(cells: tuple[Array, ...], shape: Shape, pitch: Array) -> float:
    marks = np.zeros(shape, bool)
    marks[cells] = True
    boxes = ndimage.find_objects(ndimage.label(marks, np.ones((3,) * len(shape)))[0])
    return max(math.hypot(*pitch * [cut.stop - cut.start for cut in box]) for box in boxes)
