"""The files that the arrays of a result go to."""

import math
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_variational import fields
from napari_variational._atomic import nearest_existing
from napari_variational._errors import InputError
from napari_variational._types import Shape
from napari_variational.io import formats
from napari_variational.io.picture import Picture
from napari_variational.io.suffixes import FIELDS, suffix_of


class Blank(NamedTuple):
    """Stands for pixels that are not there yet."""

    shape: Shape
    dtype: np.dtype[Any]


@dataclass(frozen=True)
class Destination:
    """One output. ``field`` holds a displacement's further arguments of `fields.Field`."""

    path: Path
    picture: Picture
    field: dict[str, Any] | None = None

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.picture.data.dtype)

    @property
    def size(self) -> int:
        return math.prod(self.picture.shape)

    def check(self) -> None:
        if suffix_of(self.path) not in FIELDS or self.field is None:
            formats.check_writable(self.path, self.picture)

    def write(self, draft: Path, data: Any) -> list[str]:
        """Write ``data`` to ``draft``, in this output's format. Gives notes."""
        draft.parent.mkdir(exist_ok=True)
        if suffix_of(draft) not in FIELDS:
            return formats.write_picture(draft, replace(self.picture, data=data))
        displacement = formats.load(data, "the displacement")
        fields.save(draft, fields.Field(displacement, **self.field or {}))
        return []


def require_disk(folder: Path, size: float) -> None:
    """Refuse an output that cannot fit, before the hours that it would take to find out."""
    there = nearest_existing(folder)
    if size > (free := shutil.disk_usage(there).free):
        raise InputError(
            f"The result needs about {size / 1e9:.3g} GB, but only {free / 1e9:.3g} GB is free in "
            f"{there}. Choose another disk, or a part of the image."
        )
