"""NumPy's .npy files."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.checks import as_dask
from napari_variational.io.picture import Picture

_BLOCK = 1 << 22  # bytes


class _Pixels:
    """Maps the file anew for each read, so it holds no memory and can be sent to a worker."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        mapped = np.lib.format.open_memmap(self.path, "r")  # this refuses pickles
        self.shape, self.ndim, self.dtype = mapped.shape, mapped.ndim, mapped.dtype

    def __getitem__(self, window: Any) -> Array:
        return np.array(np.lib.format.open_memmap(self.path, "r")[window])


def open_picture(path: Path, level: int, scene: int) -> Picture:
    try:
        return Picture(_Pixels(path))
    except (ValueError, EOFError) as error:
        raise InputError(f"it is truncated, or no array of numbers ({error}).") from error


def write(path: Path, picture: Picture) -> list[str]:
    if isinstance(picture.data, np.ndarray):
        with path.open("wb") as stream:
            np.save(stream, picture.data)
    else:
        target = np.lib.format.open_memmap(path, "w+", picture.data.dtype, picture.shape)
        _reserve(path, target.offset)
        as_dask(picture.data).store(target, lock=False, scheduler="threads")
        target.flush()
    return []


def _reserve(path: Path, start: int) -> None:
    """Take the file's room now. A full disk kills a process that writes through a map."""
    with path.open("r+b") as stream:
        size = stream.seek(0, os.SEEK_END)
        for place in range(stream.seek(start), size, _BLOCK):
            stream.write(bytes(min(_BLOCK, size - place)))
