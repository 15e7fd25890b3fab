"""What this package stores in a TIFF or a Zarr that the format has no place for."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from napari_variational._errors import Caution, InputError
from napari_variational.io.picture import Picture, transposed

KEY, _VERSION = "napari_variational", 1
_CALIBRATION = ("axes", "scale", "units", "origin")
_DETAILS = (
    "names",
    "colors",
    "emission",
    "optics",
    "other_axes",
    "recipes",
    "is_labels",
    "filled",
    "parents",  # of tracked labels: pairs of a daughter and her mother
)


def describe(
    picture: Picture, names: tuple[str, ...] = _CALIBRATION, stored_as: str | None = None
) -> dict[str, Any]:
    """An entry for the file's JSON, with these attributes of the picture.

    ``stored_as`` has the letter that the file gives each axis, if the format lacks the true ones.
    """
    record = {"version": _VERSION, **{name: getattr(picture, name) for name in names}}
    if details := {key: picture.metadata[key] for key in _DETAILS if key in picture.metadata}:
        record["details"] = details
    if stored_as not in (None, picture.axes):
        record["renamed"] = {"stored": stored_as, "given": picture.axes}
    return {KEY: record}


def as_text(picture: Picture, stored_as: str) -> dict[str, str]:
    """For a format that holds the axes and the voxel size itself. Empty if that is all."""
    record = describe(picture, ("origin",) * any(picture.origin), stored_as)[KEY]
    if "origin" in record:  # by letter, as such files are read without their axes of length 1
        record["origins"] = dict(zip(stored_as, record.pop("origin"), strict=True))
    # ImageJ's description is made of key=value lines.
    return {KEY: json.dumps(record).replace("=", r"\u003d")} if len(record) > 1 else {}


def find(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The record. Empty for another program's file."""
    if (record := attributes.get(KEY)) is None:
        return {}
    record = json.loads(record) if isinstance(record, str) else record
    if (version := record.get("version")) != _VERSION:
        raise InputError(
            f"its axes are recorded in version {version}, but this release reads version "
            f"{_VERSION}. Upgrade napari-variational."
        )
    return dict(record)


def calibration(record: Mapping[str, Any]) -> dict[str, Any]:
    """As arguments of `Picture`."""
    return {name: record[name] for name in _CALIBRATION if name in record}


def _are_pairs(value: object) -> bool:
    return isinstance(value, list) and all(
        isinstance(pair, list) and list(map(type, pair)) == [int, int] for pair in value
    )


def completed(picture: Picture, record: Mapping[str, Any]) -> Picture:
    """With the record's details and axes. Another program may have edited the file's own."""
    picture = replace(picture, metadata=record.get("details", {}) | picture.metadata)
    if not _are_pairs(picture.metadata.get("parents", [])):
        del picture.metadata["parents"]
        note = Caution("The file's record of divisions is damaged, and was left out.")
        picture = replace(picture, notes=(*picture.notes, note))
    if origins := record.get("origins"):
        picture = replace(picture, origin=tuple(origins.get(a, 0.0) for a in picture.axes))
    renamed = record.get("renamed")
    if not renamed or not set(picture.axes) <= set(renamed["stored"]):
        return picture
    places = [renamed["stored"].index(letter) for letter in picture.axes]
    picture = replace(picture, axes="".join(renamed["given"][place] for place in places))
    if "S" in renamed["given"]:  # the red, green and blue that were written for ImageJ
        picture.metadata.pop("LUTs", None)
        picture.metadata.pop("colors", None)
    return transposed(picture, sorted(range(len(places)), key=places.__getitem__))
