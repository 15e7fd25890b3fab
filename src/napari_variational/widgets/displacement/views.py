"""The images that show a field, or how well it brings two images together. For the worker."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from napari.utils import Colormap
from scipy import ndimage

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.memory import require_memory
from napari_variational.fields import Field, colour_wheel, misalignment, pictures, placing
from napari_variational.fields.placing import Placed, pixel_sizes
from napari_variational.widgets.displacement.wording import finest_pixel, unit_words, usual_length
from napari_variational.widgets.layers.outputs import Output, symmetric_limits
from napari_variational.widgets.layers.region import Region

MISALIGNMENT = "misalignment"
OVERLAY, CHECKERBOARD, DIFFERENCE = COMPARISONS = ("overlay", "checkerboard", "difference")
WHEEL, MAGNITUDE, JACOBIAN, STRAIN = MAPS = ("colour wheel", "magnitude", "Jacobian", "strain")
OVER_TISSUE = (MISALIGNMENT, JACOBIAN, STRAIN)
WITH_COLOUR_BAR = (*OVER_TISSUE, MAGNITUDE, DIFFERENCE)

_TILES = 8
_BYTES_A_PIXEL = 96
_LEAST_CHANGE = 0.01  # of size, that a colour scale spans
_LEAST_ERROR = 3.0  # pixels, likewise
_PLACES, _APART = 10, 24  # how many bad places are listed, and how many pixels apart
_LITTLE = 0.05  # of the overlap
# In the 3D view, volumes that test depth cut into each other.
_ON_TOP = {"blending": "translucent_no_depth"}
COLOUR_STYLE = {"rgb": True, **_ON_TOP}
_SIGNED = Colormap(["#1e78ff", "black", "#ff8c1a"], name="blue-black-orange")
_ERROR = Colormap(["#00c8a028", "#ffe00058", "#ff1e0080"], name="right-wrong")
_STRAIN = Colormap(["#ffe00000", "#ffe00058", "#ff1e0080"], name="clear-yellow-red")
_SHRUNK, _GROWN = ["#0064ffb4", "#0064ff00"], ["#ff780000", "#ff7800b4"]
_SIZE_CHANGE = Colormap([*_SHRUNK, *_GROWN], controls=[0, 0.499, 0.501, 1], name="shrunk-grown")
_FOLDED = Colormap(
    ["#ff00c8", "#ff00c8", _SHRUNK[0], *_SHRUNK, *_GROWN, _GROWN[1]],
    controls=[0, 0.0196, 0.0197, 0.26, 0.509, 0.511, 0.76, 1],  # on -0.04 to 2: pink up to 0
    name="folded-shrunk-grown",
)


@dataclass(frozen=True)
class View:
    output: Output
    words: str


class Channel(NamedTuple):
    """An image layer: its pixels, and 256 colours from dark to bright, or None for RGB."""

    image: Placed
    colours: Array | None
    limits: tuple[float, float]


class Pair(NamedTuple):
    """The channels of two images, the chosen one first, and the field between them."""

    field: Field
    reference: Sequence[Channel]
    moving: Sequence[Channel]

    def on_grid(self, *, after: bool = True) -> tuple[list[Array], list[Array]]:
        """Each channel on the reference's grid; NaN where it does not reach."""
        field = self.field
        _require_room(field, len(self.reference) + len(self.moving))
        sides = (_reference_side(field), field if after else placing.before(field))
        fixed, other = (
            [_on_grid(through, channel.image) for channel in channels]
            for through, channels in zip(sides, (self.reference, self.moving), strict=True)
        )
        if np.isnan(self.grey(fixed[:1]) + self.grey(other[:1])).all():
            raise InputError(
                "These layers do not overlap the field. Choose its reference and moving."
            )
        return fixed, other

    def grey(self, channels: Sequence[Array]) -> Array:
        plain = [_without_colours(c) if c.ndim > len(self.field.shape) else c for c in channels]
        return plain[0] if len(plain) == 1 else pictures.blend(plain)


@dataclass(frozen=True)
class Check:
    """The error that is left, in the field's unit, and the worst places on the field's grid."""

    error: Array
    places: list[tuple[int, ...]]
    words: str
    pixel: float

    @property
    def view(self) -> View:
        top = max(pictures.usual_range(self.error)[1], _LEAST_ERROR * self.pixel)
        output = rescaling(MISALIGNMENT, self.error, scalar_style(_ERROR, (0, top)))
        return View(output, "Green is aligned and red is not. Without colour it is unknown.")


