"""napari's writer of images and labels. Several layers become the channels of one file."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from napari.utils.colormaps import ensure_colormap
from napari.utils.notifications import show_warning

from napari_variational._atomic import naming_full_disk, require_writable
from napari_variational._errors import InputError
from napari_variational.arrays.checks import as_dask
from napari_variational.batch.workspace import Workspace, check_apart, to_json
from napari_variational.io import formats, metadata
from napari_variational.io.formats.zarr_store import add_labels
from napari_variational.io.picture import Picture, channel_count, with_filled
from napari_variational.io.suffixes import suffix_of
from napari_variational.samples import LayerData
from napari_variational.widgets.layers.calibration import OPTICS_KEY, placed_picture
from napari_variational.widgets.layers.region import roles_for
from napari_variational.widgets.recipes.made import CHAIN_KEY, FILLED_KEY, PARENTS_KEY


def write_layers(path: str, layers: Sequence[LayerData]) -> list[str]:
    """napari has asked before an existing file is replaced."""
    try:
        notes = _write(Path(path).absolute(), layers)
    except ValueError as error:  # napari would take that for "no such writer", and hide the cause
        raise OSError(str(error)) from error
    for note in notes:
        show_warning(note)
    return [path]


def _write(target: Path, layers: Sequence[LayerData]) -> list[str]:
    require_writable(target.parent)
    lazy = (meta["metadata"] for data, meta, _ in layers if not isinstance(data, np.ndarray))
    check_apart([target], [Path(known["path"]) for known in lazy if "path" in known])
    images = [layer for layer in layers if layer[2] == "image"]
    inner = [layer for layer in layers if layer[2] == "labels"] if images else []
    if inner and suffix_of(target) != ".ome.zarr":
        raise InputError(
            "Only OME-Zarr holds images and labels together. Name the file .ome.zarr, or save "
            "them apart."
        )
    picture = _joined(images or layers)
    formats.check_writable(target, picture)
    workspace = Workspace([target], None, overwrite=True)
    workspace.check_free()
    try:
        with naming_full_disk(target):
            workspace.open()
            (draft := workspace.draft(target)).parent.mkdir()
            notes = formats.write_picture(draft, picture)
            for layer in inner:
                add_labels(draft, re.sub(r"\W+", "_", layer[1]["name"]), _picture(*layer))
            workspace.commit()
    finally:
        workspace.discard()
    return notes + [
        f"The file does not keep the rotation, shear or affine transform of '{meta['name']}'."
        for _, meta, _ in layers
        if _is_turned(meta)
    ]


def _is_turned(meta: dict[str, Any]) -> bool:
    matrices = (np.asarray(meta[name]) for name in ("rotate", "affine"))
    return bool(np.any(meta["shear"])) or not all(np.allclose(m, np.eye(len(m))) for m in matrices)


def _joined(layers: Sequence[LayerData]) -> Picture:
    first, *rest = pictures = [_picture(*layer) for layer in layers]
    if not rest:
        return first
    for picture, (_, meta, _) in zip(pictures, layers, strict=True):
        if set("CS") & set(picture.axes):
            raise InputError(f"'{meta['name']}' has channels of its own. Save it alone.")
        if (picture.shape, picture.units) != (first.shape, first.units) or not np.allclose(
            picture.scale + picture.origin, first.scale + first.origin, atol=0
        ):
            raise InputError(
                f"'{meta['name']}' and '{layers[0][1]['name']}' differ in shape, voxel size or "
                "place, so they are no channels of one image. Save them apart."
            )
    arrays, axis = [picture.data for picture in pictures], len(first.axes) - 2
    is_loaded = all(isinstance(array, np.ndarray) for array in arrays)
    data = np.stack(arrays, axis) if is_loaded else da.stack(list(map(as_dask, arrays)), axis)
    lists = {k: [metadata.listed(p.metadata, k, 1)[0] for p in pictures] for k in metadata.KEYS}
    shared = {key: value for key, value in first.metadata.items() if key != PARENTS_KEY}

    def widened(values: Sequence[Any], new: Any) -> tuple[Any, ...]:
        return (*values[:axis], new, *values[axis:])

    return Picture(
        data,
        "".join(widened(first.axes, "C")),
        widened(first.scale, 1.0),
        widened(first.units, ""),
        origin=widened(first.origin, 0.0),
        metadata=shared | metadata.described_channels(**lists),
    )


def _picture(data: Any, meta: dict[str, Any], kind: str) -> Picture:
    data, rgb = data[0] if meta["multiscale"] else data, bool(meta.get("rgb"))
    if kind == "labels" and np.dtype(data.dtype).itemsize > 4:  # OME has no 64-bit numbers
        whole = data if isinstance(data, np.ndarray) else as_dask(data)
        data = whole.astype(np.int32) if abs(whole).max() < 2**31 else data
    scale = np.array(meta["scale"], float)
    lengths = np.array(data.shape[: len(scale)])
    forward = tuple(slice(None, None, -1 if step < 0 else 1) for step in scale)
    if (scale < 0).any():  # files have positive steps, so reverse the pixels
        data = (data if isinstance(data, np.ndarray) else as_dask(data))[forward]
    place = meta | {"translate": meta["translate"] + np.minimum(scale, 0) * (lengths - 1)}
    roles = roles_for(tuple(lengths), meta["axis_labels"], rgb)
    picture = placed_picture(data, place, roles, rgb)
    picture = replace(picture, metadata=picture.metadata | _details(meta, kind, picture))
    filled = meta["metadata"].get(FILLED_KEY)
    if kind != "image" or np.shape(filled)[: len(scale)] != tuple(lengths):
        return picture
    filled = filled.reshape(*lengths, -1).any(axis=-1, keepdims=rgb)[forward]  # in any colour
    return with_filled(picture, np.broadcast_to(filled, picture.shape))


def _details(meta: dict[str, Any], kind: str, picture: Picture) -> dict[str, Any]:
    made_by = meta["metadata"].get(CHAIN_KEY) or meta["metadata"].get("recipe")
    count, recipe = channel_count(picture), json.loads(to_json(made_by))
    optics = meta["metadata"].get(OPTICS_KEY)
    optics = json.loads(to_json(optics)) if isinstance(optics, dict) else {}
    found = metadata.described_channels(
        recipes=[recipe] * count, emission=optics.pop("emission", ())
    )
    found |= {"optics": optics} if optics else {}
    if count == 1:
        found["names"] = [meta["name"]]
    if kind == "labels":
        lineage = {key: value for key, value in meta["metadata"].items() if key == PARENTS_KEY}
        return found | lineage | {"is_labels": True}
    if count > 1 or meta["rgb"]:
        return found
    table = ensure_colormap(meta["colormap"]).map(np.linspace(0, 1, 256))[:, :3].T
    limits = tuple(map(float, meta["contrast_limits"]))
    return found | metadata.from_tables([np.rint(255 * table)]) | {"limits": [limits]}
