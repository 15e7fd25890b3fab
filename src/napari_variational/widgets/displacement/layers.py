"""Between napari's layers and fields: which layer holds one, and carrying a layer through it."""

import copy
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Points, Vectors
from napari.viewer import Viewer

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.memory import require_memory
from napari_variational.fields import Field, placing
from napari_variational.fields.files import IN_ITK, in_itk
from napari_variational.fields.placing import Placed, pixel_sizes, stretch, with_ndim
from napari_variational.io.metadata import unit_name
from napari_variational.samples import LayerData
from napari_variational.widgets.layers import stacking
from napari_variational.widgets.layers.channels import channels_of
from napari_variational.widgets.layers.outputs import image_style
from napari_variational.widgets.layers.region import grid_shape
from napari_variational.widgets.layers.world import is_calibrated, to_viewer, to_world

FIELD_KEY = "displacement"  # in the metadata of a Vectors layer, whose data is only a picture
_PLACEMENT = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
APPLICABLE = (Image, Labels, Points)
_POINT_STYLE = ("size", "symbol", "face_color", "border_color")
_NEARLY_ALL = 0.9
Applied = tuple[LayerData, str]  # the new layer, and a sentence on what it lacks, if anything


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
        image = on_own_grid(field, layer, image, backwards)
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
