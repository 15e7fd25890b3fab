"""From layers to what is measured: the grid of the labels, and the raw intensities on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Layer
from napari.viewer import Viewer
from scipy import ndimage

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape
from napari_variational.arrays.memory import require_memory
from napari_variational.batch.tables import RESTORATIONS
from napari_variational.segmentation.measurements import Grid
from napari_variational.widgets.controls.basic import LayerChoice
from napari_variational.widgets.controls.lists import ChannelSwitch
from napari_variational.widgets.layers.region import CHANNEL, SPACE
from napari_variational.widgets.layers.stacking import origin_of
from napari_variational.widgets.layers.world import to_world

_SLACK = 0.01  # of a pixel, anywhere in the labels


def raw_of(viewer: Viewer, layer: Layer) -> Layer:
    """The layer before it was denoised, deconvolved or inpainted, as far as that is still open."""
    if (origin := origin_of(layer)) is None or origin.job not in RESTORATIONS:
        return layer
    parent = next((each for each in viewer.layers if each.unique_id == origin.parent), None)
    return layer if parent is None else raw_of(viewer, parent)


def chosen_channels(image: LayerChoice, switch: ChannelSwitch) -> list[Image]:
    if switch.offered and switch.value:
        return switch.offered
    return [] if image.layer is None else [image.layer]


def channel_axis_of(roles: Sequence[str]) -> int | None:
    return roles.index(CHANNEL) if CHANNEL in roles else None


def without_axis(matrix: Array, axis: int | None) -> Array:
    return matrix if axis is None else np.delete(np.delete(matrix, axis, 0), axis, 1)


def grid_of(roles: Sequence[str], sizes: Sequence[float], matrix: Array, labels: Any) -> Grid:
    """From each axis's role, step and name, and the matrix from indices to the world."""
    kept = [axis for axis, role in enumerate(roles) if role != CHANNEL]
    space = [axis for axis in kept if roles[axis] == SPACE]
    if not 1 <= len(space) <= 3:
        raise InputError(
            f"The labels have {len(space)} axes of space, but need 1, 2 or 3. Change the roles "
            "under Axes."
        )
    names = [str(labels[axis]) for axis in kept]
    if not all(map(str.isidentifier, names)) or len(set(names)) < len(names):  # as "-2", "-1"
        letters = dict(zip(space[::-1], "xyz", strict=False))
        names = [letters.get(axis, f"axis_{axis}") for axis in kept]
    return Grid(
        tuple(place for place, axis in enumerate(kept) if axis not in space),
        tuple(float(sizes[axis]) for axis in space),
        without_axis(matrix, channel_axis_of(roles)),
        ["" if name == "frame" else name for name in names],  # that column holds the index
    )


def finest(layer: Layer) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def loaded(data: Any, name: str) -> Array:
    if not isinstance(data, np.ndarray):
        size = math.prod(data.shape) * np.dtype(data.dtype).itemsize
        require_memory(size, f"Measuring '{name}'", "Measure a part of it.")
    return np.asarray(data)


@dataclass(frozen=True)
class Intensities:
    """An image layer as a worker may read it. ``to_world`` and ``shape`` lack the channels."""

    name: str
    data: Any
    shape: Shape
    channel_axis: int | None
    rgb: bool
    to_world: Array

    @classmethod
    def of(cls, layer: Image, channel_axis: int | None, unit: Any) -> "Intensities":
        data = finest(layer)
        shape = tuple(n for axis, n in enumerate(data.shape[: layer.ndim]) if axis != channel_axis)
        matrix = without_axis(to_world(layer, [unit] * layer.ndim), channel_axis)
        return cls(layer.name, data, shape, channel_axis, bool(layer.rgb), matrix)

    def is_on(self, grid: Array, shape: Shape) -> bool:
        """Whether each pixel of these labels is one of its own."""
        matrix = self._from_labels(grid)
        shift, own = matrix[:, -1], np.array(shape[-len(matrix) :])
        errors = np.abs(matrix[:, :-1] - np.eye(len(own))) @ own + np.abs(shift - shift.round())
        is_inside = (shift.round() >= 0) & (shift.round() + own <= self.shape[-len(own) :])
        return bool((errors < _SLACK).all() and is_inside.all())

    def on(self, grid: Array, shape: Shape) -> list[Array]:
        """Each channel at the pixels of labels of this ``shape``, which ``grid`` places.

        Axes that only the image has come first. On another grid it takes the nearest pixel, and
        NaN outside the image.
        """
        matrix = self._from_labels(grid)
        own, lead = shape[-len(matrix) :], self.shape[: -len(matrix)]
        if self.is_on(grid, shape):
            starts = matrix[:, -1].round().astype(int)
            channels = self._read([*[slice(None)] * len(lead), *map(slice, starts, starts + own)])
        else:
            whole = np.eye(len(self.shape), len(self.shape) + 1)
            whole[len(lead) :, len(lead) :] = matrix
            how = {"output_shape": (*lead, *own), "order": 0, "mode": "grid-constant"}
            channels = [
                ndimage.affine_transform(each.astype(np.float32), whole, cval=np.nan, **how)
                for each in self._read([slice(None)] * len(self.shape))
            ]
        return [np.broadcast_to(each, (*lead, *shape)) for each in channels]

    def _from_labels(self, grid: Array) -> Array:
        shared = min(len(grid), len(self.to_world))
        return np.linalg.solve(self.to_world[-shared:, -shared:], grid[-shared:, -shared:])[:-1]

    def _read(self, box: list[slice]) -> list[Array]:
        if self.channel_axis is not None:
            box.insert(self.channel_axis, slice(None))
        values = loaded(self.data[tuple(box)], self.name)
        if values.dtype.kind == "c":
            raise InputError(f"'{self.name}' holds complex numbers, which are no intensities.")
        if self.rgb:
            return list(np.moveaxis(values, -1, 0)[:3])
        axis = self.channel_axis
        return [values] if axis is None else list(np.moveaxis(values, axis, 0))
