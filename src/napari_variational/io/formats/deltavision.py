"""DeltaVision and OMX: Priism's kind of MRC, with wavelengths and times among its sections."""

import struct
from pathlib import Path

import numpy as np

from napari_variational._errors import InputError
from napari_variational.arrays.planes import raw_pixels
from napari_variational.io import metadata
from napari_variational.io.picture import Picture, named_axes, with_steps
from napari_variational.io.timing import with_times

_HEADER = 1024
_STAMPS = {b"\xa0\xc0": "<", b"\xc0\xa0": ">"}  # -16224 at byte 96, in either order of bytes
_TYPES = {0: "u1", 1: "i2", 2: "f4", 4: "c8", 5: "i2", 6: "u2", 7: "i4"}
_ORDERS = ("CTZ", "TZC", "TCZ")  # of the sections, with the fastest last


def _header(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(_HEADER)


def is_deltavision(path: Path) -> bool:
    return _header(path)[96:98] in _STAMPS


def open_picture(path: Path, level: int, scene: int) -> Picture:
    header = _header(path)
    if len(header) < _HEADER or (order := _STAMPS.get(header[96:98])) is None:
        raise InputError("it is truncated, or no DeltaVision file.")
    width, height, sections, mode = struct.unpack_from(f"{order}4i", header)
    (extension,) = struct.unpack_from(f"{order}I", header, 92)
    times, sequence = struct.unpack_from(f"{order}2H", header, 180)
    channels, *wavelengths = struct.unpack_from(f"{order}6h", header, 196)
    if mode not in _TYPES or sequence >= len(_ORDERS):
        raise InputError(f"its pixel type {mode} or its order of sections {sequence} is unknown.")
    times, channels = max(times, 1), max(channels, 1)
    depth, rest = divmod(sections, times * channels)
    if rest:
        raise InputError(
            f"it is damaged or incomplete: {sections} sections are not {times} times of "
            f"{channels} channels."
        )
    lengths = {"T": times, "C": channels, "Z": depth}
    sizes = {a: lengths[a] for a in _ORDERS[sequence] if lengths[a] != 1}
    shape, dtype = (*sizes.values(), height, width), np.dtype(order + _TYPES[mode])
    data = raw_pixels([path], shape, dtype, start=_HEADER + extension)
    emission = [metadata.positive(length) for length in (wavelengths + [0] * channels)[:channels]]
    picture = named_axes(data, [*sizes, "Y", "X"], **metadata.described_channels(emission=emission))
    voxel = np.frombuffer(header, f"{order}f4", 3, 40)
    steps = {a: (float(str(size)), "micrometer") for a, size in zip("XYZ", voxel, strict=True)}
    picture = with_steps(picture, steps)
    # Each section may have a record of integers and then floats. The second float is its time.
    whole, others = struct.unpack_from(f"{order}2H", header, 128)
    if times > 1 and others > 1 and extension >= 4 * (whole + others) * sections:
        records = np.fromfile(path, f"{order}f4", (whole + others) * sections, offset=_HEADER)
        stamps = records[whole + 1 :: whole + others].reshape(*sizes.values())
        return with_times(picture, stamps[*(np.s_[:] if a == "T" else 0 for a in sizes)])
    return picture
