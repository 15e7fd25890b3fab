"""OME-TIFF: the calibration, the channels and the optics in its XML."""

import re
from dataclasses import replace
from itertools import count, takewhile
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from napari_variational.io import metadata
from napari_variational.io.formats import own_record
from napari_variational.io.metadata import conversion, symbol, unit_name
from napari_variational.io.picture import UNKNOWN, Picture, Steps, channel_count, with_steps
from napari_variational.io.timing import with_times

_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_NO_COLOUR = 2**31  # the default of the older schemas
_NO_SUCH_TYPE = ("int64", "uint64", "float16")
# OME calls an axis that subdivides Z, T or C a "modulo". These are tifffile's letters for them.
_MODULO = {"angle": "A", "phase": "P", "tile": "R", "lifetime": "H", "lambda": "E"}


class Description:
    """The parts of the XML that are read. ``images`` are those that have pixels."""

    def __init__(self, root: Element) -> None:
        self.images = [i for i in root.iterfind("{*}Image") if i.find("*/{*}TiffData") is not None]
        self.lenses = root.findall(".//{*}Objective")
        self.entries = {m.get("K", ""): m.text for m in root.iterfind(".//{*}MapAnnotation//{*}M")}


def calibrated(picture: Picture, xml: Description, index: int) -> tuple[Picture, dict[str, Any]]:
    """The picture with what the XML says of the ``index``-th image; our record."""
    if index >= len(xml.images) or (pixels := xml.images[index].find("{*}Pixels")) is None:
        return picture, {}
    steps = {
        letter: (
            float(pixels.attrib[key]),
            unit_name(pixels.get(f"{key}Unit", "second" if letter == "T" else "micrometer")),
        )
        for letter, key in _STEPS.items()
        if key in pixels.attrib
    }
    picture = with_times(with_steps(picture, steps), _times(pixels))
    about = picture.metadata | _optics(xml.lenses, xml.images[index])
    if "S" not in picture.axes:
        about |= _channels(pixels.findall("{*}Channel"))
    picture = replace(picture, origin=_origin(picture, pixels), metadata=about)
    return picture, own_record.find(xml.entries)


def _times(pixels: Element) -> list[float]:
    """In seconds, of the first plane of each frame, up to the first that has no time."""
    found = {
        int(plane.get("TheT", 0)): float(plane.attrib["DeltaT"])
        * (conversion(unit_name(plane.get("DeltaTUnit", "s")), "second") or 0)
        for plane in pixels.iterfind("{*}Plane[@DeltaT]")
        if plane.get("TheZ", "0") == plane.get("TheC", "0") == "0"
    }
    return [found[frame] for frame in takewhile(found.__contains__, count())]


def _origin(picture: Picture, pixels: Element) -> tuple[float, ...]:
    plane = pixels.find("{*}Plane")
    first = {} if plane is None else plane.attrib
    return tuple(
        float(first.get(f"Position{letter}", 0))
        * (conversion(unit_name(first.get(f"Position{letter}Unit", "unknown")), unit) or 0)
        for letter, unit in zip(picture.axes, picture.units, strict=True)
    )


def _channels(found: list[Element]) -> dict[str, Any]:
    def colour(channel: Element) -> str | None:
        rgba = int(channel.get("Color", 0)) % 2**32
        return f"{rgba >> 8:06X}" if rgba >> 8 and rgba != _NO_COLOUR else None

    def emission(channel: Element) -> float | None:
        factor = conversion(unit_name(channel.get("EmissionWavelengthUnit", "nm")), "nanometer")
        length = metadata.positive(channel.get("EmissionWavelength"))
        return length * factor if length and factor else None

    names = (channel.get("Name") or None for channel in found)
    return metadata.described_channels(
        names=names, colors=map(colour, found), emission=map(emission, found)
    )


def _optics(lenses: list[Element], image: Element) -> dict[str, Any]:
    def attributes(path: str) -> dict[str, str]:
        return {} if (element := image.find(path)) is None else element.attrib

    settings = attributes("{*}ObjectiveSettings")
    used = [lens for lens in lenses if len(lenses) == 1 or lens.get("ID") == settings.get("ID")]
    lens = used[0].attrib if used else {}
    return metadata.described_optics(
        lens.get("LensNA"),
        settings.get("RefractiveIndex"),
        lens.get("Immersion", settings.get("Medium")),
        attributes(".//{*}Channel").get("AcquisitionMode"),
    )


def stored_axes(picture: Picture, dtype: np.dtype[Any]) -> str | None:
    """The letters under which OME can hold the axes, if it can. It has room for one other axis."""
    if not re.fullmatch("[TZCQ]*YXS?", picture.axes) or dtype.name in _NO_SUCH_TYPE:
        return None
    free = [letter for letter in "ZTC" if letter not in picture.axes]
    surplus = picture.axes.count(UNKNOWN) - 1
    if surplus >= len(free):
        return None
    letters = picture.axes
    for letter in free[: max(surplus, 0)]:
        letters = letters.replace(UNKNOWN, letter, 1)
    return letters


def description(picture: Picture, stored: str, steps: Steps) -> dict[str, Any]:
    """The argument of tifffile that becomes the XML."""
    other = _MODULO.get((picture.metadata.get("other_axes") or [""])[-1], UNKNOWN)
    about: dict[str, Any] = {"axes": stored.replace(UNKNOWN, other)}
    for letter, key in _STEPS.items():
        size, unit = steps.get(letter, (1, ""))
        is_length = conversion(unit, "meter") is not None
        if symbol(unit) and is_length == (letter != "T"):
            about |= {key: size, f"{key}Unit": symbol(unit)}
        elif size != 1 and letter != "T":
            about |= {key: size, f"{key}Unit": "pixel"}
    # Another axis may subdivide C, which then counts more than the channels.
    if "S" not in stored and f"C{UNKNOWN}" not in stored:
        about["Channel"] = _channel_entries(picture)
    if record := own_record.as_text(picture, stored):
        about["MapAnnotation"] = record
    return about


def _channel_entries(picture: Picture) -> dict[str, Any]:
    known, channels = picture.metadata, channel_count(picture)
    entries: dict[str, Any] = {}
    if any(names := metadata.printable_names(known, channels)):
        entries["Name"] = names
    if any(metadata.listed(known, "colors", channels)):
        rgba = (bytes.fromhex(f"{colour}FF") for colour in metadata.colours(known, channels))
        entries["Color"] = [int.from_bytes(each, signed=True) for each in rgba]
    if all(lengths := metadata.listed(known, "emission", channels)):
        entries["EmissionWavelength"] = lengths
    return entries
