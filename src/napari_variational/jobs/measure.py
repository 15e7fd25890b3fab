"""`measure`: a table of numbered objects."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from napari_variational._errors import InputError, InputTypeError
from napari_variational._types import Array, Axes, Spacing
from napari_variational.arrays import checks
from napari_variational.arrays.layout import read_layout
from napari_variational.segmentation.measurements import (
    Filter,
    Grid,
    Measurements,
    channels_of,
    require_same_grid,
)
from napari_variational.tracking.tables import with_tracks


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
    time_axis: int | None = None,
    interval: float | None = None,
    parents: Mapping[int, int] | None = None,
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
    time_axis : int, optional
        In place of ``batch_axes``, for labels whose numbers last from frame to frame, as those of
        `track` do. The table gains ``track``, ``parent``, ``time`` and ``speed``.
    interval : float, optional
        The time between frames. Times and speeds are in its unit; by default in frames.
    parents : dict, optional
        The mother of each daughter track, as `track` gives them.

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
    wanted = Filter(min_size, max_size, exclude_border)
    numbers = checks.read_labels("labels", labels)
    values = None if image is None else checks.real_numbers("image", image)
    shape = require_same_grid(numbers.shape, getattr(values, "shape", None), channel_axis)
    name = "labels" if values is None else "image"
    step = checks.optional_number("interval", interval, above=0)
    if time_axis is not None:
        if checks.listed(batch_axes):
            raise InputError("time_axis and batch_axes were both given. Measure one series.")
        batch_axes = checks.axis("time_axis", time_axis, shape, name)
    elif interval is not None or parents is not None:
        raise InputError("interval and parents are for tracked labels. Pass their time_axis too.")
    layout = read_layout(
        shape, channel_axis, batch_axes, spacing, None if values is None else alpha, name
    )
    channels = {} if values is None else channels_of(values, layout)
    table = Measurements(numbers, Grid.of(layout), channels).table()
    if time_axis is not None:
        table = with_tracks(table, _read_parents(parents), step or 1.0)
    return wanted.apply(table)


def _read_parents(parents: object) -> dict[int, int]:
    if not isinstance(parents := {} if parents is None else parents, Mapping):
        raise InputTypeError(f"parents must map daughters to mothers, but found {parents!r}.")
    return {
        checks.whole_number("A daughter", daughter): checks.whole_number("A mother", mother)
        for daughter, mother in parents.items()
    }
