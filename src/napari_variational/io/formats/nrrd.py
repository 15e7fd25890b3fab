"""NRRD, with its pixels attached (.nrrd) or in other files (.nhdr). The first axis is fastest."""

import itertools
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape
from napari_variational.arrays.planes import raw_pixels
from napari_variational.io.metadata import unit_name
from napari_variational.io.picture import SPACE, Picture, axis_letters, named_axes
from napari_variational.io.scanners import assumed_unit, component_axis, oriented

_ENCODINGS = {
    "raw": "raw",
    **dict.fromkeys(("gzip", "gz"), "deflate"),
    **dict.fromkeys(("bzip2", "bz2"), "bzip2"),
    **dict.fromkeys(("ascii", "text", "txt"), "text"),
}
_BITS = {"char": 8, "short": 16, "longlong": 64, "int": 32}
_MOST_FILES = 1 << 16
_DOMAINS = ("domain", "space", "???", "none")


def files_of(path: Path, scene: int | str | None) -> tuple[Path, ...]:
    return tuple(dict.fromkeys((path, *_header(path)[1])))


def _header(path: Path) -> tuple[dict[str, str], list[Path], int]:
    """The fields, by their names without spaces; the files of the pixels; where those begin."""
    fields: dict[str, str] = {}
    with path.open("rb") as stream:
        if not stream.readline(64).removeprefix(b"\xef\xbb\xbf").startswith(b"NRRD"):
            raise InputError("it is no NRRD file, whatever its name says.")
        while line := stream.readline().decode(errors="replace").strip():
            name, _, value = line.partition(":")
            if not line.startswith("#") and not value.startswith("="):  # nor a program's own key
                fields[name.replace(" ", "").lower()] = value.strip()
            if fields.get("datafile", "").startswith("LIST"):
                names = stream.read().decode().splitlines()
                return fields, [path.parent / n.strip() for n in names if n.strip()], 0
        if "datafile" not in fields:
            return fields, [path], stream.tell()
    names = [fields["datafile"]]
    if found := re.fullmatch(r"(.*%\d*d\S*)\s+(-?\d+)\s+(-?\d+)\s+(-?\d+)(\s+\d+)?", names[0]):
        first, last, step = map(int, found.groups()[1:4])
        numbers = range(first, last + (1 if step > 0 else -1), step)
        names = [found[1] % n for n in numbers[:_MOST_FILES]]
    return fields, [path.parent / name for name in names], 0


def open_picture(path: Path, level: int, scene: int) -> Picture:
    fields, files, start = _header(path)
    if lacking := {"sizes", "type", "encoding"} - set(fields):
        raise InputError(f"it is damaged or truncated: its header has no {min(lacking)}.")
    if (encoding := _ENCODINGS.get(fields["encoding"].lower())) is None:
        raise InputError(f"its encoding is {fields['encoding']}, but not one of {[*_ENCODINGS]}.")
    shape, dtype = tuple(int(n) for n in fields["sizes"].split()[::-1]), _dtype(fields)
    with files[0].open("rb") if files[0].is_file() else path.open("rb") as stream:
        stream.seek(start)
        start += sum(map(len, itertools.islice(stream, int(fields.get("lineskip", 0)))))
    skip = int(fields.get("byteskip", 0))
    if skip < 0 and encoding != "raw":
        raise InputError("its byte skip is -1, which the format allows for raw data only.")
    names = _names(fields, shape, dtype)
    inner = 2 + (names[-1] not in SPACE)
    data = raw_pixels(files, shape, dtype, start=start, encoding=encoding, skip=skip, inner=inner)
    return _calibrated(named_axes(data, names), fields)


def _dtype(fields: dict[str, str]) -> np.dtype[Any]:
    """The format allows many spellings of C's types."""
    name = fields["type"].lower().replace(" ", "")
    order = ">" if fields.get("endian", "").lower() == "big" else "<"
    if name in ("float", "double"):
        return np.dtype(order + {"float": "f4", "double": "f8"}[name])
    bits = [*map(int, re.findall(r"\d+", name)), *(n for word, n in _BITS.items() if word in name)]
    if not bits:
        raise InputError(f"its type is {fields['type']!r}, which is no number.")
    return np.dtype(f"{order}{'u' if name.startswith('u') else 'i'}{bits[0] // 8}")


def _each(fields: dict[str, str], name: str, count: int, absent: str = "") -> list[str]:
    """A field's word, quotation or vector for each axis, with the fastest last."""
    found = re.findall(r'"[^"]*"|\([^)]*\)|\S+', fields.get(name, ""))
    if found and len(found) != count:
        raise InputError(f"it is damaged: {fields[name]!r} does not describe {count} axes.")
    return [each.strip('"') for each in found[::-1]] or [absent] * count


def _names(fields: dict[str, str], shape: Shape, dtype: np.dtype[Any]) -> list[str]:
    kinds = [kind.lower() for kind in _each(fields, "kinds", len(shape), "???")]
    directions = _each(fields, "spacedirections", len(shape))
    labels = axis_letters(_each(fields, "labels", len(shape))) or "Q" * len(shape)
    names, free = [], list("TZYX")
    for axis in reversed(range(len(shape))):
        if kinds[axis] == "time" or labels[axis] == "T":
            names.append("T")
        elif kinds[axis].startswith("rgb") and kinds[axis].endswith("color"):
            names.append("S")
        elif kinds[axis] in _DOMAINS and directions[axis] != "none" and labels[axis] != "C":
            names.append(free.pop() if free else "other")
        elif axis == len(shape) - 1 or labels[axis] == "C":
            names.append(component_axis(shape[axis] * (labels[axis] != "C"), dtype))
        else:
            names.append("list" if kinds[axis] in _DOMAINS else kinds[axis])
    return names[::-1]


def _calibrated(picture: Picture, fields: dict[str, str]) -> Picture:
    ndim = len(picture.axes)
    steps = np.abs(np.array(_each(fields, "spacings", ndim, "nan"), float))
    is_known = np.isfinite(steps) & (steps > 0)
    units = np.where(is_known, [unit_name(unit) for unit in _each(fields, "units", ndim)], "")
    scale = tuple(np.where(is_known, steps, 1.0).tolist())
    picture = replace(picture, scale=scale, units=tuple(units.tolist()))
    directions = _each(fields, "spacedirections", ndim)
    columns = [
        _vector(d) for d, a in zip(directions, picture.axes, strict=True) if d and a in SPACE
    ]
    if not columns:
        return picture
    count, size = len(columns), len(columns[0])
    origin = _vector(fields["spaceorigin"]) if "spaceorigin" in fields else np.zeros(size)
    to_world = np.eye(count + 1)
    if size == count or not np.array(columns)[:, : size - count].any():
        to_world[:-1] = np.transpose([*columns, origin])[-count:]
    else:  # a plane that is tilted in its space
        to_world[:-1, :-1] = np.diag(np.linalg.norm(columns, axis=1))
    # ITK's x points left and its y to the back.
    words = fields.get("space", "").lower()
    letters = "".join(word[:1] for word in words.split("-")) if "-" in words else words
    signs = [1, -1 if letters[1:2] == "a" else 1, -1 if letters[:1] == "r" else 1, 1]
    lengths = _each(fields, "spaceunits", size, assumed_unit(to_world))[-count:]
    return oriented(picture, to_world, lengths, np.diag(signs[-count - 1 :]) @ to_world)


def _vector(text: str) -> Array:
    return np.array(text.strip("()").split(",")[::-1], float)
