"""The header of ITK's MetaImage (.mha, .mhd), which may hold an image or a displacement field."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.planes import Planes, raw_pixels

_TYPES = {"FLOAT": "f4", "DOUBLE": "f8"} | {
    sign + name: f"{kind}{size}"
    for sign, kind in (("", "i"), ("U", "u"))
    for name, size in (("CHAR", 1), ("SHORT", 2), ("INT", 4), ("LONG", 4), ("LONG_LONG", 8))
}
_LONGEST_LINE = 1 << 16


class MetaImage(NamedTuple):
    pixels: Planes  # in the order z, y, x, and then the components, if there are several
    components: int
    to_world: Array  # homogeneous, from indices to ITK's world, both in the order z, y, x
    files: tuple[Path, ...]  # that hold the pixels


def read_header(path: Path) -> MetaImage:
    """No pixel is read. An `InputError` says what is wrong with "it"."""
    entries: dict[str, str] = {}
    with path.open("rb") as stream:
        while "ElementDataFile" not in entries:
            if not (line := stream.readline(_LONGEST_LINE)):
                raise InputError("it is truncated, or no MetaImage: it has no ElementDataFile.")
            key, _, value = line.decode("utf-8-sig", "replace").partition("=")
            entries[key.strip()] = value.strip()
        start, source = stream.tell(), entries["ElementDataFile"]
        is_local = source.upper() == "LOCAL"
        listed = stream.read().decode().splitlines() if source.startswith("LIST") else None

    def numbers(*keys: str, default: Array) -> Array:
        key = next((key for key in keys if key in entries), None)
        try:
            found = np.array(entries[key].split(), float) if key else default
            return found.astype(default.dtype).reshape(default.shape)
        except ValueError:
            raise InputError(f"it is damaged: its {key} is {entries[str(key)]!r}.") from None

    def is_true(*keys: str, default: bool = False) -> bool:
        return next((entries[key][:1] in "Tt1" for key in keys if key in entries), default)

    if not (ndim := len(entries.get("DimSize", "").split())):
        raise InputError("it is damaged, or no MetaImage: it has no DimSize.")
    kind = re.sub("^MET_|_ARRAY$", "", entries.get("ElementType", ""))
    if kind not in _TYPES:
        raise InputError(f"its ElementType is {entries.get('ElementType')!r}, which is no number.")
    order = ">" if is_true("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
    components = int(numbers("ElementNumberOfChannels", default=np.array(1)))
    shape = tuple(numbers("DimSize", default=np.zeros(ndim, int))[::-1].tolist())
    files = (path,) if is_local else tuple(path.parent / n for n in _names(source, listed, shape))
    encoding = "deflate" if is_true("CompressedData") else "raw"
    header = int(numbers("HeaderSize", default=np.array(0)))  # -1: the pixels end the file
    pixels = raw_pixels(
        files,
        shape + (components,) * (components != 1),
        np.dtype(order + _TYPES[kind]),
        start=header if header > 0 else start * is_local,
        encoding=encoding if is_true("BinaryData", default=True) else "text",
        skip=min(header, 0),
        inner=2 + (components != 1),
    )
    directions = numbers("TransformMatrix", "Rotation", "Orientation", default=np.eye(ndim))
    steps = numbers("ElementSpacing", "ElementSize", default=np.ones(ndim))
    to_world = np.eye(ndim + 1)
    to_world[:-1, :-1] = (directions.T * steps)[::-1, ::-1]
    to_world[:-1, -1] = numbers("Offset", "Position", "Origin", default=np.zeros(ndim))[::-1]
    return MetaImage(pixels, components, to_world, files)


def _names(source: str, listed: list[str] | None, shape: tuple[int, ...]) -> list[str]:
    """One file, a list of them, or a pattern such as "slice%03d.raw 1 40 1"."""
    if listed is not None:
        return [name.strip() for name in listed if name.strip()]
    if not (found := re.fullmatch(r"(.*%\d*d\S*)((?:\s+\d+){0,3})", source)):
        return [source]
    first, _, step = [*map(int, found[2].split()), 1, 1, 1][:3]
    return [found[1] % (first + n * step) for n in range(min(shape[0], _LONGEST_LINE))]
