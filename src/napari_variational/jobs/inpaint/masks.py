"""What there is to fill."""

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._types import Array
from napari_variational.arrays.inputs import known_mask
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.marks import read_marks


def read_unknown(image: Array, mask: ArrayLike | None, layout: Layout) -> Array:
    """The masked and the NaN elements, in the form of `read_marks`."""
    if mask is None:
        unknown = np.broadcast_to(False, (*layout.batch_shape, 1, *layout.space))
    else:
        unknown = read_marks("mask", mask, layout)
    if (known := known_mask(layout.items(image))) is not None:
        unknown = unknown | ~known
    if unknown.flat[0] and unknown.all():
        raise ValueError(
            "The mask, with any NaN, covers the whole image, so there is nothing to fill it from. "
            "Mark only the pixels to fill."
        )
    return unknown
