"""Which axes are space, channel and batch, and the one order in which models see them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_variational._errors import InputError, warn_at_caller
from napari_variational._types import Array, Axes, Shape, Spacing
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_array


@dataclass(frozen=True)
class Layout:
    """The roles of an array's axes. Models work on items of shape ``(channels, *space)``."""

    shape: Shape
    channel_axis: int | None
    batch_axes: tuple[int, ...]
    spatial_axes: tuple[int, ...]
    spacing: tuple[float, ...]
    alpha: bool

    @property
    def space(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.spatial_axes)

    @property
    def batch_shape(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.batch_axes)

    @property
    def item_shape(self) -> Shape:
        channels = 1 if self.channel_axis is None else self.shape[self.channel_axis] - self.alpha
        return (channels, *self.space)

    @property
    def pixel_shape(self) -> Shape:
        """The shape without the channel axis: that of a mask, or of labels."""
        return tuple(n for axis, n in enumerate(self.shape) if axis != self.channel_axis)

    @property
    def field_shape(self) -> Shape:
        """That of a displacement."""
        return (len(self.spatial_axes), *self.pixel_shape)

    @property
    def item_count(self) -> int:
        return math.prod(self.batch_shape)

    @property
    def parameters(self) -> dict[str, Any]:
        """The layout as keyword arguments of a job."""
        names = ("channel_axis", "batch_axes", "spacing", "alpha")
        return {name: getattr(self, name) for name in names}

    def indices(self) -> Iterator[tuple[int, ...]]:
        """The index of each item in `items`."""
        return np.ndindex(self.batch_shape)

    def items(self, array: Array) -> Array:
        """A view of shape ``(*batch, channels, *space)``, without the alpha channel."""
        channel = array.ndim if self.channel_axis is None else self.channel_axis
        if self.channel_axis is None:
            array = array[..., None]
        elif self.alpha:
            array = array[(slice(None),) * channel + (slice(-1),)]
        return array.transpose(*self.batch_axes, channel, *self.spatial_axes)

    def fields(self, displacement: Array) -> Array:
        """A view of shape ``(*batch, ndim, *space)``."""
        channel = displacement.ndim - 1 if self.channel_axis is None else self.channel_axis
        as_channels = replace(self, channel_axis=channel, alpha=False)
        return as_channels.items(np.moveaxis(displacement, 0, channel))


def read_layout(
    shape: Shape,
    channel_axis: int | None = None,
    batch_axes: Axes = None,
    spacing: Spacing = None,
    alpha: bool | None = None,
    name: str = "image",
) -> Layout:
    """Check the axis arguments that every job takes.

    With ``alpha=None``, a last axis that is the channel axis and has length 4 is RGBA.
    """
    ndim = len(shape)
    channel = (
        None if channel_axis is None else checks.axis("channel_axis", channel_axis, shape, name)
    )
    batch = [checks.axis("batch_axes", axis, shape, name) for axis in checks.listed(batch_axes)]
    if len(set(batch)) < len(batch) or channel in batch:
        raise InputError(
            f"batch_axes={batch_axes!r} and channel_axis={channel_axis!r} name an axis twice. "
            "Give each axis one role."
        )
    spatial = tuple(axis for axis in range(ndim) if axis != channel and axis not in batch)
    if not 1 <= len(spatial) <= 3:
        advice = f"Name {'the others' if spatial else 'fewer'} in channel_axis or batch_axes."
        raise InputError(
            f"{name} of shape {shape} has {len(spatial)} spatial axes, but needs 1, 2 or 3. "
            + advice
        )
    if channel is None and len(spatial) > 1 and spatial[-1] == ndim - 1 and shape[-1] in (3, 4):
        warn_at_caller(
            f"The last axis of {name} has length {shape[-1]} and is solved as space. "
            "If it holds colours, pass channel_axis=-1."
        )
    if alpha is None:
        alpha = channel == ndim - 1 and shape[-1] == 4
    elif checks.flag("alpha", alpha) and (channel is None or shape[channel] < 2):
        raise InputError("alpha=True needs a channel_axis with at least two channels.")
    steps = spatial_numbers("spacing", 1.0 if spacing is None else spacing, spatial, ndim, above=0)
    return Layout(tuple(shape), channel, tuple(sorted(batch)), spatial, steps, bool(alpha))


def layout_of(arguments: Any, shape: Shape, name: str = "image", batch_axes: Axes = None) -> Layout:
    """`read_layout` for a job's arguments, whose ``batch_axes`` may be replaced."""
    batch = arguments.batch_axes if batch_axes is None else batch_axes
    alpha = getattr(arguments, "alpha", False)
    return read_layout(shape, arguments.channel_axis, batch, arguments.spacing, alpha, name)


def first_free_axis(shape: Shape, batch_axes: Axes, channel_axis: int | None) -> int:
    """The first axis that has no role yet."""
    taken = (*checks.listed(batch_axes), channel_axis)
    free = (a for a in range(len(shape)) if a not in taken and a - len(shape) not in taken)
    return next(free, 0)


def spatial_numbers(
    name: str, value: object, spatial_axes: tuple[int, ...], ndim: int, **bounds: float
) -> tuple[float, ...]:
    """A number for each spatial axis, from one for all, or one for each axis of the array."""
    if checks.is_many(value) and len(values := checks.listed(value)) == ndim:
        value = [values[axis] for axis in spatial_axes]
    numbers = checks.per_axis(name, value, len(spatial_axes))
    return tuple(checks.number(name, number, **bounds) for number in numbers)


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
    raise InputError(f"{name} has shape {array.shape}, but must have shape {allowed}.{advice}")
