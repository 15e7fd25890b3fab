"""Corrections of numbered objects: merging, splitting and adding, and keeping them for good."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.segmentation import find_boundaries

from napari_variational._errors import InputError
from napari_variational._types import Array, Window
from napari_variational.segmentation.measurements import Measurements, boxes_of

Pixels = tuple[Array, ...]
ERASED, LEFT_OUT = -1, -2  # no object there; the second says nothing of how background looks
_BLADE = 0.6  # pixels on each side of a cut; from 1/2 on, no two faces touch across it
_LEVELS = 14  # thresholds that are tried for an outline
_FIRST_SIZE = 24  # pixels across, while there is no object to go by


@dataclass(frozen=True)
class Constants:
    """Of the outline that a click adds."""

    reach: float = 1.5  # how far it is looked for, in lengths of the typical object
    blur: float = 0.05  # in widths of the typical object
    size_spread: float = 1.5  # the standard deviation of the logarithm of its size
    least_edge: float = 3.0  # its mean gradient, over the lower quartile of that of noise
    least_gap: float = 0.3  # it does not leak between objects that are fewer widths apart


CONSTANTS = Constants()


class Correction(NamedTuple):
    """The objects that an edit touched, whole and numbered from 1, and what it erased."""

    pixels: Pixels
    values: Array


def drawn(corrections: Iterable[Correction], box: Window) -> Array:
    """Their part within ``box``. Later ones cover earlier ones, and no number is used twice."""
    marks, count = np.zeros([cut.stop - cut.start for cut in box], np.int32), 0
    for pixels, values in corrections:
        pairs = list(zip(pixels, box, strict=True))
        inside = np.all([(at >= cut.start) & (at < cut.stop) for at, cut in pairs], axis=0)
        index = tuple(at[inside] - cut.start for at, cut in pairs)
        marks[index] = np.where(values > 0, values + count, values)[inside]
        count += int(values.max(initial=0))
    return marks


def corrected(objects: Array, marks: Array, batch_axes: tuple[int, ...], spacing: Array) -> Array:
    """The objects with `drawn` corrections in their place, numbered from 1 again.

    What a correction leaves of an object stays if it is a neighbour, and goes if it is only a rim:
    less than half as thick as the whole.
    """
    objects, is_marked = objects.astype(np.int32), marks != 0
    touched = set(np.unique(objects[is_marked]).tolist())
    for number, box in boxes_of(objects):
        if number in touched:
            view, is_taken = (each[box].squeeze(batch_axes) for each in (objects, is_marked))
            own = view == number
            pieces, _ = ndimage.label(own & ~is_taken)
            thick = pieces[_depth(pieces > 0, spacing) > _depth(own, spacing).max() / 2]
            view[own & ~np.isin(pieces, thick)] = 0
    objects[is_marked] = np.where(marks[is_marked] > 0, marks[is_marked] + objects.max(), 0)
    is_used = np.zeros(objects.max() + 1, bool)
    is_used[objects], is_used[0] = True, False
    return (np.cumsum(is_used) * is_used).astype(np.int32)[objects]


def _depth(mask: Array, spacing: Array) -> Array:
    return ndimage.distance_transform_edt(np.pad(mask, 1), spacing)[(slice(1, -1),) * mask.ndim]


def _in_labels(mask: Array, box: Window, batch_axes: tuple[int, ...]) -> Pixels:
    """The pixels of a mask on the spatial axes of one frame's ``box``."""
    found = np.nonzero(np.expand_dims(mask, batch_axes))
    return tuple(at + cut.start for at, cut in zip(found, box, strict=True))


def merged(found: Measurements, rows: Sequence[int]) -> Pixels:
    """The pixels of these objects of one frame, and of the thin seams between them."""
    cuts = zip(*map(found.box, rows), strict=True)
    box = tuple(slice(min(c.start for c in each), max(c.stop for c in each)) for each in cuts)
    labels = found.labels[box].squeeze(found.grid.batch_axes)
    parts = [labels == number for number in found.numbers[list(rows)]]
    near = sum(ndimage.maximum_filter(part, 3).astype(np.int32) for part in parts)
    whole = np.any(parts, axis=0) | ((near > 1) & (labels == 0))
    return _in_labels(whole, box, found.grid.batch_axes)


def cut_off(found: Measurements, row: int, onto: Array, line: Array) -> Pixels:
    """The smaller part of an object that a line is drawn across.

    The matrix ``onto`` projects indices to the plane of ``line``, so the cut goes all the way
    through a volume. A line that stops short is drawn on.
    """
    box, batch = found.box(row), found.grid.batch_axes
    inside = (found.labels[box] == found.numbers[row]).squeeze(batch)
    places = np.transpose(_in_labels(inside, box, batch)) @ onto.T
    for reach in (0, math.hypot(*inside.shape)):
        blade = np.zeros_like(inside)
        blade[inside] = _is_near(places, _extended(line, reach))
        pieces, _ = ndimage.label(inside & ~blade)
        sizes = np.bincount(pieces.ravel())
        beside = np.unique(pieces[ndimage.binary_dilation(blade) & (pieces > 0)])
        if len(beside) > 1 and (reach or np.sort(sizes[beside])[-2] > blade.sum()):
            smaller, larger = beside[np.argsort(sizes[beside])[-2:]]
            is_open = ~np.isin(pieces, (smaller, larger))
            nearest = ndimage.distance_transform_edt(is_open, None, False, True)
            return _in_labels(inside & (pieces[*nearest] == smaller), box, batch)
    raise InputError("That line does not cut the object in two. Draw it right across.")


