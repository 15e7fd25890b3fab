"""What a result is to look like, layer by layer, and the layer that marks bad pixels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from napari.layers import Image
from napari.utils import Colormap, CyclicLabelColormap, DirectLabelColormap
from napari.utils.color import ColorValue

from napari_variational._types import Array
from napari_variational.arrays.checks import value_range
from napari_variational.estimation import bad_pixels
from napari_variational.widgets.layers.stacking import is_blended

Limits = tuple[float, float]
_TABLE_SIZES = 255, 4095
_COLOURS = {"red": (1, 0, 0), "yellow": (1, 1, 0)}
BAD_PIXELS = "unusable"
_KIND_COLOURS = {
    bad_pixels.HOT: "red",
    bad_pixels.DEAD: "cyan",
    bad_pixels.SATURATED: "yellow",
    bad_pixels.CLIPPED: "blue",
    bad_pixels.PADDING: "magenta",
}
LEGEND = ", ".join(f"{name} in {_KIND_COLOURS[kind]}" for kind, name in bad_pixels.NAMES.items())


@dataclass(frozen=True)
class Output:
    """One layer's worth of a result.

    ``key`` ends the layer's name and tells it from the panel's other layers. ``style`` is set
    when the layer is made, after which it is the user's. ``updates`` is set with every iterate,
    in order, after the data; but contrast limits only until the user sets their own.
    ``contrast`` gives the limits of one channel from its pixels and the limits of its source.
    """

    key: str
    data: Any
    layer_type: str = "image"
    style: dict[str, Any] = field(default_factory=dict)
    updates: dict[str, Any] = field(default_factory=dict)
    contrast: Callable[[Array, Limits], Limits] | None = None


def image_style(layer: Image) -> dict[str, Any]:
    """What makes a result look like its source."""
    names = ("colormap", "contrast_limits", "gamma", "blending", "rendering", "rgb")
    return {name: getattr(layer, name) for name in names}


def covering_style(layer: Image) -> dict[str, Any]:
    """For a result that takes its source's place: in a composite, or else by lying on it."""
    if not isinstance(layer, Image):
        return {}
    own = {"opacity": layer.opacity} if is_blended(layer) else {"blending": "translucent_no_depth"}
    return image_style(layer) | own


def per_channel(output: Output, sources: Sequence[Image], is_like_source: bool) -> list[Output]:
    """An image whose last axis holds the channels ``sources``, as one output for each."""
    outputs = []
    for index, source in enumerate(sources):
        whole, updates = output.data, dict(output.updates)
        data: Any = [x[..., index] for x in whole] if isinstance(whole, list) else whole[..., index]
        if is_like_source:
            style, limits = covering_style(source), source.contrast_limits
            updates["contrast_limits"] = (
                output.contrast(data, limits) if output.contrast else limits
            )
        else:
            style = {"colormap": source.colormap, **output.style}
            style |= {"blending": "additive"} if index else {}
        style = style | {"name": f"{source.name} {output.key}"}
        outputs.append(replace(output, data=data, style=style, updates=updates))
    return outputs


def visible_range(image: Array) -> tuple[float, float]:
    """Contrast limits that leave out a few outliers, from a sample of the pixels."""
    sample = image.ravel()[:: max(image.size // 200_000, 1) | 1]
    sample = sample[~np.isnan(sample)]
    low, high = np.quantile(sample, [0.001, 0.9995]) if sample.size else (0.0, 0.0)
    return float(low), float(high if high > low else low + (abs(low) or 1))


def symmetric_limits(values: Array) -> tuple[float, float]:
    """Contrast limits round zero that show all but the outliers of signed values."""
    sample = np.abs(values.ravel()[:: max(values.size // 50_000, 1) | 1])
    sample = sample[~np.isnan(sample)]
    reach = float(np.quantile(sample, 0.995)) if sample.size else 0.0
    reach = reach or value_range(np.abs(values))[1]
    return (-reach, reach) if reach > 0 else (-1.0, 1.0)


def highlight_style(colour: str, limits: tuple[float, float]) -> dict[str, Any]:
    """From clear to ``colour``. Added light would not show on white, and would bleach a volume."""
    rgb = _COLOURS[colour]
    return {
        "colormap": Colormap([(*rgb, 0), (*rgb, 1)], name=f"clear to {colour}"),
        "contrast_limits": limits,
        "blending": "translucent_no_depth",
        "opacity": 0.7,
        "rgb": False,
    }


def label_colours(colours: Mapping[int, Any], others: Any = "transparent") -> Any:
    """A colormap of these labels, with a clear 0.

    It is a table if they are small: for a direct colormap napari compiles on the GUI thread, for
    two seconds in every session.
    """
    size = next((size for size in _TABLE_SIZES if all(0 < n < size for n in colours)), None)
    if size is None:
        direct: dict[Any, Any] = {0: "transparent", **colours}
        return DirectLabelColormap(color_dict=direct | {None: others})
    table = np.tile(ColorValue(others), (size, 1))
    table[0] = 0
    for label, colour in colours.items():
        table[label] = ColorValue(colour)
    return CyclicLabelColormap(colors=table)


def unusable_outputs(result: Any, shape: tuple[int, ...]) -> list[Output]:
    """On the source's grid ``shape``. A moving image of that shape adds its pixels too."""
    labels = np.zeros(shape, np.uint8)
    for found in reversed(result._unusable):
        if found is not None and found.shape[: len(shape)] == shape:
            found = found.max(axis=-1) if found.ndim > len(shape) else found  # of any colour
            np.copyto(
                labels,
                np.where(found & bad_pixels.SATURATED, np.uint8(bad_pixels.SATURATED), found),
                where=found != 0,
            )
    colours = label_colours(_KIND_COLOURS, others="white")
    names = {"index": list(bad_pixels.NAMES), "kind": list(bad_pixels.NAMES.values())}
    return [
        Output(
            BAD_PIXELS, labels, "labels", {"colormap": colours, "features": names, "opacity": 0.7}
        )
    ]
