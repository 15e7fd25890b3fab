"""napari's reader of images: a layer for each channel, and a list of the file's other scenes."""

import math
import os
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import napari
import numpy as np
from napari.utils.colormaps import Colormap
from napari.utils.notifications import show_error, show_info, show_warning
from qtpy.QtWidgets import QLabel, QListWidget, QListWidgetItem, QVBoxLayout, QWidget

from napari_variational._errors import Caution, InputError
from napari_variational._types import Array
from napari_variational.arrays.checks import is_dask
from napari_variational.batch.optics import optics_of
from napari_variational.fields.files import is_field_file
from napari_variational.io import formats
from napari_variational.io.folders import stacked
from napari_variational.io.formats.zarr_reading import label_images
from napari_variational.io.metadata import colour_of, listed, lookup_tables, ramp
from napari_variational.io.picture import Picture, channel_count, one_channel, transposed
from napari_variational.io.pixels import Subsampled
from napari_variational.io.suffixes import format_of, images_in, is_folder, stem_of
from napari_variational.samples import LayerData
from napari_variational.widgets.layers.calibration import OPTICS_KEY, placement_of
from napari_variational.widgets.layers.outputs import visible_range
from napari_variational.widgets.recipes.made import FILLED_KEY, PARENTS_KEY, stored_records

_LOADED = 1 << 28  # bytes; a larger file is read where it is viewed
_CHUNK = 2048  # pixels across
_LARGEST_PLANE = 8192  # pixels across; napari reads all of a plane that has no pyramid
_NAMED = {
    "FFFFFF": "gray",
    "FF0000": "red",
    "00FF00": "green",
    "0000FF": "blue",
    "00FFFF": "cyan",
    "FF00FF": "magenta",
    "FFFF00": "yellow",
}
_TITLE = "Scenes"
_Paths = str | os.PathLike[str] | Sequence[str]


def file_layers(path: Path, scene: int | None = None, scene_name: str = "") -> list[LayerData]:
    finest = formats.open_picture(path, 0, scene)
    coarser = range(1, finest.metadata.get("levels", 1))
    levels = [finest, *(formats.open_picture(path, level, scene) for level in coarser)]
    title = stem_of(path) if scene is None else f"{stem_of(path)} {scene_name or scene}"
    layers = picture_layers(levels, title, {"path": str(path), "scene": scene})
    return layers + [layer for inner in label_images(path) for layer in file_layers(inner)]


def picture_layers(
    levels: Sequence[Picture], title: str, source: dict[str, Any]
) -> list[LayerData]:
    """``source`` goes into each layer's metadata, and says where its pixels can be found again."""
    finest = levels[0]
    if len(finest.axes) < 2:
        raise InputError(f"'{title}' has one axis, and napari shows two or more.")
    for note in finest.notes:
        (show_warning if isinstance(note, Caution) else show_info)(f"{title}: {note}")
    size = math.prod(finest.shape) * np.dtype(finest.data.dtype).itemsize
    if size <= _LOADED and len(levels) == 1:
        levels = [replace(finest, data=formats.load(finest.data, title))]
    elif len(levels) == 1:
        levels = [finest, *_overviews(finest)]
    levels = [_colour_last(replace(level, data=_viewable(level))) for level in levels]
    count = channel_count(finest) if len(finest.axes) > 2 else 1
    layers, masks = [], []
    for index, table in enumerate(lookup_tables(finest.metadata, count)):
        own = [one_channel(level, index) for level in levels] if len(finest.axes) > 2 else levels
        data, settings, kind = _layer(own, table)
        name = listed(finest.metadata, "names", count)[index]
        if source.get("scene") is not None:  # the scenes' channels have the same names
            name = name and f"{title} {name}"
        settings["name"] = name or (title if count == 1 else f"{title} channel {index}")
        settings["metadata"] |= source | ({"channel": index} if "C" in finest.axes else {})
        if count > 1 and kind == "image":
            settings["blending"] = "additive"
        layers.append((data, settings, kind))
        if size <= _LOADED and (filled := own[0].filled) is not None:
            settings["metadata"][FILLED_KEY] = filled
            masks.append(_filled_layer(filled, own[0], settings))
    return layers + masks


def _filled_layer(filled: Array, picture: Picture, image: dict[str, Any]) -> LayerData:
    """Hidden at first. With its recipe, no panel takes it for marks of the user's."""
    rgb = image.get("rgb", False)
    settings = placement_of(picture, rgb) | {"name": f"{image['name']} filled", "visible": False}
    settings["metadata"] = {"recipe": image["metadata"].get("recipe", {})}
    return (filled.any(axis=-1) if rgb else filled).astype(np.uint8), settings, "labels"


def _overviews(picture: Picture) -> list[Picture]:
    """Coarser levels for a wide plane that has none, down to one that is quick to show."""
    side = max(n if a in "YX" else 1 for n, a in zip(picture.shape, picture.axes, strict=True))
    count = math.ceil(math.log2(side / _CHUNK)) if side > _LARGEST_PLANE else 0
    steps = (tuple(2**n if a in "YX" else 1 for a in picture.axes) for n in range(1, count + 1))
    return [replace(picture, data=Subsampled(picture.data, each)) for each in steps]


