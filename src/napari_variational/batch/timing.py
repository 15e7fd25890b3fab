"""The frame interval and the pixel size that speeds are measured with."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_variational._errors import Caution, InputError
from napari_variational.arrays import checks
from napari_variational.batch import roles
from napari_variational.io.metadata import conversion, unit_name
from napari_variational.io.picture import Picture


def calibrate(picture: Picture, options: dict[str, Any], notes: list[str]) -> Picture:
    """Fill in ``interval``, ``time_unit`` and ``spacing`` from the file, where it has them.

    Gives the picture with the interval that is used, so that the outputs record it.
    """
    axis = checks.axis("time_axis", options["time_axis"], picture.shape, "the series")
    given = checks.optional_number("interval", options.get("interval"), above=0)
    own, asked = picture.units[axis], unit_name(options.get("time_unit"))
    if asked and conversion(asked, "second") is None:
        raise InputError(f"time_unit must be such as 's', 'min' or 'h', but found {asked!r}.")
    is_timed = conversion(own, "second") is not None
    unit = asked or (own if is_timed else "second")
    step = picture.scale[axis] * (conversion(own, unit) or 1) if is_timed else None
    if given is not None and step is not None and not np.isclose(given, step, rtol=1e-3, atol=0):
        notes.append(
            Caution(f"The interval {given:g} was used, but the file's is {step:.4g} ({unit}).")
        )
    space = roles.spatial_axes(options, len(picture.axes))
    sizes = np.array(roles.pixel_size(picture, space, []))
    if np.size(options["spacing"]) == len(sizes) and picture.units[space[-1]]:
        ratios = sizes / options["spacing"]
        if np.allclose(ratios, ratios[-1], rtol=1e-3):  # a recipe's own size would scale the speeds
            options["spacing"] = sizes.tolist()
    if (interval := step if given is None else given) is None:
        notes.append("The file has no frame interval, so speeds are per frame. See --interval.")
        options["time_unit"] = None
        return picture
    options |= {"interval": interval, "time_unit": unit}
    scale, units = list(picture.scale), list(picture.units)
    scale[axis], units[axis] = interval, unit
    return replace(picture, scale=tuple(scale), units=tuple(units))
