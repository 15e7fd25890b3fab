"""From the mask of a class to numbered objects: cut it into fragments, merge, and drop specks."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._types import Array, Index
from napari_variational.arrays.layout import Layout
from napari_variational.segmentation import version_1
from napari_variational.segmentation.examples import is_section, whole_objects
from napari_variational.segmentation.fragments import Graph, cut, graph_of, grey_image, relief_of
from napari_variational.segmentation.merging import merge, model, typical_shapes
from napari_variational.segmentation.numerics import by_item, densest_window, slabs
from napari_variational.segmentation.shapes import ball_radius

_TRIAL = 1 << 19  # pixels on which the first rounds find the objects' shapes


@dataclass(frozen=True)
class Constants:
    finest: float = 1.0  # the least width of smoothing, in pixels
    smoothing: float = 0.17  # and the usual one, as a share of the objects' half-width
    speck: float = 0.07  # of the size of a typical object
    taught_speck: float = 0.2  # of the size of the smallest example
    core: float = 1.7  # the learned depth that an object reaches, in quarters
    # What is this bright beside a typical object, this oval, and this wide in pixels, is no speck.
    bright: float = 0.6
    oval: float = 0.06
    radius: float = 2.0
    dark: float = 0.15  # of a typical object's brightness: a smaller one below it is a speck
    standing_out: float = 0.3  # the typical grey value below which brightness says nothing


CONSTANTS = Constants()


class Guide(NamedTuple):
    """What is known of an item's objects, besides their mask."""

    item: Array  # (channels, *space)
    pitch: Array  # the spacing, in the finest pixels of the taught image
    is_released: bool = False  # whether an appearance of version 1 made the mask
    depths: Array | None = None  # as the network gives them
    shapes: Array | None = None  # of the examples
    examples: Array | None = None  # on this item


class Found(NamedTuple):
    """For each object of an item, 0 included."""

    sizes: Array
    is_pinned: Array  # it is an example
    is_clear: Array  # it is no speck, however small
    has_core: Array


def fragments_of(
    mask: Array, grey: Array, depths: Array | None, pitch: Array, shapes: Array | None
) -> tuple[Array, Graph]:
    """At the scale that suits these ``shapes``."""
    width = _smoothing(shapes)
    reliefs = [relief_of(each, mask, pitch, width) for each in (grey, depths) if each is not None]
    return cut(mask, reliefs, pitch, width)


def _smoothing(shapes: Array | None) -> float:
    half_width = 0 if shapes is None else math.exp(np.median(shapes[:, 1]))
    return max(CONSTANTS.finest, CONSTANTS.smoothing * half_width)


def first_shapes(mask: Array, grey: Array, pitch: Array) -> Array:
    """Those of the objects that necks and seams alone give."""
    graph = fragments_of(mask, grey, None, pitch, None)[1]
    return typical_shapes(merge(graph, model(None, False))[1])


def _split(mask: Array, grey: Array, guide: Guide) -> tuple[Array, Graph]:
    pitch, shapes = guide.pitch, guide.shapes
    is_measured = shapes is None or not len(shapes)
    if is_measured:
        window = densest_window(mask, _TRIAL)
        shapes = first_shapes(mask[window], grey[window], pitch)
    fragments, graph = fragments_of(mask, grey, guide.depths, pitch, shapes)
    if guide.examples is not None:  # what lies in an example must not take a neighbour with it
        is_taken = _mostly(fragments, _pins(guide.examples) > 0)
        is_free = ~is_taken[graph.ends].any(axis=0)
        contacts = {name: getattr(graph, name)[is_free] for name in ("area", "seams", "necks")}
        graph = graph._replace(ends=graph.ends[:, is_free], **contacts)
    into, objects = merge(graph, model(shapes, guide.depths is not None))
    if is_measured and mask.size <= 8 * _TRIAL:
        into, objects = merge(graph, model(typical_shapes(objects), guide.depths is not None))
    for slab in slabs(mask.shape):
        fragments[slab] = into[fragments[slab]] * mask[slab]
    return fragments, objects


def _pins(examples: Array) -> Array:
    """The examples that are whole objects, and not sections of one."""
    pins = whole_objects(examples)
    for number, box in enumerate(ndimage.find_objects(pins), 1):
        if is_section(box):
            pins[box][pins[box] == number] = 0
    return pins


