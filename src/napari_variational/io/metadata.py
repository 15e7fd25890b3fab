"""What files record about units, channels and optics, in one form for all formats.

In `Picture.metadata` each key holds a list with an entry, or None, for each channel:
"names", "colors" (as "RRGGBB"), "LUTs" (3 x 256 bytes), "limits" (of contrast), "emission" (nm),
"recipes" (that made it), "filled" (a packed mask of the pixels that are no measurements) and
"omero" (OME-Zarr's own entry, which may say more).
"""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array

# Name: its symbol, its size in metres or seconds, and its other spellings.
_LENGTHS = {
    "picometer": ("pm", 1e-12, ("picometre",)),
    "angstrom": ("\N{LATIN CAPITAL LETTER A WITH RING ABOVE}", 1e-10, ()),
    "nanometer": ("nm", 1e-9, ("nanometre",)),
    "micrometer": ("\N{MICRO SIGN}m", 1e-6, ("um", "micron", "micrometre")),
    "millimeter": ("mm", 1e-3, ("millimetre",)),
    "centimeter": ("cm", 1e-2, ("centimetre",)),
    "inch": ("in", 0.0254, ("inches",)),
    "meter": ("m", 1.0, ("metre",)),
}
_TIMES = {
    "nanosecond": ("ns", 1e-9, ("nsec",)),
    "microsecond": ("\N{MICRO SIGN}s", 1e-6, ("us", "usec")),
    "millisecond": ("ms", 1e-3, ("msec",)),
    "second": ("s", 1.0, ("sec",)),
    "minute": ("min", 60.0, ()),
    "hour": ("h", 3600.0, ("hr",)),
    "day": ("d", 86400.0, ()),
}
_ALL = _LENGTHS | _TIMES
_NAMES = {
    spelling.casefold(): name  # this also folds the micro sign and the Greek mu into one
    for name, (sign, _, others) in _ALL.items()
    for spelling in (name, f"{name}s", sign, *others, *(f"{o}s" for o in others))
} | dict.fromkeys(("pixel", "pixels", "px", "dimensionless"), "")
KEYS = ("names", "colors", "LUTs", "limits", "emission", "recipes", "filled", "omero")
_NOT_IN_XML = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_CYCLE = ("00FF00", "FF00FF", "00FFFF", "FF0000", "0000FF", "FFFF00")
# By the first letters of the medium's name, on which the makers agree.
_INDICES = {"oil": 1.515, "gly": 1.47, "sil": 1.406, "wat": 1.333, "air": 1.0, "dry": 1.0}


def unit_name(text: object) -> str:
    """Any spelling as the name. ImageJ writes the micro sign as an escape."""
    word = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda m: chr(int(m[1], 16)), str(text or "").strip())
    return _NAMES.get(word.casefold(), word)


def symbol(name: str) -> str | None:
    return _ALL[name][0] if name in _ALL else None


def conversion(source: str, target: str) -> float | None:
    """What turns a length or a time in ``source`` units into ``target`` units, if anything does."""
    if any(source in kind and target in kind for kind in (_LENGTHS, _TIMES)):
        return _ALL[source][1] / _ALL[target][1]
    return 1.0 if source == target else None


def read_duration(name: str, text: str, usual_unit: str) -> tuple[float, str]:
    """A number and the name of its unit, from a text such as "30 s"."""
    number, word = re.split(r"(?=[^\W\d]+$)|$", text.strip(), maxsplit=1)
    step, unit = positive(number), unit_name(word) if word else usual_unit
    if step is None or (word and unit not in _TIMES):
        raise InputError(
            f"{name} needs a positive number and a unit of time, such as '30 s' or '5 min', "
            f"but it was '{text}'."
        )
    return step, unit


def described_channels(**lists: Iterable[Any]) -> dict[str, Any]:
    """The lists that say something."""
    whole = {key: list(values) for key, values in lists.items()}
    return {key: values for key, values in whole.items() if any(v is not None for v in values)}


def listed(metadata: Mapping[str, Any], key: str, count: int, absent: Any = None) -> list[Any]:
    """An entry for each of ``count`` channels. A list of another length is not about them."""
    values = metadata.get(key, ())
    return list(values) if len(values) == count else [absent] * count


def of_channels(metadata: Mapping[str, Any], cut: slice) -> dict[str, Any]:
    return {key: value[cut] if key in KEYS else value for key, value in metadata.items()}


def printable_names(metadata: Mapping[str, Any], count: int) -> list[str]:
    """Without the characters that XML and ImageJ's labels cannot hold."""
    return [_NOT_IN_XML.sub("", str(name or "")) for name in listed(metadata, "names", count)]


def colours(metadata: Mapping[str, Any], count: int) -> list[str]:
    """The colour of each channel; those without get ones that can be told apart."""
    return [
        colour or ("FFFFFF" if count == 1 else _CYCLE[index % len(_CYCLE)])
        for index, colour in enumerate(listed(metadata, "colors", count))
    ]


def lookup_tables(metadata: Mapping[str, Any], count: int) -> list[Array]:
    pairs = zip(listed(metadata, "LUTs", count), colours(metadata, count), strict=True)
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


def positive(value: Any) -> float | None:
    """Files write 0, -1 or nothing for what they do not know."""
    try:
        return float(value) if 0 < float(value) < math.inf else None
    except (TypeError, ValueError):
        return None


def described_optics(
    aperture: Any, index: Any, medium: Any = None, mode: Any = None, pinhole: Any = None
) -> dict[str, Any]:
    """``mode`` is the file's word for the kind of microscope; ``pinhole`` is in Airy units."""
    kind = str(mode or "").lower()
    found = {
        "numerical_aperture": positive(aperture),
        "refractive_index": positive(index) or _INDICES.get(str(medium).lower()[:3]),
        "microscope": "confocal" if "confocal" in kind else "widefield" if "wide" in kind else None,
        "pinhole": positive(pinhole),
    }
    known = {key: value for key, value in found.items() if value is not None}
    return {"optics": known} if known else {}
