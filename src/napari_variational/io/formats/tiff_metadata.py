"""Axes and voxel size in the three ways that a TIFF can hold them: ImageJ, OME, and tags."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_variational._types import Shape
from napari_variational.io.formats import own_record
from napari_variational.io.picture import Picture
from napari_variational.io.suffixes import suffix_of
from napari_variational.io.units import conversion, symbol, unit_name

_Steps = dict[str, tuple[float, str]]  # an axis's letter: its step and unit

_TAG_UNITS = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}
_IMAGEJ_LOOK = ("mode", "LUTs")
_OME_STEPS = {
    "X": "PhysicalSizeX",
    "Y": "PhysicalSizeY",
    "Z": "PhysicalSizeZ",
    "T": "TimeIncrement",
}
_SCREEN_DPI = (72, 96)  # what programs write when they know no size
_IMAGEJ_UNITS = {
    "angstrom": "angstrom",
    "micrometer": "micron",
    "inch": "inch",
    "microsecond": "us",
    "second": "sec",
    "": "pixel",
}
_NOT_IN_OME = ("int64", "uint64", "float16")


def calibrated(picture: Picture, tiff: Any, full_shape: Shape) -> Picture:
    """The picture with the file's voxel size. ``full_shape`` is that of its finest level."""
    if own := own_record.find((tiff.shaped_metadata or [{}])[0]):
        return replace(picture, **own)
    look: dict[str, Any] = {}
    if tiff.is_ome:
        steps = _ome_steps(tiff.ome_metadata, look)
    elif tiff.is_imagej:
        steps = _imagej_steps(tiff)
        look = {key: value for key, value in tiff.imagej_metadata.items() if key in _IMAGEJ_LOOK}
    else:
        steps = _tag_steps(tiff.pages.first)
    steps = {letter: pair for letter, pair in steps.items() if 0 < pair[0] < math.inf}
    sizes, units = zip(*(steps.get(letter, (1.0, "")) for letter in picture.axes), strict=True)
    scale = [
        size * (full / n) for size, full, n in zip(sizes, full_shape, picture.shape, strict=True)
    ]
    return replace(picture, scale=tuple(scale), units=units, metadata=look)


def _pixel_size(page: Any) -> dict[str, float]:
    return {k: 1 / n if n else 1.0 for k, n in zip("XY", page.resolution, strict=True)}


def _tag_steps(page: Any) -> _Steps:
    unit = _TAG_UNITS.get(page.resolutionunit, "")
    if page.resolution == (1, 1) or (unit == "inch" and round(page.resolution[0]) in _SCREEN_DPI):
        return {}
    return {letter: (size, unit) for letter, size in _pixel_size(page).items()}


def _imagej_steps(tiff: Any) -> _Steps:
    about = tiff.imagej_metadata
    sizes = _pixel_size(tiff.pages.first) | {"Z": abs(float(about.get("spacing", 1)))}
    steps = {
        letter: (size, unit_name(about.get(f"{letter.lower()}unit", about.get("unit"))))
        for letter, size in sizes.items()
    }
    if "finterval" in about:
        steps["T"] = float(about["finterval"]), unit_name(about.get("tunit", "second"))
    return steps


def _ome_steps(xml: str, look: dict[str, Any]) -> _Steps:
    pixels = ElementTree.fromstring(xml).find(".//{*}Pixels")
    if pixels is None:
        return {}
    names = [channel.get("Name") for channel in pixels.findall("{*}Channel")]
    if names and all(names):
        look["names"] = names
    return {
        letter: (
            float(pixels.attrib[key]),
            unit_name(pixels.get(f"{key}Unit", "second" if letter == "T" else "micrometer")),
        )
        for letter, key in _OME_STEPS.items()
        if key in pixels.attrib
    }