def _sums(labels: Array, count: int, values: Array | None = None) -> Array:
    """Over each label; without ``values``, its size."""
    sums = np.zeros(count)
    for slab in slabs(labels.shape):
        weights = None if values is None else values[slab].ravel()
        sums += np.bincount(labels[slab].ravel(), weights, count)
    return sums


def _mostly(labels: Array, mask: Array) -> Array:
    count = int(labels.max()) + 1
    return 2 * np.bincount(labels[mask], minlength=count) > _sums(labels, count)


def _typical(values: Array, sizes: Array) -> float:
    """Weighting by the root of the size keeps both a swarm of specks and one clump from winning."""
    return float(np.quantile(values, 0.5, weights=np.sqrt(sizes), method="inverted_cdf"))


def _item_objects(mask: Array, guide: Guide, split: bool) -> tuple[Array, Found]:
    c, pitch = CONSTANTS, guide.pitch
    if guide.is_released or mask.all() or not mask.any():
        is_cut = split and guide.is_released
        parts = (
            version_1.split_objects(mask, pitch, guide.item) if is_cut else ndimage.label(mask)[0]
        )
        sizes = _sums(parts, int(parts.max()) + 1)
        return parts, Found(sizes, sizes < 0, sizes < 0, sizes > 0)
    grey = grey_image(guide.item, mask, pitch, guide.depths)
    if split:
        parts, graph = _split(mask, grey, guide)
    else:
        parts, both = ndimage.label(mask)[0], (grey, guide.depths)
        reliefs = [relief_of(each, mask, pitch, c.finest) for each in both if each is not None]
        graph = graph_of(parts, grey, reliefs, pitch)
    radius, _, fill = graph.moments.shapes().T
    levels = _sums(parts, len(fill), grey) / graph.counts.clip(1)  # smoothing dims small objects
    usual = _typical(levels, graph.counts)
    is_clear = (levels > c.bright * usual) & (fill > -c.oval) & (radius > math.log(c.radius))
    is_clear &= usual > c.standing_out
    has_core = graph.peaks[:, -1] > (-np.inf if guide.depths is None else c.core)
    if usual > c.standing_out:  # a scrap of background that the mask took in
        is_small = graph.counts < _typical(graph.counts, graph.counts) / 2
        has_core &= ~(is_small & (levels < c.dark * usual))
    count = total = len(levels)
    if split and guide.examples is not None:
        pins = _pins(guide.examples)
        parts[_mostly(parts, pins > 0)[parts]] = 0
        np.add(pins, count - 1, out=parts, where=pins > 0)
        total += int(pins.max())
    flags = (np.pad(each, (0, total - count)) for each in (is_clear, has_core))
    return parts, Found(_sums(parts, total), np.arange(total) >= count, *flags)


def find_objects(
    mask: Array, layout: Layout, guide: Callable[[Index], Guide], min_size: int | None, split: bool
) -> Array:
    """Objects 1, 2, ... over all items. Without ``min_size``, specks are dropped."""
    objects, count, found = np.zeros(mask.shape, np.int32), 0, []
    for index in layout.indices():
        parts, own = _item_objects(by_item(layout, mask)[index], last := guide(index), split)
        np.add(parts, count, out=by_item(layout, objects)[index], where=parts > 0)
        count += len(own.sizes) - 1
        found.append([each[1:] for each in own])
    sizes, is_pinned, is_clear, has_core = map(np.concatenate, zip(*found, strict=True))
    if min_size is not None or not sizes.any():
        is_kept = is_pinned | (sizes >= (min_size or 0))
    else:
        least = CONSTANTS.speck * _typical(sizes, sizes)
        if last.is_released:
            least = version_1.speck_size(sizes)
        elif last.shapes is not None and len(last.shapes):
            one = ball_radius(math.prod(last.pitch), len(last.pitch))
            smallest = (math.exp(last.shapes[:, 0].min()) / one) ** len(last.pitch)
            least = CONSTANTS.taught_speck * smallest
        is_kept = is_pinned | is_clear | (has_core & (sizes >= least))
    is_kept = np.append(False, is_kept & (sizes > 0))
    numbers = (np.cumsum(is_kept) * is_kept).astype(np.int32)
    for slab in slabs(objects.shape):
        objects[slab] = numbers[objects[slab]]
    return objects
