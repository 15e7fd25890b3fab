"""The mask of a class cut into fragments of objects, and the graph of their contacts.

The fragments are the basins of a height that rises away from the outline and falls in the seams
of a *relief*: the image, and with examples the learned depth too. There are far too many, so that
every true border is among theirs.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from skimage.morphology import h_maxima, remove_small_holes
from skimage.segmentation import find_boundaries, watershed

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.arrays.crops import spread_indices
from napari_variational.convex.operators.derivatives import along
from napari_variational.kernels.basins import ascend
from napari_variational.kernels.pixel_features import from_bytes
from napari_variational.segmentation.features import smoothed, valleys
from napari_variational.segmentation.numerics import densest_window, slabs
from napari_variational.segmentation.shapes import Moments

_SAMPLE = 20_000  # pixels for a statistic
_GLANCE = 1 << 16  # pixels on which the seams' sign is judged
_DEPTH_UNIT = 64.0  # a quarter of the greatest depth counts as the image's deviation does
_LEAST_VALLEY = 0.01  # so that rounding is not taken for structure in an image without noise


@dataclass(frozen=True)
class Constants:
    distance: float = 2.0  # the height is so many logarithms of the distance from the outline,
    valley: float = 0.5  # plus each relief, less so much of its curvature
    pinhole: float = 3.5  # the side of a hole that is no outline, in smoothing widths
    contrast: float = 0.3  # what contrast with the background says about the seams' sign
    pieces: float = 0.3  # what it says that one side falls into smaller pieces than the other
    dark: float = 0.4  # and what is assumed: borders are dark in transmitted light


CONSTANTS = Constants()


class Relief(NamedTuple):
    """Values that are high in objects, low in seams, and 0 on the background."""

    level: Array
    valley: Array  # the Hessian's largest eigenvalue, compressed


def _sample(values: Array, mask: Array) -> Array:
    """Some of ``values[..., mask]``."""
    step = max(int(np.count_nonzero(mask)) // (8 * _SAMPLE), 1) | 1
    places = step * np.flatnonzero(mask.ravel()[::step])
    places = (
        places[spread_indices(len(places), _SAMPLE)] if len(places) else np.array([mask.argmax()])
    )
    index: tuple[Any, ...] = (..., *np.unravel_index(places, mask.shape))
    return values[index]


def grey_image(item: Array, mask: Array, pitch: Array, depths: Array | None) -> Array:
    """The channels as one, with seams dark and the background at 0, compressed where it is bright.

    They are mixed by Fisher's rule. ``depths`` are the network's, if there are examples.
    """
    grey, sides = np.zeros(mask.shape, np.float32), (_sample(item, side) for side in (mask, ~mask))
    for channel, inside, outside in zip(item, *sides, strict=True):
        inside, outside = (each[~np.isnan(each)].astype(float) for each in (inside, outside))
        if len(inside) and len(outside) and (spread := math.hypot(inside.std(), outside.std())):
            step = (np.median(inside) - np.median(outside)) / spread
            weight = 1.0 if len(item) == 1 else step + math.copysign(0.05, step)
        elif len(inside) and len(outside) and (step := inside[0] - outside[0]):
            spread, weight = abs(step), 1.0 if len(item) == 1 else math.copysign(1, step)
        else:
            continue
        for slab in slabs(mask.shape):
            values = np.where(np.isnan(channel[slab]), np.median(inside), channel[slab])
            grey[slab] += weight / spread * (values - np.median(outside))
    plane = (int(mask.sum(axis=(1, 2)).argmax()),) if mask.ndim == 3 else ()
    window, flat = (*plane, *densest_window(mask[plane], _GLANCE)), pitch[-2:]
    smooth = smoothed(grey[window], 1.5 / flat)
    grey *= _seam_sign(smooth, mask[window], flat, None if depths is None else depths[window])
    inside = _sample(smoothed(grey, 1.2 / pitch), mask)
    knee = np.float32(abs(np.median(inside)) + inside.std() or 1)
    return np.arcsinh(np.divide(grey, knee, out=grey), out=grey)


def _seam_sign(grey: Array, mask: Array, pitch: Array, depths: Array | None) -> int:
    """1 if dark lines enclose the objects better than bright ones do, as a membrane stain's."""
    detail = grey - smoothed(grey, 5 / pitch)
    if not (mask.any() and (spread := detail[mask].std()) and grey[mask].std()):
        return 1
    if depths is not None:
        learned = depths - smoothed(depths.astype(np.float32), 5 / pitch)
        return 1 if np.sum(learned * detail, where=mask) >= 0 else -1
    contrast = np.median(grey[mask]) / grey[mask].std()  # within a deviation it says nothing
    votes = CONSTANTS.dark + CONSTANTS.contrast * (contrast - np.clip(contrast, -1, 1))
    for sign in (1, -1):
        height = sign * detail / spread
        basins = watershed(-height, ndimage.label(h_maxima(height * mask, 0.7))[0], mask=mask)
        lines = find_boundaries(basins)
        sizes = np.bincount(ndimage.label(mask & (height >= np.median(height[mask])))[0].ravel())[
            1:
        ]
        votes -= sign * CONSTANTS.pieces * math.log(np.average(sizes, weights=sizes))
        if lines.any() and (mask & ~lines).any():
            votes += sign * (np.median(height[mask & ~lines]) - np.median(height[lines]))
    return 1 if votes > 0 else -1


