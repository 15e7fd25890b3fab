"""Masks made from the image itself, and masks grown by a margin."""

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.analysis.kinds import HOT
from napari_variational.analysis.survey import find
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.values import value_range
from napari_variational.engine.work import finish
from napari_variational.jobs.inpaint.holes import Pixels


def find_defects(image: Array, layout: Layout, kind: str, threshold: float | None) -> Array:
    """A mask of the image's shape.

    "bright" and "dark" pixels reach ``threshold``, by default the image's greatest or least
    value. "hot" pixels exceed their neighbours by ``threshold``, and by default are those that
    `analyze` finds.
    """
    mask = np.zeros(image.shape, bool)
    values, found = layout.items(image), layout.items(mask)
    if kind == "bright":
        found[...] = values >= (value_range(values)[1] if threshold is None else threshold)
    elif kind == "dark":
        found[...] = values <= (value_range(values)[0] if threshold is None else threshold)
    elif threshold is None:
        kinds = finish(find(image, layout)).kinds
        return mask if kinds is None else kinds == HOT
    else:  # a camera's defects lie in the planes that it records
        for index in np.ndindex(values.shape[: -min(len(layout.space), 2)]):
            found[index] = _excess(values[index].astype(np.float32)) > threshold
    return mask


def _excess(plane: Array) -> Array:
    ring = np.ones((3,) * plane.ndim, bool)
    ring[(1,) * plane.ndim] = False
    # Over the second brightest neighbour, so that a hot pixel does not hide the one beside it.
    return plane - ndimage.rank_filter(plane, -plane.ndim, footprint=ring, mode="mirror")


def grow(mask: Array, spatial_axes: tuple[int, ...], spacing: tuple[float, ...], by: int) -> Array:
    """The mask and all within ``by`` pixels of it, counted along the finest axis."""
    grown, last = mask.copy(), range(-len(spatial_axes), 0)
    before, after = (np.moveaxis(array, spatial_axes, last) for array in (mask, grown))
    sampling = np.divide(spacing, min(spacing))
    for index in np.ndindex(before.shape[: -len(spatial_axes)]):
        if len(pixels := Pixels.of(before[index])):
            for tile in pixels.tiles():
                box = tile.box(by)
                after[index][box] |= ndimage.distance_transform_edt(~tile.mask(box), sampling) <= by
    return grown
