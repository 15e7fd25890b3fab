"""The measurements of numbered objects, as columns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.arrays.layout import Layout
from napari_variational.jobs.segment.result import SegmentationResult, find_objects

_SIZES = {1: "length", 2: "area", 3: "volume"}


def measure(
    objects: Array,
    image: Array,
    layout: Layout,
    to_world: Array,
    names: Sequence[str],
    pixel: float,
) -> dict[str, Array]:
    """One row for each of the objects 1, 2, ...

    ``to_world`` is the homogeneous matrix from the indices of ``objects`` to positions along the
    axes ``names``, and ``pixel`` the size of one pixel.
    """
    boxes, channel = ndimage.find_objects(objects), layout.channel_axis
    channels = image[None] if channel is None else np.moveaxis(image, channel, 0)
    channels = channels[: layout.item_shape[0]]
    sizes, centres = np.zeros(len(boxes)), np.ones((len(boxes), objects.ndim + 1))
    means = np.full((len(channels), len(boxes)), np.nan)
    for row, box in enumerate(boxes):
        inside = objects[box] == row + 1
        index = np.nonzero(inside)
        sizes[row] = len(index[0])
        centres[row, :-1] = [at.mean() + cut.start for at, cut in zip(index, box, strict=True)]
        for values, mean in zip(channels, means, strict=True):
            values = values[box][inside].astype(float)
            if (known := ~np.isnan(values)).any():
                mean[row] = values[known].mean()
    endings = [""] if len(means) == 1 else [f"_{number}" for number in range(len(means))]
    return {
        "label": np.arange(1, len(boxes) + 1),
        _SIZES[len(layout.space)]: sizes * pixel,
        **dict(zip(names, (to_world @ centres.T)[:-1], strict=True)),
        **{f"mean_intensity{end}": mean for end, mean in zip(endings, means, strict=True)},
    }


def tabulate(
    labels: Array,
    image: Array,
    result: SegmentationResult,
    to_world: Array,
    names: Sequence[str],
    pixel: float,
) -> dict[str, Array]:
    """The table of a file: the objects of every class but the background.

    ``result`` is that of the image, or of the pilot run if ``labels`` were made in tiles.
    """
    layout, tables = replace(result._layout, shape=image.shape), []
    shown = result._image if labels is result.labels else image
    for label in result.ids:
        if label != result.background:
            objects = find_objects(labels == label, shown, layout)
            columns = measure(objects, image, layout, to_world, names, pixel)
            tables.append({"class": np.full(len(columns["label"]), label), **columns})
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
