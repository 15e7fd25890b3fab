"""A first guess for missing pixels."""

import numpy as np
from scipy import ndimage

from napari_variational._types import Array


def fill_from_nearest(item: Array, known: Array, spacing: tuple[float, ...]) -> None:
    """Give each unknown element of ``(channels, *space)`` its nearest known value, in place.

    A channel with nothing known takes the mean of the others.
    """
    for channel, present in zip(item, known, strict=True):
        if not present.any():
            channel[...] = np.mean(item, where=known)
        elif not present.all():
            holes = ~present
            nearest = ndimage.distance_transform_edt(
                holes, np.divide(spacing, min(spacing)), return_distances=False, return_indices=True
            )
            channel[holes] = channel[tuple(index[holes] for index in nearest)]
