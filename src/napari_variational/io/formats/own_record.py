"""What this package stores in a TIFF or a Zarr that the format has no place for."""

from collections.abc import Mapping
from typing import Any

from napari_variational.io.picture import Picture

_KEY, _VERSION = "napari_variational", 1
_CALIBRATION = ("axes", "scale", "units", "origin")


def describe(picture: Picture, names: tuple[str, ...] = _CALIBRATION) -> dict[str, Any]:
    """An entry for the file's JSON, with these attributes of the picture."""
    return {_KEY: {"version": _VERSION, **{name: getattr(picture, name) for name in names}}}


def find(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `describe`, as arguments of `Picture`. Empty for another program's file."""
    if (record := attributes.get(_KEY)) is None:
        return {}
    if (version := record.get("version")) != _VERSION:
        raise ValueError(
            f"its axes are recorded in version {version}, but this release reads version "
            f"{_VERSION}. Upgrade napari-variational."
        )
    return {name: record[name] for name in _CALIBRATION if name in record}