def relief_of(values: Array, mask: Array, pitch: Array, width: float) -> Relief:
    """Of the grey image, or of the network's depths, which are bytes. ``width`` smooths it."""
    level = smoothed(values.astype(np.float32, copy=False), width / pitch)
    spread = _DEPTH_UNIT if values.dtype == np.uint8 else float(_sample(level, mask).std())
    level /= np.float32(spread or 1)
    codes, table = valleys(level, width / pitch), from_bytes(np.arange(-128, 128))
    typical = max(np.median(np.abs(table[128 + _sample(codes, mask).astype(int)])), _LEAST_VALLEY)
    table = np.roll(np.arcsinh(table / typical), 128).astype(np.float16)
    return Relief(level, table[codes.view(np.uint8)])


def distance_map(mask: Array, pitch: Array) -> Array:
    """From the outline, slightly smoothed. Only the indices are held whole, to spare memory."""
    if mask.all():
        return np.ones(mask.shape, np.float32)
    nearest = ndimage.distance_transform_edt(mask, pitch, False, True)
    distance = np.zeros(mask.shape, np.float32)
    own: tuple[Array, ...] = np.indices(mask.shape, sparse=True)
    for slab in slabs(mask.shape):
        for there, here, step in zip(nearest, own, pitch, strict=True):
            distance[slab] += (step * (there[slab] - np.broadcast_to(here, mask.shape)[slab])) ** 2
    del nearest
    return smoothed(np.sqrt(distance, out=distance), 1 / pitch)


class Graph(NamedTuple):
    """Regions and their contacts. Sums add up, and peaks take the larger, when two are merged.

    Sums over a region are of each relief's level, and of its square. Sums over a contact are of
    each relief's level and valley, weighted by area. Peaks are of the distance and of each level.
    """

    moments: Moments
    outline: Array  # (regions,): the area that borders on the background
    sums: Array  # (regions, 2, reliefs)
    peaks: Array  # (regions, 1 + reliefs)
    ends: Array  # (2, contacts)
    area: Array  # (contacts,)
    seams: Array  # (contacts, 2, reliefs)
    necks: Array  # (contacts,): the peak of the distance

    @property
    def counts(self) -> Array:
        return self.moments.sums[:, 0, 0]

    def clumps(self) -> Array:
        """For each region, the shape of all that hangs together with it."""
        links = sparse.coo_array((self.area, tuple(self.ends)), (len(self.counts),) * 2)
        count, clump = connected_components(links, directed=False)
        return self.moments._replace(sums=_added(self.moments.sums, clump, count)).shapes()[clump]

    def merged(self, into: Array) -> "Graph":
        """Each region becomes part of the one ``into`` it, and parallel contacts become one."""
        count, ends = int(into.max()) + 1, np.sort(into[self.ends], axis=0).astype(np.int64)
        is_left = ends[0] != ends[1]
        keys, contact = np.unique((ends[0] * count + ends[1])[is_left], return_inverse=True)
        return Graph(
            self.moments._replace(sums=_added(self.moments.sums, into, count)),
            _added(self.outline, into, count),
            _added(self.sums, into, count),
            _highest(self.peaks, into, count),
            np.array(np.divmod(keys, count)),
            _added(self.area[is_left], contact, len(keys)),
            _added(self.seams[is_left], contact, len(keys)),
            _highest(self.necks[is_left], contact, len(keys)),
        )


