"""Image files. Opening one reads its header alone, where the format allows that."""

import importlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.memory import require_memory
from napari_variational.io.picture import Picture
from napari_variational.io.suffixes import READABLE, WRITABLE, is_zarr, suffix_of


def _module(suffix: str) -> Any:
    return importlib.import_module(f"{__name__}.{READABLE[suffix]}")


def open_picture(path: Path, level: int = 0) -> Picture:
    """The file's picture, whose ``data`` is read when it is sliced."""
    if not path.exists():
        raise FileNotFoundError(f"Cannot read {path}: there is no such file.")
    suffix = ".zarr" if is_zarr(path) else suffix_of(path)
    if suffix not in READABLE:
        raise ValueError(f"Cannot read {path}: its name must end in {', '.join(READABLE)}.")
    try:
        picture = _module(suffix).open_picture(path, level)
    except Exception as error:  # decoders raise almost anything on a damaged file
        raise ValueError(f"Cannot read {path}: {error or type(error).__name__}") from error
    if np.dtype(picture.data.dtype).kind not in "biufc" or not picture.axes or 0 in picture.shape:
        found = f"{picture.data.dtype} of shape {picture.shape}"
        raise ValueError(f"Cannot read {path}: it holds no image, but {found}.")
    return picture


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
        raise ValueError(f"Cannot read {what}: it is damaged or truncated ({error}).") from error


def check_writable(path: Path, picture: Picture) -> None:
    """Refuse what the format cannot hold. The picture needs a shape and a dtype, but no pixels."""
    if (suffix := suffix_of(path)) not in WRITABLE:
        raise ValueError(f"Cannot write {path}: its name must end in {', '.join(WRITABLE)}.")
    if suffix == ".png":
        _module(suffix).check(path, picture)


def write_picture(path: Path, picture: Picture) -> list[str]:
    """Write, not atomically. Gives notes on what the format does not keep."""
    check_writable(path, picture)
    suffix = suffix_of(path)
    notes = _module(suffix).write(path, picture)
    is_calibrated = any(picture.units) or set(picture.scale) != {1}
    if suffix in (".png", ".npy") and is_calibrated:
        notes.append(f"A {suffix} file does not keep the voxel size. TIFF and Zarr do.")
    return notes
