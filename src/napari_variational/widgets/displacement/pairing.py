"""Reading the moving layer so that it lines up with a region of the reference."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image
from napari.viewer import Viewer

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape, Window
from napari_variational.arrays.memory import require_memory
from napari_variational.fields import Field
from napari_variational.fields.placing import Placed, pull, stretch, transformed
from napari_variational.widgets.displacement.layers import placed, shared_units
from napari_variational.widgets.layers.channels import channels_of, joined
from napari_variational.widgets.layers.region import (
    CHANNEL,
    SPACE,
    WHOLE_LAYER,
    Region,
    select_region,
)
from napari_variational.widgets.layers.world import unit_change

_SAME = 1e-6  # pixels


@dataclass(frozen=True)
class Pairing:
    """The two arrays of a solve, and how their grids lie. It holds no layer or widget."""

    region: Region
    units: tuple[str, ...]
    to_world: Array
    moving_to_reference: Array  # scales and shifts only
    moving_shape: Shape
    inputs: dict[str, Callable[[], Any]]
    options: dict[str, Any] = field(default_factory=dict)  # the job's keywords that follow
    held_frame: tuple[int, int] | None = None  # the axis and the index, counted from the region
    # If colours or joined layers are aligned to each other: the one whose field is shown.
    channel: int | None = None

    def cropped(self, window: Window) -> "Pairing":
        """With a part of the region as the reference's grid."""
        cuts = window[: len(self.region.shape)]
        move = stretch(np.ones(len(cuts)), np.array([cut.start for cut in cuts]))
        bounds = tuple((cut.start, cut.stop) for cut in cuts)
        return replace(
            self,
            region=replace(self.region, bounds=bounds),
            to_world=self.to_world @ move,
            moving_to_reference=np.linalg.solve(move, self.moving_to_reference),
        )

    def on_grid(self, values: Array, leading: int = 0) -> Array:
        """A result that may lack the region's axis of channels, repeated along that."""
        shape, roles = self.region.shape, self.region.roles
        if CHANNEL in roles and values.ndim < leading + len(shape):
            values = np.expand_dims(values, leading + roles.index(CHANNEL))
        return np.broadcast_to(values, (*values.shape[:leading], *shape))

    def make_field(self, displacement: Array, metadata: dict[str, Any]) -> Field:
        """A job's displacement on the region's grid. One for all channels is repeated."""
        region = self.region
        if self.channel is not None:
            displacement = displacement[..., self.channel]
        return Field(
            self.on_grid(displacement, leading=1),
            self.to_world,
            self.to_world @ self.moving_to_reference,
            moving_shape=[self.moving_shape[axis] for axis in region.spatial_axes],
            batch_axes=other_axes(region),
            units=self.units,
            axis_labels=region.placement["axis_labels"],
            metadata={**metadata, "held_frame": self.held_frame},
        )


def _alone(region: Region, reference: Image) -> Pairing:
    """The region, with no moving image yet."""
    units = shared_units(reference, region.spatial_axes)
    to_world = unit_change(reference, units) @ region.to_world
    identity = np.eye(len(to_world))
    return Pairing(region, units, to_world, identity, region.shape, {"reference": region.read})


def with_layer(
    viewer: Viewer, region: Region, reference: Image, moving: Image, margin: float | None
) -> Pairing:
    """Pair the region with what the moving layer shows at the same place in the world.

    Without a ``margin`` that is resampled onto the region's grid. With one it keeps its own
    pixels, and reaches that many of the reference's pixels beyond the region.
    """
    _require_alike(reference, moving)
    pairing = _alone(region, reference)
    image = placed(moving, pairing.to_world, pairing.units)
    own = np.linalg.solve(pairing.to_world, image.to_world)
    own_shape = tuple(image.data.shape[: moving.ndim])
    low, high = _bounds(own, own_shape)
    _require_overlap(region, low, high, f"'{reference.name}' and '{moving.name}'")
    grid, shape = np.eye(moving.ndim + 1), region.shape
    if margin is not None:
        grid, shape = _own_grid(region, own, low, high, margin)
    layers = channels_of(viewer, moving) if region.channels else [moving]
    read: Callable[[], Array]
    if not moving.multiscale and shape == own_shape and np.allclose(grid, own, 0, _SAME):
        whole = select_region(viewer, moving, WHOLE_LAYER, region.roles)
        read = (joined(whole, layers) if region.channels else whole).read
    else:
        images = [placed(layer, pairing.to_world, pairing.units) for layer in layers]
        read = partial(_resample_all, images, pairing.to_world @ grid, shape, other_axes(region))
    inputs = {**pairing.inputs, "moving": read}
    return replace(pairing, moving_to_reference=grid, moving_shape=shape, inputs=inputs)


