"""From the mask of a class to numbered objects, and their measurements."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from napari_variational._types import Array, Index
from napari_variational.arrays.layout import Layout
from napari_variational.segmentation import version_1
from napari_variational.segmentation.examples import whole_objects
from napari_variational.segmentation.numerics import by_item

_SIZES = {1: "length", 2: "area", 3: "volume"}


class Guide(NamedTuple):
    """What is known of an item's objects, besides their mask."""

    item: Array  # (channels, *space)
    pitch: Array  # the spacing, in the finest pixels of the taught image
    is_released: bool = False  # whether an appearance of version 1 made the mask
    depths: Array | None = None  # as the network gives them
    shapes: Array | None = None  # of the examples
    examples: Array | None = None  # on this item


def _split(mask: Array, guide: Guide) -> Array:
    if guide.depths is None:
        return version_1.split_objects(mask, tuple(guide.pitch), guide.item)
    depths = ndimage.gaussian_filter(guide.depths, 1 / guide.pitch, output=np.float32)
    objects = watershed(-depths, ndimage.label((depths > 100) & mask)[0], mask=mask)
    if guide.examples is not None:
        examples = whole_objects(guide.examples)
        objects[np.isin(objects, objects[examples > 0])] = 0
        objects = np.where(examples > 0, examples + objects.max(), objects)
    return objects


def find_objects(
    mask: Array, layout: Layout, guide: Callable[[Index], Guide], min_size: int | None, split: bool
) -> Array:
    objects, count = np.zeros(mask.shape, np.int32), 0
    for index in layout.indices():
        own = by_item(layout, mask)[index]
        parts = _split(own, guide(index)) if split else ndimage.label(own)[0]
        np.add(parts, count, out=by_item(layout, objects)[index], where=parts > 0)
        count += int(parts.max())
    sizes = np.bincount(objects[objects > 0], minlength=count + 1)
    is_kept = sizes >= max(version_1.speck_size(sizes) if min_size is None else min_size, 1)
    return (np.cumsum(is_kept) * is_kept).astype(np.int32)[objects]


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
