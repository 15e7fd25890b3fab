"""Checks of the arrays that say what the labels are."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_variational._errors import InputError, InputTypeError
from napari_variational._types import Array
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_array, value_range
from napari_variational.arrays.layout import Layout
from napari_variational.core.results import Result
from napari_variational.segmentation.appearance import Appearance, Origin, read_appearance
from napari_variational.segmentation.examples import class_under
from napari_variational.segmentation.learned import Choices, LearnedCosts
from napari_variational.segmentation.numerics import by_item
from napari_variational.segmentation.potts import DataTerm, GivenCosts, Means
from napari_variational.segmentation.result import SegmentationResult
from napari_variational.segmentation.teaching import Marks

_SOURCES = ("means", "costs", "probabilities", "appearance")


def per_pixel(name: str, value: object, layout: Layout, *, per_label: bool = False) -> Array:
    """A real array with one value for each pixel, or for each label and pixel."""
    array, shape = real_array(name, value), layout.pixel_shape
    if array.shape[per_label:] != shape:
        wanted = f"(labels, {', '.join(map(str, shape))})" if per_label else shape
        advice = " If the image has channels, pass channel_axis." * (layout.channel_axis is None)
        raise InputError(f"{name} must have shape {wanted}, but found {array.shape}.{advice}")
    return array


def read_marks(name: str, value: object, layout: Layout) -> Array | None:
    """The seeds or the examples; None if nothing is marked."""
    if value is None:
        return None
    marks = per_pixel(name, value, layout)
    if marks.dtype.kind == "f" and not np.array_equal(marks, np.rint(marks)):
        raise InputError(f"{name} must hold whole numbers, but found fractions or NaN.")
    if marks.min() < 0:
        raise InputError(f"{name} must not be negative, but found {marks.min()}. 0 is unmarked.")
    if not marks.any():
        return None
    return marks if marks.dtype.kind in "iu" else marks.astype(np.int64)


@dataclass(frozen=True)
class Labelling:
    """The labels' ids, the data term, and what the user has drawn."""

    ids: Array
    data: DataTerm
    marks: Marks


def read_lesson(arguments: Any, layout: Layout, known: Appearance | None) -> tuple[Marks, Array]:
    """The seeds and examples among the arguments of `segment`, and the ids of all labels."""
    drawn = (read_marks(name, getattr(arguments, name), layout) for name in ("seeds", "examples"))
    seeds, examples = (None if each is None else by_item(layout, each) for each in drawn)
    marks = Marks(seeds, examples, background=arguments.background or 0)
    painted = np.empty(0, np.uint8) if seeds is None else np.unique(seeds[seeds != 0])
    if known is None and examples is None:
        return marks, painted
    ids = {*(known.ids if known else ()), *painted.tolist()}
    if examples is not None:
        channels = np.moveaxis(layout.items(arguments.image), len(layout.batch_axes), 0)
        if np.isnan(channels[:, examples != 0]).all():
            raise InputError("The examples lie outside the image's data, on missing pixels (NaN).")
        marks, ids = _with_class(marks, ids, known)
    return marks, np.array(sorted(ids), np.min_scalar_type(max(ids)))


