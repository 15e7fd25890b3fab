"""napari's reader of images."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from napari_variational.io import formats, stacks
from napari_variational.io.suffixes import format_of, is_folder
from napari_variational.samples import LayerData
from napari_variational.widgets.files.layer_data import file_layers, picture_layers
from napari_variational.widgets.files.scenes import offer_scenes

_Paths = str | os.PathLike[str] | Sequence[str]


def get_reader(path: _Paths) -> Callable[[_Paths], list[LayerData]] | None:
    known = all(
        stacks.images_in(each) if is_folder(each) else each.exists() and format_of(each)
        for each in _listed(path)
    )
    return _read if known else None


def _listed(path: _Paths) -> list[Path]:
    given = [path] if isinstance(path, str | os.PathLike) else path
    return [Path(each).absolute() for each in given]


def _read(path: _Paths) -> list[LayerData]:
    first, *rest = paths = _listed(path)
    if not set(rest) <= set(formats.files_of(first)):  # "Open Files as Stack"
        return picture_layers([stacks.stacked(paths, formats.open_picture)], first.parent.name, {})
    if len(names := formats.scenes_of(first)) == 1:
        return file_layers(first)
    layers = file_layers(first, 0, names[0])
    offer_scenes(first, names)
    return layers