def check(pair: Pair) -> Check:
    field, pixel, unit = pair.field, finest_pixel(pair.field), unit_words(pair.field)
    fixed, warped = map(pair.grey, pair.on_grid())
    sizes = pixel_sizes(field.reference_to_world)
    error = pixel * misalignment(fixed, warped, batch_axes=field.batch_axes, spacing=sizes.tolist())
    known = error[~np.isnan(error)]
    share = known.size / np.count_nonzero(~np.isnan(fixed + warped))
    if share < _LITTLE and (not known.size or np.median(known) > _LEAST_ERROR * pixel):
        words = "Unknown: the images agree almost nowhere. Look at the overlay."
        return Check(error, [], words, pixel)
    places = _worst_places(
        error, [pixel / sizes[a] * (a in field.spatial_axes) for a in range(error.ndim)]
    )
    words = (
        f"Median {np.median(known):.2g} {unit}, up to {_brief(error[places[0]])} {unit}; "
        f"known on {100 * share:.0f} % of the overlap."
    )
    return Check(error, places, words, pixel)


def _brief(value: float) -> str:
    return f"{value:.2g}" if value < 99 else f"{value:.0f}"


def _worst_places(error: Array, widths: Sequence[float]) -> list[tuple[int, ...]]:
    """Ranked by the mean error round them, so that a speck at the edge of the known is not first.

    ``widths`` is the length of the finest pixel in pixels of each axis, and 0 on batch axes.
    """
    sides = [2 * round(_APART * width / 3) + 1 for width in widths]
    badness = ndimage.uniform_filter(np.nan_to_num(error), sides, mode="constant")
    badness[np.isnan(error)] = -1
    around = ndimage.maximum_filter(badness, [2 * int(_APART * width) + 1 for width in widths])
    peaks = np.argwhere((badness == around) & (badness >= 0))
    best = peaks[np.argsort(-badness[*peaks.T], kind="stable")[:_PLACES]]
    places = [tuple(place) for place in best.tolist()]
    return sorted(places, key=lambda place: -error[place])


def grey(image: Array, region: Region) -> Array:
    """The mean of a region's colours or joined channels."""
    if region.channels:
        return image.mean(axis=-1, dtype=np.float32)
    return _without_colours(image) if region.rgb else image


def _without_colours(image: Array) -> Array:
    return image[..., :3].mean(axis=-1, dtype=np.float32)


def signed_style(values: Array) -> dict[str, Any]:
    return scalar_style(_SIGNED, symmetric_limits(values))


def rescaling(key: str, values: Array, style: dict[str, Any]) -> Output:
    """An output whose contrast limits follow its values, which may change by any factor."""
    return Output(key, values, style=style, updates={"contrast_limits": style["contrast_limits"]})


def map_view(field: Field, name: str) -> View:
    _require_room(field, 2)
    if name in (JACOBIAN, STRAIN):
        return _jacobian(field) if name == JACOBIAN else _strain(field)
    limit, unit = usual_length(field) or 1.0, unit_words(field)
    if name == WHEEL:
        picture = colour_wheel(field.vectors(), limit)
        words = "Hue is the direction" + " along the last two axes" * (len(field.displacement) > 2)
        return View(Output(name, picture, style=COLOUR_STYLE), words + "; white is at rest.")
    lengths = np.linalg.norm(field.vectors(), axis=0)
    # The last or the held frame of a series is at rest by definition.
    has_moved = (lengths > 0).any(axis=field.spatial_axes, keepdims=True)
    known = _known(np.where(has_moved | ~has_moved.any(), lengths, np.nan))
    words = f"Mean {known.mean(dtype=float):.3g} {unit}, largest {known.max():.3g} {unit}."
    return View(rescaling(name, lengths, scalar_style("viridis", (0, limit))), words)


def overlay(pair: Pair, after: bool, bright: tuple[bool, bool] | None) -> View:
    """``bright`` says which images have a bright background, if the user has said so."""
    fixed, other = map(pair.grey, pair.on_grid(after=after))
    bright = bright or pictures.bright_backgrounds(fixed, other)
    picture = pictures.overlay(fixed, other, pair.field.batch_axes, bright)
    which = ("", "The moving image is", "The reference is", "Both are")[2 * bright[0] + bright[1]]
    words = "The reference is magenta, the moving image green; grey where they agree."
    inverted = f" {which} inverted, as bright field." * any(bright)
    return View(Output(OVERLAY, picture, style=COLOUR_STYLE), words + inverted)


