"""The part of a layer that a job works on: its pixels, its axes and its place in the world."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from napari.layers import Image
from napari.viewer import Viewer

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape, Window
from napari_variational.arrays.memory import require_memory
from napari_variational.fields.placing import homogeneous
from napari_variational.io.picture import is_other_axis
from napari_variational.widgets.layers.world import (
    canvas_corners,
    data_to_world,
    from_viewer,
    has_length_unit,
    to_world,
)

SPACE, CHANNEL, ONE_BY_ONE = ROLES = ("space", "channel", "one by one")
THIS_SLICE, VISIBLE_REGION, WHOLE_LAYER = SCOPES = ("this slice", "visible region", "whole layer")
TIME = "time"  # offered for a job that follows time; to a region it is "one by one"
SLICE_OR_VIEW = THIS_SLICE, VISIBLE_REGION

_TIME_LABELS = "t", "time", "frame"
_NEIGHBOURS = 4  # frames on each side of the one in view, where frames help each other
_ROLE_OF_LABEL = {
    **dict.fromkeys((*_TIME_LABELS, "position", "series"), ONE_BY_ONE),
    **dict.fromkeys(("c", "ch", "channel", "channels"), CHANNEL),
    **dict.fromkeys(("z", "depth", "plane", "y", "x"), SPACE),
}
_LARGE_LAYER = 1 << 26  # elements


@dataclass(frozen=True)
class Region:
    """A box of one resolution level. It keeps every axis of the layer, if only at length one.

    It holds no Qt object, so a worker may use it. Equal regions cover the same pixels.
    """

    layer_id: object
    level: int
    bounds: tuple[tuple[int, int], ...]
    roles: tuple[str, ...]
    rgb: bool
    pixel_size: tuple[float, ...]
    data: Any = field(compare=False, repr=False)
    placement: dict[str, Any] = field(compare=False, repr=False)  # keywords of a layer on this grid
    to_world: Array = field(compare=False, repr=False)  # homogeneous, from the region's indices
    channels: tuple[object, ...] = ()  # the ids of the layers that a further, last axis holds

    @property
    def has_colours(self) -> bool:
        """Whether the pixels have a last axis that the grid has not: RGB, or joined channels."""
        return self.rgb or bool(self.channels)

    @property
    def shape(self) -> Shape:
        """The grid, without the colour axis of an RGB layer."""
        return tuple(stop - start for start, stop in self.bounds)

    @property
    def spatial_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, role in enumerate(self.roles) if role == SPACE)

    @property
    def axis_options(self) -> dict[str, Any]:
        """``channel_axis``, ``batch_axes`` and ``spacing`` for the array that `read` gives."""
        channel = self.roles.index(CHANNEL) if CHANNEL in self.roles else None
        return {
            "channel_axis": len(self.roles) if self.has_colours else channel,
            "batch_axes": tuple(a for a, role in enumerate(self.roles) if role == ONE_BY_ONE),
            "spacing": tuple(self.pixel_size[axis] for axis in self.spatial_axes),
        }

    def is_solved_like(self, later: "Region") -> bool:
        """Whether it is the same, but for a frame interval or a first size of its square pixels."""
        old, new = (set(each.axis_options["spacing"]) for each in (self, later))
        is_alike = self.axis_options == later.axis_options or (old == {1} and len(new) == 1)
        return is_alike and replace(self, pixel_size=later.pixel_size) == later

    def translate_to(self, index: Array) -> tuple[float, ...]:
        """The ``translate`` of a layer like this region whose first pixel lies at ``index``."""
        return tuple(np.linalg.solve(self.placement["affine"], self.to_world @ [*index, 1])[:-1])

    def translate_of(self, window: Window) -> tuple[float, ...]:
        """The ``translate`` of a layer that holds a part of the region."""
        return self.translate_to(np.array([cut.start for cut in window[: len(self.shape)]]))

    def finer(self, factors: Mapping[Any, float]) -> dict[str, Any]:
        """The placement of a grid with the same outer edges and more pixels along some axes."""
        each = np.array([factors.get(axis, 1) for axis in range(len(self.shape))])
        if (each == 1).all():
            return self.placement
        scale = tuple(np.divide(self.placement["scale"], each))
        return self.placement | {"scale": scale, "translate": self.translate_to((1 / each - 1) / 2)}

    def read(self) -> Array:
        """The pixels, read-only. Lazy data is loaded, so call this in the worker."""
        if not isinstance(self.data, np.ndarray):
            size = np.prod(self.shape + tuple(self.data.shape[len(self.shape) :]), dtype=float)
            size *= np.dtype(self.data.dtype).itemsize
            require_memory(size, "Loading this region", "Choose a smaller region.")
        pixels = np.asarray(self.data[tuple(slice(*pair) for pair in self.bounds)]).view()
        pixels.flags.writeable = False
        return pixels


def grid_shape(layer: Image) -> Shape:
    return tuple(int(n) for n in layer.data.shape[: layer.ndim])


def is_rgb(layer: Image) -> bool:
    return bool(getattr(layer, "rgb", False))  # labels have no such attribute


def is_lazy(layer: Image | None) -> bool:
    return layer is not None and (layer.multiscale or not isinstance(layer.data, np.ndarray))


def default_scope(layer: Image) -> str:
    if is_lazy(layer):
        return VISIBLE_REGION
    return WHOLE_LAYER if layer.data.size <= _LARGE_LAYER or layer.ndim == 2 else THIS_SLICE


def default_roles(layer: Image) -> list[str]:
    return roles_for(grid_shape(layer), _axis_labels(layer), is_rgb(layer))


def named_time_axis(layer: Image) -> int | None:
    labels = (str(label).lower() for label in _axis_labels(layer))
    return next((axis for axis, label in enumerate(labels) if label in _TIME_LABELS), None)


def _axis_labels(layer: Image) -> list[str]:
    """An axis without a name is time if it has such a unit, or was time to the job before."""
    used = layer.metadata.get("parameters")
    time = used.get("time_axis") if isinstance(used, dict) else None
    return [
        "t" if (axis == time or unit.is_compatible_with("s")) and not label[:1].isalpha() else label
        for axis, (label, unit) in enumerate(zip(layer.axis_labels, layer.units, strict=True))
    ]


def roles_for(shape: Shape, labels: Sequence[object], rgb: bool) -> list[str]:
    """Roles from the axis labels; failing that, short axes are channels and the rest is ZYX."""
    named = [_ROLE_OF_LABEL.get(str(label).lower()) for label in labels]
    if named[-2:] == [SPACE, SPACE]:  # then another name, such as "lifetime", is meant too
        others = (ONE_BY_ONE if is_other_axis(label) else None for label in labels)
        named = [role or other for role, other in zip(named, others, strict=True)]
    roles: list[str] = []
    for axis in reversed(range(len(shape))):
        has_channel = rgb or CHANNEL in roles
        role = named[axis]
        if role is None:
            if 1 < shape[axis] <= 4 and len(shape) > 2 and not has_channel and CHANNEL not in named:
                role = CHANNEL
            else:
                role = SPACE if roles.count(SPACE) + named[:axis].count(SPACE) < 3 else ONE_BY_ONE
        roles.append(ONE_BY_ONE if role == CHANNEL and has_channel else role)
    return roles[::-1]


def lacks_step(layer: Image, axis: int) -> bool:
    """Whether the pixels have a size but this axis has none, as in a stack without a Z step."""
    return bool(
        has_length_unit(layer) and not has_length_unit(layer, axis) and layer.scale[axis] == 1
    )


def pixel_size(layer: Image) -> Array:
    """The step along each axis, in the unit of the last. One that is lacking makes cubes."""
    sizes = np.linalg.norm(to_world(layer, [layer.units[-1]] * layer.ndim)[:-1, :-1], axis=0)
    return np.where([lacks_step(layer, axis) for axis in range(layer.ndim)], sizes[-1], sizes)


def select_region(
    viewer: Viewer,
    layer: Image,
    scope: str,
    roles: Sequence[str],
    whole_axis: int | None = None,
    time_axis: int | None = None,
) -> Region:
    """What ``scope`` covers of the layer in the viewer's present view.

    It has all of ``whole_axis``, and along ``time_axis`` the frames beside the one in view.
    """
    if roles.count(CHANNEL) + is_rgb(layer) > 1:
        raise InputError("Only one axis can hold channels. Set the others to 'one by one'.")
    level = int(layer.data_level) if layer.multiscale and scope == VISIBLE_REGION else 0
    data = layer.data[level] if layer.multiscale else layer.data
    factors = np.asarray(layer.downsample_factors[level], float)[: layer.ndim]
    bounds = [(0, int(n)) for n in data.shape[: layer.ndim]]
    if scope != WHOLE_LAYER:
        _narrow_to_view(viewer, layer, bounds, factors, roles, scope == VISIBLE_REGION)
    if time_axis is not None:
        (start, stop), count = bounds[time_axis], int(data.shape[time_axis])
        bounds[time_axis] = max(start - _NEIGHBOURS, 0), min(stop + _NEIGHBOURS, count)
    if whole_axis is not None:
        bounds[whole_axis] = 0, int(data.shape[whole_axis])
    # An axis that the scope cuts to one slice is no longer a direction to smooth along.
    roles = [
        ONE_BY_ONE if stop - start == 1 and role == SPACE else role
        for role, (start, stop) in zip(roles, bounds, strict=True)
    ]
    if not 1 <= roles.count(SPACE) <= 3:
        raise InputError(
            f"This region has {roles.count(SPACE)} axes of space, but needs 1, 2 or 3. "
            "Change the roles under Axes."
        )
    first = np.array([start for start, _ in bounds]) * factors + (factors - 1) / 2
    matrix = data_to_world(layer) @ homogeneous(np.diag(factors), first)
    own = np.linalg.solve(layer.affine.affine_matrix, matrix)
    placement = {
        "scale": tuple(layer.scale * factors),
        "translate": tuple(own[:-1, -1]) if first.any() else tuple(layer.translate),
        "rotate": np.array(layer.rotate),
        "shear": np.array(layer.shear),
        "affine": np.array(layer.affine.affine_matrix),
        "units": layer.units,
        "axis_labels": layer.axis_labels,
    }
    return Region(
        layer.unique_id,
        level,
        tuple(bounds),
        tuple(roles),
        is_rgb(layer),
        tuple(map(float, pixel_size(layer) * factors)),
        data,
        placement,
        matrix,
    )


def _narrow_to_view(
    viewer: Viewer,
    layer: Image,
    bounds: list[tuple[int, int]],
    factors: Array,
    roles: Sequence[str],
    crop: bool,
) -> None:
    hidden = viewer.dims.ndim - layer.ndim
    displayed = [axis - hidden for axis in viewer.dims.displayed]
    point = from_viewer(viewer, layer, viewer.dims.point)
    corners = from_viewer(viewer, layer, canvas_corners(viewer))
    for axis, (_, length) in enumerate(bounds):
        if roles[axis] == CHANNEL:
            continue
        if axis not in displayed:
            index = int(np.clip(np.rint(point[axis] / factors[axis]), 0, length - 1))
            bounds[axis] = index, index + 1
        elif crop and viewer.dims.ndisplay == 2:
            first = max(math.floor(corners[:, axis].min() / factors[axis]), 0)
            stop = min(math.ceil(corners[:, axis].max() / factors[axis]) + 1, length)
            if stop <= first:
                raise InputError(f"'{layer.name}' is out of view. Bring it into the canvas.")
            bounds[axis] = first, stop
