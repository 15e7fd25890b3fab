"""Displacement fields on disk: .nvfield, Middlebury .flo, MetaImage for ITK, and TIFF for Fiji."""

import copy
import json
import math
import os
import struct
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile
from numpy.typing import ArrayLike

from napari_variational._atomic import atomic_path
from napari_variational._errors import InputError, InputTypeError
from napari_variational._types import Array
from napari_variational.arrays.memory import require_memory
from napari_variational.fields.field import Field
from napari_variational.fields.metaimage import read_header

FORMAT, VERSION = "nvfield", 1
IN_ITK = {"world": "ITK"}  # the metadata of a field that lies where ITK places its images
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
_FIJI_UNITS = {"micrometer": "micron", "nanometer": "nm", "millimeter": "mm", "pixel": "pixel"}
_UNITS = {short: name for name, short in _FIJI_UNITS.items()} | dict.fromkeys(
    ("um", "microns", "\N{MICRO SIGN}m", "\\u00B5m"), "micrometer"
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
        ``DisplacementFieldTransform``. ``.tif`` is a hyperstack for Fiji, whose channels are the
        x, y and z components in world units; it may hold a time series.
    field : Field or array_like
        A bare displacement gets pixels of size 1.
    """
    writers = {".nvfield": _write_nvfield, ".flo": _write_flo, ".mha": _write_mha}
    writers |= dict.fromkeys((".tif", ".tiff"), _write_tiff)
    write = writers[_suffix(path, "save", *writers)]
    field = field if isinstance(field, Field) else Field(field)
    with atomic_path(path) as temporary:
        write(temporary, field)


def load(path: str | os.PathLike[str]) -> Field:
    """Read a field in any format that `save` writes.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    Field
        Vectors that a ``.flo`` file marks as unknown are NaN. Files of other programs do not
        describe the moving image, so it is taken to lie on the reference's grid.
    """
    readers = {".nvfield": _read_nvfield, ".flo": _read_flo, ".mha": _read_mha, ".mhd": _read_mha}
    readers |= dict.fromkeys((".tif", ".tiff"), _read_tiff)
    read = readers[_suffix(path, "load", *readers)]
    try:
        return read(Path(path))
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, struct.error) as error:
        raise InputError(f"Cannot open {path}: it is damaged or no field ({error}).") from error
    except (ValueError, TypeError) as error:
        raise InputError(f"Cannot open {path}: {error}") from error


def is_field_file(path: Path) -> bool:
    """Whether its name, or for MetaImage its header, says that it holds a field."""
    if path.suffix.lower() not in (".mha", ".mhd"):
        return path.name.lower().endswith((".nvfield", ".flo", ".field.tif"))
    try:
        image = read_header(path)
    except (OSError, ValueError):
        return False
    return image.pixels.dtype.kind == "f" and image.components == len(image.to_world) - 1 > 1


def _suffix(path: str | os.PathLike[str], verb: str, *known: str) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise InputError(f"Cannot {verb} {path}: its name must end in {' or '.join(known)}.")
    return suffix


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InputTypeError(f"metadata must be fit for JSON, but it holds a {type(value).__name__}.")


def _header(field: Field) -> str:
    header = {"format": FORMAT, "version": VERSION}
    return json.dumps(header | {name: getattr(field, name) for name in _ENTRIES}, default=_plain)


def _entries(text: str | bytes) -> dict[str, Any]:
    """The arguments of `Field` that a header holds."""
    header = json.loads(text)
    if header["format"] != FORMAT:
        raise InputError(f"its format is {header['format']!r}, not {FORMAT!r}.")
    if header["version"] != VERSION:
        raise InputError(
            f"it has format version {header['version']}, and this release reads version "
            f"{VERSION}. Upgrade napari-variational."
        )
    return {name: header[name] for name in _ENTRIES}


def _write_nvfield(path: Path, field: Field) -> None:
    with zipfile.ZipFile(path, "w") as archive:  # floats hardly compress
        archive.writestr(_HEADER, _header(field))
        with archive.open(_ARRAY, "w", force_zip64=True) as stream:
            np.lib.format.write_array(stream, field.displacement, allow_pickle=False)


def _read_nvfield(path: Path) -> Field:
    with zipfile.ZipFile(path) as archive:
        entries = _entries(archive.read(_HEADER))
        with archive.open(_ARRAY) as stream:
            _check_size(stream, archive.getinfo(_ARRAY).file_size)
            displacement = np.lib.format.read_array(stream, allow_pickle=False)
    return Field(displacement, **entries)


def _check_size(stream: IO[bytes], size: int) -> None:
    """NumPy makes room for whatever an array's header claims, before it reads."""
    is_first = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    if (claimed := math.prod(shape) * dtype.itemsize) > size:
        raise InputError(
            f"it is damaged or truncated: it claims the shape {shape} in {size} bytes."
        )
    require_memory(claimed, f"A field of shape {shape}")
    stream.seek(0)


def _from_vectors(vectors: Array, **entries: Any) -> Field:
    """The field whose `Field.vectors` these are."""
    field = Field(np.broadcast_to(vectors.dtype.type(0), vectors.shape), **entries)
    back = np.linalg.inv(field.moving_to_world[np.ix_(field.spatial_axes, field.spatial_axes)])
    return Field(np.tensordot(back.astype(vectors.dtype), vectors - field.vectors(), 1), **entries)


def _write_tiff(path: Path, field: Field) -> None:
    """ImageJ's tags hold the pixel size, and its Info all the rest of the geometry."""
    ndim, extra = len(field.displacement), field.batch_axes
    if ndim == 1 or extra not in ((), (0,)):
        raise InputError(
            "A TIFF file holds a 2D or 3D field, or a series of them along its first axis. "
            "Use .nvfield."
        )
    sizes, unit = np.linalg.norm(field.reference_to_world[:-1, :-1], axis=0), field.units[-1]
    vectors = np.moveaxis(field.vectors()[::-1], 0, -3).astype(np.float32)
    about = {
        "axes": "T" * len(extra) + "Z" * (ndim == 3) + "CYX",
        "unit": _FIJI_UNITS.get(unit, unit),
        "Labels": ["dx", "dy", "dz"][:ndim] * math.prod(vectors.shape[:-3]),
        "Info": _header(field),
        "Properties": {"grid": str(field.shape)},
    } | ({"spacing": sizes[-3]} if ndim == 3 else {})
    tifffile.imwrite(path, vectors, imagej=True, resolution=1 / sizes[:-3:-1], metadata=about)


def _read_tiff(path: Path) -> Field:
    with tifffile.TiffFile(path) as tiff:
        series, about = tiff.series[0], tiff.imagej_metadata or {}
        require_memory(4 * series.nbytes, f"Loading {path.name}")
        values, axes, steps = series.asarray(), series.axes, tiff.pages.first.resolution
    if values.dtype.kind != "f":
        raise InputError(f"it holds {values.dtype}, and a field holds floating-point numbers.")
    named = [axes.index(letter) for letter in "CS" if letter in axes]
    if named or (values.ndim == 3 and len(values) == 2):  # or else two slices, x and y
        axis = named[0] if named else 0
        values, axes = np.moveaxis(values, axis, 0)[::-1], axes[:axis] + axes[axis + 1 :]
    if len(axes) == values.ndim or not 2 <= len(values) <= min(3, len(axes)):
        raise InputError(
            f"it has shape {series.shape}, but a field has a channel for each of x, y and z."
        )
    # Fiji keeps the Info of an image that is cropped or scaled.
    if str(about.get("Properties", {}).get("grid")) == str(values.shape[1:]):
        return _from_vectors(values, **_entries(about["Info"]))
    sizes = [about.get("spacing", 1.0), *(1 / (step or 1) for step in steps[::-1])][-len(values) :]
    unit, extra = str(about.get("unit", "pixel")), len(axes) - len(values)
    return _from_vectors(
        values,
        reference_to_world=[1.0] * extra + (sizes if "unit" in about else [1.0] * len(values)),
        units=["pixel"] * extra + [_UNITS.get(unit, unit)] * len(values),
    )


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


def in_itk(field: Field, to_itk: Any = None) -> Field:
    """The field in ITK's world; or with ``to_itk``, in the coordinates of those two files.

    ``metadata["to_itk"]`` holds a matrix from the coordinates of each image, if they are not ITK's.
    """
    moved, size = copy.copy(field), len(field.shape) + 1
    now, wanted = (
        pair if pair.shape == (2, size, size) else np.array([np.eye(size)] * 2)
        for pair in map(np.array, (field.metadata.get("to_itk"), to_itk))
    )
    grids = np.linalg.solve(wanted, now @ [field.reference_to_world, field.moving_to_world])
    moved.reference_to_world, moved.moving_to_world = grids
    moved.metadata = field.metadata | {"to_itk": to_itk}
    return moved


def _read_mha(path: Path) -> Field:
    image = read_header(path)
    ndim = len(image.to_world) - 1
    if not is_field_file(path):
        raise InputError(
            f"it is an image with {image.components} values of {image.pixels.dtype} in each pixel, "
            f"but a field in {ndim}D has {ndim} floating-point numbers."
        )
    require_memory(32 * math.prod(image.pixels.shape), f"Loading {path.name}")
    vectors = np.moveaxis(image.pixels[()], -1, 0)[::-1]
    return _from_vectors(vectors, reference_to_world=image.to_world, metadata=IN_ITK)


def _write_mha(path: Path, field: Field) -> None:
    """ITK counts axes and components in the opposite order: x, y, z."""
    field = in_itk(_single(field, ".mha", 2, 3))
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
