"""Between the pixels of layers and the world, in whatever units each has."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Layer
from napari.viewer import Viewer
from numpy.typing import ArrayLike

from napari_variational._types import Array
from napari_variational.fields.placing import homogeneous, transformed, with_ndim


def data_to_world(layer: Any) -> Array:
    """The homogeneous matrix from any layer's full-resolution indices to the world."""
    corners = np.array([layer.data_to_world(p) for p in np.eye(layer.ndim + 1, layer.ndim, -1)])
    return homogeneous((corners[1:] - corners[0]).T, corners[0])


def has_length_unit(layer: Layer, axis: int = -1) -> bool:
    return bool(layer.units[axis].is_compatible_with("um"))


def frame_interval(layer: Layer, axis: int) -> tuple[float, str]:
    """The time between two frames and the name of its unit, or else 1 and "frame"."""
    if not layer.units[axis].is_compatible_with("s"):
        return 1.0, "frame"
    return float(np.linalg.norm(data_to_world(layer)[:-1, :-1][:, axis])), str(layer.units[axis])


def is_calibrated(layer: Layer) -> bool:
    return has_length_unit(layer) or any(step != 1 for step in layer.scale)


def canvas_corners(viewer: Viewer) -> Array:
    """In the world. A layer's own ``corner_pixels`` lag behind, and grow to whole chunks."""
    camera = viewer.scene.camera
    reach = np.asarray(viewer.canvas.size) / (2 * camera.zoom)
    signs = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
    corners = np.tile(np.asarray(viewer.dims.point, float), (4, 1))
    corners[:, list(viewer.dims.displayed[-2:])] = np.asarray(camera.center[-2:]) + signs * reach
    return corners


def unit_change(layer: Layer, units: Sequence[str]) -> Array:
    """The matrix from the layer's world to one in ``units``, as far as they can be converted."""
    factors = [
        (1 * own).to(wanted).magnitude if own.is_compatible_with(wanted) else 1.0
        for own, wanted in zip(layer.units[::-1], units[::-1], strict=False)
    ]
    return with_ndim(np.diag([*factors[::-1], 1.0]), layer.ndim)


def to_world(layer: Layer, units: Sequence[str]) -> Array:
    return unit_change(layer, units) @ data_to_world(layer)


def to_viewer(viewer: Viewer, layer: Layer) -> Array:
    """The matrix to the world of the camera and the sliders, which has units of its own."""
    return to_world(layer, viewer.dims.units or ())


def go_to_index(viewer: Viewer, layer: Layer, axis: int, index: float) -> None:
    """Move the slider of one of the layer's axes."""
    point = from_viewer(viewer, layer, viewer.dims.point)
    point[axis] = index
    place = (to_viewer(viewer, layer) @ [*point, 1])[axis]
    viewer.dims.set_point(viewer.dims.ndim - layer.ndim + axis, place)


def from_viewer(viewer: Viewer, layer: Layer, points: ArrayLike) -> Array:
    """Points of the viewer's world in the layer's pixels."""
    own = np.asarray(points, float)[..., -layer.ndim :]
    return transformed(np.linalg.inv(to_viewer(viewer, layer)), own)