def _viewable(picture: Picture) -> Any:
    """Lazy pixels come in parts of single planes, unless the file has parts of its own."""
    data = picture.data
    if isinstance(data, np.ndarray) or is_dask(data):
        return data
    chunks = getattr(data, "chunks", None) or [_CHUNK if a in "YXS" else 1 for a in picture.axes]
    return da.from_array(data, chunks, name=False, fancy=False, meta=np.empty(0, data.dtype))


def _colour_last(picture: Picture) -> Picture:
    if not _is_rgb(picture):
        return picture
    return transposed(
        picture, sorted(range(len(picture.axes)), key=lambda a: picture.axes[a] == "S")
    )


def _is_rgb(picture: Picture) -> bool:
    """A bare array's last axis of 3 or 4 is colour, as it is for the command."""
    if "S" in picture.axes:
        return len(picture.axes) > 2 and picture.shape[picture.axes.index("S")] in (3, 4)
    is_bare = "axis_labels" not in placement_of(picture, rgb=False)
    return is_bare and picture.shape[-1] in (3, 4)


def _layer(levels: Sequence[Picture], table: Array) -> LayerData:
    finest, known = levels[0], levels[0].metadata
    is_labels = known.get("is_labels") and np.dtype(finest.data.dtype).kind in "biu"
    rgb = _is_rgb(finest) and not is_labels
    arrays = [level.data for level in levels]
    made_by = stored_records(listed(known, "recipes", 1)[0])
    metadata = {OPTICS_KEY: optics_of(finest), "to_itk": known.get("to_itk"), **made_by}
    settings = {
        **placement_of(finest, rgb),
        "multiscale": len(arrays) > 1,
        "metadata": {key: value for key, value in metadata.items() if value},
    }
    data = arrays if len(arrays) > 1 else arrays[0]
    if is_labels:
        settings["metadata"] |= {PARENTS_KEY: known[PARENTS_KEY]} if PARENTS_KEY in known else {}
        return data, settings, "labels"
    settings |= {"rgb": True} if rgb else {"rgb": False, "colormap": _colormap(table)}
    if limits := listed(known, "limits", 1)[0]:
        settings["contrast_limits"] = limits
    elif rgb and isinstance(data, np.ndarray) and data.dtype != np.uint8:
        settings["contrast_limits"] = visible_range(data)
    return data, settings, "image"


def _colormap(table: Array) -> Any:
    colour = colour_of(*table[:, -1])
    if colour in _NAMED and np.allclose(table, ramp(colour), rtol=0, atol=1):
        return _NAMED[colour]
    # napari keeps colormaps by name, so each table needs its own.
    return Colormap(table.T / 255, name=f"from file {zlib.crc32(table.tobytes()):08x}")


class SceneList(QWidget):
    def __init__(self, viewer: napari.Viewer, path: Path, names: list[str]) -> None:
        super().__init__()
        self._viewer, self._path, self._names = viewer, path, names
        self.rows = QListWidget()
        self.rows.addItems([f"{scene}  {name}" for scene, name in enumerate(names)])
        self.rows.setToolTip("The images or positions in the file. Double-click one to open it.")
        self.rows.itemActivated.connect(self._open)
        column = QVBoxLayout(self)
        column.addWidget(QLabel(path.name, wordWrap=True))
        column.addWidget(self.rows)

    def _open(self, item: QListWidgetItem) -> None:
        scene = self.rows.row(item)
        try:
            for layer in file_layers(self._path, scene, self._names[scene]):
                self._viewer.add_layer(napari.layers.Layer.create(*layer))
        except (ValueError, OSError) as error:
            show_error(str(error))


def offer_scenes(path: Path, names: list[str], opened: int = 0) -> None:
    """In a dock and not a dialog, which would halt a script that opens the file."""
    which = f"number {opened}" if opened else "the first"
    words = f"{path.name} holds {len(names)} images; {which} was opened."
    if (viewer := napari.current_viewer()) is not None:
        if (earlier := viewer.window.dock_widgets.get(_TITLE)) is not None:
            viewer.window.remove_dock_widget(earlier)
        scenes = SceneList(viewer, path, names)
        scenes.rows.setCurrentRow(opened)
        viewer.window.add_dock_widget(scenes, name=_TITLE, area="left")
        words += " Double-click another in the list of scenes."
    show_info(words)


def get_reader(path: _Paths) -> Callable[[_Paths], list[LayerData]] | None:
    return _read if all(map(_is_image, _listed(path))) else None


def _is_image(path: Path) -> bool:
    if is_folder(path):
        return bool(images_in(path))
    return path.exists() and format_of(path) is not None and not is_field_file(path)


def _listed(path: _Paths) -> list[Path]:
    given = [path] if isinstance(path, str | os.PathLike) else path
    return [Path(each).absolute() for each in given]


def _read(path: _Paths) -> list[LayerData]:
    first, *rest = paths = _listed(path)
    if not set(rest) <= set(formats.files_of(first)):  # "Open Files as Stack"
        return picture_layers([stacked(paths, formats.open_picture)], first.parent.name, {})
    if len(names := formats.scenes_of(first)) == 1:
        return file_layers(first)
    scene = formats.first_scene(first)
    layers = file_layers(first, scene, names[scene])
    offer_scenes(first, names, scene)
    return layers
