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
from napari_variational.segmentation.learned import LearnedCosts
from napari_variational.segmentation.numerics import by_item
from napari_variational.segmentation.potts import DataTerm, GivenCosts, Means
from napari_variational.segmentation.result import SegmentationResult

_SOURCES = ("means", "costs", "probabilities", "appearance")


def per_pixel(name: str, value: object, layout: Layout, *, per_label: bool = False) -> Array:
    """A real array with one value for each pixel, or for each label and pixel."""
    array, shape = real_array(name, value), layout.pixel_shape
    if array.shape[per_label:] != shape:
        wanted = f"(labels, {', '.join(map(str, shape))})" if per_label else shape
        advice = " If the image has channels, pass channel_axis." * (layout.channel_axis is None)
        raise InputError(f"{name} must have shape {wanted}, but found {array.shape}.{advice}")
    return array


def read_seeds(value: object, layout: Layout) -> Array:
    seeds = per_pixel("seeds", value, layout)
    if seeds.dtype.kind == "f" and not np.array_equal(seeds, np.rint(seeds)):
        raise InputError("seeds must hold whole numbers, but found fractions or NaN.")
    if seeds.min() < 0:
        raise InputError(f"seeds must not be negative, but found {seeds.min()}. 0 is unmarked.")
    return seeds if seeds.dtype.kind in "iu" else seeds.astype(np.int64)


@dataclass(frozen=True)
class Labelling:
    """The labels' ids, the data term, and the seeds if there are any."""

    ids: Array
    data: DataTerm
    seeds: Array | None


def read_labelling(arguments: Any, layout: Layout, locality: float) -> Labelling:
    """From the arguments of `segment`."""
    image, n_labels = arguments.image, arguments.n_labels
    seeds = None if arguments.seeds is None else read_seeds(arguments.seeds, layout)
    sources = {name: getattr(arguments, name) for name in _SOURCES}
    given = [name for name, value in sources.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each set the data term. Pass only one.")
    painted = np.empty(0, np.uint8) if seeds is None else np.unique(seeds[seeds != 0])
    data: DataTerm
    if given == ["appearance"]:
        known = read_appearance(sources["appearance"], layout)
        if not len(painted) and (own := _own_seeds(known, image, layout)) is not None:
            return read_labelling(replace(arguments, seeds=own, appearance=None), layout, locality)
        ids = np.array(sorted({*known.ids, *painted.tolist()}))
        ids = ids.astype(np.min_scalar_type(ids[-1]))
        if n_labels not in (None, len(ids)):
            raise InputError(f"n_labels is {n_labels}, but appearance gives {len(ids)} labels.")
        seeds = seeds if len(painted) else None
        marks = None if seeds is None else by_item(layout, seeds)
        return Labelling(ids, LearnedCosts(layout, marks, ids, locality, known), seeds)
    if given:
        count, data = _read_source(given[0], sources[given[0]], layout)
    elif seeds is not None and len(painted):
        count = len(painted)
        data = LearnedCosts(layout, by_item(layout, seeds), painted, locality, None)
    elif n_labels is not None:
        count, data = n_labels, Means(layout, n_labels, None)
    else:
        raise InputError(
            "There are no seeds and no n_labels. Mark two or more regions in seeds, each with its "
            "own id, or pass n_labels, means, costs, probabilities or an appearance."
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
        return Labelling(painted, data, seeds)
    if painted.max(initial=0) > count:
        raise InputError(
            f"seeds has the id {painted.max()}, but {source} gives {count} labels. "
            f"Use the ids 1 to {count}."
        )
    ids = np.arange(1, count + 1, dtype=np.min_scalar_type(count))
    return Labelling(ids, data, seeds if len(painted) else None)


def _own_seeds(known: Appearance, image: Array, layout: Layout) -> Array | None:
    """The seeds that taught the appearance, if this is the image that they were drawn on."""
    origin = known._origin
    if known._is_final or origin is None:
        return None
    if origin.checksum != Origin.checksum_of(layout.items(image)):
        return None
    seeds = np.zeros(layout.pixel_shape, np.min_scalar_type(known.ids[-1]))
    by_item(layout, seeds).flat[origin.marks[0]] = origin.marks[1]
    return seeds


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
