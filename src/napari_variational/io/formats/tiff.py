"""TIFF: plain, ImageJ, OME and BigTIFF."""

import itertools
import logging
import math
import struct
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr

from napari_variational._errors import Caution, InputError
from napari_variational._types import Array
from napari_variational.arrays.checks import is_dask
from napari_variational.arrays.memory import require_memory
from napari_variational.io.formats import imagej, ome, own_record, tiff_tags, zarr_store
from napari_variational.io.metadata import symbol
from napari_variational.io.picture import Picture, Steps, named_axes, transposed, with_steps
from napari_variational.io.suffixes import suffix_of

_CLASSIC_BYTES = 2**32 - 2**27  # what a TIFF that is not a BigTIFF holds, less room for tags
_LARGE_PLANE = 1 << 26  # pixels; such a plane is written in tiles
_TILE = 1024
# tifffile only logs these, and then gives fewer planes than the file should have, or zeros.
# Its other complaints, such as those about Micro-Manager's display settings, are harmless.
_DAMAGE = (
    "corrupted file",
    "corrupted tag list",
    "invalid page offset",
    "invalid offset to page",
    "series is missing",
    "series failed to read",
    "data are zeroed",
    "failed to reshape",
)
_PREVIEWS = ("Thumbnail", "Label", "Macro")  # the series that slide scanners add


class _Pixels:
    """Opens the file anew for each read, so it holds no memory and can be sent to a worker."""

    def __init__(self, files: ome.FileSet, index: int, level: int, series: Any) -> None:
        self.files, self.index, self.level = files, index, level
        self.shape, self.ndim, self.dtype = series.shape, series.ndim, series.dtype
        holder = series.keyframe.parent
        self._holder, self._offset = holder.filehandle.path, series.dataoffset
        self._stored = self.dtype.newbyteorder(holder.byteorder)

    def __getitem__(self, window: Any) -> Array:
        if self._offset is not None:
            mapped = np.memmap(self._holder, self._stored, "r", self._offset, self.shape)
            return np.array(mapped[window], self.dtype)
        with _opened(self.files) as tiff:
            series = tiff.series[self.index].levels[self.level]
            if window == ():
                return series.asarray()
            size = math.prod(series.keyframe.chunks) * self.dtype.itemsize
            require_memory(size, "One strip of this file", "Save it in tiles, or as Zarr.")
            with tiff.series[self.index].aszarr(level=self.level) as store:
                return np.asarray(zarr.open_array(store, mode="r")[window])


@contextmanager
def _listening() -> Iterator[None]:
    """Turn what tifffile logs about damage into an error."""
    complaints, thread = [], threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            complaints.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)
    for complaint in complaints:
        if any(word in complaint for word in _DAMAGE):
            raise InputError(f"it is damaged or truncated ({complaint.rpartition('> ')[2]}).")


@contextmanager
def _opened(files: ome.FileSet) -> Iterator[Any]:
    if lost := [file for file in files.files if not file.exists()]:
        raise InputError(f"it is a part of a multi-file image that lacks {lost[0].name}.")
    with _listening(), tifffile.TiffFile(files.entry, omexml=files.xml) as tiff:
        yield tiff


def _file_set(path: Path) -> ome.FileSet:
    with _listening():
        return ome.file_set(path.absolute())


def files_of(path: Path) -> tuple[Path, ...]:
    return _file_set(path).files


def _images(tiff: Any) -> list[int]:
    """The series that are no previews of another."""
    return [
        index
        for index, series in enumerate(tiff.series)
        if not index or not (series.keyframe.is_reduced or series.name in _PREVIEWS)
    ]


def scenes(path: Path) -> list[str]:
    with _opened(_file_set(path)) as tiff:
        return [tiff.series[index].name or "" for index in _images(tiff)]


def open_picture(path: Path, level: int, scene: int) -> Picture:
    with _opened(files := _file_set(path)) as tiff:
        index = _images(tiff)[scene]
        levels = tiff.series[index].levels
        if not 0 <= level < len(levels):
            raise InputError(f"it has no level {level}, but levels 0 to {len(levels) - 1}.")
        series = levels[level]
        _check_complete(series)
        if series.kind in ("generic", "uniform"):
            _check_pages(tiff, series)
        names = [a if a in "TCSZYX" else tifffile.TIFF.AXES_NAMES.get(a) for a in series.axes]
        picture = named_axes(_Pixels(files, index, level, series), names, levels=len(levels))
        picture = tiff_tags.coloured(replace(picture, notes=files.notes), series.keyframe)
        picture, record = _calibrated(picture, tiff, index)
        factors = np.ones(len(picture.axes))
        factors[: series.ndim] = np.divide(levels[0].shape, series.shape)
        picture = replace(picture, scale=tuple((factors * picture.scale).tolist()))
        return own_record.completed(picture, record)


def _calibrated(picture: Picture, tiff: Any, index: int) -> tuple[Picture, dict[str, Any]]:
    """With the voxel size of the finest level, in whichever way the file holds it; our record."""
    series = tiff.series[index]
    if record := own_record.find((tiff.shaped_metadata or [{}])[0]):
        return replace(picture, **own_record.calibration(record)), record
    if series.kind == "ome" or (tiff.is_ome and "BinaryOnly" not in tiff.ome_metadata):
        return ome.calibrated(picture, tiff.ome_metadata, index)
    if tiff.is_imagej:
        return imagej.calibrated(picture, tiff)
    return with_steps(picture, tiff_tags.steps(series.keyframe)), {}


def _check_pages(tiff: Any, series: Any) -> None:
    """tifffile takes a stack that was cut short for a plain one with fewer pages.

    It logs that, but a program may have turned its log off.
    """
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    is_ended = tiff.filehandle.read(tiff.tiff.offsetsize) == struct.pack(tiff.tiff.offsetformat, 0)
    if not is_ended or len(tiff.pages) < (tiff.imagej_metadata or {}).get("images", 0):
        raise InputError(f"it is truncated: only a part of shape {series.shape} is there.")


def _check_complete(series: Any) -> None:
    """Compare what the header claims with what the file holds, before any pixel is read."""
    if series.dataoffset is not None:
        is_whole = series.dataoffset + series.nbytes <= series.keyframe.parent.filehandle.size
    else:
        is_whole = all(page is not None and _is_complete(page) for page in series)
    if not is_whole:
        raise InputError(
            f"it is truncated: its header claims {series.dtype} of shape {series.shape}, "
            "which is more than it holds."
        )


def _is_complete(page: Any) -> bool:
    key, counts = page.keyframe, page.databytecounts
    ends = (start + count for start, count in zip(page.dataoffsets, counts, strict=False))
    is_raw = key.compression == tifffile.COMPRESSION.NONE and not key.is_tiled
    return (
        len(counts) >= math.prod(key.chunked)
        and max(ends, default=0) <= page.parent.filehandle.size
        and not (
            is_raw and not key.is_subsampled and 8 * sum(counts) < key.size * key.bitspersample
        )
    )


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
