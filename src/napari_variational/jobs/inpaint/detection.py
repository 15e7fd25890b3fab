"""Masks made from the image itself, and masks grown by a margin."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.values import value_range
from napari_variational.jobs.inpaint.holes import Pixels

# A spot as sharp as a well-sampled microscope gives stands out by less than two spreads.
_HOT_SPREADS, _HOT_STEPS = 2.0, 4.0


def find_defects(image: Array, layout: Layout, kind: str, threshold: float | None) -> Array:
    """A mask of the image's shape.

    "bright" and "dark" pixels reach ``threshold``, by default the image's greatest or least
    value. "hot" pixels exceed their neighbours by ``threshold``, by default by far more than
    those differ among themselves.
    """
    mask = np.zeros(image.shape, bool)
    values, found = layout.items(image), layout.items(mask)
    if kind == "bright":
        found[...] = values >= (value_range(values)[1] if threshold is None else threshold)
    elif kind == "dark":
        found[...] = values <= (value_range(values)[0] if threshold is None else threshold)
    else:  # a camera's defects lie in the planes that it records
        for index in np.ndindex(values.shape[: -min(len(layout.space), 2)]):
            found[index] = _hot_pixels(values[index].astype(np.float32), threshold)
    return mask


def _hot_pixels(plane: Array, threshold: float | None) -> Array:
    ring = np.ones((3,) * plane.ndim, bool)
    ring[(1,) * plane.ndim] = False
    # The second brightest neighbour, so that a hot pixel does not hide the one beside it.
    bright = ndimage.rank_filter(plane, -plane.ndim, footprint=ring, mode="mirror")
    if threshold is not None:
        return plane - bright > threshold
    around = sliding_window_view(np.pad(plane, 1, "reflect"), plane.shape)[ring]
    # The means of opposite neighbours, in which a slope cancels.
    across = np.sort(around[: len(around) // 2] + around[::-1][: len(around) // 2], axis=0) / 2
    spread = across[len(across) // 2] - across[0]
    steps = np.abs(np.diff(plane)).ravel()
    steps = steps[steps > 0]  # flat and saturated areas say nothing about the noise
    usual = float(np.median(steps)) if steps.size > plane.size / 20 else 0.0
    return plane - bright > _HOT_SPREADS * spread + _HOT_STEPS * usual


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
