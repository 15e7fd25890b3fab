"""Reading TIFF: plain, ImageJ, OME, BigTIFF, and those of microscopes and slide scanners."""

import logging
import math
import re
import struct
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr
from zarr.storage import WrapperStore

from napari_variational._errors import Caution, InputError
from napari_variational._types import Array, Index
from napari_variational.arrays.memory import require_memory
from napari_variational.arrays.planes import Planes, ready
from napari_variational.io.formats import imagej, ome, own_record, tiff_makers, tiff_tags
from napari_variational.io.formats.ome_sets import FileSet
from napari_variational.io.headers import Header, remembered
from napari_variational.io.missing import absent_chunks_note, with_missing
from napari_variational.io.picture import Picture, named_axes

# tifffile only logs these, and then gives fewer planes than the file should have, or zeros.
# Its other complaints, such as those about Micro-Manager's display settings, are harmless.
_DAMAGE = (
    "corrupted file",
    "corrupted tag list",
    "invalid page offset",
    "invalid offset to page",
    "series failed to read",
    "failed to reshape",
)
# The description, and the records of MetaMorph and Zeiss. tifffile drops a tag that it cannot read.
_LOST_TAG = re.compile(r"TiffTag (270|33628|33629|34412) .*invalid value offset")
_CUT_OFF = Caution(
    "The file is truncated or damaged: its description is missing, so planes may be too, and its "
    "axes and voxel size may be wrong."
)
_PREVIEWS = ("Thumbnail", "Label", "Macro", "Map")  # the series that slide scanners add


@contextmanager
def _listening() -> Iterator[list[str]]:
    """Turn what tifffile logs about damage into an error. Gives all that it logs."""
    complaints, thread = list[str](), threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            complaints.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield complaints
    finally:
        logger.removeFilter(collect)
    for complaint in complaints:
        if any(word in complaint for word in _DAMAGE):
            raise InputError(f"it is damaged or truncated ({complaint.rpartition('> ')[2]}).")


class _Tiff(Header):
    """The series of a file, or of the set that it belongs to."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with _listening() as complaints:
            self.set = files = FileSet(path)
            if files.lost:
                raise InputError(f"it is a part of a multi-file image that lacks {files.lost[0]}.")
            with tifffile.TiffFile(files.entry, **files.options, **_flags(path)) as self.file:
                self.series = list(self.file.series)
        self.notes = files.notes + [_CUT_OFF] * any(map(_LOST_TAG.search, complaints))
        self.images = [  # the series that are no previews of another
            index
            for index, series in enumerate(self.series)
            if not index or not (series.keyframe.is_reduced or series.name in _PREVIEWS)
        ]
        self.is_appended = _is_appended(self.series)
        self.names = [self.series[index].name or "" for index in self.images]

    def image_of(self, scene: int | None) -> int | None:
        """Its number in the XML; None if it may take planes from any file."""
        is_own = scene is not None and self.series[self.images[scene]].kind == "ome"
        return self.images[scene or 0] if is_own else None

    def is_current(self, scene: int | None) -> bool:
        if scene is None or self.image_of(scene) is not None:
            return self.set.is_current(self.image_of(scene))
        return all(map(self.set.is_current, [None, *range(len(self.set.by_image))]))


def _flags(path: Path) -> dict[str, bool]:
    """tifffile takes any file with this suffix to have the long offsets of Hamamatsu's."""
    if path.suffix.lower() != ".ndpi" or path.stat().st_size >= 2**32:
        return {}
    with tifffile.TiffFile(path, is_ndpi=False) as tiff:
        return {} if tiff.pages.first.is_ndpi else {"is_ndpi": False}


def _is_appended(every: list[Any]) -> bool:
    """Whether these are frames that were written one by one, each as a series without a name."""
    return len(every) > 1 and all(
        (series.kind == "shaped" or (series.kind == "generic" and len(series) == 1))
        and (series.shape, series.dtype) == (every[0].shape, every[0].dtype)
        and not (series.name or series.is_pyramidal)
        for series in every
    )


@contextmanager
def _opened(path: Path, scene: int | None) -> Iterator[_Tiff]:
    with remembered(_Tiff, path, scene) as tiff, _listening():
        handle = tiff.file.filehandle
        with closing(handle) if handle.closed else nullcontext():  # this may be within another
            handle.open()
            yield tiff


class _Pixels:
    """Opens the file anew for each read, so it holds no memory and can be sent to a worker."""

    def __init__(self, path: Path, scene: int, level: int, series: Any) -> None:
        self.path, self.scene, self.level = path, scene, level
        self.shape, self.ndim, self.dtype = series.shape, series.ndim, series.dtype
        holder = series.keyframe.parent
        self._holder, self._offset = holder.filehandle.path, series.dataoffset
        self._stored = self.dtype.newbyteorder(holder.byteorder)

    def __getitem__(self, window: Any) -> Array:
        if self._offset is not None:
            mapped = np.memmap(self._holder, self._stored, "r", self._offset, self.shape)
            return np.array(mapped[window], self.dtype)
        with _opened(self.path, self.scene) as tiff:
            whole = tiff.series[tiff.images[self.scene]]
            series = whole.levels[self.level]
            if window == ():
                return series.asarray()
            size = math.prod(series.keyframe.chunks) * self.dtype.itemsize
            require_memory(size, "One strip of this file", "Save it in tiles, or as Zarr.")
            with whole.aszarr(level=self.level) as store:
                return np.asarray(zarr.open_array(_RangedStore(store), mode="r")[window])


