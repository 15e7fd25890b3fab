"""MRC, as electron microscopes write it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from napari_variational._errors import InputError
from napari_variational.arrays.planes import raw_pixels
from napari_variational.io.formats import deltavision
from napari_variational.io.picture import Picture, named_axes, with_steps

_EXTENSION_OFFSET = 92  # of the length of the extended header
_IMOD_STAMP, _IMOD_OFFSET = 1146047817, 152


def open_picture(path: Path, level: int, scene: int) -> Picture:
    if deltavision.is_deltavision(path):
        return deltavision.open_picture(path, level, scene)
    with _mapped(path) as file:
        if file.data is None:
            raise InputError("it is truncated, or no MRC file.")
        header, shape, dtype = file.header, file.data.shape, _dtype(file)
        order = [int(header[key]) for key in ("maps", "mapr", "mapc")]
        letters = ["XYZ"[n - 1] for n in (order if sorted(order) == [1, 2, 3] else (3, 2, 1))]
        is_stack = bool(file.is_image_stack())
        # Through their shortest decimals, as they are stored in single precision.
        steps = {a: (float(str(file.voxel_size[a.lower()])), "angstrom") for a in "XYZ"}
        first = {a: float(header.origin[a.lower()]) for a in "XYZ"}
    names = ["volume", "section" if is_stack else letters[0], *letters[1:]][-len(shape) :]
    data = raw_pixels([path], shape, dtype, start=header.nbytes + int(header.nsymbt))
    picture = with_steps(named_axes(data, names), steps)
    note = "The header calls this a stack of images, not a volume. For a volume, pass --axes ZYX."
    origin = tuple(first.get(letter, 0.0) for letter in picture.axes)
    return replace(picture, origin=origin, notes=(note,) * is_stack)


def _mapped(path: Path) -> Any:
    # mrcfile makes room for whatever the header claims to follow it, in either order of bytes.
    claims = (np.fromfile(path, order, 1, offset=_EXTENSION_OFFSET) for order in ("<u4", ">u4"))
    if not any(claim.size and claim[0] < path.stat().st_size for claim in claims):
        raise InputError("it is truncated, or no MRC file.")
    return mrcfile.mmap(path, "r", permissive=True)  # many microscopes omit the format's stamp


def _dtype(file: Any) -> np.dtype[Any]:
    """Bytes are signed, unless IMOD wrote them and says that they are not."""
    stamp, flags = np.frombuffer(file.header.tobytes(), file.header.mode.dtype, 2, _IMOD_OFFSET)
    is_unsigned = file.data.dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1
    return np.dtype(np.uint8) if is_unsigned else file.data.dtype
