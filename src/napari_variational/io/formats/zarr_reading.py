"""Reading plain Zarr arrays, and OME-Zarr up to version 0.6."""

import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_variational._errors import Caution, InputError
from napari_variational._types import Array, Shape
from napari_variational.arrays.checks import as_dask
from napari_variational.io import metadata
from napari_variational.io.formats import own_record
from napari_variational.io.metadata import unit_name
from napari_variational.io.missing import absent_chunks_note
from napari_variational.io.picture import (
    Picture,
    axis_letters,
    is_other_axis,
    named_axes,
    transposed,
)
from napari_variational.io.suffixes import is_zarr

_NEWEST = (0, 6)
_ORDER = "TQCSZYX"
_SAMPLE = 2048  # chunks that are looked for


def ome_order(axes: str) -> Shape:
    """The axes in the order that the format demands."""
    return tuple(sorted(range(len(axes)), key=lambda axis: _ORDER.index(axes[axis])))


def scenes(path: Path) -> list[str]:
    """Converters put the images one level down, and a plate has them in its wells."""
    if _is_image(root := _root(path)):
        return [""]
    if plate := _ome(root).get("plate"):
        wells = [well["path"] for well in plate["wells"]]
        # A well without an image stays in the list, so that a batch reports it.
        return [n for w in wells for n in [f"{w}/{m}" for m in _members(path / w)] or [w]]
    if not (names := _members(path)):
        raise InputError("it is a group without an image. Give the path of one.")
    return names


def _members(folder: Path) -> list[str]:
    names = [p.name for p in folder.glob("[!.]*") if is_zarr(p) and _is_image(_root(p))]
    return sorted(names, key=lambda name: (len(name), name))


def scene_folder(path: Path, scene: object) -> Path | None:
    """Where the scene of this name is. That is found without a list of a plate's many scenes."""
    if not isinstance(scene, str) or not is_zarr(inner := path / scene):
        return None
    is_within = path in inner.parents and ".." not in inner.relative_to(path).parts
    return inner if is_within and _is_image(_root(inner)) and not _is_image(_root(path)) else None


def files_of(path: Path, scene: int | str | None) -> tuple[Path, ...]:
    return (scene_folder(path, scene) or path,)


def label_images(path: Path) -> list[Path]:
    """The segmentations that an OME-Zarr image holds."""
    if not is_zarr(folder := path / "labels"):
        return []
    return [folder / name for name in _ome(_root(folder)).get("labels", ())]


def open_picture(path: Path, level: int, scene: int) -> Picture:
    if not _is_image(node := _root(path)):
        if not (inner := scene_folder(path, name := scenes(path)[scene])):
            raise InputError(f"it is incomplete: the images of its well {name} are missing.")
        return open_picture(inner, level, 0)
    if isinstance(node, zarr.Group):
        return _read_ome(node, level)
    if not level and (owner := _pyramid_of(path.absolute())):
        picture = _read_ome(*owner)
        return replace(picture, metadata=picture.metadata | {"levels": 1})
    names = getattr(node.metadata, "dimension_names", None) or node.attrs.get("_ARRAY_DIMENSIONS")
    array, notes = _checked(node)
    if record := own_record.find(node.attrs):
        return own_record.completed(Picture(array, **own_record.calibration(record)), record)
    return replace(named_axes(array, names or ()), notes=tuple(notes))


