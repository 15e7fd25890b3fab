"""napari's reader and writer of displacement fields."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from napari.layers import Layer

from napari_variational import fields
from napari_variational._errors import InputError
from napari_variational.samples import LayerData
from napari_variational.widgets.displacement import arrows
from napari_variational.widgets.displacement.layers import FIELD_KEY, field_of, placement_for

_Paths = str | os.PathLike[str] | Sequence[str]
_PLACEMENT = ("scale", "translate", "rotate", "shear", "affine", "units", "metadata")


def get_reader(path: _Paths) -> Callable[[_Paths], list[LayerData]] | None:
    known = all(each.suffix.lower() in (".nvfield", ".flo") for each in _listed(path))
    return _read if known else None


def write_field(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Save the whole field behind a layer of arrows, not the arrows that are drawn."""
    if not isinstance(meta.get("metadata", {}).get(FIELD_KEY), fields.Field):
        raise InputError(
            f"'{meta.get('name')}' holds plain vectors, not a displacement field. "
            "Choose a layer that Optical flow or Register made."
        )
    layer = Layer.create(data[:1], {name: meta[name] for name in _PLACEMENT}, "vectors")
    save_field(path, field_of(layer))
    return [path]


def save_field(path: str | Path, field: fields.Field) -> None:
    """A .flo file has no geometry, so it gets the arrows as drawn, in the reference's pixels.

    The field itself points into the moving image's own grid, which may be a crop.
    """
    if Path(path).suffix.lower() == ".flo":
        field = fields.Field(arrows.in_pixels(field, field.vectors()), batch_axes=field.batch_axes)
    fields.save(path, field)


def field_layer(field: fields.Field, name: str) -> LayerData:
    """A field as a layer of arrows on every slice."""
    if len(field.shape) < 2:
        raise InputError(f"'{name}' has one axis, and napari shows two or more. Use fields.load.")
    lattice = arrows.overview(field)
    data, colours = arrows.drawing(field, lattice, arrows.Look())
    settings = {
        "name": name,
        "edge_color": colours,
        "edge_width": lattice.width,
        "vector_style": "arrow",
        **arrows.STYLE,
        "metadata": {FIELD_KEY: field},
        **placement_for(field.reference_to_world, field.units, field.axis_labels),
    }
    return data, settings, "vectors"


def _listed(path: _Paths) -> list[Path]:
    return [Path(path)] if isinstance(path, str | os.PathLike) else [Path(each) for each in path]


def _read(path: _Paths) -> list[LayerData]:
    return [field_layer(fields.load(each), each.stem) for each in _listed(path)]
