"""The time axis of a series."""

from napari_variational._types import Axes, Shape
from napari_variational.arrays import checks


def with_time_axis(
    name: str,
    shape: Shape,
    time_axis: object,
    batch_axes: Axes,
    channel_axis: int | None,
    least: int = 2,
) -> list[int]:
    """The checked time axis, followed by the batch axes."""
    axis = checks.axis("time_axis", time_axis, shape, name)
    others = checks.listed(batch_axes)
    if any(other in (axis, axis - len(shape)) for other in (*others, channel_axis)):
        raise ValueError(
            f"time_axis is {time_axis}, which batch_axes or channel_axis names too. "
            "Give each axis one role."
        )
    if shape[axis] < least:
        raise ValueError(f"time_axis {time_axis} has one frame, but motion needs at least two.")
    return [axis, *others]
