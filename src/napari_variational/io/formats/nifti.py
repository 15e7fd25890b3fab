"""NIfTI. Its first axis is the fastest, so the order is reversed to give ZYX."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import nibabel
import numpy as np

from napari_variational.io.metadata import unit_name
from napari_variational.io.picture import Picture, named_axes, with_steps
from napari_variational.io.pixels import PlaneReader, Planes

_NAMES = ("X", "Y", "Z", "T", "component", "other", "other")


def open_picture(path: Path, level: int, scene: int) -> Picture:
    image = nibabel.load(path)
    stored, (length, time) = image.dataobj, image.header.get_xyzt_units()
    dtype = stored.dtype.newbyteorder("=")
    if (stored.slope, stored.inter) != (1, 0):
        dtype = np.result_type(dtype, np.float32)
    shape = tuple(int(n) for n in image.shape[::-1])
    data = Planes(partial(_opened, path.absolute()), shape, dtype, max(len(shape) - 2, 0))
    unit = "millimeter" if length == "unknown" else unit_name(length)  # as scanners mean it
    units = (unit, unit, unit, unit_name(time) if time.endswith("sec") else "")
    sizes = zip("XYZT", image.header.get_zooms(), units, strict=False)
    picture = named_axes(data, _NAMES[: len(shape)][::-1])
    picture = with_steps(picture, {a: (float(str(size)), name) for a, size, name in sizes})
    linear = image.affine[:3, :3]
    if not np.allclose(linear, np.diag(np.abs(linear.diagonal()))):
        note = "The voxels are in the order stored. Their orientation in the scanner is not kept."
        return replace(picture, notes=(note,))
    first = dict(zip("XYZ", image.affine[:3, 3].tolist(), strict=True))
    return replace(picture, origin=tuple(first.get(letter, 0.0) for letter in picture.axes))


@contextmanager
def _opened(path: Path) -> Iterator[PlaneReader]:
    # Kept open, or a compressed file is unpacked from its start for each plane.
    stored = nibabel.load(path, keep_file_open=True).dataobj
    yield lambda index: stored[..., *index[::-1]].T
