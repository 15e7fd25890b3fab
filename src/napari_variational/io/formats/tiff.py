"""Writing TIFF, in the best of its forms that can hold the picture: ImageJ, OME or plain."""

import itertools
import math
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_variational._errors import Caution
from napari_variational._types import Array
from napari_variational.arrays.checks import is_dask
from napari_variational.io.formats import imagej, ome, own_record, tiff_tags, zarr_store
from napari_variational.io.formats.tiff_reading import files_of, first_scene, open_picture, scenes
from napari_variational.io.metadata import symbol
from napari_variational.io.picture import Picture, Steps, transposed
from napari_variational.io.suffixes import suffix_of

__all__ = ["files_of", "first_scene", "open_picture", "scenes", "write"]

_CLASSIC_BYTES = 2**32 - 2**27  # what a TIFF that is not a BigTIFF holds, less room for tags
_LARGE_PLANE = 1 << 26  # pixels; such a plane is written in tiles
_TILE = 1024


def write(path: Path, picture: Picture) -> list[str]:
    if not is_dask(picture.data):
        return _write(path, picture)
    # Planes are written one by one, and Dask would compute a chunk anew for each of its planes.
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        stored = zarr_store.copy(Path(folder, "planes.zarr"), picture, by_planes=True)
        return _write(path, replace(picture, data=stored.levels[0]))


def _write(path: Path, picture: Picture) -> list[str]:
    dtype = np.dtype(np.uint8 if picture.data.dtype == bool else picture.data.dtype)
    dtype = dtype.newbyteorder("=")
    size = math.prod(picture.shape) * dtype.itemsize
    is_big = size > _CLASSIC_BYTES or path.suffix.lower() == ".btf"
    plane = math.prod(picture.shape[-2 - picture.axes.endswith("S") :])
    is_lazy = not isinstance(picture.data, np.ndarray) and len(picture.shape) > 1
    tile = _TILE if is_lazy and plane > _LARGE_PLANE else None
    keywords, notes = _keywords(picture, dtype, path, for_imagej=not (is_big or tile))
    if keywords["imagej"] and "S" in picture.axes and "S" not in keywords["metadata"]["axes"]:
        order = sorted(range(len(picture.axes)), key=lambda a: "SYX".find(picture.axes[a]))
        picture = transposed(picture, order)
    else:
        keywords |= _colour_keywords(picture, is_imagej=keywords["imagej"])
    data, shape = picture.data, picture.shape
    leading = len(shape) - 2 - (len(shape) > 2 and picture.axes.endswith("S"))
    pixels = _segments(data, leading, tile, dtype) if is_lazy else np.asarray(data[()], dtype)
    tiles = (tile, tile) if tile else None
    tifffile.imwrite(path, pixels, shape=shape, dtype=dtype, bigtiff=is_big, tile=tiles, **keywords)
    return notes


def _keywords(
    picture: Picture, dtype: np.dtype[Any], path: Path, *, for_imagej: bool
) -> tuple[dict[str, Any], list[str]]:
    """The arguments of tifffile for the best form that can hold the picture, and notes."""

    def steps(letters: str) -> Steps:
        return dict(zip(letters, zip(picture.scale, picture.units, strict=True), strict=True))

    axes, wants_ome = picture.axes, suffix_of(path).startswith(".ome.")
    if for_imagej and not wants_ome and (stored := imagej.stored_axes(picture, dtype)):
        return {"imagej": True, "ome": False, **imagej.keywords(picture, stored, steps(stored))}, []
    tags = {"imagej": False, **tiff_tags.keywords(steps(axes))}
    is_named = all(symbol(unit) or (size, unit) == (1, "") for size, unit in steps(axes).values())
    stored = ome.stored_axes(picture, dtype)
    if stored and (wants_ome or (is_named and "Q" not in axes)):
        unknown = sorted(unit for unit in set(picture.units) if unit and not symbol(unit))
        notes: list[str] = [
            Caution(f"The unit '{unit}' is not known, so OME-TIFF drops it.") for unit in unknown
        ]
        if stored != axes:
            notes.append(f"OME-TIFF cannot name the axes {axes}, so other programs see {stored}.")
        about = ome.description(picture, stored, steps(stored))
        return tags | {"ome": True, "metadata": about}, notes
    note = f"OME-TIFF cannot hold {dtype} with axes {axes}, so this is a plain TIFF."
    return tags | {"ome": False, "metadata": own_record.describe(picture)}, [note] * wants_ome


def _colour_keywords(picture: Picture, *, is_imagej: bool) -> dict[str, Any]:
    shape = picture.shape
    if len(shape) > 2 and picture.axes.endswith("S"):
        colours = 3 if shape[-1] in (3, 4) else 1
        return {
            "photometric": "rgb" if colours == 3 else "minisblack",
            "planarconfig": "contig",
            "extrasamples": ["unassalpha"] * (shape[-1] - colours) or None,
        }
    if picture.axes.endswith("SYX") and shape[-3] in (3, 4):
        extra = ["unassalpha"] * (shape[-3] - 3) or None
        return {"photometric": "rgb", "planarconfig": "separate", "extrasamples": extra}
    # tifffile writes a line, but takes no photometric for it.
    return {} if is_imagej or len(shape) == 1 else {"photometric": "minisblack"}


def _segments(data: Any, leading: int, tile: int | None, dtype: np.dtype[Any]) -> Iterator[Array]:
    """Plane after plane, or tile after tile."""
    height, width = data.shape[leading : leading + 2]
    rows, columns = tile or height, tile or width
    for index in np.ndindex(data.shape[:leading]):
        for y, x in itertools.product(range(0, height, rows), range(0, width, columns)):
            yield np.asarray(data[*index, y : y + rows, x : x + columns], dtype)
