"""What napari knows about a region's axes, in the form that files hold."""

from typing import Any

from napari_variational.io.picture import Picture, axis_letters
from napari_variational.io.units import unit_name
from napari_variational.widgets.layers.region import CHANNEL, SPACE, Region


def picture_of(region: Region, data: Any) -> Picture:
    """``data``, which has the region's shape, with the region's calibration."""
    place = region.placement
    letters = list(axis_letters(place["axis_labels"]) or "Q" * len(region.roles))
    for role, offered in ((SPACE, "XYZ"), (CHANNEL, "C")):
        unused = [letter for letter in offered if letter not in letters]
        for axis in reversed(range(len(letters))):
            if region.roles[axis] == role and letters[axis] == "Q" and unused:
                letters[axis] = unused.pop(0)
    colour = int(region.rgb)
    return Picture(
        data,
        "".join(letters) + "S" * colour,
        (*map(float, map(abs, place["scale"])), *[1.0] * colour),
        (*map(unit_name, place["units"]), *[""] * colour),
        origin=(*map(float, place["translate"]), *[0.0] * colour),
    )


def is_whole(region: Region) -> bool:
    return region.shape == tuple(region.data.shape[: len(region.shape)])