def difference(pair: Pair, after: bool) -> View:
    """On the colour scale of before, so that the two can be compared."""
    pair = Pair(pair.field, pair.reference[:1], pair.moving[:1])
    fixed, shown = map(pair.grey, pair.on_grid(after=after))
    before = pair.grey([_on_grid(placing.before(pair.field), pair.moving[0].image)])
    output = rescaling(DIFFERENCE, shown - fixed, signed_style(before - fixed))
    return View(output, "Moving minus reference. It means little if their stains differ.")


def checkerboard(pair: Pair, after: bool, size: float) -> View:
    """``size`` multiplies that of the tiles."""
    field, sizes = pair.field, pixel_sizes(pair.field.reference_to_world)
    side = size * max(field.shape[axis] * sizes[axis] for axis in field.spatial_axes[-2:]) / _TILES
    tiles = {axis: max(round(side / sizes[axis]), 1) for axis in field.spatial_axes[-2:]}
    first, second = (
        _painted(images, channels, field.batch_axes)
        for images, channels in zip(pair.on_grid(after=after), pair[1:], strict=True)
    )
    output = Output(CHECKERBOARD, pictures.checkerboard(first, second, tiles), style=COLOUR_STYLE)
    words = f"Tiles of {side:.3g} {unit_words(field)}. Edges should run on from tile to tile."
    return View(output, words)


def _painted(images: list[Array], channels: Sequence[Channel], batch: tuple[int, ...]) -> Array:
    """RGB in the layers' own colours."""
    light = np.zeros((), np.float32)
    for image, channel in zip(images, channels, strict=True):
        if channel.colours is None:
            light = light + pictures.stretched(image[..., :3], channel.limits)
        else:
            light = light + channel.colours[pictures.to_bytes(pictures.contrasted(image, batch))]
    return pictures.to_bytes(light)


def _jacobian(field: Field) -> View:
    values = field.jacobian()
    if is_mirrored := bool(np.median(_known(values)) < 0):
        values = -values
    known = _known(values)
    folded = int(np.count_nonzero(known <= 0))
    size = ("length", "area", "volume")[len(field.displacement) - 1]
    folds = f"Folded (pink): {100 * folded / known.size:.3g} % of the pixels ({folded})."
    words = (
        f"{folds if folded else 'Nothing is folded.'} The {size} in the {'mirrored ' * is_mirrored}"
        f"moving image is {known.min():.3f} to {known.max():.3f} times that in the reference: "
        "blue is less, orange is more."
    )
    reach = max(pictures.usual_range(abs(known - 1))[1], _LEAST_CHANGE)
    colours, limits = (_FOLDED, (-0.04, 2.0)) if folded else (_SIZE_CHANGE, (1 - reach, 1 + reach))
    updates = {"contrast_limits": limits, "colormap": colours}
    return View(
        Output(JACOBIAN, values, style=scalar_style(colours, limits), updates=updates), words
    )


def _strain(field: Field) -> View:
    strains = field.strain()
    values, (least, most) = abs(strains).max(axis=0), (_known(strains[i]) for i in (-1, 0))
    top = max(pictures.usual_range(values)[1], _LEAST_CHANGE)
    words = (
        "The largest change of length in any direction, as a fraction. Lengths in the moving "
        f"image differ by {100 * least.min():+z.1f} to {100 * most.max():+z.1f} %."
    )
    return View(rescaling(STRAIN, values, scalar_style(_STRAIN, (0, top))), words)


def scalar_style(colormap: Any, limits: tuple[float, float]) -> dict[str, Any]:
    return {"colormap": colormap, "contrast_limits": limits, "rgb": False, **_ON_TOP}


def _known(values: Array) -> Array:
    known = values[~np.isnan(values)]
    if not known.size:
        raise InputError("This field is unknown (NaN) everywhere.")
    return known


def _on_grid(field: Field, image: Placed) -> Array:
    if image.ndim > len(field.shape):
        raise InputError(f"The field has {len(field.shape)} axes, and these layers have more.")
    return placing.pull(field, image, "auto", np.nan)


def _reference_side(field: Field) -> Field:
    """What reads the reference: after motion correction, every item has the same frame."""
    rest = placing.at_rest(field)
    if (held := field.metadata.get("held_frame")) is not None:
        axis, index = held
        rest.moving_to_world[:, -1] += index * rest.moving_to_world[:, axis]
        rest.moving_to_world[:, axis] = 0
    return rest


def _require_room(field: Field, images: int) -> None:
    needed = (_BYTES_A_PIXEL + 12 * images) * np.prod(field.shape, dtype=float)
    require_memory(needed, "This picture", "Compute the field on a smaller region.")
