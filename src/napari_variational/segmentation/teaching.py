"""From strokes and examples to an appearance."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_variational._errors import InputError
from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Index
from napari_variational.arrays.crops import spread_indices
from napari_variational.arrays.layout import Layout
from napari_variational.segmentation.appearance import Appearance, some_of_each, with_pixels
from napari_variational.segmentation.classifier import are_alike
from napari_variational.segmentation.examples import Lesson, on_background, study
from napari_variational.segmentation.features import FEATURE_SCALES, Features

_STROKED, _UNMARKED = 1000, 4000  # pixels of each label in an item, and of all its pixels


class Marks(NamedTuple):
    """What the user has drawn. The arrays have the shape ``(*batch, *space)``."""

    seeds: Array | None = None
    examples: Array | None = None
    label: int = 0  # the id of the examples' class; 0 if their looks must tell
    background: int = 0  # as stated

    def items(self, layout: Layout) -> list[Index]:
        """Those with marks. The first sets the levels of light, so it should show every label."""
        drawn = [each for each in (self.seeds, self.examples) if each is not None]
        variety = {
            index: sum(len(np.unique(each[index][each[index] != 0])) for each in drawn)
            for index in layout.indices()
        }
        return sorted((i for i in variety if variety[i]), key=lambda i: -variety[i])

    def seeded(self, index: Index, ids: Array) -> tuple[Array, Array]:
        """The flat indices of an item's pixels whose label is fixed, and those counted from 0."""
        marks = np.empty(0, int) if self.seeds is None else self.seeds[index].ravel()
        if self.examples is not None and self.label:
            is_on = self.examples[index].ravel() != 0
            marks = np.where(is_on, ids.dtype.type(self.label), 0 if self.seeds is None else marks)
        places = np.flatnonzero(marks)
        return places, np.searchsorted(ids, marks[places])


def teach(
    known: Appearance | None,
    marks: Marks,
    marked: list[Index],
    ids: Array,
    features_of: Callable[[Index], Features],
    pitch: Array,
) -> Appearance:
    """``known``, and what the ``marked`` items show."""
    learned, lesson, is_crossed = known, None, False
    for index in marked:
        features = features_of(index)
        places, seeds = marks._replace(examples=None).seeded(index, ids)
        kept, others = some_of_each(seeds, _STROKED), np.empty(0, np.intp)
        if len(places) or learned is None:
            others = spread_indices(math.prod(features.space), _UNMARKED)
        table = features.at(np.concatenate([places[kept], others]))
        labels = np.concatenate([ids[seeds[kept]], np.zeros(len(others), ids.dtype)])
        learned = with_pixels(learned, table, labels, features.levels, len(features.space))
        if marks.examples is not None and marks.examples[index].any():
            near, depths, shapes = study(marks.examples[index], pitch)
            own = Lesson(marks.label, features.at(near), depths, shapes)
            lesson = own if lesson is None else lesson.joined(own)
            is_crossed |= any(np.isin(near[depths == 0], places[ids[seeds] == marks.label]))
        checkpoint()
    assert learned is not None
    if lesson is None:
        return learned
    if is_crossed and _has_no_outline(lesson, learned):
        raise on_background(marks.label)
    inside = lesson.table[:, lesson.depths > 0]
    lesson = lesson._replace(label=marks.label or _likeliest(learned, inside, marks.background))
    if (earlier := learned._lesson) is not None:
        if lesson.label != earlier.label:
            raise InputError(
                f"The examples lie on strokes of label {lesson.label}, but those of the appearance "
                f"are of label {earlier.label}. All must be of one class."
            )
        lesson = earlier.joined(lesson)
    return _with_lesson(learned, lesson, ids)


def _has_no_outline(lesson: Lesson, learned: Appearance) -> bool:
    """Whether the examples' class is the plainest, and their surroundings look like it too."""
    is_fine = np.resize(FEATURE_SCALES, len(lesson.table)) < 2
    ring, table = lesson.table[is_fine][:, lesson.depths == 0], learned._table[is_fine]
    stroked = {k: table[:, learned._labels == k] for k in np.unique(learned._labels).tolist()}
    unmarked, own = stroked.pop(0), stroked[lesson.label]
    plainest = min(stroked, key=lambda k: np.abs(stroked[k], dtype=np.float32).mean())
    sides = np.repeat([0, 1], [ring.shape[1], own.shape[1]])
    is_alike = are_alike(np.hstack([ring, own]), unmarked, sides, 2)
    return plainest == lesson.label and bool(is_alike.any())


def _likeliest(learned: Appearance, table: Array, background: int) -> int:
    """The id of the strokes that these pixels look most like."""
    chances = np.empty((len(learned.ids), table.shape[1]), np.float32)
    learned._classifier.predict(table, chances)
    votes = np.where(np.equal(learned.ids, background), -1, chances.mean(axis=1))
    return learned.ids[votes.argmax()]


def _with_lesson(learned: Appearance, lesson: Lesson, ids: Array) -> Appearance:
    others = [label for label in ids.tolist() if label != lesson.label]
    background = learned._background if learned._background in others else 0
    widths = 2 * np.exp(lesson.shapes[:, 1])
    return replace(
        learned,
        ids=tuple(ids.tolist()),
        _lesson=lesson,
        _background=others[0] if len(others) == 1 else background,
        _width=float(widths.min()) if len(widths) else learned._width,
        _origin=None,
        _version=2,
    )
