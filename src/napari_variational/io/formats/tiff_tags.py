"""What the tags of any TIFF say: the pixel size, and how numbers become colours."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_variational._errors import Caution
from napari_variational._types import Array
from napari_variational.io import metadata
from napari_variational.io.metadata import conversion
from napari_variational.io.palettes import with_palette, with_table
from napari_variational.io.picture import Picture, Steps
from napari_variational.io.pixels import LookedUp

_UNITS = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}
_SCREEN_DPI = (72, 96)  # what programs write when they know no size
_KNOWN_MODELS = ("MINISBLACK", "MINISWHITE", "PALETTE", "RGB", "YCBCR")
# In a table for display, neighbours are far closer than two entries at random, and in a palette
# they are not. For a linear ramp of 256 entries the ratio of the two distances is 1 / 85.
_ORDERED = 0.2


def pixel_size(page: Any) -> dict[str, float]:
    return {k: 1 / n if n else 1.0 for k, n in zip("XY", page.resolution, strict=True)}


def steps(page: Any) -> Steps:
    unit = _UNITS.get(page.resolutionunit, "")
    if page.resolution == (1, 1) or (unit == "inch" and round(page.resolution[0]) in _SCREEN_DPI):
        return {}
    return {letter: (size, unit) for letter, size in pixel_size(page).items()}


def has_resolution(size: float) -> bool:
    """Whether a TIFF's tag, a ratio of two 32-bit numbers, can hold one over this pixel size."""
    return 2**-31 < size < 2**31


def keywords(steps: Steps) -> dict[str, Any]:
    plane = [steps.get(letter, (1.0, "")) for letter in "XY"]
    factors = [conversion(unit, "centimeter") for _, unit in plane]
    sizes = [size * (factor or 1) for (size, _), factor in zip(plane, factors, strict=True)]
    if not all(map(has_resolution, sizes)):
        return {}
    unit = "centimeter" if all(factors) else "none"
    return {"resolution": tuple(1 / size for size in sizes), "resolutionunit": unit}


def coloured(picture: Picture, page: Any) -> Picture:
    """With the page's lookup table; or in colour, if its numbers are places in a palette."""
    model = getattr(page.photometric, "name", "unknown")
    if model not in _KNOWN_MODELS:
        note = Caution(
            f"The file's colour model is {model}, but its values were taken as they are stored. "
            "For a picture, convert it to grey or RGB first."
        )
        return replace(picture, notes=(*picture.notes, note))
    if "S" in picture.axes or (page.colormap is None and model != "MINISWHITE"):
        return picture
    table = metadata.ramp("FFFFFF")[:, ::-1] if page.colormap is None else page.colormap
    table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
    if model != "PALETTE" or "C" in picture.axes or _is_ordered(table):
        return with_table(picture, table)
    if (kept := with_palette(picture, table)) is not None:
        return kept
    return Picture(
        LookedUp(picture.data, np.ascontiguousarray(table.T)),
        picture.axes + "S",
        notes=(*picture.notes, "The file's numbers are places in a palette, and became colours."),
        metadata=picture.metadata,
    )


def _is_ordered(table: Array) -> bool:
    used = table[:, : np.flatnonzero((table != table[:, -1:]).any(axis=0)).max(initial=0) + 2]
    used = used[:, :: max(used.shape[1] // 256, 1)].astype(float)
    apart = np.abs(used[:, :, None] - used[:, None]).mean()
    return not np.ptp(used, axis=0).any() or np.abs(np.diff(used)).mean() <= _ORDERED * apart
