"""The Zoom panel."""

from collections.abc import Mapping
from typing import Any

from magicgui.widgets import FloatSlider, LineEdit, SpinBox
from napari.viewer import Viewer
from qtpy.QtWidgets import QAbstractSpinBox

from napari_variational._errors import InputError
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.controls.basic import choice
from napari_variational.widgets.layers.outputs import Output
from napari_variational.widgets.layers.region import Region
from napari_variational.widgets.panels.restoration import RestorationPanel

_MODES = (("every axis", "all"), ("to cubic voxels", "isotropic"), ("each axis by its own", "each"))


class ZoomPanel(RestorationPanel):
    job_name = "zoom"
    result_key = "zoomed"
    hint = "Choose a factor and press Run. The result lies over the image, with finer pixels."

    seconds_per_megapixel = 20.0

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.source.changed.connect(self._suggest_mode)
        self._suggest_mode()

    def build(self) -> None:
        add = self.form.add
        tooltip = "'to cubic voxels' enlarges only the coarse axes, such as z, to match the finest."
        self.mode = add(choice("enlarge", "Enlarge", tooltip, _MODES), live=True)
        tooltip = "How many pixels each one becomes, along every axis of space."
        box = SpinBox(value=2, name="common_factor", label="Factor", tooltip=tooltip, min=1, max=32)
        self.factor = add(box, live=True, when=lambda: self.mode.value == "all")
        tooltip = "A whole number for each axis of space, such as 4, 1, 1."
        box = LineEdit(name="axis_factors", label="Factors", tooltip=tooltip)
        self.factors = add(box, live=True, when=lambda: self.mode.value == "each")
        box = FloatSlider(value=0.25, max=0.6, step=0.01)
        self.softness = self.add_option("softness", box)
        for readout in box.native.findChildren(QAbstractSpinBox):
            readout.setToolTip(box.tooltip)
        self.add_model()

    def options(self, region: Region) -> dict[str, Any]:
        return {**super().options(region), "factor": self._factors(region)}

    def can_warm_start(self, earlier: Request, request: Request) -> bool:
        same_grid = earlier.options["factor"] == request.options["factor"]
        return same_grid and super().can_warm_start(earlier, request)

    @classmethod
    def outputs(cls, request: Request, arrays: Mapping[str, Any], result: Any) -> list[Output]:
        region = request.region
        place = region.finer(
            dict(zip(region.spatial_axes, result.parameters["factor"], strict=True))
        )
        return [request.like_source(cls.result_key, result.image, **place)]

    def describe(self, result: Any) -> str:
        factors = " \N{MULTIPLICATION SIGN} ".join(map(str, result.parameters["factor"]))
        return f"Enlarged by {factors}."

    def _factors(self, region: Region) -> tuple[int, ...]:
        spacing = region.axis_options["spacing"]
        if self.mode.value == "all":
            return (self.factor.value,) * len(spacing)
        if self.mode.value == "isotropic":
            if max(factors := _to_cubes(spacing)) == 1:
                raise InputError(
                    "This region has no coarse axis. Enlarge every axis, or apply to a whole stack."
                )
            return factors
        words = self.factors.value.replace(",", " ").split()
        if len(words) != len(spacing) or not all(word.isdecimal() for word in words):
            raise InputError(
                f"Factors needs {len(spacing)} whole numbers, one for each axis of space."
            )
        return tuple(map(int, words))

    def _suggest_mode(self) -> None:
        try:
            is_coarse = max(_to_cubes(self.region().axis_options["spacing"])) > 1
        except InputError:  # Run will say why
            return
        with self.mode.changed.blocked():
            self.mode.value = "isotropic" if is_coarse else "all"
        self.form.refresh()


def _to_cubes(spacing: tuple[float, ...]) -> tuple[int, ...]:
    return tuple(int(step / min(spacing) + 0.5) for step in spacing)
