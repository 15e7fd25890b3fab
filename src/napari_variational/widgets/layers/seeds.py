"""Layers as the seeds and the examples of a segmentation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from napari.layers import Labels, Layer, Shapes
from scipy import ndimage
from skimage.measure import label as connected_parts

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.segmentation.measurements import boxes_of
from napari_variational.widgets.layers.outputs import label_colours
from napari_variational.widgets.layers.rasterise import rasterise
from napari_variational.widgets.layers.region import CHANNEL, SPACE, Region

_QUICK_TO_SCAN = 1 << 26  # pixels


def _on_any_channel(marks: Array, region: Region) -> Array:
    """Marks count whichever channel they were drawn on."""
    return marks.max(axis=region.roles.index(CHANNEL)) if CHANNEL in region.roles else marks


def batch_axes_of(region: Region) -> tuple[int, ...]:
    roles = [role for role in region.roles if role != CHANNEL]
    return tuple(axis for axis, role in enumerate(roles) if role != SPACE)


def read_examples(layer: Layer, region: Region) -> Callable[[], Array]:
    """Take a snapshot for the worker. Each shape, and each separate patch of paint, is one."""
    ids = None if isinstance(layer, Labels) else range(1, len(layer.data) + 1)
    draw, batch = rasterise(layer, region, ids=ids), batch_axes_of(region)

    def load() -> Array:
        marks = _on_any_channel(draw(), region)
        examples, count = np.zeros(marks.shape, np.int32), 0
        given, found = (np.moveaxis(each, batch, range(len(batch))) for each in (marks, examples))
        for index in np.ndindex(given.shape[: len(batch)]):
            for number, box in boxes_of(given[index]):
                parts, more = connected_parts(_filled(given[index][box], number), return_num=True)
                np.copyto(found[index][box], parts + count, where=parts > 0, casting="unsafe")
                count += more
        return examples

    return load


def _filled(marks: Array, number: int) -> Array:
    """An outline stands for what it encloses in its plane."""
    plane = ndimage.generate_binary_structure(min(marks.ndim, 2), 1)
    if marks.ndim == 1:
        return marks == number
    inside = ndimage.binary_fill_holes(marks == number, plane[(None,) * (marks.ndim - 2)])
    return inside & ((marks == number) | (marks == 0))


def _colours(layer: Layer) -> list[tuple[float, ...]]:
    """The opaque colour of each shape or point. Lines have no face."""
    colours = np.array(layer.face_color)
    if isinstance(layer, Shapes):
        for index, kind in enumerate(layer.shape_type):
            if kind in ("line", "path") or colours[index, 3] == 0:
                colours[index] = layer.edge_color[index]
    return [(*map(float, colour[:3]), 1.0) for colour in colours]


def _mark_ids(layer: Layer) -> list[int]:
    """From the feature "label" if there is one; else marks of one colour share an id."""
    if "label" in layer.features:
        values = np.asarray(layer.features["label"])
        if values.dtype.kind in "iuf" and np.all((values > 0) & (values % 1 == 0)):
            return [int(value) for value in values]
        kinds: list[Any] = [str(value) for value in values]
    else:
        kinds = _colours(layer)
    ids = {kind: number for number, kind in enumerate(dict.fromkeys(kinds), 1)}
    return [ids[kind] for kind in kinds]


def labels_lacking(layer: Layer) -> int:
    """How many labels are missing of the two that are needed; 0 if that is slow to tell."""
    if not isinstance(layer, Labels):
        return max(2 - len(set(_mark_ids(layer))), 0)
    if not isinstance(layer.data, np.ndarray) or layer.data.size > _QUICK_TO_SCAN:
        return 0
    marks = layer.data[layer.data != 0]
    return int(marks.min() == marks.max()) if marks.size else 2


def seed_colormap(layer: Layer) -> Any:
    """The colormap in which a result looks like its seeds; None if they have no colours."""
    if isinstance(layer, Labels):
        return layer.colormap.model_copy(update={"use_selection": False})
    colours = dict(zip(_mark_ids(layer), _colours(layer), strict=True))
    if len(set(colours.values())) < len(colours):
        return None
    return label_colours(colours)


def _as_marks(layer: Layer, region: Region) -> Layer:
    """A colour picture of scribbles, opened as labels, has its colours along a further axis.

    Grey keeps its value, as in a file. Other colours are numbered, and black or clear is unmarked.
    """
    grid = tuple(region.data.shape[: len(region.shape)])
    is_labels = isinstance(layer, Labels) and not (layer.multiscale or region.level)
    if not is_labels or tuple(layer.data.shape) not in ((*grid, 3), (*grid, 4)):
        return layer
    values = np.asarray(layer.data).astype(np.int64)
    colours = values[..., :3] * (values[..., 3:] > 0).all(axis=-1, keepdims=True)
    ids = colours[..., 0]
    if (colours != colours[..., :1]).any():
        codes = colours @ (1 << 32, 1 << 16, 1)
        ids = np.searchsorted(np.unique(codes[codes > 0]), codes, "right")
    starts = [-start for start, _ in region.bounds]
    return Labels(ids, **region.placement | {"translate": region.translate_to(np.array(starts))})


def read_seeds(layer: Layer, region: Region, *, may_be_empty: bool = False) -> Callable[[], Array]:
    """Take a snapshot for the worker. Seeds count whichever channel they were drawn on."""
    layer, name = _as_marks(layer, region), layer.name
    draw = rasterise(layer, region, ids=None if isinstance(layer, Labels) else _mark_ids(layer))

    def load() -> Array:
        seeds = draw()
        if not (may_be_empty or seeds.any()):
            raise InputError(
                f"'{name}' has no seeds in this region. Mark two or more regions with different "
                "labels, or choose a wider region under 'Apply to'."
            )
        return _on_any_channel(seeds, region)

    return load
