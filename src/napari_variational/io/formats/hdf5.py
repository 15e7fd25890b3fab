"""HDF5: the pyramid of Imaris, or else each dataset as a scene, with the axes of ilastik."""

import json
import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array, Index, Shape
from napari_variational.arrays.planes import Planes, ready
from napari_variational.io import metadata
from napari_variational.io.headers import Header, remembered
from napari_variational.io.missing import absent_chunks_note, with_missing
from napari_variational.io.picture import SPACE, Picture, Steps, named_axes, with_steps
from napari_variational.io.timing import with_times

with suppress(ImportError):  # it registers LZ4, Blosc and other codecs
    import hdf5plugin  # noqa: F401

_IMARIS = "DataSet/ResolutionLevel {}/TimePoint {}/Channel {}"
_PART = 1024  # pixels across


def _file(path: Path) -> Any:
    return h5py.File(path, "r", locking=False)  # many network disks have no locks


class _Contents(Header):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.names: list[str] = []
        with _file(path) as file:
            self.is_imaris = _IMARIS.format(0, 0, 0) in file
            if not self.is_imaris:
                file.visititems(self._add)

    def _add(self, name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.ndim > 1 and node.dtype.kind in "biufc":
            self.names.append(name)


def scenes(path: Path) -> list[str]:
    with remembered(_Contents, path) as contents:
        if not (contents.names or contents.is_imaris):
            raise InputError("it holds no dataset of numbers with two axes or more.")
        return contents.names or [""]


def open_picture(path: Path, level: int, scene: int) -> Picture:
    with remembered(_Contents, path) as contents, _file(path) as file:
        if contents.is_imaris:
            return _imaris(path, file, level)
        dataset = _checked(file[contents.names[scene]])
        tags = json.loads(dataset.attrs.get("axistags", "{}")).get("axes", ())
        names = [tag["key"] for tag in tags] or [axis.label for axis in dataset.dims]
        data = _Dataset(path, dataset.name, dataset.shape, dataset.dtype.newbyteorder("="))
        picture = named_axes(data, names if len(names) == dataset.ndim else ())
        if dataset.chunks:
            count = math.prod(-(-n // c) for n, c in zip(data.shape, dataset.chunks, strict=True))
            if share := 1 - dataset.id.get_num_chunks() / max(count, 1):
                picture = replace(picture, notes=(absent_chunks_note(share, dataset.fillvalue),))
        return _calibrated(picture, dataset.attrs, tags)


def _checked(dataset: Any) -> Any:
    settings = dataset.id.get_create_plist()
    for number, *_, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"it is compressed with {name.decode() or number}, for which h5py needs more "
                "codecs: pip install hdf5plugin."
            )
    return dataset


def _calibrated(picture: Picture, attributes: Any, tags: Any) -> Picture:
    """By the "element_size_um" of Fiji, which lists z, y and x, or by the tags of ilastik."""
    sizes = np.ravel(attributes.get("element_size_um", ()))
    if picture.axes == "QYX" and len(sizes) == 3:
        picture = replace(picture, axes=SPACE)
    units = json.loads(attributes.get("axis_units", "{}"))
    steps: Steps = {
        tag["key"].upper(): (tag.get("resolution", 0), metadata.unit_name(units.get(tag["key"])))
        for tag in tags
    }
    steps |= {a: (float(str(n)), "micrometer") for a, n in zip("XYZ", sizes[::-1], strict=False)}
    return with_steps(picture, steps)


@dataclass(frozen=True)
class _Dataset:
    """Opens the file anew for each read, so it can be sent to a worker. ``shape`` may crop it."""

    path: Path
    name: str
    shape: Shape
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, window: Any) -> Array:
        cuts = (*(window if isinstance(window, tuple) else (window,)), *[slice(None)] * self.ndim)
        box: list[int | slice] = []
        directions = []  # h5py takes rising slices only
        for span in (range(n)[cut] for n, cut in zip(self.shape, cuts, strict=False)):
            if isinstance(span, int):
                box.append(span)
            else:
                directions.append(slice(None, None, -1 if span.step < 0 else 1))
                rising = span[directions[-1]] or range(0)
                box.append(slice(rising.start, rising.stop, rising.step))
        with _file(self.path) as file:
            return np.asarray(file[self.name][tuple(box)], self.dtype)[tuple(directions)]


def _texts(node: Any) -> dict[str, str]:
    """Imaris stores each attribute as an array of characters."""

    def text(value: Any) -> str:
        if isinstance(value, np.ndarray) and value.dtype.kind == "S":
            value = b"".join(value.tolist())
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    return {} if node is None else {key: text(value) for key, value in node.attrs.items()}


def _count(group: Any, word: str) -> int:
    return 1 + max(int(name.split()[-1]) for name in group if name.startswith(word))


def _imaris(path: Path, file: Any, level: int) -> Picture:
    if level >= (levels := _count(file["DataSet"], "ResolutionLevel")):
        raise InputError(f"it has no level {level}, but levels 0 to {levels - 1}.")
    first, image = file[_IMARIS.format(level, 0, 0)], _texts(file.get("DataSetInfo/Image"))
    stored = _checked(first["Data"])
    sizes = {key.removeprefix("ImageSize"): value for key, value in _texts(first).items()}
    sizes = sizes if level else image | sizes  # without the padding to whole chunks
    volume = tuple(int(sizes.get(a, n)) for a, n in zip(SPACE, stored.shape, strict=True))
    finest = file[_IMARIS.format(0, 0, 0)].parent
    counts = _count(finest.parent, "TimePoint"), _count(finest, "Channel")
    present = np.array([f"{_IMARIS.format(level, *i)}/Data" in file for i in np.ndindex(counts)])
    kept = [axis for axis, n in enumerate(counts) if n > 1]
    opened = partial(ready, partial(_volume, _Dataset(path, "", volume, stored.dtype), level, kept))
    part = (*[1] * len(kept), (stored.chunks or (1,))[0], _PART, _PART)
    data = Planes(opened, (*(counts[a] for a in kept), *volume), stored.dtype, len(kept), part)
    names = [*("TC"[axis] for axis in kept), *SPACE]
    picture = named_axes(data, names, levels=levels, **_details(file, image, counts[1]))
    steps, origin = {}, {}
    for number, (letter, n) in enumerate(zip("XYZ", volume[::-1], strict=True)):
        low, high = (float(image.get(f"Ext{end}{number}", 0)) for end in ("Min", "Max"))
        steps[letter] = (high - low) / n, metadata.unit_name(image.get("Unit", "um"))
        origin[letter] = low + max(steps[letter][0], 0) / 2  # the extents are outer edges
    picture = replace(picture, origin=tuple(origin.get(letter, 0.0) for letter in picture.axes))
    picture = with_times(with_steps(picture, steps), _times(file))
    return with_missing(picture, present.reshape(data.shape[: len(kept)]))


def _volume(like: _Dataset, level: int, kept: list[int], index: Index) -> _Dataset:
    place = dict(zip(kept, index, strict=True))
    return replace(like, name=f"{_IMARIS.format(level, place.get(0, 0), place.get(1, 0))}/Data")


def _times(file: Any) -> Array:
    """Of the frames, in seconds; none if they are not known."""
    about = _texts(file.get("DataSetInfo/TimeInfo"))
    stamps = [value for key, value in about.items() if re.fullmatch(r"TimePoint\d+", key)]
    with suppress(ValueError):
        return np.sort(np.array(stamps, "datetime64[ms]")).astype(float) / 1000
    return np.empty(0)


def _details(file: Any, image: dict[str, str], count: int) -> dict[str, Any]:
    def colour(text: str) -> str | None:
        shares = [round(255 * min(float(word), 1)) for word in text.split()]
        return metadata.colour_of(*shares) if len(shares) == 3 else None

    stains = [_texts(file.get(f"DataSetInfo/Channel {n}")) for n in range(count)]
    lengths = [stain.get("LSMEmissionWavelength", "") for stain in stains]
    return metadata.described_optics(
        image.get("NumericalAperture"), None, mode=image.get("MicroscopeMode")
    ) | metadata.described_channels(
        names=(re.sub(r"^\(name not specified\)$", "", s.get("Name", "")) or None for s in stains),
        colors=(colour(stain.get("Color", "")) for stain in stains),
        emission=(metadata.positive(length.removesuffix("nm")) for length in lengths),
    )
