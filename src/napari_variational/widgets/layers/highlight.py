"""How a layer that points out some pixels looks."""

from typing import Any

from napari.utils import Colormap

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
