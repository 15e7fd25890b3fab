"""Arguments that mark pixels."""

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.inputs import real_array
from napari_variational.arrays.layout import Layout


def read_marks(name: str, marks: object, layout: Layout) -> Array:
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
