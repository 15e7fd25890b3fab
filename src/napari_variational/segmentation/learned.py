"""Costs that are learned from seeds and examples, or were learned before.

A classifier gives "everything like this", and the model of `regions` "only what I marked".
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from napari_variational._errors import Caution
from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Index
from napari_variational.arrays.layout import Layout
from napari_variational.convex.operators.derivatives import along
from napari_variational.convex.sums import total
from napari_variational.segmentation import version_1
from napari_variational.segmentation.appearance import Appearance, Origin, some_of_each
from napari_variational.segmentation.exposure import Exposure
from napari_variational.segmentation.features import Features, smoothed
from napari_variational.segmentation.illumination import Levels
from napari_variational.segmentation.numerics import (
    block_means,
    coarse_strides,
    find_background,
    largest,
)
from napari_variational.segmentation.potts import DataTerm, Item
from napari_variational.segmentation.regions import Scene, learn_costs
from napari_variational.segmentation.scope import is_sample, regions_predict
from napari_variational.segmentation.teaching import Marks, teach

_DOUBT = 0.02  # added to each probability, as no classifier is sure from a few strokes
_REGIONAL_WEIGHTS = (1.0, 20.0)
_WEIGHT_PER_WIDTH, _CLASSIFIER_WEIGHTS = 0.2, (0.3, 4.0)
_GRAIN, _SURROUND, _SHARPEN = 1.2, 6.0, 0.5  # the band-pass: two widths in pixels, and its gain
_ONLY_MARKED = 2.0  # the locality from which lookalikes count for nothing
_COARSE_PIXELS = 10_000
_VALIDATED = 600  # seeded pixels of each label
_MOST_RAYS, _RAY = 200, 48


class Source(Protocol):
    """The image, as `Reading` has it."""

    def features(self, index: Index, like: Levels | None, zoom: float) -> Features: ...

    def scene(self, index: Index, channels: Array) -> Scene: ...


class Choices(NamedTuple):
    """The arguments of `segment` that say how what was learned is applied."""

    scope: str = "auto"
    locality: float = 1.0
    normalize: bool = False
    version: int | None = None  # of the file whose strokes these are


class LearnedCosts(DataTerm):
    """``depths`` has, after `classify`, each pixel's depth in an object if there are examples."""

    is_log_probability = True

    def __init__(
        self, layout: Layout, marks: Marks, ids: Array, choices: Choices, known: Appearance | None
    ) -> None:
        self._layout, self._marks, self._ids, self._choices = layout, marks, ids, choices
        self.appearance, self._known = known, known
        self.exposure = Exposure(layout, known, choices.normalize)
        self.depths: Array | None = None
        self._classified: dict[Index, Array] = {}
        self._scope = "similar" if choices.scope == "auto" else choices.scope
        # Of the regional model: in the present item, and in any.
        self._share = self._most_share = 0.0

    def claims(self, padding: Array, value: Array) -> bool:
        """If a label has most of its seeds on it."""
        if (seeds := self._marks.seeds) is None:
            return False
        marks, is_on = seeds[seeds != 0], padding[seeds != 0]
        return any(is_on[marks == label].mean() > 0.5 for label in np.unique(marks))

    @property
    def parameters(self) -> dict[str, Any]:
        return {"scope": self._scope}

    @property
    def scope(self) -> str:
        """The model that had the larger share, where there were strokes."""
        return "marked" if self._most_share >= 0.5 else "similar"

    @property
    def notes(self) -> list[str]:
        notes = self.exposure.notes(self.channels)
        if self._choices.scope == "marked" and not self._most_share and self._choices.locality:
            words = "'Only what I marked' needs strokes of two labels on this image, so everything"
            notes.append(Caution(f"{words} that looks like the training objects was found."))
        elif self._choices.scope == "auto" and self.scope == "marked":
            notes.append("Only what you marked was found. For all that looks alike, change scope.")
        return notes

    def learn(self, items: Array, source: Source) -> None:
        """Add the strokes and examples on all ``items`` of the image to the appearance."""
        known, marks, choices = self._known, self._marks, self._choices
        if not (marked := marks.items(self._layout)):
            return
        first = marked[0]
        if known is None or not known._is_final:
            self.appearance = teach(
                known, marks, marked, self._ids, self._features(source), self.exposure.pitch
            )
        learned = self.appearance
        assert learned is not None
        if learned._lesson is not None:
            self._marks = marks = marks._replace(label=learned._lesson.label)
        if len(learned.ids) < 2:  # a tile may hold the strokes of one label only
            return
        if known is None:
            origin = Origin.of(items, marks.seeds, marks.examples)
            version = choices.version or learned._version
            learned = replace(learned, _origin=origin, _version=version)
            self.appearance = learned = replace(learned, _pixel=self.exposure.pixel)
        self._classified[first] = chances = self._classify(first, source)
        places, seeds = marks.seeded(first, self._ids)
        is_own = known is None or known._is_final  # else they are examples, and not regions
        if choices.scope == "auto" and is_own and learned._lesson is None:
            is_regional = self._marks_regions(first, chances, source)
            self._scope = "marked" if is_regional else "similar"
        if (known is None or len(known.ids) < 2) and learned._lesson is None:
            pitch, favoured = self.exposure.pitch, largest(chances)
            index = np.array(np.unravel_index(places, favoured.shape))
            width = min(_width(favoured, index[:, seeds == k], k, pitch) for k in np.unique(seeds))
            # The classifier does not have the last word on regions, so their labels must tell.
            found = None if self._scope == "marked" else find_background(self._coarse(chances)[0])
            background = 0 if found is None else int(self._ids[found])
            self.appearance = learned._changed(_width=width, _background=background)

    def seeded(self, index: Index) -> tuple[Array, Array]:
        """As `Marks.seeded`, once the examples' class is known."""
        return self._marks.seeded(index, self._ids)

    def _features(self, source: Source) -> Callable[[Index], Features]:
        return lambda index: self.exposure.features(index, source.features)

    def _coarse(self, chances: Array) -> tuple[Array, Array]:
        """The likeliest label of each block, and the blocks' sides."""
        strides = coarse_strides(self._layout.space, self._layout.spacing, _COARSE_PIXELS)
        coarse = largest(np.stack([block_means(each, strides) for each in chances]))
        return coarse, np.array(strides)

    def _marks_regions(self, index: Index, chances: Array, source: Source) -> bool:
        assert self.appearance is not None
        places, seeds = self._marks.seeded(index, self._ids)
        present, space, pitch = np.unique(seeds), self._layout.space, self.exposure.pitch
        if len(present) < 2:
            return False
        coarse, strides = self._coarse(chances)
        cells = np.array(np.unravel_index(places, space)) // strides[:, None]
        if self.appearance._classifier.is_alike[np.ix_(present, present)].any():
            return True
        if self.appearance._version == 1:
            side = math.prod(space[-2:] * pitch[-2:]) ** (1 / len(space[-2:]))
            return version_1.marks_regions(coarse, cells, seeds, pitch * strides, side)
        scene, labels = source.scene(index, self.channels), np.searchsorted(present, seeds)
        costs = learn_costs(scene, scene.groups.ravel()[places], labels, 1.0)
        regional = present[costs.argmin(axis=0)][scene.groups[*(np.s_[::n] for n in strides)]]
        if is_sample([coarse, regional], cells, seeds, pitch * strides):
            return False
        kept, learned = some_of_each(seeds, _VALIDATED), self.appearance
        table = self._features(source)(index).at(places[kept])
        unmarked = learned._table[:, learned._labels == 0]
        return regions_predict(table, unmarked, scene, places[kept], seeds[kept])

    def _classify(self, index: Index, source: Source) -> Array:
        assert self.appearance is not None
        chances, depths = self.appearance._apply(self._features(source)(index))
        if depths is not None:
            if self.depths is None:
                self.depths = np.zeros(self._layout.batch_shape + depths.shape, depths.dtype)
            self.depths[index] = depths
        return chances

    @property
    def channels(self) -> Array:
        """Those that tell the labels apart."""
        assert self.appearance is not None
        return self.appearance._channels

    def classify(self, index: Index, source: Source) -> bool:
        """Classify an item, and say whether the regional model has a share in its costs."""
        if index not in self._classified:
            self._classified[index] = self._classify(index, source)
        self._share, locality = 0.0, self._choices.locality
        if len(np.unique(self._marks.seeded(index, self._ids)[1])) > 1:
            towards = min(max((locality - 1) / (_ONLY_MARKED - 1), 0), 1)
            self._share = min(locality, 1) if self._scope == "marked" else towards
        self._most_share = max(self._most_share, self._share)
        return self._share > 0

    def costs(self, item: Item, out: Array) -> None:
        chances = self._classified.pop(item.index)
        np.log(np.add(chances, _DOUBT, out=chances), out=chances)
        for evidence, cost in zip(chances, out, strict=True):
            np.multiply(self._sharpened(evidence), self._share - 1, out=cost)
            checkpoint()
        if self._share:
            assert item.scene is not None
            present, labels = np.unique(item.seeds, return_inverse=True)
            groups = item.scene.groups.ravel()[item.places]
            table = np.full((len(out), len(item.scene.size)), np.inf)
            table[present] = learn_costs(item.scene, groups, labels, self._choices.locality)
            for row, cost in zip((self._share * table).astype(out.dtype), out, strict=True):
                cost += row.take(item.scene.groups, mode="clip")
                checkpoint()
        out -= out.min(axis=0)
        if item.values.dtype.kind == "f":
            np.copyto(out, 0, where=np.isnan(item.values).all(axis=0) & np.isfinite(out))

    def _sharpened(self, evidence: Array) -> Array:
        """A band-pass, which keeps faint objects and the gaps between strong ones."""
        assert self.appearance is not None
        pitch = self.exposure.pitch
        grain = min(self.appearance._width / 4, _GRAIN)
        fine = smoothed(evidence, grain / pitch)
        if self.appearance._lesson is not None:  # examples have shown where outlines lie
            return fine
        return fine + _SHARPEN * (fine - smoothed(fine, _SURROUND / pitch))

    def natural_weight(self, item: Item, costs: Array) -> float:
        """A structure survives if its width times its margin of cost outweighs its two sides."""
        assert self.appearance is not None
        thin = float(np.clip(_WEIGHT_PER_WIDTH * self.appearance._width, *_CLASSIFIER_WEIGHTS))
        thin *= self.exposure.zoom
        return thin + self._share * (_regional_weight(item, costs) - thin) if self._share else thin


def _regional_weight(item: Item, costs: Array) -> float:
    """The objects' area over their outline. All but the largest label count as objects."""
    favoured, outline = largest(-costs), 0.0
    for axis in range(-favoured.ndim, 0):
        head, tail = along(axis, slice(-1)), along(axis, slice(1, None))
        outline += total(item.edge_weights[head][favoured[head] != favoured[tail]])
    area = favoured.size - max(np.count_nonzero(favoured == k) for k in range(len(costs)))
    return float(np.clip(area / max(outline, 1.0), *_REGIONAL_WEIGHTS))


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
