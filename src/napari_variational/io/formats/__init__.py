"""Image files. Opening one reads its header alone, where the format allows that."""

import importlib
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_variational._errors import Caution, InputError
from napari_variational._types import Array
from napari_variational.arrays.memory import require_memory
from napari_variational.io.folders import stacked
from napari_variational.io.picture import Picture
from napari_variational.io.suffixes import (
    READABLE,
    WRITABLE,
    Format,
    format_of,
    images_in,
    is_folder,
    suffix_of,
)

_SHORTEST = 8  # bytes; no format's header is shorter


def _module(entry: Format) -> Any:
    try:
        return importlib.import_module(f"{__name__}.{entry.module}")
    except ImportError as error:
        if not entry.library:
            raise
        raise InputError(
            f"{entry.name} files need the library {entry.library}, which is in the 'formats' "
            'extra: pip install "napari-variational[formats]".'
        ) from error


def open_picture(path: Path, level: int = 0, scene: int | str | None = None) -> Picture:
    """The picture of a file, or of a folder of planes. Its ``data`` is read when it is sliced."""
    if not path.exists():
        raise FileNotFoundError(f"Cannot read {path}: there is no such file.")
    try:
        whole = path.absolute()  # some libraries take a leading tilde for a home folder
        picture = _open_folder(whole) if is_folder(path) else _open_file(whole, level, scene)
        if level and level >= picture.metadata.get("levels", 1):
            raise InputError(f"it has no level {level}.")
    except Exception as error:
        raise _unreadable(path, error) from error
    if np.dtype(picture.data.dtype).kind not in "biufc" or not picture.axes or 0 in picture.shape:
        found = f"{picture.data.dtype} of shape {picture.shape}"
        raise InputError(f"Cannot read {path}: it holds no image, but {found}.")
    return picture


def _unreadable(what: object, error: Exception) -> InputError:
    """Decoders raise almost anything on a damaged file, and seldom say that it is."""
    why = str(error) or type(error).__name__
    if not isinstance(error, InputError | PermissionError | MemoryError):
        why = f"it is damaged or truncated ({why})."
    return InputError(f"Cannot read {what}: {why}")


def _open_folder(folder: Path) -> Picture:
    if not (files := images_in(folder)):
        raise InputError("it is a folder without images.")
    if set(files) <= set(files_of(files[0])):
        return open_picture(files[0])
    return stacked(files, open_picture)


def _open_file(path: Path, level: int, scene: int | str | None) -> Picture:
    if (entry := format_of(path)) is None:
        raise InputError(f"its name must end in {', '.join(READABLE)}.")
    if path.is_file() and path.stat().st_size < _SHORTEST:
        raise InputError("it is empty or truncated.")
    module = _module(entry)
    if entry.name == "Zarr" and (inner := module.scene_folder(path, scene)):
        return module.open_picture(inner, level, 0)
    names = module.scenes(path) if entry.has_scenes else [""]
    if not names:
        raise InputError("it is truncated, or holds no image.")
    index = first_scene(path) if scene is None else _scene_index(names, scene)
    picture = module.open_picture(path, level, index)
    if scene is not None or len(names) == 1:
        return picture
    which = f"number {index}, which lies in this file," if index else "the first"
    note = Caution(
        f"The file holds {len(names)} images; only {which} was read. Choose one with --scene, "
        "or name a folder as the output to solve them all."
    )
    return replace(picture, notes=(*picture.notes, note))


def first_scene(path: Path) -> int:
    """The scene that is read by default: of a set of files, the first that this file holds."""
    entry = format_of(path)
    return _module(entry).first_scene(path.absolute()) if entry and entry.name == "TIFF" else 0


def _scene_index(names: list[str], scene: int | str) -> int:
    if scene in names:
        return names.index(str(scene))
    if isinstance(scene, int | np.integer) and 0 <= scene < len(names):
        return int(scene)
    listed = ", ".join(f"{n} ({name})" if name else str(n) for n, name in enumerate(names))
    raise InputError(f"it has no scene {scene!r}, but: {listed}.")


def scenes_of(path: Path) -> list[str]:
    """The name of each image in a file, or "". One that cannot be read counts as one image."""
    entry = format_of(path)
    try:
        return (entry and entry.has_scenes and _module(entry).scenes(path.absolute())) or [""]
    except Exception:  # `open_picture` says why
        return [""]


def files_of(path: Path, scene: int | str | None = None) -> tuple[Path, ...]:
    """Every file or Zarr store that the images are read from, or that this one of them is."""
    try:
        if is_folder(path):
            return tuple(images_in(path))
        entry = format_of(path)
        find = getattr(_module(entry), "files_of", None) if entry else None
        return find(path.absolute(), scene) if find else (path,)
    except Exception:  # `open_picture` says why
        return (path,)


def load(data: Any, what: str) -> Array:
    """All the pixels, if they fit in memory."""
    if isinstance(data, np.ndarray):
        return data
    size = math.prod(data.shape) * np.dtype(data.dtype).itemsize
    require_memory(size, f"Loading {what}", "Read it lazily, or pass --region.")
    try:
        return np.asarray(data[()])
    except MemoryError:
        raise
    except Exception as error:
        raise _unreadable(what, error) from error


def check_writable(path: Path, picture: Picture) -> None:
    """Refuse what the format cannot hold. The picture needs a shape and a dtype, but no pixels."""
    if (suffix := suffix_of(path)) not in WRITABLE:
        raise InputError(f"Cannot write {path}: its name must end in {', '.join(WRITABLE)}.")
    if check := getattr(_module(READABLE[suffix]), "check", None):
        check(path, picture)


def write_picture(path: Path, picture: Picture) -> list[str]:
    """Write, not atomically. Gives notes on what the format does not keep."""
    check_writable(path, picture)
    suffix = suffix_of(path)
    notes = _module(READABLE[suffix]).write(path, picture)
    is_calibrated = any(picture.units) or set(picture.scale) != {1}
    if is_calibrated and not READABLE[suffix].is_calibrated:
        notes.append(f"A {suffix} file does not keep the voxel size. TIFF and Zarr do.")
    if "filled" in picture.metadata and not READABLE[suffix].is_calibrated:
        notes.append(f"A {suffix} file does not keep which pixels were filled. TIFF and Zarr do.")
    return notes
