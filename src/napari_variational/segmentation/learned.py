"""Costs that are learned from seeds, or were learned before.

A classifier gives "everything like this". The model of `regions` gives "only what I marked". Each
item takes the one that suits its strokes, and ``locality`` moves it towards either.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Index, Shape
from napari_variational.arrays.crops import spread_indices
from napari_variational.arrays.layout import Layout
from napari_variational.convex.operators.derivatives import along
from napari_variational.convex.sums import total
from napari_variational.segmentation.appearance import (
    Appearance,
    Origin,
    some_of_each,
    with_examples,
)
from napari_variational.segmentation.features import Features, Levels, smoothed
from napari_variational.segmentation.numerics import block_means, coarse_strides, largest
from napari_variational.segmentation.objects import split_objects
from napari_variational.segmentation.potts import DataTerm, Item
from napari_variational.segmentation.regions import learn_costs

FeatureSource = Callable[[Index, Levels | None], Features]

_EXAMPLES, _UNMARKED = 1000, 4000  # of each label in an item, and of all its pixels
_DOUBT = 0.02  # added to each probability, as no classifier is sure from a few strokes
_REGIONAL_WEIGHTS = (1.0, 20.0)
_WEIGHT_PER_WIDTH, _CLASSIFIER_WEIGHTS = 0.2, (0.3, 4.0)
_GRAIN, _SURROUND, _SHARPEN = 1.2, 6.0, 0.5  # the band-pass: two widths in pixels, and its gain
_ONLY_MARKED = 2.0  # the locality from which lookalikes count for nothing
_COARSE_PIXELS = 10_000
_LEAD = 1.4
_MOST_RAYS, _RAY = 200, 48
_BROAD, _LONG = 0.1, 0.35  # a region's breadth and a stroke's length, over the image's side
_MOSTLY, _PARTLY = 0.7, 0.4  # of a label's area lies in marked objects; less if strokes are long


class Extent(NamedTuple):
    background: int | None  # a label, counted from 0
    width: float  # of the thinnest label under its strokes, in the finest pixels
    is_regional: bool  # whether the strokes mark broad regions, and not a few of many objects


class LearnedCosts(DataTerm):
    is_log_probability = True

    def __init__(
        self,
        layout: Layout,
        seeds: Array | None,
        ids: Array,
        locality: float,
        known: Appearance | None,
    ) -> None:
        """``seeds`` has the shape ``(*batch, *space)``."""
        self._layout, self._seeds, self._ids, self._locality = layout, seeds, ids, locality
        self.appearance, self._known = known, known
        self._classified: dict[Index, tuple[Array, Extent | None]] = {}
        self._own_light: Index | None = None  # the item that set the levels of light
        self.ranges = np.zeros(layout.item_shape[0])
        self._share = 0.0  # of the regional model in the present item

    def claims(self, padding: Array, value: Array) -> bool:
        """If a label has most of its seeds on it."""
        if self._seeds is None:
            return False
        marks, is_on = self._seeds[self._seeds != 0], padding[self._seeds != 0]
        return any(is_on[marks == label].mean() > 0.5 for label in np.unique(marks))

    def learn(self, items: Array, features_of: FeatureSource) -> None:
        """Add the strokes on all ``items`` of the image to the appearance."""
        learned = self._known
        if self._seeds is None or (learned is not None and learned._is_final):
            return
        variety = {i: len(np.unique(self._marks(i)[1])) for i in self._layout.indices()}
        # The first sets the levels of light, so it should show every label.
        seeded = sorted((i for i in variety if variety[i]), key=lambda i: -variety[i])
        self._own_light = seeded[0] if learned is None else None
        for index in seeded:
            features = features_of(index, None if learned is None else learned._levels)
            places, seeds = self._marks(index)
            kept = some_of_each(seeds, _EXAMPLES)
            pixels = math.prod(features.space)
            others = spread_indices(pixels, _UNMARKED)
            table = features.at(np.concatenate([places[kept], others]))
            labels = np.concatenate(
                [self._ids[seeds[kept]], np.zeros(len(others), self._ids.dtype)]
            )
            learned = with_examples(learned, table, labels, features.levels, len(features.space))
            checkpoint()
        assert learned is not None
        self.appearance = learned
        if len(learned.ids) < 2:  # a tile may hold the strokes of one label only
            return
        if self._known is None:
            places = np.flatnonzero(self._seeds)
            marks = np.stack([places, self._seeds.flat[places].astype(np.int64)])
            origin = Origin(Origin.checksum_of(items), marks)
            self.appearance = learned = replace(learned, _origin=origin)
        self._classified[seeded[0]] = _, extent = self._classify(seeded[0], features_of)
        if extent is not None and (self._known is None or len(self._known.ids) < 2):
            background = 0 if extent.background is None else int(self._ids[extent.background])
            self.appearance = learned._changed(_width=extent.width, _background=background)

    def _marks(self, index: Index) -> tuple[Array, Array]:
        """The flat indices of an item's seeded pixels, and their labels counted from 0."""
        marks = np.empty(0, int) if self._seeds is None else self._seeds[index].ravel()
        places = np.flatnonzero(marks)
        return places, np.searchsorted(self._ids, marks[places])

    def _classify(self, index: Index, features_of: FeatureSource) -> tuple[Array, Extent | None]:
        assert self.appearance is not None
        like = None if index == self._own_light else self.appearance._levels
        features = features_of(index, like)
        classifier, self.ranges = self.appearance._classifier, np.fmax(self.ranges, features.ranges)
        checkpoint()
        chances = np.empty((len(self._ids), *features.space), np.float32)
        for run, table in features.tables():
            classifier.predict(table, chances.reshape(len(chances), -1)[:, run])
            checkpoint()
        places, seeds = self._marks(index)
        if not len(places):
            return chances, None
        return chances, measure_extent(chances, places, seeds, self._layout.spacing)

    @property
    def channels(self) -> Array:
        """Those that tell the labels apart."""
        assert self.appearance is not None
        return self.appearance._classifier.channels

    def classify(self, index: Index, features_of: FeatureSource) -> bool:
        """Classify an item, and decide whether the regional model has a share in its costs."""
        if index not in self._classified:
            self._classified[index] = self._classify(index, features_of)
        assert self.appearance is not None
        extent, present = self._classified[index][1], np.unique(self._marks(index)[1])
        self._share = 0.0
        if extent is not None and len(present) > 1:
            # Strokes that add to an appearance are examples, not regions.
            is_own = self._known is None or self._known._is_final
            is_alike = self.appearance._classifier.is_alike[np.ix_(present, present)].any()
            chosen = float(is_own and (extent.is_regional or is_alike))
            towards = min(max((self._locality - 1) / (_ONLY_MARKED - 1), 0), 1)
            self._share = chosen * min(self._locality, 1) + (1 - chosen) * towards
        return self._share > 0

    def costs(self, item: Item, out: Array) -> None:
        chances = self._classified.pop(item.index)[0]
        np.log(np.add(chances, _DOUBT, out=chances), out=chances)
        for evidence, cost in zip(chances, out, strict=True):
            np.multiply(self._sharpened(evidence), self._share - 1, out=cost)
            checkpoint()
        if self._share:
            assert item.scene is not None
            present, labels = np.unique(item.seeds, return_inverse=True)
            groups = item.scene.groups.ravel()[item.places]
            table = np.full((len(out), len(item.scene.size)), np.inf)
            table[present] = learn_costs(item.scene, groups, labels, self._locality)
            for row, cost in zip((self._share * table).astype(out.dtype), out, strict=True):
                cost += row.take(item.scene.groups, mode="clip")
                checkpoint()
        out -= out.min(axis=0)
        if item.values.dtype.kind == "f":
            np.copyto(out, 0, where=np.isnan(item.values).all(axis=0) & np.isfinite(out))

    def _sharpened(self, evidence: Array) -> Array:
        """A band-pass, which keeps faint objects and the gaps between strong ones."""
        assert self.appearance is not None
        pitch = np.divide(self._layout.spacing, min(self._layout.spacing))
        grain = min(self.appearance._width / 4, _GRAIN)
        fine = smoothed(evidence, grain / pitch)
        return fine + _SHARPEN * (fine - smoothed(fine, _SURROUND / pitch))

    def natural_weight(self, item: Item, costs: Array) -> float:
        """A structure survives if its width times its margin of cost outweighs its two sides."""
        assert self.appearance is not None
        thin = float(np.clip(_WEIGHT_PER_WIDTH * self.appearance._width, *_CLASSIFIER_WEIGHTS))
        return thin + self._share * (_regional_weight(item, costs) - thin) if self._share else thin


def _regional_weight(item: Item, costs: Array) -> float:
    """The objects' area over their outline. All but the largest label count as objects."""
    favoured, outline = largest(-costs), 0.0
    for axis in range(-favoured.ndim, 0):
        head, tail = along(axis, slice(-1)), along(axis, slice(1, None))
        outline += total(item.edge_weights[head][favoured[head] != favoured[tail]])
    area = favoured.size - max(np.count_nonzero(favoured == k) for k in range(len(costs)))
    return float(np.clip(area / max(outline, 1.0), *_REGIONAL_WEIGHTS))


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
