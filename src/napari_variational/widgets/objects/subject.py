"""A Labels layer as the subject of measurements: its likely image, its axes and its place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.viewer import Viewer
from scipy.linalg import block_diag

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.checks import read_labels
from napari_variational.io.metadata import unit_name
from napari_variational.io.picture import axis_letters
from napari_variational.segmentation.measurements import (
    Grid,
    Measurements,
    mask_warnings,
    named,
)
from napari_variational.widgets.base.dock import DockPanel
from napari_variational.widgets.layers.marks import purpose_of
from napari_variational.widgets.layers.region import (
    CHANNEL,
    ONE_BY_ONE,
    default_roles,
    grid_shape,
    pixel_size,
)
from napari_variational.widgets.layers.stacking import likely_image
from napari_variational.widgets.layers.world import (
    frame_interval,
    go_to_index,
    is_calibrated,
    to_world,
)
from napari_variational.widgets.objects.live import first_channel, frame_in_view, without
from napari_variational.widgets.objects.mouse import Gesture, point_at
from napari_variational.widgets.objects.sources import (
    Intensities,
    channel_axis_of,
    finest,
    grid_of,
    loaded,
)
from napari_variational.widgets.recipes.made import made_of

NO_LABELS = (
    "Tick Count objects in the Segment panel, or open labels. If they open as an image, choose "
    "'Convert to Labels' in the menu of the layer list."
)


@dataclass(frozen=True)
class Subject:
    """What is measured. A worker may call `measure`."""

    name: str
    data: Any
    channel_axis: int | None
    grid: Grid
    images: list[Intensities]
    unit: str
    axes: list[tuple[Layer, int]]  # whose each axis of the grid is: an image may add frames

    @classmethod
    def of(cls, layer: Labels, roles: Sequence[str], layers: Sequence[Image]) -> "Subject":
        if roles.count(CHANNEL) > 1:
            raise InputError("Only one axis can hold channels. Set the others to 'one by one'.")
        unit, channel = layer.units[-1], channel_axis_of(roles)
        images = [Intensities.of(x, image_channel_axis(x, layer, roles), unit) for x in layers]
        matrix = to_world(layer, [unit] * layer.ndim)
        axes = [(layer, axis) for axis in without(range(layer.ndim), channel)]
        sizes, names = list(pixel_size(layer)), list(layer.axis_labels)
        if images and (extra := len(images[0].shape) - len(axes)) > 0:  # one outline for all frames
            own = without(range(layers[0].ndim), images[0].channel_axis)[:extra]
            axes = [(layers[0], axis) for axis in own] + axes
            roles, sizes = [*[ONE_BY_ONE] * extra, *roles], [1.0] * extra + sizes
            if not axis_letters(names):
                names = list(layers[0].axis_labels[-layer.ndim :])
            names = [layers[0].axis_labels[axis] for axis in own] + names
            matrix = block_diag(images[0].to_world[:extra, :extra], matrix)
            matrix[:extra, -1] = images[0].to_world[:extra, -1]
        grid = grid_of(roles, sizes, matrix, names)
        return cls(layer.name, finest(layer), channel, grid, images, unit_name(unit), axes)

    @property
    def layer(self) -> Labels:
        return self.axes[-1][0]

    @property
    def added_axes(self) -> int:
        """How many the image has and the labels lack."""
        return sum(owner is not self.layer for owner, _ in self.axes)

    @property
    def interval(self) -> tuple[float, str]:
        """The time between the frames of a series, and its unit."""
        batch = self.grid.batch_axes
        return frame_interval(*self.axes[batch[0]]) if len(batch) == 1 else (1.0, "frame")

    def measure(self, *, shapes: bool = True) -> tuple[Measurements, list[str]]:
        """With warnings."""
        whole = read_labels(f"'{self.name}'", loaded(self.data, self.name))
        labels = one_channel(whole, self.channel_axis, self.name)
        own = self.grid.to_world[-labels.ndim - 1 :, -labels.ndim - 1 :], labels.shape
        channels = [channel for image in self.images for channel in image.on(*own)]
        if channels and channels[0].shape != labels.shape:
            labels = np.broadcast_to(labels, channels[0].shape)
        found = Measurements(labels, self.grid, named(channels), shapes=shapes)
        return found, mask_warnings(found) + [
            f"'{image.name}' lies on another grid, so it was sampled at the pixels of the labels."
            for image in self.images[:1]
            if not image.is_on(*own)
        ]

    def row_under(self, viewer: Viewer, found: Measurements, click: Gesture) -> int | None:
        if (frame := frame_in_view(viewer, found, self.axes)) is None:
            return None
        added = frame[: self.added_axes]
        hits = click.without(self.channel_axis).hits(found.labels[added])
        return found.row_at((*added, *hits[0])) if hits else None

    def go_to(self, viewer: Viewer, index: Mapping[int, Any]) -> None:
        """Move the sliders to these indices along axes of the grid."""
        for place, at in index.items():
            layer, axis = self.axes[place]
            if axis + viewer.dims.ndim - layer.ndim not in viewer.dims.displayed:
                go_to_index(viewer, layer, axis, at)

    def show_object(self, panel: DockPanel, found: Measurements, row: int) -> None:
        """Go to its slice, select its number, and point at it in the middle of the canvas."""
        layer = self.layer
        self.go_to(panel.viewer, dict(enumerate(inner_pixel(found, row))))
        layer.selected_label, layer.visible = int(found.numbers[row]), True
        ends = np.zeros((2, layer.ndim))
        for (owner, axis), cut in zip(self.axes, found.box(row), strict=True):
            if owner is layer:
                ends[:, axis] = cut.start - 0.5, cut.stop - 0.5
        point_at(panel, layer, ends)


def inner_pixel(found: Measurements, row: int) -> tuple[int, ...]:
    """The object's pixel that is nearest to its centroid."""
    pixels = np.transpose(found.pixels(row))
    return tuple(pixels[np.argmin(np.square(pixels - found.centre(row)).sum(axis=1))].tolist())


