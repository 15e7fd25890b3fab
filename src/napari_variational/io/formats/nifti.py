"""NIfTI. Its first axis is the fastest, so the order is reversed to give ZYX."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import nibabel
import numpy as np

from napari_variational.arrays.planes import PlaneReader, Planes, raw_pixels
from napari_variational.io.metadata import conversion, unit_name
from napari_variational.io.picture import Picture, named_axes, with_steps
from napari_variational.io.scanners import oriented

_NAMES = ("X", "Y", "Z", "T", "component", "other", "other")


def open_picture(path: Path, level: int, scene: int) -> Picture:
    image = nibabel.load(path)
    stored, (length, time) = image.dataobj, image.header.get_xyzt_units()
    shape = tuple(int(n) for n in image.shape[::-1])
    # Not through nibabel, which stops reading before the checksum of a compressed file.
    encoding = "deflate" if path.suffix.lower() == ".gz" else "raw"
    data = raw_pixels([path], shape, stored.dtype, encoding=encoding, skip=int(stored.offset))
    if (stored.slope, stored.inter) != (1, 0):
        opened = partial(_scaled, data, float(stored.slope), float(stored.inter))
        data = replace(data, opened=opened, dtype=np.result_type(data.dtype, np.float32))
    unit = "millimeter" if length == "unknown" else unit_name(length)  # as scanners mean it
    units = (unit, unit, unit, unit_name(time) if time.endswith("sec") else "")
    sizes = zip("XYZT", image.header.get_zooms(), units, strict=False)
    picture = named_axes(data, _NAMES[: len(shape)][::-1])
    picture = with_steps(picture, {a: (float(str(size)), name) for a, size, name in sizes})
    # ITK's x and y point the other way, and it counts millimetres.
    in_itk = np.diag([-1.0, -1, 1, 1]) @ image.affine
    if not (image.header["sform_code"] or image.header["qform_code"]):
        in_itk = np.diag([*np.linalg.norm(image.affine[:3, :3], axis=0), 1])
    in_itk[:3] *= conversion(unit, "millimeter") or 1
    order = np.ix_(*[[*reversed(range(min(len(shape), 3))), 3]] * 2)
    return oriented(picture, image.affine[order], unit, in_itk[order])


@contextmanager
def _scaled(stored: Planes, slope: float, intercept: float) -> Iterator[PlaneReader]:
    with stored.opened() as read:
        yield lambda index: read(index) * np.float64(slope) + intercept
