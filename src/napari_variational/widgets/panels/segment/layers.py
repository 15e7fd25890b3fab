"""The layers of a segmentation: its classes, and the objects of one class with their table."""

import math
from typing import Any

import numpy as np
from napari.utils.colormaps import label_colormap

from napari_variational._types import Array
from napari_variational.jobs.segment.result import SegmentationResult
from napari_variational.jobs.segment.table import measure
from napari_variational.widgets.layers.highlight import label_colours
from napari_variational.widgets.layers.outputs import Output
from napari_variational.widgets.layers.region import CHANNEL, Region

OBJECTS = "objects"


def on_grid(values: Array, region: Region) -> Array:
    """A copy, which the user may edit, that shows on every channel."""
    if CHANNEL in region.roles:
        values = np.expand_dims(values, region.roles.index(CHANNEL))
    return np.array(np.broadcast_to(values, region.shape))


def class_colours(result: SegmentationResult, colormap: Any) -> Any:
    """The seeds' colours, with a clear background so that it does not tint the whole image."""
    colormap = label_colormap() if colormap is None else colormap
    colours = dict(zip(result.ids, colormap.map(np.array(result.ids)), strict=True))
    if (background := result.background) in colours:
        colours[background] = colours[background] * (1, 1, 1, 0)
    return label_colours(colours)


def counted_class(result: SegmentationResult, chosen: int | None) -> int:
    """The chosen class if there is such a one, and else the first that is not the background."""
    if chosen in result.ids:
        return chosen
    return next(label for label in result.ids if label != result.background)


def objects_output(result: SegmentationResult, label: int, image: Array, region: Region) -> Output:
    objects = result.objects(label)
    kept = [axis for axis, role in enumerate(region.roles) if role != CHANNEL]
    to_world = region.to_world[np.ix_([*kept, -1], [*kept, -1])]
    names = [str(region.placement["axis_labels"][axis]) for axis in kept]
    if not all(map(str.isidentifier, names)) or len(set(names)) < len(names):  # as "-2", "-1"
        letters = dict(zip(region.spatial_axes[::-1], "xyz", strict=False))
        names = [letters.get(axis, f"axis_{axis}") for axis in kept]
    pixel = math.prod(region.pixel_size[axis] for axis in region.spatial_axes)
    table = measure(objects, image, result._layout, to_world, names, pixel)
    table["unit"] = np.full(len(table["label"]), str(region.placement["units"][-1]))
    features = {"index": table["label"], **table}  # napari finds a label's row by "index"
    return Output(OBJECTS, on_grid(objects, region), "labels", updates={"features": features})
