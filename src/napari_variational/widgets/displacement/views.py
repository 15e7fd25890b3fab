"""The images that show a field, or how well it brings two images together. For the worker."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.utils import Colormap

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.memory import require_memory
from napari_variational.fields import Field, colour_wheel, pictures, placing
from napari_variational.fields.placing import Placed
from napari_variational.widgets.displacement.arrows import some_lengths, usual_length
from napari_variational.widgets.displacement.layers import pixel_sizes
from napari_variational.widgets.layers.outputs import Output, symmetric_limits
from napari_variational.widgets.layers.region import Region

WHEEL, MAGNITUDE, JACOBIAN = MAPS = ("colour wheel", "magnitude", "Jacobian")
OVERLAY, DIFFERENCE = "overlay", "difference"
COMPARISONS = (OVERLAY, "checkerboard", DIFFERENCE)
WITH_COLOUR_BAR = (MAGNITUDE, JACOBIAN, DIFFERENCE)

_TILES = 8
_BYTES_A_PIXEL = 64
_SAMPLE_SIZE = 10_000
# In the 3D view, volumes that test depth cut into each other.
_ON_TOP = {"blending": "translucent_no_depth"}
COLOUR_STYLE = {"rgb": True, **_ON_TOP}
_SIGNED = Colormap(["#1e78ff", "black", "#ff8c1a"], name="blue-black-orange")
_SIZE_CHANGE = Colormap(
    ["#ff00c8", "#ff00c8", "#08306b", "#4292c6", "white", "#fd8d3c", "#7f2704"],
    controls=[0, 0.0196, 0.0197, 0.35, 0.51, 0.67, 1],  # on -0.04 to 2: pink at 0 and below
    name="folded-shrunk-grown",
)

_SHORT_UNITS = {"pixel": "px", "micrometer": "µm", "nanometer": "nm", "millimeter": "mm"}
_SHORTEST_ARROW = 1 / 60  # of the image, that shows its direction


@dataclass(frozen=True)
class View:
    output: Output
    words: str


def grey(image: Array, region: Region) -> Array:
    """The mean of a region's colours or joined channels."""
    if region.channels:
        return image.mean(axis=-1, dtype=np.float32)
    return _without_colours(image) if region.rgb else image


def _without_colours(image: Array) -> Array:
    return image[..., :3].mean(axis=-1, dtype=np.float32)


def signed_style(values: Array) -> dict[str, Any]:
    return _scalar_style(_SIGNED, symmetric_limits(values))


def magenta_green(reference: Array, moving: Array, batch_axes: tuple[int, ...]) -> Array:
    pair = (_stretched(image, batch_axes) for image in (reference, moving))
    return pictures.overlay(*np.broadcast_arrays(*pair))


def rescaling(key: str, values: Array, style: dict[str, Any]) -> Output:
    """An output whose contrast limits follow its values, which may change by any factor."""
    return Output(key, values, style=style, updates={"contrast_limits": style["contrast_limits"]})


def map_view(field: Field, name: str) -> View:
    _require_room(field)
    if name == JACOBIAN:
        return _jacobian(field)
    limit, unit = usual_length(field) or 1.0, unit_words(field)
    if name == WHEEL:
        picture = colour_wheel(field.vectors(), limit)
        words = "Hue is the direction" + " along the last two axes" * (len(field.displacement) > 2)
        return View(Output(name, picture, style=COLOUR_STYLE), words + "; white is at rest.")
    lengths = np.linalg.norm(field.vectors(), axis=0)
    known = _known(lengths)
    words = f"Mean {known.mean(dtype=float):.3g} {unit}, largest {known.max():.3g} {unit}."
    return View(rescaling(name, lengths, _scalar_style("viridis", (0, limit))), words)


def comparison(field: Field, name: str, reference: Placed, moving: Placed, after: bool) -> View:
    _require_room(field)
    fixed = _on_grid(_reference_side(field), reference)
    before, warped = _on_grid(placing.before(field), moving), _on_grid(field, moving)
    both = ~np.isnan(fixed + before + warped)
    if not both.any():
        raise InputError("These layers do not overlap the field. Choose its reference and moving.")
    errors = [abs(image - fixed)[both].mean(dtype=float) for image in (before, warped)]
    words = "Mean absolute difference: {:.3g} before, {:.3g} after.".format(*errors)
    shown = warped if after else before
    if name == OVERLAY:
        output = Output(name, magenta_green(fixed, shown, field.batch_axes), style=COLOUR_STYLE)
        return View(output, f"The reference is magenta, the moving image green. {words}")
    if name == DIFFERENCE:  # on the scale of before, so that the two can be compared
        output = rescaling(name, shown - fixed, signed_style(before - fixed))
        return View(output, f"Moving minus reference. {words}")
    sizes = pixel_sizes(field.reference_to_world)
    side = max(field.shape[axis] * sizes[axis] for axis in field.spatial_axes) / _TILES
    tiles = {axis: max(round(side / sizes[axis]), 1) for axis in field.spatial_axes}
    first, second = (_stretched(image, field.batch_axes) for image in (fixed, shown))
    picture = pictures.checkerboard(first, second, tiles)
    output = Output(name, picture, style=_scalar_style("gray", (0, 1)))
    return View(output, f"Edges should run on from tile to tile. {words}")


def _jacobian(field: Field) -> View:
    values = field.jacobian()
    known = _known(values)
    folded = int(np.count_nonzero(known <= 0))
    size = ("length", "area", "volume")[len(field.displacement) - 1]
    folds = f"Folded (pink): {100 * folded / known.size:.3g} % of the pixels ({folded})."
    words = (
        f"{folds if folded else 'Nothing is folded.'} The {size} in "
        f"the moving image is {known.min():.3g} to {known.max():.3g} times that in the reference."
    )
    return View(Output(JACOBIAN, values, style=_scalar_style(_SIZE_CHANGE, (-0.04, 2))), words)


def _scalar_style(colormap: Any, limits: tuple[float, float]) -> dict[str, Any]:
    return {"colormap": colormap, "contrast_limits": limits, "rgb": False, **_ON_TOP}


def _known(values: Array) -> Array:
    known = values[~np.isnan(values)]
    if not known.size:
        raise InputError("This field is unknown (NaN) everywhere.")
    return known


def _stretched(image: Array, batch_axes: tuple[int, ...]) -> Array:
    """Each frame and channel on a scale of its own, so that a dim or a bleached one shows."""
    out = np.empty(image.shape, np.float32)
    items, targets = (np.moveaxis(a, batch_axes, range(len(batch_axes))) for a in (image, out))
    for index in np.ndindex(items.shape[: len(batch_axes)]):
        item = items[index]
        sample = item.flat[:: max(item.size // _SAMPLE_SIZE, 1) | 1]
        low, high = pictures.usual_range(sample)
        limits = (low, high) if low < high else pictures.usual_range(item)
        targets[index] = pictures.stretched(item, limits)
    return out


def _on_grid(field: Field, image: Placed) -> Array:
    if image.ndim > len(field.shape):
        raise InputError(f"The field has {len(field.shape)} axes, and these layers have more.")
    pulled = placing.pull(field, image, "linear", np.nan)
    return _without_colours(pulled) if pulled.ndim > len(field.shape) else pulled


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
