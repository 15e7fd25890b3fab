"""Between what napari knows about a layer's axes and the form that files hold."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from napari_variational.io import channels
from napari_variational.io.picture import (
    UNKNOWN,
    Picture,
    axis_letters,
    axis_names,
    channel_count,
    default_axes,
    is_other_axis,
)
from napari_variational.io.units import symbol, unit_name
from napari_variational.widgets.layers.region import CHANNEL, SPACE, Region

OPTICS_KEY = "optics"  # in a layer's metadata: the microscope, and each channel's "emission"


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


def optics_of(picture: Picture) -> dict[str, Any]:
    emission = channels.each(picture.metadata, "emission", channel_count(picture))
    return picture.metadata.get("optics", {}) | ({"emission": emission} if all(emission) else {})


def is_whole(region: Region) -> bool:
    return region.shape == tuple(region.data.shape[: len(region.shape)])