def keywords(
    picture: Picture, dtype: np.dtype[Any], path: Path, *, for_imagej: bool
) -> dict[str, Any]:
    """The arguments of tifffile that store the calibration, in the best form that can hold it."""
    axes = picture.axes
    steps: _Steps = dict(zip(axes, zip(picture.scale, picture.units, strict=True), strict=True))
    wants_ome = _is_named_ome(path)
    if for_imagej and not wants_ome and _fits_imagej(picture, dtype):
        return {"imagej": True, "ome": False, **_imagej_keywords(picture, steps)}
    fits_ome = re.fullmatch("[TZCQ]*YXS?", axes) and dtype.name not in _NOT_IN_OME
    is_named = all(symbol(unit) or (size, unit) == (1, "") for size, unit in steps.values())
    if fits_ome and (wants_ome or (is_named and "Q" not in axes)):
        return {"imagej": False, "ome": True, **_ome_keywords(picture, steps)}
    own = own_record.describe(picture)
    return {"imagej": False, "ome": False, "metadata": own, **_tag_keywords(steps)}


def losses(picture: Picture, dtype: np.dtype[Any], path: Path, *, as_ome: bool) -> list[str]:
    """Notes on what a file that was written with `keywords` does not keep."""
    if as_ome:
        unknown = sorted(unit for unit in set(picture.units) if unit and not symbol(unit))
        return [f"The unit '{unit}' is not known, so OME-TIFF drops it." for unit in unknown]
    if _is_named_ome(path):
        return [f"OME-TIFF cannot hold {dtype} with axes {picture.axes}, so this is a plain TIFF."]
    return []


def _is_named_ome(path: Path) -> bool:
    return suffix_of(path).startswith(".ome.")


def _fits_imagej(picture: Picture, dtype: np.dtype[Any]) -> bool:
    axes, last = picture.axes, picture.shape[-1]
    if not re.fullmatch("T?Z?C?YXS?", axes):
        return False
    if not all(_has_resolution(picture.scale[axes.index(letter)]) for letter in "YX"):
        return False
    if "S" in axes:
        return dtype == np.uint8 and last == 3
    return dtype.name in ("uint8", "uint16", "float32") and last > 1  # tifffile drops a width of 1


def _has_resolution(size: float) -> bool:
    """Whether a TIFF's tag, a ratio of two 32-bit numbers, can hold one over this pixel size."""
    return 2**-31 < size < 2**31


def _tag_keywords(steps: _Steps) -> dict[str, Any]:
    plane = [steps.get(letter, (1.0, "")) for letter in "XY"]
    factors = [conversion(unit, "centimeter") for _, unit in plane]
    sizes = [size * (factor or 1) for (size, _), factor in zip(plane, factors, strict=True)]
    if not all(map(_has_resolution, sizes)):
        return {}
    unit = "centimeter" if all(factors) else "none"
    return {"resolution": tuple(1 / size for size in sizes), "resolutionunit": unit}


def _imagej_keywords(picture: Picture, steps: _Steps) -> dict[str, Any]:
    def ascii_name(unit: str) -> str:
        return _IMAGEJ_UNITS.get(unit) or symbol(unit) or unit.encode("ascii", "replace").decode()

    about = {key: value for key, value in picture.metadata.items() if key in _IMAGEJ_LOOK}
    about |= {"axes": picture.axes, "unit": ascii_name(steps["X"][1])}
    for letter in set("YZ") & set(steps):
        if steps[letter][1] != steps["X"][1]:
            about[f"{letter.lower()}unit"] = ascii_name(steps[letter][1])
    if "Z" in steps:
        about["spacing"] = steps["Z"][0]
    if steps.get("T", (1, "")) != (1, ""):
        about |= {"finterval": steps["T"][0], "tunit": ascii_name(steps["T"][1])}
    return {"resolution": (1 / steps["X"][0], 1 / steps["Y"][0]), "metadata": about}


def _ome_keywords(picture: Picture, steps: _Steps) -> dict[str, Any]:
    about: dict[str, Any] = {"axes": picture.axes}
    for letter, key in _OME_STEPS.items():
        size, unit = steps.get(letter, (1, ""))
        if symbol(unit) or (size != 1 and letter != "T"):
            about |= {key: size, f"{key}Unit": symbol(unit) or "pixel"}
    if "names" in picture.metadata and "S" not in picture.axes:
        about["Channel"] = {"Name": picture.metadata["names"]}
    return {"metadata": about, **_tag_keywords(steps)}
