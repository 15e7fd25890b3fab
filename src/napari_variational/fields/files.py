"""Displacement fields on disk: .nvfield, Middlebury .flo, and MetaImage .mha for ITK."""

import json
import math
import os
import struct
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._atomic import atomic_path
from napari_variational._errors import InputError, InputTypeError
from napari_variational.fields.field import Field

FORMAT, VERSION = "nvfield", 1
_HEADER, _ARRAY = "header.json", "displacement.npy"
_ENTRIES = (
    "reference_to_world",
    "moving_to_world",
    "moving_shape",
    "batch_axes",
    "units",
    "axis_labels",
    "metadata",
)
_FLO_HEADER, _FLO_TAG = struct.Struct("<4sii"), b"PIEH"
_FLO_UNKNOWN = 1e9  # any component beyond this marks a vector that is not known


def save(path: str | os.PathLike[str], field: Field | ArrayLike) -> None:
    """Write a field, in the format that the suffix names. No file is ever left half-written.

    Parameters
    ----------
    path : str or path-like
        ``.nvfield`` keeps everything. ``.flo`` (Middlebury) holds one 2D field in pixels,
        without geometry. ``.mha`` holds one 2D or 3D field in world units, for SimpleITK's
        ``DisplacementFieldTransform``.
    field : Field or array_like
        A bare displacement gets pixels of size 1.
    """
    writers = {".nvfield": _write_nvfield, ".flo": _write_flo, ".mha": _write_mha}
    write = writers[_suffix(path, "save", *writers)]
    field = field if isinstance(field, Field) else Field(field)
    with atomic_path(path) as temporary:
        write(temporary, field)


def load(path: str | os.PathLike[str]) -> Field:
    """Read a ``.nvfield`` or a Middlebury ``.flo`` file.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    Field
        Vectors that a ``.flo`` file marks as unknown are NaN.
    """
    readers = {".nvfield": _read_nvfield, ".flo": _read_flo}
    read = readers[_suffix(path, "load", *readers)]
    try:
        return read(Path(path))
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, struct.error) as error:
        raise InputError(f"Cannot open {path}: it is damaged or no field ({error}).") from error
    except (ValueError, TypeError) as error:
        raise InputError(f"Cannot open {path}: {error}") from error


def _suffix(path: str | os.PathLike[str], verb: str, *known: str) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise InputError(f"Cannot {verb} {path}: its name must end in {' or '.join(known)}.")
    return suffix


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InputTypeError(f"metadata must be fit for JSON, but it holds a {type(value).__name__}.")


def _write_nvfield(path: Path, field: Field) -> None:
    header = {"format": FORMAT, "version": VERSION}
    header |= {name: getattr(field, name) for name in _ENTRIES}
    with zipfile.ZipFile(path, "w") as archive:  # floats hardly compress
        archive.writestr(_HEADER, json.dumps(header, default=_plain))
        with archive.open(_ARRAY, "w", force_zip64=True) as stream:
            np.lib.format.write_array(stream, field.displacement, allow_pickle=False)


def _read_nvfield(path: Path) -> Field:
    with zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read(_HEADER))
        if header["format"] != FORMAT:
            raise InputError(f"its format is {header['format']!r}, not {FORMAT!r}.")
        if header["version"] != VERSION:
            raise InputError(
                f"it has format version {header['version']}, and this release reads version "
                f"{VERSION}. Upgrade napari-variational."
            )
        with archive.open(_ARRAY) as stream:
            displacement = np.lib.format.read_array(stream, allow_pickle=False)
    return Field(displacement, **{name: header[name] for name in _ENTRIES})


def _single(field: Field, suffix: str, *dimensions: int) -> Field:
    """The one item of a field, for formats that know no batch axes."""
    count = math.prod(field.shape[axis] for axis in field.batch_axes)
    if count > 1:
        raise InputError(
            f"A {suffix} file holds one field, but this has {count}. "
            "Save one item or frame of it, or use .nvfield."
        )
    if len(field.displacement) not in dimensions:
        raise InputError(
            f"A {suffix} file cannot hold a {len(field.displacement)}D field. Use .nvfield."
        )
    return field.item(*(0 for _ in field.batch_axes))


def _write_flo(path: Path, field: Field) -> None:
    pairs = np.moveaxis(_single(field, ".flo", 2).displacement[::-1], 0, -1).astype("<f4")
    pairs[np.isnan(pairs).any(axis=-1)] = 10 * _FLO_UNKNOWN
    height, width, _ = pairs.shape
    path.write_bytes(_FLO_HEADER.pack(_FLO_TAG, width, height) + pairs.tobytes())


def _read_flo(path: Path) -> Field:
    content = path.read_bytes()
    tag, width, height = _FLO_HEADER.unpack_from(content)
    if tag != _FLO_TAG:
        raise InputError("it does not begin as a Middlebury flow file does.")
    if min(width, height) < 1 or len(content) != _FLO_HEADER.size + 8 * width * height:
        raise InputError(f"it is damaged: {len(content)} bytes are not {height} x {width} vectors.")
    pairs = np.frombuffer(content, "<f4", offset=_FLO_HEADER.size).reshape(height, width, 2)
    displacement = np.array(np.moveaxis(pairs, -1, 0)[::-1], np.float32, order="C")
    displacement[:, ~(abs(displacement) <= _FLO_UNKNOWN).all(axis=0)] = np.nan
    return Field(displacement)


def _write_mha(path: Path, field: Field) -> None:
    """ITK counts axes and components in the opposite order: x, y, z."""
    field = _single(field, ".mha", 2, 3)
    if np.isnan(field.displacement).any():
        raise InputError("A .mha file cannot mark unknown (NaN) vectors. Use .nvfield or .flo.")
    linear = field.reference_to_world[:-1, :-1][::-1, ::-1]
    spacing = np.linalg.norm(linear, axis=0)
    header = {
        "ObjectType": "Image",
        "NDims": len(linear),
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": False,
        "TransformMatrix": (linear / spacing).T,  # the direction of one axis after another
        "Offset": field.reference_to_world[:-1, -1][::-1],
        "ElementSpacing": spacing,
        "DimSize": field.shape[::-1],
        "ElementNumberOfChannels": len(linear),
        "ElementType": "MET_DOUBLE",  # the only type that the transform accepts
        "ElementDataFile": "LOCAL",
    }
    with path.open("wb") as stream:
        for key, value in header.items():
            stream.write(f"{key} = {' '.join(map(str, np.ravel(value).tolist()))}\n".encode())
        for plane in np.moveaxis(field.vectors()[::-1], 0, -1):
            stream.write(plane.astype("<f8").tobytes())
