"""The ids and colours of seeds, whichever kind of layer holds them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from napari.layers import Labels, Layer, Shapes

from napari_variational._types import Array
from napari_variational.widgets.layers.highlight import label_colours
from napari_variational.widgets.layers.region import CHANNEL, Region
from napari_variational.widgets.marks.rasterise import rasterise

_QUICK_TO_SCAN = 1 << 26  # pixels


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


def read_seeds(layer: Layer, region: Region, *, may_be_empty: bool = False) -> Callable[[], Array]:
    """Take a snapshot for the worker. Seeds count whichever channel they were drawn on."""
    draw = rasterise(layer, region, ids=None if isinstance(layer, Labels) else _mark_ids(layer))
    name = layer.name

    def load() -> Array:
        seeds = draw()
        if not (may_be_empty or seeds.any()):
            raise ValueError(
                f"'{name}' has no seeds in this region. Mark two or more regions with different "
                "labels, or choose a wider region under 'Apply to'."
            )
        return seeds.max(axis=region.roles.index(CHANNEL)) if CHANNEL in region.roles else seeds

    return load
