"""Writing plain Zarr arrays, and OME-Zarr of version 0.4, as most tools open that."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape, Window
from napari_variational.arrays.checks import as_dask
from napari_variational.core.tiles.grid import Grid, Piece
from napari_variational.io import metadata
from napari_variational.io.formats import own_record
from napari_variational.io.formats.zarr_reading import (
    files_of,
    ome_order,
    open_picture,
    scene_folder,
    scenes,
)
from napari_variational.io.picture import SPACE, Picture, axis_names, channel_count
from napari_variational.io.suffixes import suffix_of

__all__ = [
    "Sink",
    "add_labels",
    "check",
    "copy",
    "files_of",
    "finish",
    "open_picture",
    "open_sink",
    "scene_folder",
    "scenes",
    "write",
]

_TYPES = {"T": "time", "C": "channel", "S": "channel"} | dict.fromkeys(SPACE, "space")
_CHUNK = 1 << 20  # elements, at most
_SMALLEST_LEVEL = 1024  # pixels across
_COMPRESSOR = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}


def check(path: Path, picture: Picture) -> None:
    if suffix_of(path) == ".ome.zarr":
        _stored_axes(picture.axes)


def _stored_axes(axes: str) -> str:
    """OME-Zarr has one axis for time, one for channels or anything else, and 2 or 3 for space."""
    stored, free = axes, [letter for letter in "ZT" if letter not in axes]
    while sum(map(stored.count, "CSQ")) > 1 and "Q" in stored and free:
        stored = stored.replace("Q", free.pop(0), 1)
    if sum(map(stored.count, "CSQ")) > 1 or sum(map(stored.count, SPACE)) < 2:
        raise InputError(
            f"OME-Zarr cannot hold the axes {axes}: it takes time, one axis of channels or "
            "colours, and two or three of space. Name them with --axes, or choose .tif."
        )
    return stored


@dataclass(frozen=True)
class Sink:
    """A store that tiles are written into, each to chunks of its own."""

    levels: list[Any]
    order: Shape
    halved: tuple[bool, ...]  # the stored axes along which each level has half the pixels

    def put(self, place: Window, values: Array) -> None:
        self.levels[0][tuple(place[axis] for axis in self.order)] = values.transpose(self.order)

    def shrinking(self, level: int) -> Iterator[Callable[[], None]]:
        """The tasks that make a level of the pyramid from the one before."""
        fine, coarse = self.levels[level - 1 : level + 1]
        grid = Grid(coarse.shape, coarse.chunks, (0,) * coarse.ndim)
        for index in grid.indices():
            yield partial(_shrink, fine, coarse, grid.core(index), self.halved)


def _shrink(fine: Any, coarse: Any, place: Window, halved: tuple[bool, ...]) -> None:
    factors = [1 + half for half in halved]
    values = fine[
        tuple(slice(f * p.start, f * p.stop) for p, f in zip(place, factors, strict=True))
    ]
    corners = [
        values[tuple(slice(start, None, f) for start, f in zip(starts, factors, strict=True))]
        for starts in itertools.product(*map(range, factors))
    ]
    # Whole numbers may be labels, which have no mean.
    coarse[place] = np.mean(corners, axis=0) if values.dtype.kind in "fc" else corners[0]


def open_sink(path: Path, picture: Picture, tile: Shape, *, by_planes: bool = False) -> Sink:
    """Create the store, or open what an interrupted run left. The picture needs no pixels."""
    chunks = _chunks(picture, tile, by_planes)
    make = partial(_array, dtype=picture.data.dtype)
    if suffix_of(path) != ".ome.zarr":
        array = make(path, picture.shape, chunks)
        array.attrs.update(own_record.describe(picture))
        return Sink([array], tuple(range(array.ndim)), ())
    letters = _stored_axes(picture.axes)
    order = ome_order(letters)
    halved = tuple(picture.axes[axis] in "YX" for axis in order)
    shapes = [np.take(picture.shape, order)]
    while (
        any(halved) and max(plane := shapes[-1][list(halved)]) > _SMALLEST_LEVEL and min(plane) > 1
    ):
        shapes.append(shapes[-1] // np.add(halved, 1))
    group = zarr.open_group(path, mode="a", zarr_format=2)
    about = {"multiscales": [_describe(picture, letters, halved, len(shapes))]}
    names = ("axes",) if letters == picture.axes else ()
    group.attrs.update(about | own_record.describe(picture, names, letters))
    stored = tuple(chunks[axis] for axis in order)
    levels = [make(path / str(i), tuple(shape.tolist()), stored) for i, shape in enumerate(shapes)]
    return Sink(levels, order, halved)


def _array(path: Path, shape: Shape, chunks: Shape, dtype: np.dtype[Any]) -> Any:
    if (path / ".zarray").exists():
        return zarr.open_array(path.absolute(), mode="r+")
    return zarr.create_array(
        path.absolute(),
        shape=shape,
        chunks=tuple(map(min, chunks, shape)),
        dtype=dtype,
        fill_value=0,
        zarr_format=2,
        compressors=_COMPRESSOR,
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )


def _chunks(picture: Picture, tile: Shape, by_planes: bool) -> Shape:
    """Chunks that no two tiles share, and that are small enough for a viewer."""
    plane = math.prod(n for n, letter in zip(tile, picture.axes, strict=True) if letter in "YX")
    whole = "YXS" if by_planes else "ZYXS"
    chunks = [
        n if letter in whole or plane < 1 << 12 else 1
        for n, letter in zip(tile, picture.axes, strict=True)
    ]
    while math.prod(chunks) > _CHUNK:
        free = [
            a for a, n in enumerate(chunks) if n > 1 and (n % 2 == 0 or tile[a] >= picture.shape[a])
        ]
        if not free:
            break
        axis = max(free, key=chunks.__getitem__)
        chunks[axis] = -(-chunks[axis] // 2)
    return tuple(chunks)


def _describe(picture: Picture, letters: str, halved: tuple[bool, ...], count: int) -> Any:
    axes, order = [], ome_order(letters)
    for axis in order:
        letter, unit = letters[axis], picture.units[axis]
        other = axis_names(picture)[axis] or f"q{axis}"
        name = {"Q": other, "S": "c"}.get(letter, letter.lower())
        kind = {"type": _TYPES[letter]} if letter in _TYPES else {}
        axes.append({"name": name, **kind, **({"unit": unit} if unit else {})})
    scale, origin = np.take(picture.scale, order), np.take(picture.origin, order)
    datasets = []
    for level in range(count):
        step = scale * np.where(halved, 2**level, 1)
        shift = (step - scale) / 2 * (picture.data.dtype.kind in "fc")
        steps = [
            {"type": "scale", "scale": step.tolist()},
            {"type": "translation", "translation": (origin + shift).tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    return {"version": "0.4", "axes": axes, "datasets": datasets}


def write(path: Path, picture: Picture) -> list[str]:
    return finish(path, picture, copy(path, picture))


def finish(path: Path, picture: Picture, sink: Sink) -> list[str]:
    """Describe the channels, which takes the pixels for their contrast limits. Gives notes."""
    if suffix_of(path) != ".ome.zarr":
        return []
    known, count, letters = picture.metadata, channel_count(picture), _stored_axes(picture.axes)
    if "S" not in letters and any(key in known for key in ("names", "colors", "limits")):
        stored = [letters[axis] for axis in sink.order]
        names, entries = metadata.printable_names(known, count), []
        for index, limits in enumerate(metadata.listed(known, "limits", count)):
            low, high = map(float, limits or _limits(sink.levels[-1], stored, index))
            window = {"start": low, "end": high, "min": low, "max": high}
            colour = metadata.colours(known, count)[index]
            given = metadata.listed(known, "omero", count)[index] or {}
            window |= given.get("window", {}) if limits else {}
            entries.append(given | {"label": names[index], "color": colour, "window": window})
        zarr.open_group(path, mode="r+").attrs["omero"] = {"channels": entries}
    if letters == picture.axes:
        return []
    return [f"OME-Zarr cannot name the axes {picture.axes}, so other programs see {letters}."]


def _limits(level: Any, letters: list[str], channel: int) -> tuple[float, float]:
    """The range of a channel's middle plane."""
    plane = level[
        tuple(
            slice(None) if letter in "YX" else channel if letter == "C" else n // 2
            for letter, n in zip(letters, level.shape, strict=True)
        )
    ].real
    values = plane[np.isfinite(plane)].astype(float)
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    return low, high if high > low else low + 1


def add_labels(path: Path, name: str, picture: Picture) -> None:
    """Put a segmentation inside an OME-Zarr image, where other viewers look for it."""
    folder = zarr.open_group(path / "labels", mode="a", zarr_format=2)
    write(draft := path / "labels" / "draft.ome.zarr", picture)
    zarr.open_group(draft, mode="r+").attrs["image-label"] = {"version": "0.4"}
    while draft.with_name(name).exists():
        name += "_"
    draft.rename(draft.with_name(name))
    folder.attrs["labels"] = [*folder.attrs.get("labels", ()), name]


def copy(path: Path, picture: Picture, *, by_planes: bool = False) -> Sink:
    """Store the picture chunk by chunk."""
    data = picture.data
    tile = picture.shape if isinstance(data, np.ndarray) else as_dask(data).chunksize
    sink = open_sink(path, picture, tile, by_planes=by_planes)
    grid = Grid(picture.shape, tile, (0,) * len(tile))
    for place in map(grid.core, grid.indices()):
        sink.put(place, Piece(data, place).read())
    for level in range(1, len(sink.levels)):
        for task in sink.shrinking(level):
            task()
    return sink
