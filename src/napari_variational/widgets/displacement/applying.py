"""Carrying an image, labels or points through a field, into a new layer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Points
from napari.viewer import Viewer

from napari_variational._errors import InputError
from napari_variational.arrays.memory import require_memory
from napari_variational.fields import Field, placing
from napari_variational.fields.placing import Placed, pixel_sizes, with_ndim
from napari_variational.io.metadata import unit_name
from napari_variational.samples import LayerData
from napari_variational.widgets.displacement.layers import (
    field_for,
    placed,
    placement_for,
    placement_of,
)
from napari_variational.widgets.layers import stacking
from napari_variational.widgets.layers.channels import channels_of
from napari_variational.widgets.layers.outputs import image_style
from napari_variational.widgets.layers.region import grid_shape
from napari_variational.widgets.layers.world import is_calibrated, to_world

APPLICABLE = (Image, Labels, Points)
_POINT_STYLE = ("size", "symbol", "face_color", "border_color")
_NEARLY_ALL = 0.9
Applied = tuple[LayerData, str]  # the new layer, and a sentence on what it lacks, if anything


def application(field: Field, layer: Layer, backwards: bool) -> Callable[[], Applied]:
    """Read the layer now, and return the work that makes the new one."""
    name = f"{layer.name} {'warped back' if backwards else 'warped'}"
    if isinstance(layer, Points):
        points = Placed(np.array(layer.data), to_world(layer, field.units))
        each = {key: np.array(getattr(layer, key)) for key in _POINT_STYLE}
        settings = {"name": name, "features": layer.features.copy(), **placement_of(layer)}
        return partial(_move_points, field, points, backwards, each, settings)
    field = field_for(field, layer)
    grid = field.moving_to_world if backwards else field.reference_to_world
    surplus = slice(max(layer.ndim - len(field.shape), 0))
    settings = {
        "name": name,
        "units": (*layer.units[surplus], *field.units),
        "axis_labels": (*layer.axis_labels[surplus], *field.axis_labels),
        **(image_style(layer) if isinstance(layer, Image) else {"colormap": layer.colormap}),
        "opacity": layer.opacity,
    }
    kind = "image" if isinstance(layer, Image) else "labels"
    image = placed(layer, grid, field.units)
    if any(map(unit_name, field.units)):  # else its world is one of pixels, like the layer's
        image = _on_own_grid(field, layer, image, backwards)
    return partial(_move_pixels, field, image, backwards, settings, kind)


def add_warped(
    viewer: Viewer,
    field: Layer,
    originals: list[Layer],
    applied: list[Applied],
    metadata: dict[str, Any],
) -> list[Layer]:
    """Each takes the place of its original. They are selected, so that they can be saved."""
    point, added = viewer.dims.point, []
    wholes = [channels_of(viewer, original)[0] for original in originals]
    for original, ((data, settings, kind), _) in zip(originals, applied, strict=True):
        added.append(Layer.create(data, {**settings, "metadata": dict(metadata)}, kind))
        siblings = added[wholes.index(wholes[len(added) - 1])].unique_id
        stacking.record(
            added[-1], "warp", [field, original], original, siblings=siblings, solve=siblings
        )
        if kind == "image":
            stacking.insert(viewer, added[-1])
        else:
            viewer.layers.append(added[-1])
    stacking.uncover(viewer, added, (), any_image=False)
    if len(point) == viewer.dims.ndim:
        viewer.dims.point = point
    viewer.layers.selection.active = added[0]
    viewer.layers.selection.update(added)
    return added


def _move_points(
    field: Field, points: Placed, backwards: bool, each: dict[str, Any], settings: dict[str, Any]
) -> Applied:
    moved = placing.pull_points(field, points, backwards)
    kept = ~np.isnan(moved).any(axis=1)
    if not kept.any():
        raise InputError("No point of that layer lies in a frame that the field covers.")
    style = {key: values[kept] for key, values in each.items()}
    features = settings["features"][kept].reset_index(drop=True)
    lost = f"Left out {np.sum(~kept)} of the points, in frames that the field does not cover."
    new = moved[kept], {**settings, **style, "features": features}, "points"
    return new, "" if kept.all() else lost


def _move_pixels(
    field: Field, image: Placed, backwards: bool, settings: dict[str, Any], kind: str
) -> Applied:
    count = len(field.shape)
    surplus = max(image.ndim - count, 0)
    copies = np.prod(image.data.shape[:surplus] + image.data.shape[image.ndim :], dtype=float)
    require_memory(np.prod(field.shape, dtype=float) * (8 * copies + 64), "Warping this layer")
    field = field.inverse() if backwards else field
    how = ("auto", None) if kind == "image" else ("nearest", 0)
    matrix = with_ndim(image.to_world, surplus + count)
    matrix[surplus:, surplus:] = field.reference_to_world
    place = placement_for(matrix, settings["units"], settings["axis_labels"])
    pixels = placing.pull(field, image, *how)
    lost = "" if _covers(field, image) else "It has only the part that the field covers."
    return (pixels, {**settings, **place}, kind), lost


def _covers(field: Field, image: Placed) -> bool:
    """Whether the field's grid is about as large as the image, along every axis that they share."""
    shared = min(image.ndim, len(field.shape))
    own = pixel_sizes(field.reference_to_world) * field.shape
    other = pixel_sizes(image.to_world) * image.data.shape[: image.ndim]
    return bool((own[-shared:] >= _NEARLY_ALL * other[-shared:]).all())


def _on_own_grid(field: Field, layer: Layer, image: Placed, backwards: bool) -> Placed:
    """A layer without a voxel size, but of the shape that the field pulls from, lies there."""
    shape, grid = list(field.shape), field.reference_to_world
    if not backwards:
        grid = field.moving_to_world
        for axis, length in zip(field.spatial_axes, field.moving_shape, strict=True):
            shape[axis] = length
    is_bare = not is_calibrated(layer) and np.array_equal(image.to_world, np.eye(layer.ndim + 1))
    if not is_bare or list(grid_shape(layer)[-len(shape) :]) != shape:
        return image
    return Placed(image.data, with_ndim(grid, layer.ndim))
