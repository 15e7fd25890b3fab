"""What a file says about each channel, in one form for all formats.

In `Picture.metadata` each key holds a list with an entry, or None, for each channel:
"names", "colors" (as "RRGGBB"), "LUTs" (3 x 256 bytes), "limits" (of contrast), "emission" (nm),
"recipes" (that made it) and "omero" (OME-Zarr's own entry, which may say more).
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from napari_variational._types import Array

KEYS = ("names", "colors", "LUTs", "limits", "emission", "recipes", "omero")
_NOT_IN_XML = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_CYCLE = ("00FF00", "FF00FF", "00FFFF", "FF0000", "0000FF", "FFFF00")


def described(**lists: Iterable[Any]) -> dict[str, Any]:
    """The lists that say something."""
    whole = {key: list(values) for key, values in lists.items()}
    return {key: values for key, values in whole.items() if any(v is not None for v in values)}


def each(metadata: Mapping[str, Any], key: str, count: int, absent: Any = None) -> list[Any]:
    """An entry for each of ``count`` channels. A list of another length is not about them."""
    values = metadata.get(key, ())
    return list(values) if len(values) == count else [absent] * count


def selected(metadata: Mapping[str, Any], cut: slice) -> dict[str, Any]:
    return {key: value[cut] if key in KEYS else value for key, value in metadata.items()}


def printable_names(metadata: Mapping[str, Any], count: int) -> list[str]:
    """Without the characters that XML and ImageJ's labels cannot hold."""
    return [_NOT_IN_XML.sub("", str(name or "")) for name in each(metadata, "names", count)]


def colours(metadata: Mapping[str, Any], count: int) -> list[str]:
    """The colour of each channel; those without get ones that can be told apart."""
    return [
        colour or ("FFFFFF" if count == 1 else _CYCLE[index % len(_CYCLE)])
        for index, colour in enumerate(each(metadata, "colors", count))
    ]


def lookup_tables(metadata: Mapping[str, Any], count: int) -> list[Array]:
    pairs = zip(each(metadata, "LUTs", count), colours(metadata, count), strict=True)
    return [ramp(colour) if table is None else table for table, colour in pairs]


def from_tables(tables: Iterable[Array]) -> dict[str, Any]:
    """The tables, and for formats that hold only a colour, the brightest of each."""
    tables = [np.asarray(table, np.uint8) for table in tables]
    brightest = (table[:, table.sum(axis=0).argmax()] for table in tables)
    return {"LUTs": tables, "colors": [colour_of(*rgb) for rgb in brightest]}


def ramp(colour: str) -> Array:
    return np.rint(np.outer(list(bytes.fromhex(colour)), np.linspace(0, 1, 256))).astype(np.uint8)


def colour_of(red: int, green: int, blue: int) -> str:
    return f"{red:02X}{green:02X}{blue:02X}"


def parsed_colour(text: object) -> str | None:
    """From "RRGGBB", "#RRGGBB" or "#AARRGGBB"."""
    found = re.fullmatch(r"#?(?:[0-9A-F]{2})?([0-9A-F]{6})", str(text).upper())
    return found[1] if found else None
