"""The control that shows the voxel size, and takes another."""

import math
import re
from collections.abc import Sequence

from magicgui.widgets import LineEdit
from napari.layers import Image

from napari_variational.io.units import conversion, symbol, unit_name
from napari_variational.widgets.layers.region import lacks_step, pixel_size
from napari_variational.widgets.layers.world import is_calibrated

_TOOLTIP = (
    "The step along each axis of space, as the solve and the PSF use it.\n"
    "Type another, such as '0.4, 0.1, 0.1 um', to set the layer's scale."
)
_WORDS = re.compile(r"([-+.\d]+(?:e[-+]?\d+)?)|([^\W\dx][^\W\d]*|[^\s,;x*\N{MULTIPLICATION SIGN}])")


class VoxelSize(LineEdit):
    def __init__(self) -> None:
        super().__init__(label="Voxel size", tooltip=_TOOLTIP)
        self.native.setPlaceholderText("none: cubes of 1 pixel")

    def show_layer(self, layer: Image | None, axes: Sequence[int]) -> None:
        text = ""
        if layer is not None and axes and is_calibrated(layer):
            sizes = pixel_size(layer)
            numbers = ("?" if lacks_step(layer, axis) else f"{sizes[axis]:.5g}" for axis in axes)
            text = f"{', '.join(numbers)} {symbol(unit_name(layer.units[-1])) or ''}".strip()
        self.value = text
        self.native.setCursorPosition(0)

    def typed(self, layer: Image, count: int) -> tuple[list[float], str]:
        """``count`` sizes and their unit. Raises ValueError in plain words."""
        found = _WORDS.findall(self.value.lower())
        if not found:
            return [1.0] * count, "pixel"
        units = {unit_name(word) for _, word in found if word} or {_usual_unit(layer)}
        try:
            sizes = [float(number) for number, _ in found if number]
        except ValueError:
            sizes = []
        unit = units.pop()
        is_length = not units and (not unit or conversion(unit, "meter"))
        if not (is_length and len(sizes) in (1, count) and all(0 < n < math.inf for n in sizes)):
            example = ", ".join(["0.4", "0.1", "0.1"][-count:])
            raise ValueError(
                f"Voxel size needs {count} positive numbers and one unit of length, such as "
                f"'{example} um', but it was '{self.value}'."
            )
        return sizes * (count // len(sizes)), unit or "pixel"


def _usual_unit(layer: Image) -> str:
    own = unit_name(layer.units[-1])
    return own if conversion(own, "meter") else "micrometer"