def _added(values: Array, into: Array, count: int) -> Array:
    columns = values.reshape(len(values), math.prod(values.shape[1:])).T
    sums = np.transpose([np.bincount(into, column, count) for column in columns])
    return sums.reshape(count, *values.shape[1:]).astype(float, copy=False)


def _highest(values: Array, into: Array, count: int) -> Array:
    peaks = np.full((math.prod(values.shape[1:]), count), -1e9)
    for row, column in zip(peaks, values.reshape(len(values), len(peaks)).T, strict=True):
        np.maximum.at(row, into, column.astype(float))
    return peaks.T.reshape(count, *values.shape[1:])


def cut(mask: Array, reliefs: list[Relief], pitch: Array, width: float) -> tuple[Array, Graph]:
    """The fragments, which also cover the mask's pinholes, and their graph."""
    pinhole = int(math.prod(np.maximum(CONSTANTS.pinhole * width / pitch, 1)))
    solid = remove_small_holes(mask, max_size=pinhole)
    distance = distance_map(solid, pitch)
    checkpoint()
    height: Array = np.zeros(mask.shape, np.float32)
    for relief in reliefs:
        height -= relief.valley
    height = smoothed(height, 0.7 / pitch)
    height *= CONSTANTS.valley
    for slab in slabs(mask.shape):
        height[slab] += CONSTANTS.distance * np.log1p(distance[slab])
        height[slab] += sum(relief.level[slab] for relief in reliefs)
    fragments, volume = np.empty(mask.shape, np.int32), (1, 1, *mask.shape)[-3:]
    height, solid = (np.ascontiguousarray(each).reshape(volume) for each in (height, solid))
    ascend(height, solid, np.array([1.0, 1.0, *pitch][-3:]), fragments.reshape(volume))
    del height
    return fragments, graph_of(fragments, distance, reliefs, pitch)


def graph_of(labels: Array, distance: Array, reliefs: list[Relief], pitch: Array) -> Graph:
    """Region 0 is the background, and has no contacts."""
    count, levels = int(labels.max()) + 1, [relief.level for relief in reliefs]
    sums, peaks = np.zeros((count, 2, len(levels))), np.full((count, 1 + len(levels)), -1e9)
    outline, contacts = np.zeros(count), []
    for slab in slabs(labels.shape):
        own = labels[slab][inside := labels[slab] > 0]
        values = np.stack([each[slab][inside] for each in (distance, *levels)], axis=1)
        sums += _added(np.stack([values[:, 1:], values[:, 1:] ** 2], axis=1), own, count)
        peaks = np.maximum(peaks, _highest(values, own, count))
        rows = slab[-labels.ndim]
        for axis in range(-labels.ndim, 0):
            reach = slice(rows.start, rows.stop + (axis == -labels.ndim))
            sides = [along(axis, each) for each in (slice(-1), slice(1, None))]
            pair = [labels[reach][side] for side in sides]
            low, high = np.minimum(*pair), np.maximum(*pair)
            face = math.prod(pitch) / pitch[axis]
            outline += face * np.bincount(high[(low == 0) & (high > 0)], minlength=count)
            on = (low > 0) & (low != high)
            maps = distance, *levels, *(relief.valley for relief in reliefs)
            means = np.transpose(
                [sum(m[reach][s][on] / np.float32(2) for s in sides) for m in maps]
            )
            keys, contact = np.unique(low[on] * np.int64(count) + high[on], return_inverse=True)
            seams = face * _added(means[:, 1:], contact, len(keys)).reshape(-1, 2, len(levels))
            area, necks = face * np.bincount(contact), _highest(means[:, 0], contact, len(keys))
            contacts.append((keys, area, seams, necks))
        checkpoint()
    keys, *rest = map(np.concatenate, zip(*contacts, strict=True))
    ends = np.array(np.divmod(keys, count))
    graph = Graph(Moments.of(labels, pitch), outline, sums, peaks, ends, *rest)
    return graph.merged(np.arange(count))
