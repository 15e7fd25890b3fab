"""NumPy's .npy files."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.lazy import as_dask
from napari_variational.io.picture import Picture


class _Pixels:
    """Maps the file anew for each read, so it holds no memory and can be sent to a worker."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        mapped = np.lib.format.open_memmap(self.path, "r")  # this refuses pickles
        self.shape, self.ndim, self.dtype = mapped.shape, mapped.ndim, mapped.dtype

    def __getitem__(self, window: Any) -> Array:
        return np.array(np.lib.format.open_memmap(self.path, "r")[window])


def open_picture(path: Path, level: int) -> Picture:
    if level:
        raise ValueError(f"it has no level {level}.")
    try:
        return Picture(_Pixels(path))
    except (ValueError, EOFError) as error:
        raise ValueError(f"it is truncated, or no array of numbers ({error}).") from error


def write(path: Path, picture: Picture) -> list[str]:
    if isinstance(picture.data, np.ndarray):
        with path.open("wb") as stream:
            np.save(stream, picture.data)
    else:
        target = np.lib.format.open_memmap(path, "w+", picture.data.dtype, picture.shape)
        as_dask(picture.data).store(target, lock=False, scheduler="threads")
        target.flush()
    return []