def _extended(line: Array, reach: float) -> Array:
    """Along its last halves, since a hand wobbles."""
    ends = line[[0, -1]]
    outwards = ends - line.mean(axis=0)
    far = ends + reach * outwards / np.linalg.norm(outwards, axis=1, keepdims=True).clip(1e-9)
    return np.vstack([far[0], line, far[1]])


def _is_near(places: Array, line: Array) -> Array:
    near = np.zeros(len(places), bool)
    for start, end in pairwise(line):
        along, offsets = end - start, places - start
        share = np.clip(offsets @ along / (along @ along or 1.0), 0, 1)
        near |= np.linalg.norm(offsets - share[:, None] * along, axis=1) <= _BLADE
    return near


def grown(found: Measurements, pixel: Sequence[int]) -> tuple[Pixels, bool]:
    """The object that a click on the background stands for, and whether the image shows one.

    Of the regions round the click that a threshold gives, bright or dark and in any channel, it is
    the one with the strongest edge, weighed by how usual its size is. Failing that it is a ball as
    wide as the other objects.
    """
    grid, c = found.grid, CONSTANTS
    pitch = np.divide(grid.spacing, min(grid.spacing))
    size, length, width = _typical(found, pitch)
    box = [slice(at, at + 1) for at in pixel]
    for axis, step in zip(grid.spatial_axes, pitch, strict=True):
        reach = math.ceil(c.reach * length / step) + 2
        box[axis] = slice(max(pixel[axis] - reach, 0), pixel[axis] + reach + 1)
    free = (found.labels[*box] == 0).squeeze(grid.batch_axes)
    at = tuple(pixel[axis] - box[axis].start for axis in grid.spatial_axes)
    rim = np.zeros_like(free)
    for place, axis in enumerate(grid.spatial_axes):  # the image's own border may cut an object
        sides = np.moveaxis(rim, place, 0)
        sides[0] |= box[axis].start > 0
        sides[-1] |= box[axis].stop < found.labels.shape[axis]
    radius = c.least_gap * width / 2
    cores = ndimage.distance_transform_edt(free, pitch) > radius + 0.5
    room = free & (ndimage.distance_transform_edt(~cores, pitch) <= radius + 1)
    room = room if room[at] else free
    best, shape, signs = 0.0, None, np.indices(free.shape, np.int16).sum(axis=0) % 2 * 2 - 1
    for channel in found.channels.values():
        values = channel[*box].squeeze(grid.batch_axes).astype(np.float32)
        if not (known := np.isfinite(values)).any():
            continue
        values[~known] = np.median(values[known])
        blur = max(c.blur * width, 1) / pitch
        smooth = ndimage.gaussian_filter(values, blur)
        slope = _slope(smooth, pitch)
        # Flipping every other sign leaves white noise as it is, and cancels all that is smooth.
        noise = _slope(ndimage.gaussian_filter((values - smooth) * signs, blur), pitch)
        floor = max(np.quantile(noise, 0.25), 1e-3 * slope.max(), 1e-30)
        for region in _regions(smooth, room, rim, at):
            edge = slope[find_boundaries(region)].mean() / floor
            score = edge * math.exp(-0.5 * (math.log(region.sum() / size) / c.size_spread) ** 2)
            if edge > c.least_edge and score > best:
                best, shape = score, region
    if shape is None:
        others = np.ones_like(free)
        others[at] = False
        shape = free & (ndimage.distance_transform_edt(others, pitch) <= width / 2)
    return _in_labels(shape, tuple(box), grid.batch_axes), best > 0


def _slope(values: Array, pitch: Array) -> Array:
    steps = enumerate(pitch)
    along = [ndimage.correlate1d(values, np.array([-0.5, 0, 0.5]) / step, a) for a, step in steps]
    return np.linalg.norm(along, axis=0)


def _typical(found: Measurements, pitch: Array) -> tuple[float, float, float]:
    """The median object's pixels, and its length and width in the finest of them."""
    table, unit = found.table(), min(found.grid.spacing)
    if not len(found) or "major_axis_length" not in table:
        return math.prod(0.8 * _FIRST_SIZE / pitch), 2 * _FIRST_SIZE, _FIRST_SIZE
    lengths = (np.median(table[f"{which}_axis_length"]) / unit for which in ("major", "minor"))
    length, width = (max(float(each), 2) for each in lengths)
    return float(np.median(found.sizes)), length, width


def _regions(smooth: Array, free: Array, rim: Array, at: tuple[int, ...]) -> Iterable[Array]:
    for values in (smooth, -smooth):
        for level in np.linspace(values[at], values[free].min(), _LEVELS + 1)[:-1]:
            pieces, _ = ndimage.label(free & (values >= level))
            if (region := pieces == pieces[at])[rim].any() or region.all():
                break
            (box,) = ndimage.find_objects(region.view(np.uint8))
            region[box] = ndimage.binary_fill_holes(region[box]) & free[box]
            yield region
