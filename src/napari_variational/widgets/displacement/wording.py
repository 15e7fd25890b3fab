"""A field in words and numbers."""

import math

import numpy as np

from napari_variational._types import Array
from napari_variational.fields import Field
from napari_variational.fields.pictures import usual_range
from napari_variational.fields.placing import pixel_sizes
from napari_variational.io.metadata import symbol, unit_name

_SHORTEST_ARROW = 1 / 60  # of the image, that shows its direction
_SAMPLE_SIZE = 20_000
_NOTHING = 0.005  # pixels


def some_vectors(field: Field) -> Array:
    """In the world, from all over the field."""
    step = math.ceil((math.prod(field.shape) / _SAMPLE_SIZE) ** (1 / len(field.shape)))
    return field.vectors([slice(None, None, step if n > 8 * step else 1) for n in field.shape])


def usual_length(field: Field) -> float:
    """The length in the world that the last colour stands for; 0 if that is only rounding."""
    length = usual_range(np.linalg.norm(some_vectors(field), axis=0))[1]
    return length if length > _NOTHING * finest_pixel(field) else 0.0


def finest_pixel(field: Field) -> float:
    return float(pixel_sizes(field.reference_to_world)[list(field.spatial_axes)].min())


def unit_words(field: Field) -> str:
    return short_unit(field.units[field.spatial_axes[-1]])


def short_unit(unit: str) -> str:
    return symbol(name := unit_name(unit)) or name or "px"


def reach_words(field: Field, what: str = "shift") -> str:
    """How far things moved, and what to do if arrows to scale are too short to see."""
    lengths, unit = np.linalg.norm(some_vectors(field), axis=0), unit_words(field)
    if not (reach := usual_length(field)):
        return "Nothing has moved." if what == "shift" else f"No {what}."
    moved = lengths[lengths > 0]  # the last or the held frame of a series is at rest by definition
    extent = (pixel_sizes(field.reference_to_world) * field.shape)[list(field.spatial_axes)].max()
    advice = " Raise Arrow length to see it." * bool(reach < _SHORTEST_ARROW * extent)
    return f"Median {what} {np.median(moved):.3g} {unit}, up to about {reach:.3g} {unit}.{advice}"


def affine_words(field: Field) -> list[str]:
    """Of a field without batch axes: its shift, and any rotation, scale, shear and mirroring."""
    part, labels = field.affine_part(), _labels(field)
    words = [f"shift {_components(field, part.shift)} {unit_words(field)}"]
    if len(part.rotation) == 1 and round(part.rotation[0], 2):
        words.append(f"rotation {part.rotation[0]:+.2f}°")
    elif np.round(part.rotation, 2).any():
        angles = ((a, name) for a, name in zip(part.rotation, labels, strict=True) if round(a, 2))
        words.append("rotation " + ", ".join(f"{a:+.2f}° about {name}" for a, name in angles))
    if len(factors := {f"{factor:.3f}" for factor in part.scale}) > 1:
        each = zip(labels, part.scale, strict=True)
        words.append("scale " + ", ".join(f"{name} {factor:.3f}" for name, factor in each))
    elif factors != {"1.000"}:
        words.append(f"scale {factors.pop()}")
    words += [f"shear {part.shear:.3f}"] * (part.shear >= 0.0005)
    return words + [f"mirrored in {labels[-1]}"] * part.mirrored


def value_words(field: Field, position: Array) -> str:
    """The displacement at a position on the field's grid."""
    index = np.rint(position).astype(int)
    if ((index < 0) | (index >= field.shape)).any():
        return "outside the field"
    vector = field.vectors([slice(i, i + 1) for i in index]).ravel()
    if np.isnan(vector).any():
        return "unknown here"
    length = f"{np.linalg.norm(vector):.{_digits(field)}f} {unit_words(field)}"
    return f"{length}\n{_components(field, tuple(vector))}"


def _digits(field: Field) -> int:
    """For a hundredth of a pixel."""
    return max(2 - math.floor(math.log10(finest_pixel(field))), 0)


def _labels(field: Field) -> list[str]:
    labels = [field.axis_labels[axis] for axis in field.spatial_axes]
    return labels if all(label[:1].isalpha() for label in labels) else list("zyx")[-len(labels) :]


def _components(field: Field, vector: tuple[float, ...]) -> str:
    each = zip(_labels(field), vector, strict=True)
    return ", ".join(f"{label} {value:+z.{_digits(field)}f}" for label, value in each)