def over_time(region: Region, series: Image, axis: int, frame: int | None) -> Pairing:
    """Pair each frame of the region with the next one, or one fixed frame with each."""
    pairing, length = _alone(region, series), region.data.shape[axis]
    if length < 2:
        raise InputError(f"'{series.name}' has one frame on that axis. Choose another time axis.")
    if frame is None:
        step = np.eye(series.ndim)[axis]
        pairing = replace(pairing, moving_to_reference=stretch(np.ones(series.ndim), step))
    else:
        pairing = replace(pairing, held_frame=(axis, frame - region.bounds[axis][0]))
    if region.shape[axis] == length:
        batch = tuple(a for a in region.axis_options["batch_axes"] if a != axis)
        options = {"time_axis": axis, "reference_frame": frame, "batch_axes": batch}
        return replace(pairing, options=options)

    def at(index: int) -> Callable[[], Array]:
        bounds = list(region.bounds)
        bounds[axis] = index, index + 1
        return replace(region, bounds=tuple(bounds)).read

    now = region.bounds[axis][0]  # a preview of one frame is a pair like any other
    first, second = (now, min(now + 1, length - 1)) if frame is None else (frame, now)
    return replace(pairing, inputs={"reference": at(first), "moving": at(second)})


def between_channels(region: Region, image: Image, reference: int, shown: int) -> Pairing:
    """Pair one channel of the region with each."""
    pairing = replace(_alone(region, image), options={"reference_channel": reference})
    if CHANNEL in region.roles:
        return replace(pairing, held_frame=(region.roles.index(CHANNEL), reference))
    return replace(pairing, channel=shown)


def within(region: Region, series: Image) -> Pairing:
    """Pair the region with itself."""
    return replace(_alone(region, series), inputs={"series": region.read})


def other_axes(region: Region) -> tuple[int, ...]:
    return tuple(axis for axis, role in enumerate(region.roles) if role != SPACE)


def _own_grid(
    region: Region, own: Array, low: Array, high: Array, margin: float
) -> tuple[Array, Shape]:
    """An upright grid of the moving layer's pixel size, over its part within the margin."""
    count = len(region.shape)
    scale, first, shape = np.ones(count), np.zeros(count), list(region.shape)
    for axis in region.spatial_axes:
        scale[axis] = np.linalg.norm(own[axis, :-1])
        skipped = max(np.floor((-margin - low[axis]) / scale[axis]), 0)
        first[axis] = low[axis] + (skipped + 0.5) * scale[axis]
        end = min(high[axis], region.shape[axis] + margin)
        shape[axis] = max(round((end - first[axis]) / scale[axis] + 0.5), 1)
    return stretch(scale, first), tuple(shape)


def _require_alike(reference: Image, moving: Image) -> None:
    if moving is reference:
        raise InputError("Reference and Moving are the same layer. Choose two different ones.")
    if moving.ndim != reference.ndim:
        raise InputError(
            f"'{reference.name}' has {reference.ndim} axes and '{moving.name}' has {moving.ndim}. "
            "Choose layers with the same axes."
        )
    if moving.data.shape[moving.ndim :] != reference.data.shape[reference.ndim :]:
        raise InputError(
            f"'{reference.name}' and '{moving.name}' must both be grey, both RGB or both RGBA."
        )


def _bounds(matrix: Array, shape: Shape) -> tuple[Array, Array]:
    """The box round the outer edges of a grid's pixels, under a matrix."""
    corners = np.array(list(itertools.product(*((-0.5, n - 0.5) for n in shape))))
    moved = transformed(matrix, corners)
    return moved.min(axis=0), moved.max(axis=0)


def _require_overlap(region: Region, low: Array, high: Array, names: str) -> None:
    for axis, (role, length) in enumerate(zip(region.roles, region.shape, strict=True)):
        if role == SPACE and (high[axis] <= 0 or low[axis] >= length - 1):
            raise InputError(
                f"{names} do not overlap in the viewer. Move one roughly onto the other first."
            )
        if role != SPACE and (low[axis] > 0 or high[axis] < length - 1):
            raise InputError(
                f"{names} differ along axis {axis}: the second lacks slices that the first has."
            )


def _resample_all(images: list[Placed], *grid: Any) -> Array:
    parts = [_resample(image, *grid) for image in images]
    return parts[0] if len(parts) == 1 else np.stack(parts, axis=-1)


def _resample(image: Placed, to_world: Array, shape: Shape, batch_axes: tuple[int, ...]) -> Array:
    """The image on a grid; missing where it does not reach."""
    count = len(shape) - len(batch_axes)
    needed = np.prod(shape + image.data.shape[len(shape) :], dtype=float) * (40 + 4 * count)
    require_memory(needed, "Resampling the moving image", "Choose a smaller region.")
    rest = Field(np.broadcast_to(np.float32(0), (count, *shape)), to_world, batch_axes=batch_axes)
    return pull(rest, image, "auto", np.nan)
