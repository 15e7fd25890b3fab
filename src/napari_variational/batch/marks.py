"""Masks and seeds that a paint program saved as colour pictures."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_variational.io import formats
from napari_variational.io.formats.photos import palette_indices
from napari_variational.io.picture import Picture, derived
from napari_variational.io.pixels import LookedUp
from napari_variational.io.suffixes import suffix_of


def as_marks(name: str, path: Path, picture: Picture) -> Picture:
    """One value for each pixel, if the colours of these marks mean one."""
    if isinstance(picture.data, LookedUp) and picture.axes.endswith("S"):  # a TIFF's palette
        count = len(picture.axes) - 1
        return replace(derived(picture, picture.data.stored, range(count), [1] * count), notes=())
    if picture.axes != "YXS":
        return picture
    values = formats.load(picture.data, str(path))
    colours, alpha = np.split(values, [3 if values.shape[-1] > 2 else 1], axis=-1)
    plane = palette_indices(path) if name == "seeds" and suffix_of(path) == ".png" else None
    if plane is None and (colours == colours[..., :1]).all() and (alpha == alpha[:1, :1]).all():
        plane = colours[..., 0]
    return picture if plane is None else derived(picture, plane, (0, 1), (1, 1))
