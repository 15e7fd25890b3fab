"""Between napari's layers and fields: who holds one, and where things lie in the world."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Vectors
from napari.viewer import Viewer

from napari_variational._types import Array
from napari_variational.fields import Field
from napari_variational.fields.placing import Placed, with_ndim
from napari_variational.widgets.layers.region import grid_shape
from napari_variational.widgets.layers.world import homogeneous, is_calibrated, to_world

FIELD_KEY = "displacement"  # in the metadata of a Vectors layer, whose data is only a picture
_PLACEMENT = ("scale", "translate", "rotate", "shear", "units", "axis_labels")


def holds_field(layer: Layer) -> bool:
    return isinstance(layer, Vectors) and isinstance(layer.metadata.get(FIELD_KEY), Field)


def field_of(layer: Vectors) -> Field:
    """The layer's field, which follows if the user has since moved or calibrated the layer."""
    stored: Field = layer.metadata[FIELD_KEY]
    field = copy.copy(stored)
    field.units = shared_units(layer, stored.spatial_axes)
    field.reference_to_world = to_world(layer, field.units)
    if np.allclose(field.reference_to_world, stored.reference_to_world, rtol=1e-12, atol=0):
        field.reference_to_world = stored.reference_to_world
    else:
        relative = np.linalg.solve(stored.reference_to_world, stored.moving_to_world)
        field.moving_to_world = field.reference_to_world @ relative
    return field


def field_for(field: Field, layer: Layer) -> Field:
    """A bare field, as a .flo file holds, takes the geometry of a layer that has its shape."""
    count = len(field.shape)
    is_bare = not field.metadata and all(
        np.array_equal(matrix, np.eye(count + 1))
        for matrix in (field.reference_to_world, field.moving_to_world)
    )
    if not (is_bare and isinstance(layer, Image | Labels)):
        return field
    if grid_shape(layer)[-count:] != field.shape:
        return field
    field = copy.copy(field)
    units = shared_units(layer, [layer.ndim - count + axis for axis in field.spatial_axes])
    field.units, field.axis_labels = units[-count:], layer.axis_labels[-count:]
    field.reference_to_world = field.moving_to_world = with_ndim(to_world(layer, units), count)
    return field


def on_own_grid(field: Field, layer: Layer, image: Placed, backwards: bool) -> Placed:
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


def shared_units(layer: Layer, spatial_axes: Sequence[int]) -> tuple[str, ...]:
    """The layer's units, with that of its last spatial axis on all of them."""
    units = layer.units
    return tuple(
        str(units[spatial_axes[-1] if a in spatial_axes else a]) for a in range(layer.ndim)
    )


def placed(layer: Layer, grid_to_world: Array, units: Sequence[str]) -> Placed:
    """A layer's data; of a pyramid, the coarsest level that is as fine as the grid."""
    matrix = to_world(layer, units)
    if not getattr(layer, "multiscale", False):
        return Placed(layer.data, matrix)
    chosen = Placed(layer.data[0], matrix)
    wanted = pixel_sizes(grid_to_world)[-1]
    for data, factors in zip(layer.data, layer.downsample_factors, strict=True):
        factors = np.asarray(factors, float)[: layer.ndim]
        level = matrix @ stretch(factors, (factors - 1) / 2)
        if pixel_sizes(level)[-1] <= 1.001 * wanted:
            chosen = Placed(data, level)
    return chosen


def pixel_sizes(matrix: Array) -> Array:
    """The length in the world of a step along each axis, from a homogeneous matrix."""
    return np.linalg.norm(matrix[:-1, :-1], axis=0)


def stretch(scale: Array, shift: Array) -> Array:
    """The homogeneous matrix of ``scale * x + shift``."""
    return homogeneous(np.diag(scale), shift)


def placement_of(layer: Layer) -> dict[str, Any]:
    """The keywords that put a new layer where this one is."""
    return {name: getattr(layer, name) for name in _PLACEMENT} | {
        "affine": np.array(layer.affine.affine_matrix)
    }


def placement_for(matrix: Array, units: Sequence[Any], labels: Sequence[str]) -> dict[str, Any]:
    """The keywords of a layer with this matrix: scale and translate, and affine for any rest."""
    linear = matrix[:-1, :-1]
    upright = not np.count_nonzero(linear - np.diag(linear.diagonal()))
    scale = linear.diagonal() if upright else pixel_sizes(matrix)
    keywords = {"scale": tuple(scale), "units": tuple(units), "axis_labels": tuple(labels)}
    if upright:
        return keywords | {"translate": tuple(matrix[:-1, -1])}
    return keywords | {"affine": matrix @ np.diag([*1 / scale, 1.0])}


def raise_above(viewer: Viewer, layers: Iterable[Layer], others: Iterable[Layer]) -> None:
    """Move ``layers`` up the list if any of ``others`` would cover them."""
    mine = sorted(viewer.layers.index(layer) for layer in layers)
    top = max((viewer.layers.index(other) for other in others if other in viewer.layers), default=0)
    if mine and mine[0] < top:
        viewer.layers.move_multiple(mine, top + 1)
