"""Between napari's layers and fields: which layer holds one, and where it lies."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Vectors
from napari.viewer import Viewer

from napari_variational._types import Array
from napari_variational.fields import Field
from napari_variational.fields.files import IN_ITK, in_itk
from napari_variational.fields.placing import Placed, pixel_sizes, stretch, with_ndim
from napari_variational.widgets.layers.region import grid_shape
from napari_variational.widgets.layers.world import from_viewer, to_viewer, to_world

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


def index_in_view(viewer: Viewer, layer: Vectors) -> tuple[int, ...]:
    """Where the sliders stand on the field's batch axes."""
    field = layer.metadata[FIELD_KEY]
    point = np.rint(from_viewer(viewer, layer, viewer.dims.point)).astype(int)
    return tuple(point.clip(0, np.array(field.shape) - 1)[list(field.batch_axes)].tolist())


def recipe_of(layer: Vectors) -> dict[str, Any]:
    """The metadata of what is made from a field: how that was computed, if it is known."""
    return {"recipe": layer.metadata["recipe"]} if "recipe" in layer.metadata else {}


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


def to_itk_of(reference: Layer, moving: Layer) -> list[Any] | None:
    """How ITK places the files of two layers. One that does not say lies as the reference."""
    first = reference.metadata.get("to_itk")
    return None if first is None else [first, moving.metadata.get("to_itk") or first]


def lay_on(layer: Vectors, reference: Layer, moving: Layer) -> None:
    """Move a field that ITK wrote to where napari shows these images. NIfTI's axes differ."""
    stored, to_itk = layer.metadata[FIELD_KEY], to_itk_of(reference, moving)
    is_foreign = IN_ITK.items() <= stored.metadata.items() and reference.ndim == layer.ndim
    if is_foreign and to_itk != stored.metadata.get("to_itk"):
        field = layer.metadata[FIELD_KEY] = in_itk(stored, to_itk)
        field.units = shared_units(reference, field.spatial_axes)
        rest = {"translate": np.zeros(layer.ndim), "affine": np.eye(layer.ndim + 1)}
        place = placement_for(field.reference_to_world, field.units, reference.axis_labels)
        for name, value in (rest | place).items():
            setattr(layer, name, value)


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


def look_at(
    viewer: Viewer, layer: Layer, pixel: Sequence[float], across: float | None = None
) -> None:
    """Put a pixel of a layer in the middle of the canvas, with ``across`` pixels in view."""
    matrix, camera = to_viewer(viewer, layer), viewer.scene.camera
    point = np.array(viewer.dims.point, float)
    point[-layer.ndim :] = (matrix @ [*pixel, 1])[:-1]
    viewer.dims.point = tuple(point)
    camera.center = tuple(point[list(viewer.dims.displayed)])
    if across is not None:
        camera.zoom = min(viewer.canvas.size) / (across * pixel_sizes(matrix)[-2:].min())


def raise_above(viewer: Viewer, layers: Sequence[Layer], others: Iterable[Layer]) -> None:
    """Move ``layers`` up the list if any of ``others`` would cover them."""
    listed = viewer.layers
    below = [other for other in others if other in listed and other not in layers]
    for layer in sorted(layers, key=listed.index):  # napari's move_multiple may change their order
        if (place := listed.index(layer)) < (top := max(map(listed.index, below), default=0)):
            listed.move(place, top + 1)
        below.append(layer)
