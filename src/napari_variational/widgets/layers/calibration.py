"""A layer's axes and voxel size: as files hold them, or as the user types them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.viewer import Viewer

from napari_variational.batch.optics import optics_of
from napari_variational.io import formats
from napari_variational.io.metadata import of_channels, symbol, unit_name
from napari_variational.io.picture import (
    UNKNOWN,
    Picture,
    axis_letters,
    axis_names,
    default_axes,
    is_other_axis,
    one_channel,
)
from napari_variational.io.suffixes import format_of
from napari_variational.widgets.layers.region import (
    CHANNEL,
    SPACE,
    Region,
    grid_shape,
)
from napari_variational.widgets.layers.world import data_to_world, is_calibrated

OPTICS_KEY = "optics"  # in a layer's metadata: the microscope, and each channel's "emission"
_TOLD = "calibration"  # in a layer's metadata: the sentence on where it came from


def picture_of(region: Region, data: Any) -> Picture:
    """``data``, which has the region's shape, with the region's calibration."""
    picture = placed_picture(data, region.placement, region.roles, region.has_colours)
    return replace(picture, axes=picture.axes[:-1] + "C") if region.channels else picture


def placed_picture(data: Any, place: Mapping[str, Any], roles: Sequence[str], rgb: bool) -> Picture:
    """``place`` has a layer's keywords. The roles name the axes that its labels do not."""
    labels = [str(label) for label in place["axis_labels"]]
    letters = list(axis_letters(labels) or UNKNOWN * len(roles))
    for role, offered in ((SPACE, "XYZ"), (CHANNEL, "C")):
        unused = [letter for letter in offered if letter not in letters]
        for axis in reversed(range(len(letters))):
            if roles[axis] == role and letters[axis] == UNKNOWN and unused:
                letters[axis] = unused.pop(0)
    picture = Picture(
        data,
        "".join(letters) + "S" * rgb,
        (*(abs(float(step)) for step in place["scale"]), *[1.0] * rgb),
        (*map(unit_name, place["units"]), *[""] * rgb),
        origin=(*map(float, place["translate"]), *[0.0] * rgb),
    )
    others = [n * is_other_axis(n) for n, a in zip(labels, letters, strict=True) if a == UNKNOWN]
    return replace(picture, metadata={"other_axes": others}) if any(others) else picture


def placement_of(picture: Picture, rgb: bool) -> dict[str, Any]:
    """The inverse of `placed_picture`."""
    ndim = len(picture.axes) - rgb
    place = {
        "scale": picture.scale[:ndim],
        "translate": picture.origin[:ndim],
        "units": tuple(unit if symbol(unit) else "pixel" for unit in picture.units[:ndim]),
    }
    names = axis_names(picture)[:ndim]
    if "" in names and picture.axes == default_axes(ndim) and not any(picture.units):
        return place  # Y and X are only a default
    return place | {"axis_labels": tuple(n or str(a - ndim) for a, n in enumerate(names))}


def is_whole(region: Region) -> bool:
    return region.shape == tuple(region.data.shape[: len(region.shape)])


def adoption_words(layer: Layer) -> str:
    return str(layer.metadata.get(_TOLD, ""))


def adopt_from_files(viewer: Viewer, layers: Iterable[Layer]) -> None:
    """Give layers what their reader dropped. That happens once, so the user can undo it."""
    found = {layer: picture for layer in layers if (picture := _source_picture(layer))}
    for layer, picture in found.items():
        place, taken = placement_of(picture, bool(getattr(layer, "rgb", False))), []
        if "axis_labels" in place and not axis_letters(layer.axis_labels):
            layer.axis_labels = place["axis_labels"]
            taken += ["axes"] * (layer.ndim > 2)
        if not is_calibrated(layer) and (any(picture.units) or set(picture.scale) != {1}):
            shift = layer.translate * place["scale"] + place["translate"]
            _place(viewer, layer, place["scale"], place["units"], shift, apart=found)
            taken.insert(0, "voxel size")
        if optics := optics_of(picture):
            layer.metadata.setdefault(OPTICS_KEY, optics)
        if taken:
            name = Path(layer.source.path).name
            layer.metadata[_TOLD] = f"'{layer.name}' got its {' and '.join(taken)} from {name}."


def _source_picture(layer: Layer) -> Picture | None:
    """The header of the layer's file, if the layer lacks something and has the file's shape."""
    if not isinstance(layer, Image | Labels) or not layer.source.path:
        return None
    if {_TOLD, "path"} & set(layer.metadata) or (
        is_calibrated(layer) and axis_letters(layer.axis_labels)
    ):
        return None
    if (entry := format_of(path := Path(layer.source.path))) is None or not entry.is_calibrated:
        return None
    try:
        picture = formats.open_picture(path)
    except (ValueError, OSError):  # it has gone, or only the other reader can read it
        return None
    shape = tuple(layer.data.shape)
    if picture.shape != shape and "C" in picture.axes:  # it was split, and is any of the channels
        known = of_channels(picture.metadata, slice(0))
        picture = replace(one_channel(picture, 0), metadata=known)
    is_colour_alike = not getattr(layer, "rgb", False) or picture.axes[-1] in "SC"
    return picture if picture.shape == shape and is_colour_alike else None


def set_voxel_size(
    viewer: Viewer, layer: Layer, axes: Sequence[int], sizes: Sequence[float], unit: str
) -> list[Layer]:
    """Gives the other layers that went along."""
    scale, shift, units = np.array(layer.scale), np.array(layer.translate), list(layer.units)
    for axis, size in zip(axes, sizes, strict=True):
        old = 1 * units[axis]
        factor = old.to(unit).magnitude if old.is_compatible_with(unit) else size / abs(scale[axis])
        scale[axis], units[axis] = np.copysign(size, scale[axis]), unit
        shift[axis] *= factor
    return _place(viewer, layer, scale, units, shift)


def name_time_axis(viewer: Viewer, layer: Layer, axis: int) -> None:
    """Label the axis "t" on all layers of this grid, so that every panel takes it for time."""
    if axis_letters([layer.axis_labels[axis]]):
        return
    for each in [o for o in viewer.layers if o.ndim == layer.ndim and _lies_on(o, layer)]:
        labels = [str(a - each.ndim) if x == "t" else x for a, x in enumerate(each.axis_labels)]
        each.axis_labels = (*labels[:axis], "t", *labels[axis + 1 :])


def _place(
    viewer: Viewer, layer: Layer, scale: Any, units: Any, shift: Any, apart: Iterable[Layer] = ()
) -> list[Layer]:
    """Masks, seeds and other channels on the layer's grid go along, or they would lie beside it."""
    others = [o for o in viewer.layers if o is not layer and o not in apart and _lies_on(o, layer)]
    step = viewer.dims.current_step
    for each in (layer, *others):
        own = slice(layer.ndim - each.ndim, None)
        each.scale, each.translate, each.units = scale[own], shift[own], tuple(units[own])
    viewer.dims.current_step = step
    viewer.fit_to_view()
    return others


def _lies_on(other: Layer, layer: Layer) -> bool:
    if (skipped := layer.ndim - other.ndim) < 0 or other.units != layer.units[skipped:]:
        return False
    if isinstance(other, Image | Labels) and grid_shape(other) != grid_shape(layer)[skipped:]:
        return False
    return np.allclose(data_to_world(other), data_to_world(layer)[skipped:, skipped:], atol=0)
