"""Leica's LIF. Each image of the project is a scene."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile
import numpy as np
from PIL import ImageColor

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.planes import PlaneReader, Planes
from napari_variational.io import metadata
from napari_variational.io.headers import Header, remembered
from napari_variational.io.missing import with_missing
from napari_variational.io.picture import SPACE, Picture, named_axes, with_steps

_NAMES = {
    "\N{GREEK SMALL LETTER LAMDA}": "lambda",
    "\N{GREEK CAPITAL LETTER LAMDA}": "excitation",
    "M": "tile",
    "A": "angle",
    "H": "lifetime",
}
_UNITS = dict.fromkeys(SPACE, (1e6, "micrometer")) | {"T": (1.0, "second")}  # from SI
_SCREEN_COLOURS = {"green": "lime", "gray": "white", "grey": "white"}


class _Project(Header):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._stream = _Reopened(str(path))
        with self._stream.opened():
            self.images = list(liffile.LifFile(self._stream).images)
        self.names = [image.name for image in self.images]

    @contextmanager
    def image(self, scene: int) -> Iterator[Any]:
        with self._stream.opened():
            yield self.images[scene]


class _Reopened:
    """A stream that can be opened again. liffile closes a file of its own for good."""

    def __init__(self, name: str) -> None:
        self.name = name

    @contextmanager
    def opened(self) -> Iterator[None]:
        with open(self.name, "rb") as self._file:
            yield

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)


def scenes(path: Path) -> list[str]:
    with remembered(_Project, path) as project:
        return project.names


def open_picture(path: Path, level: int, scene: int) -> Picture:
    with remembered(_Project, path) as project, project.image(scene) as image:
        opened = partial(_opened, path, scene)
        data = Planes(opened, tuple(image.shape), np.dtype(image.dtype), len(_leading(image)))
        names = [_NAMES.get(name, name if name in "TCSZYX" else "loop") for name in image.dims]
        picture = named_axes(data, names, **_details(image.xml_element))
        picture = with_missing(picture, _present(image, data, path.stat().st_size))
        if "lambda" in names:  # the detector's band moved during the scan
            picture.metadata.pop("emission", None)
        places = {a: v * _UNITS[a][0] for a, v in image.coords.items() if a in _UNITS}
    steps = {a: (abs(v[1] - v[0]), _UNITS[a][1]) for a, v in places.items() if len(v) > 1}
    # A stack that was taken downwards keeps its order, and so has no origin along that axis.
    first = {a: float(v[0]) for a, v in places.items() if a in SPACE and v[0] < v[-1]}
    origin = tuple(round(first.get(letter, 0.0), 9) for letter in picture.axes)
    return replace(with_steps(picture, steps), origin=origin)


def _leading(image: Any) -> tuple[str, ...]:
    return tuple(image.dims[: -3 if image.dims[-1] == "S" else -2])


def _present(image: Any, data: Planes, file_size: int) -> Array:
    """The planes that lie within the image's block of the file. liffile would read on past it."""
    try:
        block = image.memory_block
    except (KeyError, IndexError):
        raise InputError("it is truncated: this image lies beyond its end.") from None
    counts = data.shape[: data.leading]
    ends = np.arange(1, math.prod(counts) + 1) * math.prod(data.shape[data.leading :])
    held = min(block.size, file_size - block.offset)
    return (ends * data.dtype.itemsize <= held).reshape(counts)


@contextmanager
def _opened(path: Path, scene: int) -> Iterator[PlaneReader]:
    with remembered(_Project, path) as project, project.image(scene) as image:
        yield lambda index: image.frame(**dict(zip(_leading(image), index, strict=True)))


def _details(image: Element) -> dict[str, Any]:
    settings = next((e for e in image.iter() if "NumericalAperture" in e.attrib), Element(""))
    shown = image.findall("./Data/Image/ImageDescription/Channels/ChannelDescription")
    stains = _stains(image, settings)
    stains = stains if len(stains) == len(shown) else []
    return metadata.described_optics(
        settings.get("NumericalAperture"),
        settings.get("RefractionIndex"),
        settings.get("Immersion"),
        "widefield" if "Camera" in settings.tag else settings.tag,
        settings.get("PinholeAiry"),
    ) | metadata.described_channels(
        names=(name or None for name, _ in stains),
        colors=(_colour(channel.get("LUTName", "").lower()) for channel in shown),
        emission=(length for _, length in stains),
    )


def _stains(image: Element, settings: Element) -> list[tuple[str, float | None]]:
    """The name and the wavelength of each filter cube, or of each detector that was on."""
    found = [
        (cube.get("UserDefName", ""), metadata.positive(cube.get("EmissionWavelength")))
        for cube in settings.iter("WideFieldChannelInfo")
    ]
    scans = image.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    for scan in scans or [settings]:
        bands = {b.get("Channel"): b for e in (settings, scan) for b in e.iter("MultiBand")}
        for detector in scan.iter("Detector"):
            if detector.get("IsActive") == "1":
                band = bands.get(detector.get("Channel"), Element(""))
                middle = sum(float(band.get(end, 0)) for end in ("LeftWorld", "RightWorld")) / 2
                found.append(
                    (band.get("DyeName", "").rpartition("/")[2], metadata.positive(middle))
                )
    return found


def _colour(name: str) -> str | None:
    try:
        return metadata.colour_of(*ImageColor.getrgb(_SCREEN_COLOURS.get(name, name))[:3])
    except ValueError:  # a table of many colours
        return None
