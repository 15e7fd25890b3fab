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

from napari_variational._types import Array
from napari_variational.arrays.lazy import is_dask
from napari_variational.arrays.memory import require_memory
from napari_variational.io.formats import tiff_metadata, zarr_store
from napari_variational.io.picture import Picture, axis_letters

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
_PLAIN_COLOURS = ("MINISBLACK", "RGB", "YCBCR")


class _Pixels:
    """Opens the file anew for each read, so it holds no memory and can be sent to a worker."""

    def __init__(self, path: Path, level: int, series: Any) -> None:
        self.path, self.level = path.absolute(), level
        self.shape, self.ndim, self.dtype = series.shape, series.ndim, series.dtype

    def __getitem__(self, window: Any) -> Array:
        with _opened(self.path) as tiff:
            series = tiff.series[0].levels[self.level]
            if window == ():
                return series.asarray()
            if series.dataoffset is not None:
                stored = self.dtype.newbyteorder(tiff.byteorder)
                mapped = np.memmap(self.path, stored, "r", series.dataoffset, self.shape)
                return np.array(mapped[window], self.dtype)
            size = math.prod(series.keyframe.chunks) * self.dtype.itemsize
            require_memory(size, "One strip of this file", "Save it in tiles, or as Zarr.")
            with tiff.series[0].aszarr(level=self.level) as store:
                return np.asarray(zarr.open_array(store, mode="r")[window])


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    complaints, thread = [], threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            complaints.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        with tifffile.TiffFile(path) as tiff:
            yield tiff
    finally:
        logger.removeFilter(collect)
    for complaint in complaints:
        if any(word in complaint for word in _DAMAGE):
            raise ValueError(f"it is damaged or truncated ({complaint.rpartition('> ')[2]}).")


def open_picture(path: Path, level: int) -> Picture:
    with _opened(path) as tiff:
        if not tiff.series:
            raise ValueError("it is truncated, or holds no image.")
        levels = tiff.series[0].levels
        if not 0 <= level < len(levels):
            raise ValueError(f"it has no level {level}, but levels 0 to {len(levels) - 1}.")
        series = levels[level]
        _check_complete(series)
        if series.kind in ("generic", "uniform"):
            _check_pages(tiff, series)
        notes = _notes(tiff, series)
        bare = Picture(_Pixels(path, level, series), axis_letters(series.axes), notes=notes)
        return tiff_metadata.calibrated(bare, tiff, levels[0].shape)


def _notes(tiff: Any, series: Any) -> tuple[str, ...]:
    notes = []
    if len(tiff.series) > 1:
        notes.append(f"The file holds {len(tiff.series)} images; only the first was read.")
    colours = getattr(series.keyframe.photometric, "name", "unknown")
    if colours not in _PLAIN_COLOURS and not tiff.is_imagej:  # whose palette is for display
        notes.append(
            f"The file's colour model is {colours}, but its values were taken as they are stored. "
            "For a picture, convert it to grey or RGB first."
        )
    return tuple(notes)


def _check_pages(tiff: Any, series: Any) -> None:
    """tifffile takes a stack that was cut short for a plain one with fewer pages.

    It logs that, but a program may have turned its log off.
    """
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    is_ended = tiff.filehandle.read(tiff.tiff.offsetsize) == struct.pack(tiff.tiff.offsetformat, 0)
    if not is_ended or len(tiff.pages) < (tiff.imagej_metadata or {}).get("images", 0):
        raise ValueError(f"it is truncated: only a part of shape {series.shape} is there.")


def _check_complete(series: Any) -> None:
    """Compare what the header claims with what the file holds, before any pixel is read."""
    if series.dataoffset is not None:
        is_whole = series.dataoffset + series.nbytes <= series.parent.filehandle.size
    else:
        is_whole = all(page is not None and _is_complete(page) for page in series)
    if not is_whole:
        raise ValueError(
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
        return _write(path, replace(picture, data=stored))


def _write(path: Path, picture: Picture) -> list[str]:
    data, shape = picture.data, picture.shape
    dtype = np.dtype(np.uint8 if data.dtype == bool else data.dtype).newbyteorder("=")
    is_big = math.prod(shape) * dtype.itemsize > _CLASSIC_BYTES or path.suffix.lower() == ".btf"
    samples = len(shape) > 2 and picture.axes.endswith("S")
    leading = len(shape) - 2 - samples
    is_lazy = not isinstance(data, np.ndarray) and leading >= 0
    tile = _TILE if is_lazy and math.prod(shape[leading:]) > _LARGE_PLANE else None
    keywords = tiff_metadata.keywords(picture, dtype, path, for_imagej=not (is_big or tile))
    if samples:
        colours = 3 if shape[-1] in (3, 4) else 1
        keywords["photometric"] = "rgb" if colours == 3 else "minisblack"
        keywords["planarconfig"] = "contig"
        keywords["extrasamples"] = ["unassalpha"] * (shape[-1] - colours) or None
    elif picture.axes.endswith("SYX") and shape[-3] in (3, 4):
        keywords |= {"photometric": "rgb", "planarconfig": "separate"}
        keywords["extrasamples"] = ["unassalpha"] * (shape[-3] - 3) or None
    elif not keywords["imagej"]:
        keywords["photometric"] = "minisblack"
    pixels = _segments(data, leading, tile, dtype) if is_lazy else np.asarray(data[()], dtype)
    if len(shape) == 1:  # tifffile writes a line, but takes no photometric for it
        del keywords["photometric"]
    tiles = (tile, tile) if tile else None
    tifffile.imwrite(path, pixels, shape=shape, dtype=dtype, bigtiff=is_big, tile=tiles, **keywords)
    return tiff_metadata.losses(picture, dtype, path, as_ome=keywords["ome"])


def _segments(data: Any, leading: int, tile: int | None, dtype: np.dtype[Any]) -> Iterator[Array]:
    """Plane after plane, or tile after tile."""
    height, width = data.shape[leading : leading + 2]
    rows, columns = tile or height, tile or width
    for index in np.ndindex(data.shape[:leading]):
        for y, x in itertools.product(range(0, height, rows), range(0, width, columns)):
            yield np.asarray(data[*index, y : y + rows, x : x + columns], dtype)