def _checked(array: Any) -> tuple[Any, list[str]]:
    """The array, with its chunks found under the names that they have; a note if some are absent.

    Before Zarr 2.8 nothing recorded whether the names are nested, as OME-Zarr 0.2 prescribes.
    """
    folder = Path(array.store.root, array.path)
    if array.metadata.zarr_format == 2 and array.ndim > 1:
        with os.scandir(folder) as entries:
            chunk = next((e for e in entries if re.fullmatch(r"\d+(\.\d+)*", e.name)), None)
        if chunk is not None:
            about = {"dimension_separator": "/" if chunk.is_dir() else "."}
            array = zarr.Array.from_dict(array.store_path, array.metadata.to_dict() | about)
    grid = [-(-n // c) for n, c in zip(array.shape, array.shards or array.chunks, strict=True)]
    if not (count := math.prod(grid)) or not grid:
        return array, []
    # Of very many, a sample. Its step is no multiple of a row, and the last is among them.
    step = next(n for n in itertools.count(-(-count // _SAMPLE)) if math.gcd(n, count) == 1)
    places = (np.unravel_index(number, grid) for number in range(count - 1, -1, -step))
    keys = (array.metadata.encode_chunk_key(tuple(map(int, place))) for place in places)
    share = float(np.mean([not os.path.exists(f"{folder}/{key}") for key in keys]))
    return array, [absent_chunks_note(share, array.fill_value)] if share else []


def _root(path: Path) -> Any:
    if not is_zarr(path):
        raise InputError("it is no Zarr store, as it has no zarr.json, .zarray or .zgroup.")
    return zarr.open(path.absolute(), mode="r", use_consolidated=False)  # a plate's is large


def _ome(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs)  # version 0.5 moved them under a key


def _is_image(node: Any) -> bool:
    return isinstance(node, zarr.Array) or bool(_ome(node).get("multiscales"))


def _pyramid_of(path: Path) -> tuple[Any, int] | None:
    """The image of which this array is a level, and which one."""
    for folder in filter(is_zarr, path.parents[:2]):
        group = _root(folder)
        for about in _ome(group).get("multiscales", ())[:1]:
            for level, dataset in enumerate(about["datasets"]):
                if folder / dataset["path"] == path:
                    return group, level
    return None


def _read_ome(group: Any, level: int) -> Picture:
    about = _ome(group)["multiscales"][0]
    version = str(_ome(group).get("version") or about.get("version") or "0.4")
    if tuple(map(int, re.findall(r"\d+", version)[:2])) > _NEWEST:
        raise InputError(
            f"it is OME-Zarr of version {version}, but this release reads up to "
            f"{_NEWEST[0]}.{_NEWEST[1]}. Upgrade napari-variational."
        )
    if not 0 <= level < len(about["datasets"]):
        raise InputError(f"it has no level {level}, but levels 0 to {len(about['datasets']) - 1}.")
    dataset = about["datasets"][level]
    array, notes = _checked(group[dataset["path"]])
    record, steps = own_record.find(group.attrs), list(dataset.get("coordinateTransformations", ()))
    # Labels are mostly empty, and this package is known to leave out empty chunks.
    notes = [] if "image-label" in _ome(group) else [*map(str if record else Caution, notes)]
    if systems := about.get("coordinateSystems"):  # version 0.6
        target = steps[0].get("output") if steps else None
        name = target.get("name") if isinstance(target, dict) else target
        axes = next((system for system in systems if system["name"] == name), systems[0])["axes"]
        if about.get("coordinateTransformations"):
            notes.append("The file's transformations to further coordinate systems are not kept.")
    else:
        axes = [a if isinstance(a, dict) else {"name": a} for a in about.get("axes", "tczyx")]
        steps += about.get("coordinateTransformations", ())
    scale, origin = _placement(steps, array.ndim)
    known = _channels(group) | {"levels": len(about["datasets"])}
    if "image-label" in _ome(group):
        known["is_labels"] = True
    picture = replace(
        named_axes(array, _names(axes), **known),
        scale=tuple(np.where(scale == 0, 1.0, np.abs(scale)).tolist()),
        units=tuple(unit_name(axis.get("unit")) for axis in axes),
        origin=tuple(origin.tolist()),
        notes=tuple(notes),
    )
    picture = _unflipped(picture, scale < 0)
    if record:
        picture.metadata.pop("other_axes", None)  # the record's are in the picture's own order
    if "axes" in record:  # our own files remember the order that the axes had
        picture = transposed(picture, np.argsort(ome_order(record["axes"])).tolist())
        picture = replace(picture, axes=record["axes"])
    return own_record.completed(picture, record)


def _names(axes: Sequence[Mapping[str, Any]]) -> list[str]:
    """An axis's type counts before its name. Axes of space with other names are ZYX by place."""
    names = [a["type"] if a.get("type") in ("time", "channel") else a["name"] for a in axes]
    for index, axis in enumerate(axes):
        if axis.get("type") not in (None, "space", "array") and not axis_letters([names[index]]):
            names[index] = names[index] if is_other_axis(names[index]) else axis["type"]
    space = [index for index, axis in enumerate(axes) if axis.get("type") == "space"]
    letters = axis_letters([names[index] for index in space])
    if not letters or letters.strip("ZYX"):
        for index, letter in zip(reversed(space), "XYZ", strict=False):
            names[index] = letter
    return names


def _flattened(steps: Sequence[Any]) -> Iterator[Any]:
    for step in steps:
        yield from _flattened(step["transformations"]) if "transformations" in step else [step]


def _placement(steps: Sequence[Any], ndim: int) -> tuple[Array, Array]:
    scale, origin = np.ones(ndim), np.zeros(ndim)
    for step in _flattened(steps):
        if step.get("type") != "identity" and not {"scale", "translation"} & set(step):
            raise InputError(
                f"its voxel size is given by a '{step.get('type')}' transformation, but only "
                "scales and translations that are written out can be read."
            )
        factor = np.asarray(step.get("scale", 1.0))
        scale, origin = scale * factor, origin * factor + step.get("translation", 0.0)
    return scale, origin


def _unflipped(picture: Picture, flipped: Array) -> Picture:
    """Reverse the axes with a negative scale, so that each pixel keeps its place."""
    if not flipped.any():
        return picture
    data = as_dask(picture.data)[tuple(slice(None, None, -1 if f else 1) for f in flipped)]
    origin = picture.origin - flipped * np.multiply(picture.scale, np.subtract(picture.shape, 1))
    letters = ", ".join(np.compress(flipped, list(picture.axes)))
    note = f"The scale along {letters} is negative, so the pixels were reversed along it."
    return replace(picture, data=data, origin=tuple(origin.tolist()), notes=(*picture.notes, note))


def _channels(group: Any) -> dict[str, Any]:
    """The contrast limits suit a result too, as it has the same units."""
    found = _ome(group).get("omero", {}).get("channels", ())
    windows = [channel.get("window", {}) for channel in found]
    return metadata.described_channels(
        omero=found,
        names=(channel.get("label") or None for channel in found),
        colors=(metadata.parsed_colour(channel.get("color")) for channel in found),
        limits=(
            (w["start"], w["end"]) if w.get("start", np.inf) < w.get("end", 0) else None
            for w in windows
        ),
    )
