"""Axes and voxel size in the three ways that a TIFF can hold them: ImageJ, OME, and tags."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_variational._types import Shape
from napari_variational.batch.picture import Picture
from napari_variational.batch.units import conversion, symbol, unit_name

_Steps = dict[str, tuple[float, str]]  # an axis's letter: its step and unit

_TAG_UNITS = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}
_IMAGEJ_LOOK = ("mode", "LUTs")
_OME_STEPS = {
    "X": "PhysicalSizeX",
    "Y": "PhysicalSizeY",
    "Z": "PhysicalSizeZ",
    "T": "TimeIncrement",
}
_OWN = "napari_variational"


def calibrated(picture: Picture, tiff: Any, full_shape: Shape) -> Picture:
    """The picture with the file's voxel size. ``full_shape`` is that of its finest level."""
    if own := (tiff.shaped_metadata or [{}])[0].get(_OWN):
        return replace(picture, axes=own["axes"], scale=own["scale"], units=own["units"])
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
    return replace(picture, scale=tuple(scale), units=units, _look=look)


def _pixel_size(page: Any) -> dict[str, float]:
    return {k: 1 / n if n else 1.0 for k, n in zip("XY", page.resolution, strict=True)}


def _tag_steps(page: Any) -> _Steps:
    unit = _TAG_UNITS.get(page.resolutionunit, "") if page.resolution != (1, 1) else ""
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
    wants_ome = ".ome." in path.name.lower()
    types = ["uint8"] if "S" in axes else ["uint8", "uint16", "float32"]
    is_hyperstack = re.fullmatch("T?Z?C?YXS?", axes) and dtype in types
    is_hyperstack = is_hyperstack and ("S" not in axes or picture.shape[-1] == 3)
    if is_hyperstack and for_imagej and not wants_ome:
        return {"imagej": True, "ome": False, **_imagej_keywords(picture, steps)}
    fits_ome = re.fullmatch("[TZCQ]*YXS?", axes) and dtype.name not in (
        "int64",
        "uint64",
        "float16",
    )
    is_named = all(symbol(unit) or (size, unit) == (1, "") for size, unit in steps.values())
    if fits_ome and (wants_ome or (is_named and "Q" not in axes)):
        return {"imagej": False, "ome": True, **_ome_keywords(picture, steps)}
    own = {"axes": axes, "scale": picture.scale, "units": picture.units}
    return {"imagej": False, "ome": False, "metadata": {_OWN: own}, **_tag_keywords(steps)}


def _tag_keywords(steps: _Steps) -> dict[str, Any]:
    plane = [steps.get(letter, (1.0, "")) for letter in "XY"]
    factors = [conversion(unit, "centimeter") for _, unit in plane]
    sizes = [size * (factor or 1) for (size, _), factor in zip(plane, factors, strict=True)]
    unit = "centimeter" if all(factors) else "none"
    return {"resolution": tuple(1 / size for size in sizes), "resolutionunit": unit}


def _imagej_keywords(picture: Picture, steps: _Steps) -> dict[str, Any]:
    def ascii_name(unit: str) -> str:
        return {
            "micrometer": "micron",
            "inch": "inch",
            "second": "sec",
            "angstrom": "angstrom",
        }.get(unit, symbol(unit) or unit.encode("ascii", "replace").decode() or "pixel")

    about = {key: value for key, value in picture._look.items() if key in _IMAGEJ_LOOK}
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
    if "names" in picture._look and "S" not in picture.axes:
        about["Channel"] = {"Name": picture._look["names"]}
    return {"metadata": about, **_tag_keywords(steps)}
