"""The voxel size and the channels in the TIFFs of Zeiss LSM, MetaMorph and slide scanners."""

import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_variational.io import metadata
from napari_variational.io.formats import tiff_tags
from napari_variational.io.picture import Picture, Steps, with_steps
from napari_variational.io.timing import with_times

_Found = tuple[Steps, dict[str, Any]]
_NDPI_FOCUS = 65424  # the tag of a plane's depth, in nanometres


def calibrated(picture: Picture, tiff: Any, series: Any) -> Picture:
    """By the maker's record, and by the plain tags where that says nothing."""
    maker = next((name for name in _MAKERS if getattr(tiff, f"is_{name}")), None)
    steps, channels = _MAKERS[maker](tiff, series) if maker else ({}, {})
    steps = {letter: pair for letter, pair in steps.items() if metadata.positive(pair[0])}
    picture = replace(picture, metadata=picture.metadata | channels)
    return with_times(with_steps(picture, tiff_tags.steps(series.keyframe) | steps), _times(tiff))


def _times(tiff: Any) -> Any:
    if tiff.is_stk:  # in milliseconds of the day
        return np.unwrap(np.ravel(tiff.stk_metadata.get("TimeCreated", ())) / 1000, period=86400)
    return ()


def _lsm(tiff: Any, series: Any) -> _Found:
    about = tiff.lsm_metadata
    steps = {a: (float(f"{about[f'VoxelSize{a}'] * 1e6:.12g}"), "micrometer") for a in "XYZ"}
    stains = about.get("ChannelColors") or {}
    channels = metadata.described_channels(
        names=(name or None for name in stains.get("ColorNames", ())),
        colors=(metadata.colour_of(*colour[:3]) for colour in stains.get("Colors", ())),
    )
    return steps | {"T": (float(about.get("TimeIntervall", 0)), "second")}, channels


def _stk(tiff: Any, series: Any) -> _Found:
    about = tiff.stk_metadata
    steps = {"Z": (abs(float(np.median(about.get("ZDistance", 0)))), "micrometer")}
    if about.get("SpatialCalibration", True):
        unit = metadata.unit_name(about.get("CalibrationUnits"))
        steps |= {a: (float(about.get(f"{a}Calibration", 0)), unit) for a in "XY"}
    return steps, {}


def _metaseries(tiff: Any, series: Any) -> _Found:
    about = tiff.metaseries_metadata.get("PlaneInfo", {})
    unit = metadata.unit_name(about.get("spatial-calibration-units"))
    sizes = {a: about.get(f"spatial-calibration-{a.lower()}", 0) for a in "XY"}
    is_known = about.get("spatial-calibration-state")
    return {letter: (size, unit) for letter, size in sizes.items() if is_known}, {}


def _svs(tiff: Any, series: Any) -> _Found:
    found = re.search(r"\|\s*MPP\s*=\s*(\d*[.,]?\d+)", tiff.pages.first.description)
    size = float(found[1].replace(",", ".")) if found else 0.0
    return dict.fromkeys("XY", (size, "micrometer")), {}


def _ndpi(tiff: Any, series: Any) -> _Found:
    depths = [page.tags.valueof(_NDPI_FOCUS, 0) for page in series.pages[:2]]
    return {"Z": (abs(depths[-1] - depths[0]) / 1000, "micrometer")}, {}


def _qpi(tiff: Any, series: Any) -> _Found:
    """Each page is a channel, and describes itself."""
    pages = [ElementTree.fromstring(page.description) for page in series.pages]
    colours = [re.findall(r"\d+", page.findtext("Color", "")) for page in pages]
    return {}, metadata.described_channels(
        names=(page.findtext("Biomarker") or page.findtext("Name") for page in pages),
        colors=(metadata.colour_of(*map(int, c)) if len(c) == 3 else None for c in colours),
    )


_MAKERS = {
    "lsm": _lsm,
    "metaseries": _metaseries,
    "stk": _stk,
    "svs": _svs,
    "ndpi": _ndpi,
    "qpi": _qpi,
}
