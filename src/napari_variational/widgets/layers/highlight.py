"""How a layer that points out some pixels looks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from napari.utils import Colormap, CyclicLabelColormap, DirectLabelColormap
from napari.utils.color import ColorValue

_TABLE_SIZES = 255, 4095
_COLOURS = {"red": (1, 0, 0), "yellow": (1, 1, 0)}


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