def read_labelling(arguments: Any, layout: Layout, choices: Choices) -> Labelling:
    """From the arguments of `segment`."""
    image, n_labels = arguments.image, arguments.n_labels
    sources = {name: getattr(arguments, name) for name in _SOURCES}
    given = [name for name, value in sources.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each set the data term. Pass only one.")
    known = read_appearance(sources["appearance"], layout) if given == ["appearance"] else None
    marks, painted = read_lesson(arguments, layout, known)
    seeds, examples = marks.seeds, marks.examples
    data: DataTerm
    if examples is not None and given and not known:
        raise InputError(f"examples teach the costs, and {given[0]} sets them. Pass only one.")
    if known and seeds is None and examples is None and (own := _own(known, image, layout)):
        again = replace(arguments, seeds=own[0], examples=own[1], appearance=None)
        return read_labelling(again, layout, choices._replace(version=known._version))
    if known or examples is not None:
        if n_labels not in (None, len(painted)):
            source = "appearance gives" if known else "seeds and examples give"
            raise InputError(f"n_labels is {n_labels}, but {source} {len(painted)} labels.")
        return Labelling(painted, LearnedCosts(layout, marks, painted, choices, known), marks)
    if given:
        count, data = _read_source(given[0], sources[given[0]], layout)
    elif seeds is not None:
        count = len(painted)
        data = LearnedCosts(layout, marks, painted, choices, None)
    elif n_labels is not None:
        count, data = n_labels, Means(layout, n_labels, None)
    else:
        raise InputError(
            "There are no seeds and no n_labels. Mark two or more regions in seeds, each with its "
            "own id, or pass examples, n_labels, means, costs, probabilities or an appearance."
        )
    source = given[0] if given else "seeds" if len(painted) else "n_labels"
    if count < 2:
        advice = " Mark the background too, with another id." * (source == "seeds")
        raise InputError(f"{source} gives only one label, but a partition needs two.{advice}")
    if n_labels not in (None, count):
        raise InputError(
            f"n_labels is {n_labels}, but {source} gives {count} labels. Leave it out."
        )
    if source == "n_labels" and count > image.size:
        raise InputError(f"n_labels is {count}, more than the image has pixels. Use fewer labels.")
    if len(painted) == count:
        return Labelling(painted, data, marks)
    if painted.max(initial=0) > count:
        raise InputError(
            f"seeds has the id {painted.max()}, but {source} gives {count} labels. "
            f"Use the ids 1 to {count}."
        )
    ids = np.arange(1, count + 1, dtype=np.min_scalar_type(count))
    return Labelling(ids, data, marks)


def _with_class(marks: Marks, ids: set[int], known: Appearance | None) -> tuple[Marks, set[int]]:
    """The marks with the id of the examples' class if that can be told by now, and all ids."""
    assert marks.examples is not None
    label = class_under(marks.examples, marks.seeds, marks.background or None)
    if not label and known is not None and known._lesson is not None:
        label = known._lesson.label
    if len(ids) > 1:
        return marks._replace(label=label), ids
    is_unclear = label and not marks.background and known is None
    if is_unclear and (marks.examples[marks.seeds != 0] == 0).mean() > 0.5:
        raise InputError(
            f"The examples lie on the only strokes, of label {label}. If those mark the "
            "background, erase them under the examples. If not, mark the background too."
        )
    taken = {*ids, marks.background} - {0}
    if not label and marks.background and ids - {marks.background}:
        (label,) = ids
    label = label or min({1, 2, 3} - taken)
    taken.add(label)
    return marks._replace(label=label), taken if len(taken) > 1 else {label, 1 + (label == 1)}


def _own(known: Appearance, image: Array, layout: Layout) -> list[Array] | None:
    """The seeds and examples that taught the appearance, if they were drawn on this image."""
    origin = known._origin
    if known._is_final or origin is None:
        return None
    if origin.checksum != Origin.checksum_of(layout.items(image)):
        return None
    drawn = []
    for places, values in (origin.marks, origin.examples):
        drawn.append(np.zeros(layout.pixel_shape, np.min_scalar_type(values.max(initial=0))))
        by_item(layout, drawn[-1]).flat[places] = values
    return drawn


def read_label_weights(value: object, count: int) -> Array:
    if value is None:
        return np.ones(count)
    weights = real_array("label_weights", value)
    if weights.shape != (count,):
        raise InputError(
            f"label_weights needs one number for each of the {count} labels, but found {value!r}."
        )
    return np.array([checks.number("label_weights", w, above=0) for w in weights.tolist()])


def check_background(background: int | None, ids: Array) -> None:
    if background and background not in ids.tolist():
        raise InputError(f"background is {background}, but the ids are {ids.tolist()}.")


def read_boundary_costs(value: object, layout: Layout) -> Array | None:
    if value is None:
        return None
    edge_weights = per_pixel("boundary_costs", value, layout)
    if not (edge_weights.min() >= 0 and edge_weights.max() > 0):
        raise InputError("boundary_costs must not be negative, NaN or all zero.")
    return by_item(layout, edge_weights)


def read_start(warm_start: object, layout: Layout, ids: Array, out: Array) -> None:
    """Write the earlier shares of the labels that still exist into ``out``, which is zero."""
    if isinstance(warm_start, SegmentationResult):
        if warm_start.labels.shape != layout.pixel_shape:
            raise InputError(
                f"warm_start has labels of shape {warm_start.labels.shape}, but this image needs "
                f"{layout.pixel_shape}. Pass a result for the same shape, or leave it out."
            )
        earlier = dict(zip(warm_start.ids, warm_start.assignment, strict=True))
        for label, shares in zip(ids.tolist(), out, strict=True):
            shares[...] = earlier.get(label, 0)
    elif isinstance(warm_start, Result):
        raise InputTypeError(f"warm_start must hold labels, but found {type(warm_start).__name__}.")
    elif warm_start is not None:
        labels = per_pixel("warm_start", warm_start, layout)
        for label, shares in zip(ids, out, strict=True):
            shares[...] = labels == label


def _read_source(name: str, value: object, layout: Layout) -> tuple[int, DataTerm]:
    if name == "means":
        means, channels = real_array(name, value).astype(float), layout.item_shape[0]
        means = means[:, None] if means.ndim == 1 and channels == 1 else means
        if means.shape[1:] != (channels,) or np.isnan(means).any():
            raise InputError(
                f"means must have shape (labels, {channels}) and no NaN, but found {value!r}."
            )
        return len(means), Means(layout, len(means), means)
    values = per_pixel(name, value, layout, per_label=True)
    if name == "probabilities" and (least := value_range(values)[0]) < 0:
        raise InputError(f"probabilities must not be negative, but found {least:g}. Use costs.")
    return len(values), GivenCosts(by_item(layout, values), name == "probabilities")
