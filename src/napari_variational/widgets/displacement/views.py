"""The images that show a field, or how well it brings two images together. For the worker."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.utils import Colormap

from napari_variational._types import Array
from napari_variational.fields import Field, colour_wheel, pictures, placing
from napari_variational.fields.placing import Placed
from napari_variational.models.memory import require_memory
from napari_variational.widgets.displacement.arrows import usual_length
from napari_variational.widgets.layers.outputs import Output, symmetric_limits

WHEEL, MAGNITUDE, JACOBIAN = MAPS = ("colour wheel", "magnitude", "Jacobian")
OVERLAY, CHECKERBOARD, DIFFERENCE = COMPARISONS = ("overlay", "checkerboard", "difference")

_TILES = 8
_BYTES_A_PIXEL = 64
_SHORT_UNITS = {"pixel": "px", "micrometer": "µm", "nanometer": "nm", "millimeter": "mm"}
_SIGNED = Colormap(["#1e78ff", "black", "#ff8c1a"], name="blue-black-orange")
_SIZE_CHANGE = Colormap(
    ["#ff00c8", "#ff00c8", "#08306b", "#4292c6", "white", "#fd8d3c", "#7f2704"],
    controls=[0, 0.0196, 0.0197, 0.35, 0.51, 0.67, 1],  # on -0.04 to 2: pink at 0 and below
    name="folded-shrunk-grown",
)


@dataclass(frozen=True)
class View:
    output: Output
    words: str


def unit_words(field: Field) -> str:
    unit = field.units[field.spatial_axes[-1]]
    return _SHORT_UNITS.get(unit, unit)


def reach_words(field: Field) -> str:
    """How far things moved, and what to do if arrows to scale are too short to see."""
    length, space = usual_length(field), list(field.spatial_axes)
    extent = (np.linalg.norm(field.reference_to_world[:-1, :-1], axis=0) * field.shape)[space].max()
    advice = " Raise Arrow length to see them better." if 0 < length < extent / 60 else ""
    return f"Displacements reach about {length:.3g} {unit_words(field)}.{advice}"


def grey(image: Array, rgb: bool) -> Array:
    return image[..., :3].mean(axis=-1, dtype=np.float32) if rgb else image


def signed_style(values: Array) -> dict[str, Any]:
    return {"colormap": _SIGNED, "contrast_limits": symmetric_limits(values), "rgb": False}


def magenta_green(reference: Array, moving: Array) -> Array:
    return pictures.overlay(*np.broadcast_arrays(_stretched(reference), _stretched(moving)))


def map_view(field: Field, name: str) -> View:
    _require_room(field)
    if name == JACOBIAN:
        return _jacobian(field)
    limit, unit = usual_length(field) or 1.0, unit_words(field)
    if name == WHEEL:
        picture = colour_wheel(field.vectors(), limit)
        words = "Hue is the direction" + " along the last two axes" * (len(field.displacement) > 2)
        return View(Output(name, picture, style={"rgb": True}), words + "; white is at rest.")
    lengths = np.linalg.norm(field.vectors(), axis=0)
    known = _known(lengths)
    words = f"Mean {known.mean(dtype=float):.3g} {unit}, largest {known.max():.3g} {unit}."
    limits = {"contrast_limits": (0, limit)}
    style = {"colormap": "viridis", "rgb": False, **limits}
    return View(Output(name, lengths, style=style, updates=limits), words)


def comparison(field: Field, name: str, reference: Placed, moving: Placed, after: bool) -> View:
    _require_room(field)
    fixed = _on_grid(_reference_side(field), reference)
    before, warped = _on_grid(placing.before(field), moving), _on_grid(field, moving)
    both = ~np.isnan(fixed + before + warped)
    if not both.any():
        raise ValueError("These layers do not overlap the field. Choose its reference and moving.")
    errors = [abs(image - fixed)[both].mean(dtype=float) for image in (before, warped)]
    words = "Mean absolute difference: {:.3g} before, {:.3g} after.".format(*errors)
    shown = warped if after else before
    if name == OVERLAY:
        output = Output(name, magenta_green(fixed, shown), style={"rgb": True})
        return View(output, f"The reference is magenta, the moving image green. {words}")
    if name == DIFFERENCE:  # on the scale of before, so that the two can be compared
        style = signed_style(before - fixed)
        return View(Output(name, shown - fixed, style=style), f"Moving minus reference. {words}")
    sizes = np.linalg.norm(field.reference_to_world[:-1, :-1], axis=0)
    side = max(field.shape[axis] * sizes[axis] for axis in field.spatial_axes) / _TILES
    tiles = {axis: max(round(side / sizes[axis]), 1) for axis in field.spatial_axes}
    picture = pictures.checkerboard(_stretched(fixed), _stretched(shown), tiles)
    output = Output(name, picture, style={"contrast_limits": (0, 1), "rgb": False})
    return View(output, f"Edges should run on from tile to tile. {words}")


def value_words(field: Field, position: Array) -> str:
    """The displacement at a position on the field's grid; nothing if that is outside."""
    index = np.rint(position).astype(int)
    if ((index < 0) | (index >= field.shape)).any():
        return ""
    vector = field.vectors([slice(i, i + 1) for i in index]).ravel()
    if np.isnan(vector).any():
        return "Unknown here."
    labels = [field.axis_labels[axis] for axis in field.spatial_axes]
    labels = labels if all(label[:1].isalpha() for label in labels) else list("zyx")[-len(labels) :]
    parts = ", ".join(f"{label} {value:+.3g}" for label, value in zip(labels, vector, strict=True))
    return f"{parts}; length {np.linalg.norm(vector):.3g} {unit_words(field)}"


def _jacobian(field: Field) -> View:
    values = field.jacobian()
    known = _known(values)
    folded = int(np.count_nonzero(known <= 0))
    size = ("length", "area", "volume")[len(field.displacement) - 1]
    words = (
        f"Folded (pink): {100 * folded / known.size:.3g} % of the pixels ({folded}). The {size} in "
        f"the moving image is {known.min():.3g} to {known.max():.3g} times that in the reference."
    )
    style = {"colormap": _SIZE_CHANGE, "contrast_limits": (-0.04, 2), "rgb": False}
    return View(Output(JACOBIAN, values, style=style), words)


def _known(values: Array) -> Array:
    known = values[~np.isnan(values)]
    if not known.size:
        raise ValueError("This field is unknown (NaN) everywhere.")
    return known


def _stretched(image: Array) -> Array:
    return pictures.stretched(image, pictures.usual_range(image))


def _on_grid(field: Field, image: Placed) -> Array:
    if image.ndim > len(field.shape):
        raise ValueError(f"The field has {len(field.shape)} axes, and these layers have more.")
    pulled = placing.pull(field, image, "linear", np.nan)
    return grey(pulled, pulled.ndim > len(field.shape))


def _reference_side(field: Field) -> Field:
    """What reads the reference: after motion correction, every item has the same frame."""
    rest = placing.at_rest(field)
    if (held := field.metadata.get("held_frame")) is not None:
        axis, index = held
        rest.moving_to_world[:, -1] += index * rest.moving_to_world[:, axis]
        rest.moving_to_world[:, axis] = 0
    return rest


def _require_room(field: Field) -> None:
    needed = _BYTES_A_PIXEL * np.prod(field.shape, dtype=float)
    require_memory(needed, "This picture", "Compute the field on a smaller region.")