def one_channel(labels: Array, axis: int | None, name: str) -> Array:
    """Labels repeat along an axis of channels, so that they show on each."""
    first = first_channel(labels, axis)
    if axis is not None and (labels != np.expand_dims(first, axis)).any():
        raise InputError(
            f"'{name}' differs from channel to channel. Set that axis to 'one by one'."
        )
    return first


def image_channel_axis(image: Image, labels: Labels, roles: Sequence[str]) -> int | None:
    is_alike = grid_shape(image) == grid_shape(labels)
    return channel_axis_of(roles if is_alike else default_roles(image))


def likely_labels(viewer: Viewer, layers: Sequence[Labels]) -> Labels | None:
    """The selected or the topmost that are no marks. Classes stand for their objects."""
    plain = [layer for layer in layers if purpose_of(layer) != "seeds"] or layers
    plain = [layer for layer in plain if purpose_of(layer) != "examples"] or plain
    selected = [layer for layer in plain if layer in viewer.layers.selection]
    seen = [layer for layer in plain if layer.visible]
    layer = next(reversed(selected or seen or plain), None)
    if layer is None or made_of(layer) is None:
        return layer
    counted = (o for o in plain if made_of(o) is made_of(layer) and "label" in o.features)
    return next(counted, layer)


def image_of(viewer: Viewer, labels: Labels | None) -> Image | None:
    """The image that they were made from, or else the likeliest of their size."""
    images = [layer for layer in viewer.layers if isinstance(layer, Image)]
    source = next((layer for layer in _inputs(labels) if layer in images), None)
    if source is None and labels is not None:
        same = [each for each in images if grid_shape(each) == grid_shape(labels)]
        alike = [each for each in images if grid_shape(each)[-2:] == grid_shape(labels)[-2:]]
        return likely_image(viewer, same or alike or images)
    return source


def likely_roles(labels: Labels) -> list[str]:
    """Those that they were made with. Other labels have no channels, unless they say so."""
    made = made_of(labels)
    for region in made.regions.values() if made else ():
        if len(region.roles) == labels.ndim:
            return list(region.roles)
    has_names = bool(axis_letters(labels.axis_labels))
    return [ONE_BY_ONE if r == CHANNEL and not has_names else r for r in default_roles(labels)]


def adopt_calibration(viewer: Viewer, labels: Labels, image: Image, roles: Sequence[str]) -> bool:
    """Most programs save labels without names of axes or a voxel size. True if they got names."""
    axes = without(range(image.ndim), image_channel_axis(image, labels, roles))[-labels.ndim :]
    if made_of(labels) or tuple(grid_shape(image)[axis] for axis in axes) != grid_shape(labels):
        return False
    if lacks_names := bool(
        axis_letters(image.axis_labels) and not axis_letters(labels.axis_labels)
    ):
        labels.axis_labels = tuple(image.axis_labels[axis] for axis in axes)
    if is_calibrated(image) and not is_calibrated(labels):
        for name in ("units", "scale", "translate"):
            setattr(labels, name, tuple(getattr(image, name)[axis] for axis in axes))
        labels.metadata["calibration"] = f"'{labels.name}' got its voxel size from its image."
        viewer.fit_to_view()
    return lacks_names


def _inputs(layer: Layer | None) -> list[Layer]:
    """The source of the panel that made the layer, and then its other inputs."""
    made = None if layer is None else made_of(layer)
    return [*made.regions, *made.layers] if made else []
