"""Plain Zarr arrays, and OME-Zarr: any version is read; 0.4 is written, as most tools open it."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_variational._types import Array, Shape, Window
from napari_variational.arrays.lazy import as_dask
from napari_variational.engine.tiles.grid import Grid
from napari_variational.engine.tiles.pieces import Piece
from napari_variational.io.formats import own_record
from napari_variational.io.picture import SPACE, Picture, axis_letters
from napari_variational.io.suffixes import is_zarr, suffix_of
from napari_variational.io.units import unit_name

_OME_ORDER = "TQCSZYX"
_TYPES = {"T": "time", "C": "channel", "S": "channel"} | dict.fromkeys(SPACE, "space")
_CHUNK = 1 << 20  # elements, at most
_SMALLEST_LEVEL = 1024  # pixels across
_COMPRESSOR = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}


def open_picture(path: Path, level: int) -> Picture:
    if not is_zarr(path):
        raise ValueError("it is no Zarr store, as it has no zarr.json, .zarray or .zgroup.")
    node = zarr.open(path.absolute(), mode="r")
    if isinstance(node, zarr.Group) and not _multiscales(node):
        node = _only_image(node)
    if isinstance(node, zarr.Group):
        return _read_ome(node, level)
    if level:
        raise ValueError(f"it has no level {level}.")
    names = getattr(node.metadata, "dimension_names", None) or node.attrs.get("_ARRAY_DIMENSIONS")
    return Picture(node, **own_record.find(node.attrs) or {"axes": axis_letters(names or ())})


def _ome_attributes(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs)  # version 0.5 moved them under a key


def _multiscales(group: Any) -> Any:
    return _ome_attributes(group).get("multiscales")


def _only_image(group: Any) -> Any:
    """Converters put the image one level down."""
    if "plate" in _ome_attributes(group):
        raise ValueError("it is a plate. Give its images instead, as in 'plate.zarr/*/*/[0-9]*'.")
    members = {
        name: node
        for name, node in group.members()
        if isinstance(node, zarr.Array) or _multiscales(node)
    }
    if len(members) != 1:
        listed = ", ".join(sorted(members)) or "none"
        raise ValueError(f"it must hold one image, but holds: {listed}. Give the path of one.")
    return members.popitem()[1]


def _read_ome(group: Any, level: int) -> Picture:
    about = _multiscales(group)[0]
    if not 0 <= level < len(about["datasets"]):
        raise ValueError(f"it has no level {level}, but levels 0 to {len(about['datasets']) - 1}.")
    dataset = about["datasets"][level]
    array = group[dataset["path"]]
    axes = [a if isinstance(a, dict) else {"name": a} for a in about.get("axes", "tczyx")]
    names = [a["type"] if a.get("type") in ("time", "channel") else a["name"] for a in axes]
    scale, origin = np.ones(array.ndim), np.zeros(array.ndim)
    for holder in (dataset, about):
        for step in holder.get("coordinateTransformations", ()):
            factor = np.asarray(step.get("scale", 1.0))
            scale, origin = scale * factor, origin * factor + step.get("translation", 0.0)
    scale = np.where(scale == 0, 1.0, np.abs(scale))  # a flipped axis has the same step
    units = [unit_name(axis.get("unit")) for axis in axes]
    letters = axis_letters(names)
    # Our own files remember the order that the axes had before the format's was imposed.
    order = list(range(array.ndim))
    if own := own_record.find(group.attrs):
        letters, order = own["axes"], np.argsort(_ome_order(own["axes"])).tolist()
    data = array if order == sorted(order) else as_dask(array).transpose(order)
    return Picture(
        data,
        letters,
        tuple(scale[order].tolist()),
        tuple(units[axis] for axis in order),
        origin=tuple(origin[order].tolist()),
        metadata=_channels(group),
    )


def _channels(group: Any) -> dict[str, Any]:
    """Their names, colours and contrast limits. The limits suit a result too: it has the units."""
    channels = _ome_attributes(group).get("omero", {}).get("channels", ())
    labels = [channel.get("label") for channel in channels]
    names = {"names": labels} if labels and all(labels) else {}
    return {"omero": {"channels": channels}, **names} if channels else {}


def level_count(path: Path) -> int:
    return len(_multiscales(zarr.open_group(path, mode="r"))[0]["datasets"])


def _ome_order(axes: str) -> Shape:
    return tuple(sorted(range(len(axes)), key=lambda axis: _OME_ORDER.index(axes[axis])))


@dataclass(frozen=True)
class Sink:
    """A store that tiles are written into, each to chunks of its own."""

    levels: list[Any]
    order: Shape
    halved: tuple[bool, ...]  # the stored axes along which each level has half the pixels

    def put(self, place: Window, values: Array) -> None:
        self.levels[0][tuple(place[axis] for axis in self.order)] = values.transpose(self.order)

    def shrinking(self, level: int) -> Iterator[Callable[..., None]]:
        """The tasks that make a level of the pyramid from the one before."""
        fine, coarse = self.levels[level - 1 : level + 1]
        grid = Grid(coarse.shape, coarse.chunks, (0,) * coarse.ndim)
        for index in grid.indices():
            yield partial(_shrink, fine, coarse, grid.core(index), self.halved)


def _shrink(fine: Any, coarse: Any, place: Window, halved: tuple[bool, ...], *_: object) -> None:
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
    order = _ome_order(picture.axes)
    halved = tuple(picture.axes[axis] in "YX" for axis in order)
    shapes = [np.take(picture.shape, order)]
    while (
        any(halved) and max(plane := shapes[-1][list(halved)]) > _SMALLEST_LEVEL and min(plane) > 1
    ):
        shapes.append(shapes[-1] // np.add(halved, 1))
    group = zarr.open_group(path, mode="a", zarr_format=2)
    about = {"multiscales": [_describe(picture, order, halved, len(shapes))]}
    if "omero" in picture.metadata:
        about["omero"] = picture.metadata["omero"]
    group.attrs.update(about | own_record.describe(picture, ("axes",)))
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


def _describe(picture: Picture, order: Shape, halved: tuple[bool, ...], count: int) -> Any:
    axes = []
    for axis in order:
        letter, unit = picture.axes[axis], picture.units[axis]
        name = {"Q": f"q{axis}", "S": "s" if "C" in picture.axes else "c"}.get(
            letter, letter.lower()
        )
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
    copy(path, picture)
    return []


def copy(path: Path, picture: Picture, *, by_planes: bool = False) -> Any:
    """Store the picture chunk by chunk, and give the finest level."""
    data = picture.data
    tile = picture.shape if isinstance(data, np.ndarray) else as_dask(data).chunksize
    sink = open_sink(path, picture, tile, by_planes=by_planes)
    grid = Grid(picture.shape, tile, (0,) * len(tile))
    for place in map(grid.core, grid.indices()):
        sink.put(place, Piece(data, place).read())
    for level in range(1, len(sink.levels)):
        for task in sink.shrinking(level):
            task()
    return sink.levels[0]
