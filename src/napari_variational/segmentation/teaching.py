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
from napari_variational.segmentation.features import Features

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
            is_crossed |= np.isin(near[depths == 0], places[ids[seeds] == marks.label]).any()
        checkpoint()
    assert learned is not None
    if lesson is None:
        return learned
    inside, unmarked = lesson.table[:, lesson.depths > 0], learned._table[:, learned._labels == 0]
    # Strokes that run on beyond an example with no visible outline are not an object's.
    if is_crossed and are_alike(lesson.table, unmarked, 1 * (lesson.depths > 0), 2).any():
        raise on_background(marks.label)
    lesson = lesson._replace(label=marks.label or _likeliest(learned, inside, marks.background))
    if (earlier := learned._lesson) is not None:
        if lesson.label != earlier.label:
            raise InputError(
                f"The examples lie on strokes of label {lesson.label}, but those of the appearance "
                f"are of label {earlier.label}. All must be of one class."
            )
        lesson = earlier.joined(lesson)
    return _with_lesson(learned, lesson, ids)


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
