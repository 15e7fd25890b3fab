"""ImageJ's TIFF: the voxel size, the calibration of values, and the channels."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from napari_variational._errors import Caution
from napari_variational._types import Array
from napari_variational.io import metadata
from napari_variational.io.formats import own_record, tiff_tags
from napari_variational.io.metadata import conversion, symbol, unit_name
from napari_variational.io.picture import Picture, Steps, channel_count, with_steps
from napari_variational.io.pixels import LookedUp

_UNITS = {
    "angstrom": "angstrom",
    "micrometer": "micron",
    "inch": "inch",
    "microsecond": "us",
    "second": "sec",
    "": "pixel",
}
_PRIMARIES = ("FF0000", "00FF00", "0000FF", "000000")  # alpha adds no light
_OPTICAL_DENSITY = 21
# The curves of Analyze > Calibrate, by the number that the file gives them.
_CURVES: dict[int, Callable[[Array, list[float]], Any]] = {
    **dict.fromkeys(range(4), np.polynomial.polynomial.polyval),
    4: lambda x, c: c[0] * np.exp(c[1] * x),
    5: lambda x, c: c[0] * x ** c[1],
    6: lambda x, c: c[0] * np.log(c[1] * np.maximum(x, 0.5)),
    7: lambda x, c: c[3] + (c[0] - c[3]) / (1 + (x / c[2]) ** c[1]),
    _OPTICAL_DENSITY: lambda x, _: np.log10(255 / np.maximum(x, 0.5)),
}


def calibrated(picture: Picture, tiff: Any) -> tuple[Picture, dict[str, Any]]:
    """The picture as ImageJ shows it, and our record."""
    about = tiff.imagej_metadata
    picture = with_steps(picture, _steps(about, tiff.pages.first))
    origin = (  # ImageJ stores the index at which the coordinate is 0
        0.0 - float(about.get(f"{letter.lower()}origin", 0)) * step
        for letter, step in zip(picture.axes, picture.scale, strict=True)
    )
    known = picture.metadata | _channels(about, picture)
    picture = replace(picture, origin=tuple(origin), metadata=known)
    return _with_true_values(picture, about), own_record.find(about)


def _steps(about: Mapping[str, Any], page: Any) -> Steps:
    sizes = tiff_tags.pixel_size(page) | {"Z": abs(float(about.get("spacing", 1)))}
    steps = {}
    for letter, size in sizes.items():
        unit = unit_name(about.get(f"{letter.lower()}unit", about.get("unit")))
        # Bio-Formats leaves the tags in centimetres, whatever unit it names.
        is_metric = letter != "Z" and page.resolutionunit == tifffile.RESUNIT.CENTIMETER
        steps[letter] = size * ((is_metric and conversion("centimeter", unit)) or 1), unit
    if "finterval" in about:
        steps["T"] = float(about["finterval"]), unit_name(about.get("tunit", "second"))
    return steps


def _channels(about: Mapping[str, Any], picture: Picture) -> dict[str, Any]:
    count = channel_count(picture)
    found = {"mode": about["mode"]} if "mode" in about else {}
    if "LUTs" in about:
        found |= metadata.from_tables(np.reshape(about["LUTs"], (-1, 3, 256)))
    labels = np.atleast_1d(about.get("Labels", ())).tolist()
    # Labels belong to planes. They name the channels if every slice repeats them.
    if labels and labels == labels[:count] * (about.get("images", 1) // count):
        found |= metadata.described_channels(
            names=(n.partition("\n")[0] or None for n in labels[:count])
        )
    return found


def _with_true_values(picture: Picture, about: Mapping[str, Any]) -> Picture:
    """ImageJ calibrates 8 and 16 bits only. Signed 16 bits are stored with an offset this way."""
    dtype = np.dtype(picture.data.dtype)
    if "cf" not in about or dtype.kind != "u" or dtype.itemsize > 2 or "S" in picture.axes:
        return picture
    stored = np.arange(np.iinfo(dtype).max + 1.0)
    shown = picture.metadata.get("LUTs")
    if about["cf"] == _OPTICAL_DENSITY and shown and shown[0][:, 0].sum() > shown[0][:, -1].sum():
        stored = stored[::-1]  # under an inverting table, more is darker already
    terms = [float(about[f"c{n}"]) for n in range(5) if f"c{n}" in about]
    try:
        with np.errstate(all="ignore"):
            table = _CURVES[about["cf"]](stored, terms).astype(np.float32)
    except (KeyError, IndexError):
        note = Caution(
            "ImageJ's calibration of the values is of an unknown kind, so they are as stored."
        )
        return replace(picture, notes=(*picture.notes, note))
    whole = (k for k in (dtype, np.int16) if np.array_equal(table, _rounded(table, k)))
    table = table.astype(next(whole, np.float32))
    return replace(picture, data=LookedUp(picture.data, table))


def _rounded(table: Array, dtype: Any) -> Array:
    return np.clip(np.rint(table), np.iinfo(dtype).min, np.iinfo(dtype).max)


def stored_axes(picture: Picture, dtype: np.dtype[Any]) -> str | None:
    """The letters under which a hyperstack can hold the axes, if it can."""
    axes = picture.axes
    if not set("YX") <= set(axes) or picture.shape[axes.index("X")] == 1:  # tifffile drops it
        return None
    if not all(tiff_tags.has_resolution(picture.scale[axes.index(letter)]) for letter in "YX"):
        return None
    # ImageJ has no colour in floating point, but shows three channels as colour.
    if dtype == np.float32 and (found := re.fullmatch("([TZCQ]{0,2})(YXS|SYX)", axes)):
        leading = found[1] if re.fullmatch("T?Z?", found[1]) else "TZ"[-len(found[1]) :]
        return leading + found[2].replace("S", "C")
    if not re.fullmatch("T?Z?C?YXS?", axes):
        return None
    if "S" in axes:
        return axes if dtype == np.uint8 and picture.shape[-1] == 3 else None
    return axes if dtype.name in ("uint8", "uint16", "float32") else None


def keywords(picture: Picture, stored: str, steps: Steps) -> dict[str, Any]:
    """The arguments of tifffile for a hyperstack. ``stored`` is from `stored_axes`."""

    def ascii_name(unit: str) -> str:
        return _UNITS.get(unit) or symbol(unit) or unit.encode("ascii", "replace").decode()

    about: dict[str, Any] = {
        "axes": "".join(sorted(stored, key="TZCYXS".index)),
        "unit": ascii_name(steps["X"][1]),
    }
    for letter in sorted(set("YZ") & set(steps)):
        if steps[letter][1] != steps["X"][1]:
            about[f"{letter.lower()}unit"] = ascii_name(steps[letter][1])
    if "Z" in steps:
        about["spacing"] = steps["Z"][0]
    if steps.get("T", (1, "")) != (1, ""):
        about |= {"finterval": steps["T"][0], "tunit": ascii_name(steps["T"][1])}
    for letter, origin, step in zip(stored, picture.origin, picture.scale, strict=True):
        if origin and letter in "ZYX":
            about[f"{letter.lower()}origin"] = -origin / step
    about |= _look(picture, stored) | own_record.as_text(picture, stored)
    found = {"resolution": (1 / steps["X"][0], 1 / steps["Y"][0]), "metadata": about}
    if len(about.get("LUTs", ())) == 1:  # a single channel's table is a tag
        found["colormap"] = about.pop("LUTs")[0].astype(np.uint16) << 8
    return found


def _look(picture: Picture, stored: str) -> dict[str, Any]:
    if "S" in stored:
        return {}
    known, count = picture.metadata, channel_count(picture)
    if "S" in picture.axes:
        count = picture.shape[picture.axes.index("S")]
        colours = _PRIMARIES[:count] if count in (3, 4) else ["FFFFFF"] * count
        return {"mode": "composite", "LUTs": [metadata.ramp(colour) for colour in colours]}
    look: dict[str, Any] = {}
    if any(metadata.listed(known, "colors", count)):
        look["LUTs"] = metadata.lookup_tables(known, count)
    if count > 1 and (look or "mode" in known):
        look["mode"] = known.get("mode", "composite")
    if any(names := metadata.printable_names(known, count)):
        look["Labels"] = names * (int(np.prod(picture.shape[:-2])) // count)
    return look