class _RangedStore(WrapperStore):
    """Newer releases of Zarr ask for a part of a chunk, which tifffile's store refuses."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        whole = await super().get(key, prototype)
        is_all = whole is None or byte_range is None
        return whole if is_all else whole[byte_range.start : byte_range.end]


def files_of(path: Path, scene: int | str | None) -> tuple[Path, ...]:
    if isinstance(scene, int):
        with remembered(_Tiff, path, scene) as tiff:
            return tiff.set.files(tiff.image_of(scene))
    with _listening():
        return FileSet(path).files()


def scenes(path: Path) -> list[str]:
    with remembered(_Tiff, path) as tiff:
        return [""] if tiff.is_appended else tiff.names


def first_scene(path: Path) -> int:
    with remembered(_Tiff, path) as tiff:
        return tiff.images.index(tiff.set.first) if tiff.set.first in tiff.images else 0


def open_picture(path: Path, level: int, scene: int) -> Picture:
    with _opened(path, scene) as tiff:
        index = tiff.images[scene]
        levels = tiff.series[index].levels
        if not 0 <= level < len(levels):
            raise InputError(f"it has no level {level}, but levels 0 to {len(levels) - 1}.")
        series = levels[level]
        notes = [*tiff.notes, *_checked(tiff.file, series)]
        names = _axis_names(series)
        picture = named_axes(_Pixels(path, scene, level, series), names, levels=len(levels))
        picture = _without_absent_pages(replace(picture, notes=tuple(notes)), series)
        picture = tiff_tags.coloured(picture, series.keyframe)
        picture, record = _calibrated(picture, tiff, index)
        factors = np.ones(len(picture.axes))
        factors[: series.ndim] = np.divide(levels[0].shape, series.shape)
        picture = replace(picture, scale=tuple((factors * picture.scale).tolist()))
        if tiff.is_appended:
            return _joined(picture, tiff)
        return own_record.completed(picture, record)


def _axis_names(series: Any) -> list[str | None]:
    words = tifffile.TIFF.AXES_NAMES | ({"P": "position"} if series.kind == "lsm" else {})
    return [letter if letter in "TCSZYX" else words.get(letter) for letter in series.axes]


def _joined(first: Picture, tiff: _Tiff) -> Picture:
    """The appended frames, along a new first axis."""
    for series in tiff.series:
        _checked(tiff.file, series)
    frames = [_Pixels(tiff.path, scene, 0, series) for scene, series in enumerate(tiff.series)]
    opened = partial(ready, partial(_frame, frames))
    data = Planes(opened, (len(frames), *frames[0].shape), frames[0].dtype, 1)
    about = {key: value for key, value in first.metadata.items() if key != "other_axes"}
    note = f"Its {len(frames)} frames were written one by one, and are joined along the first axis."
    axes, scale, units = "Q" + first.axes, (1.0, *first.scale), ("", *first.units)
    count = data.ndim  # without the colours of a palette
    return Picture(data, axes[:count], scale[:count], units[:count], notes=(note,), metadata=about)


def _frame(frames: list[_Pixels], index: Index) -> _Pixels:
    return frames[index[0]]


def _calibrated(picture: Picture, tiff: _Tiff, index: int) -> tuple[Picture, dict[str, Any]]:
    """With the voxel size of the finest level, in whichever way the file holds it; our record."""
    file = tiff.file
    if record := own_record.find((file.shaped_metadata or [{}])[0]):
        return replace(picture, **own_record.calibration(record)), record
    if tiff.set.description is not None:
        return ome.calibrated(picture, tiff.set.description, index)
    if file.is_imagej:
        return imagej.calibrated(picture, file)
    return tiff_makers.calibrated(picture, file, tiff.series[index]), {}


def _without_absent_pages(picture: Picture, series: Any) -> Picture:
    """An acquisition that was stopped declares more pages than it has."""
    declared = 0
    if series.kind == "mmstack":  # tifffile may have shrunk it to what is there
        summary = series.parent.micromanager_metadata["Summary"]
        counts = (summary.get(key, 1) for key in ("Frames", "Slices", "Channels", "Positions"))
        declared = math.prod(max(int(count), 1) for count in counts)
    elif series.dataoffset is not None or all(page is not None for page in series):
        return picture
    leading = series.shape[: series.ndim - series.keyframe.ndim]
    present = np.reshape([page is not None for page in series], leading)
    return with_missing(picture, present, declared)


def _checked(tiff: Any, series: Any) -> list[str]:
    """Compare what the header claims with what the file holds, before any pixel is read."""
    pages: list[Any] = []
    if series.dataoffset is not None:
        is_whole = series.dataoffset + series.nbytes <= series.keyframe.parent.filehandle.size
    else:
        pages = [page for page in series if page is not None]
        is_whole = all(map(_is_complete, pages))
    if not is_whole:
        raise InputError(
            f"it is truncated: its header claims {series.dtype} of shape {series.shape}, "
            "which is more than it holds."
        )
    # tifffile takes a stack that was cut short for a plain one with fewer pages. It logs that,
    # but a program may have turned its log off.
    is_plain = series.kind in ("generic", "uniform")
    may_be_cut = is_plain or series.kind == "shaped" or 0 < len(pages) < len(series)
    claimed = (tiff.imagej_metadata or {}).get("images", 0) if is_plain else 0
    if may_be_cut and (not _ends(tiff) or len(tiff.pages) < claimed):
        raise InputError(f"it is truncated: only a part of shape {series.shape} is there.")
    empty = [not count for page in pages for count in page.databytecounts]
    return [absent_chunks_note(sum(empty) / len(empty), 0)] if any(empty) else []


def _ends(tiff: Any) -> bool:
    """Whether the last page says that it is the last."""
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    return tiff.filehandle.read(tiff.tiff.offsetsize) == struct.pack(tiff.tiff.offsetformat, 0)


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
