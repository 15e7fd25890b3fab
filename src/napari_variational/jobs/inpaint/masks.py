"""Checks of the arguments that mark pixels."""

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._types import Array
from napari_variational.arrays.inputs import known_mask, real_array
from napari_variational.arrays.layout import Layout


def read_marks(name: str, marks: ArrayLike, layout: Layout) -> Array:
    """A boolean view ``(*batch, channels, *space)``, with one channel if all share the marks."""
    is_boolean = isinstance(marks, np.ndarray) and marks.dtype == bool and marks.size > 0
    array = np.asarray(marks) if is_boolean else real_array(name, marks) != 0
    plain = layout.pixel_shape
    if array.shape == layout.shape:
        return layout.items(array)
    if array.shape == plain:
        assert layout.channel_axis is not None
        order = (*layout.batch_axes, layout.channel_axis, *layout.spatial_axes)
        return np.expand_dims(array, layout.channel_axis).transpose(order)
    if array.shape == layout.space:
        return np.broadcast_to(array, (*layout.batch_shape, 1, *layout.space))
    allowed = " or ".join(map(str, dict.fromkeys((layout.shape, plain, layout.space))))
    advice = " If the image has channels, pass channel_axis." * (layout.channel_axis is None)
    raise ValueError(f"{name} has shape {array.shape}, but must have shape {allowed}.{advice}")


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
