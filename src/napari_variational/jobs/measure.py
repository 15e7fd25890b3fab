"""`measure`: a table of numbered objects."""

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._errors import InputError
from napari_variational._types import Array, Axes, Spacing
from napari_variational.arrays import checks
from napari_variational.arrays.layout import read_layout
from napari_variational.segmentation.measurements import (
    Filter,
    Grid,
    Measurements,
    channels_of,
    read_labels,
)


def measure(
    labels: ArrayLike,
    image: ArrayLike | None = None,
    *,
    channel_axis: int | None = None,
    batch_axes: Axes = None,
    spacing: Spacing = None,
    alpha: bool | None = None,
    min_size: float | None = None,
    max_size: float | None = None,
    exclude_border: bool = False,
) -> dict[str, Array]:
    """Measure the size, shape, position and intensity of numbered objects.

    Parameters
    ----------
    labels : array of int
        0 for the background and a number for each object, from any program. It has 1, 2 or 3
        spatial axes, and the image's shape without the channel axis.
    image : array, optional
        The intensities. NaN marks a missing pixel, which is left out of the mean and the total.
    channel_axis : int, optional
        The image's axis of channels. Each gets its own columns.
    batch_axes : int or sequence of int, optional
        The image's axes, such as time, whose frames are measured one by one.
    spacing : float or sequence of float, optional
        The pixel size along each spatial axis. Sizes and positions are in its unit.
    alpha : bool, optional
        As in `denoise`. Pass False for four stains along the last axis.
    min_size, max_size : float, optional
        Leave out the objects of a smaller or a larger area (volume in 3D), in that unit.
    exclude_border : bool
        Leave out the objects that touch the border of the image.

    Returns
    -------
    dict of ndarray
        The columns by their names, with a row for each object in each frame.
        ``pandas.DataFrame`` and a layer's ``features`` take it as it is.

    Examples
    --------
    >>> import napari_variational as nv
    >>> table = nv.measure([[1, 1], [0, 7]], [[10, 20], [0, 5]], spacing=0.5)
    >>> table["label"], table["area"], table["mean_intensity"]
    (array([1, 7]), array([0.5 , 0.25]), array([15.,  5.]))
    """
    wanted, numbers = Filter(min_size, max_size, exclude_border), read_labels("labels", labels)
    if image is None:
        if channel_axis is not None:
            raise InputError("channel_axis is an axis of the image, but no image was given.")
        layout, channels = read_layout(numbers.shape, None, batch_axes, spacing, name="labels"), {}
    else:
        values = checks.real_numbers("image", image)
        shape = list(values.shape)
        if channel_axis is not None:
            del shape[checks.axis("channel_axis", channel_axis, values.shape, "image")]
        if numbers.shape != tuple(shape):
            has_more = channel_axis is None and np.ndim(values) == numbers.ndim + 1
            raise InputError(
                f"labels has shape {numbers.shape}, but must have shape {tuple(shape)}, as the "
                "image has." + " If the image has channels, pass channel_axis." * has_more
            )
        layout = read_layout(values.shape, channel_axis, batch_axes, spacing, alpha)
        channels = channels_of(values, layout)
    return wanted.apply(Measurements(numbers, Grid.of(layout), channels).table())
