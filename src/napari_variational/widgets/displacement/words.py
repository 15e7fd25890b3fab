"""What a field holds, in words."""

import math

import numpy as np

from napari_variational._types import Array
from napari_variational.fields import Field
from napari_variational.widgets.displacement.arrows import some_lengths, usual_length
from napari_variational.widgets.displacement.layers import pixel_sizes

_SHORT_UNITS = {"pixel": "px", "micrometer": "µm", "nanometer": "nm", "millimeter": "mm"}
_SHORTEST_ARROW = 1 / 60  # of the image, that shows its direction


def unit_words(field: Field) -> str:
    return short_unit(field.units[field.spatial_axes[-1]])


def short_unit(unit: str) -> str:
    return _SHORT_UNITS.get(unit, unit)


def reach_words(field: Field) -> str:
    """How far things moved, and what to do if arrows to scale are too short to see."""
    lengths, reach, unit = some_lengths(field), usual_length(field), unit_words(field)
    moved = lengths[lengths > 0]  # the last or the held frame of a series is at rest by definition
    if not moved.size:
        return "Nothing has moved."
    extent = (pixel_sizes(field.reference_to_world) * field.shape)[list(field.spatial_axes)].max()
    advice = " Raise Arrow length to see it." * bool(reach < _SHORTEST_ARROW * extent)
    return f"Median shift {np.median(moved):.3g} {unit}, up to about {reach:.3g} {unit}.{advice}"


def value_words(field: Field, position: Array) -> str:
    """The displacement at a position on the field's grid, to a hundredth of a pixel."""
    index = np.rint(position).astype(int)
    if ((index < 0) | (index >= field.shape)).any():
        return "outside the field"
    vector = field.vectors([slice(i, i + 1) for i in index]).ravel()
    if np.isnan(vector).any():
        return "unknown here"
    space = list(field.spatial_axes)
    digits = max(2 - math.floor(math.log10(pixel_sizes(field.reference_to_world)[space].min())), 0)
    labels = [field.axis_labels[axis] for axis in space]
    labels = labels if all(label[:1].isalpha() for label in labels) else list("zyx")[-len(labels) :]
    parts = (f"{label} {value:+z.{digits}f}" for label, value in zip(labels, vector, strict=True))
    return f"{np.linalg.norm(vector):.{digits}f} {unit_words(field)}\n{', '.join(parts)}"
