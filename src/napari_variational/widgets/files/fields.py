"""napari's reader and writer of displacement fields."""

import copy
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_variational import fields
from napari_variational._atomic import atomic_path
from napari_variational._errors import InputError
from napari_variational.fields.files import is_field_file
from napari_variational.fields.placing import stretch
from napari_variational.samples import LayerData
from napari_variational.widgets.displacement import arrows
from napari_variational.widgets.displacement.layers import FIELD_KEY, field_of, placement_for

_Paths = str | os.PathLike[str] | Sequence[str]
_PLACEMENT = ("scale", "translate", "rotate", "shear", "affine", "units", "metadata")


def get_reader(path: _Paths) -> Callable[[_Paths], list[LayerData]] | None:
    return _read if all(map(is_field_file, _listed(path))) else None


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
    """As `fields.save`; or to a .txt file, the matrix of the affine part."""
    suffix = Path(path).suffix.lower()
    if suffix == ".txt":
        with atomic_path(path) as temporary:
            np.savetxt(temporary, field.affine_part().matrix, "%.12g")
        return
    if suffix == ".flo":
        # It has no geometry, and the field points into the moving image's own grid, which may be
        # a crop. So it gets the steps in the world, in the reference's pixels.
        field = fields.Field(arrows.in_pixels(field, field.vectors()), batch_axes=field.batch_axes)
    fields.save(path, field)


def field_layer(field: fields.Field, name: str) -> LayerData:
    """A field as a layer of arrows on every slice."""
    if len(field.shape) < 2:
        raise InputError(f"'{name}' has one axis, and napari shows two or more. Use fields.load.")
    if (time := field.metadata.get("next_frame")) in field.batch_axes:
        field = copy.copy(field)
        field.metadata = {
            key: value for key, value in field.metadata.items() if key != "next_frame"
        }
        step = stretch(np.ones(len(field.shape)), np.eye(len(field.shape))[time])
        field.moving_to_world = field.moving_to_world @ step
    lattice, look = arrows.overview(field), arrows.Look.first(field)
    data, colours = arrows.drawing(arrows.Part.of(field, look), lattice, look)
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
