"""The Optical flow panel."""

from typing import Any

from magicgui.widgets import SpinBox
from napari.layers import Image
from napari.viewer import Viewer

from napari_variational._errors import InputError
from napari_variational.widgets.controls.axes import TimeAxis
from napari_variational.widgets.controls.basic import choice
from napari_variational.widgets.displacement.pairing import Pairing, over_time, with_layer
from napari_variational.widgets.displacement.views import grey, rescaling, signed_style
from napari_variational.widgets.layers.outputs import Output
from napari_variational.widgets.layers.region import ONE_BY_ONE, Region, default_roles, grid_shape
from napari_variational.widgets.panels.motion import MotionRequest, PairPanel

_TARGETS = (("the next frame", "next"), ("one frame (correct motion)", "fixed"))


class OpticalFlowPanel(PairPanel):
    job_name = "optical_flow"
    hint = "Press Run. Choose two images, or one time series."
    no_moving = "itself, over time"

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        for control in (self.source, self.moving, self.time_axis):
            control.changed.connect(self._on_series)
        self._on_series()

    def build_model(self) -> None:
        add = self.form.add
        self.time_axis = add(TimeAxis(self.axes), live=True, when=lambda: self._is_series)
        tooltip = "Measure the motion from frame to frame, or hold the whole series still."
        self.target = add(
            choice("target", "Compare with", tooltip, _TARGETS),
            live=True,
            when=lambda: self._is_series,
        )
        tooltip = "The frame that all others are warped onto."
        self.frame = add(
            SpinBox(name="frame", label="Frame", tooltip=tooltip),
            live=True,
            when=lambda: self._is_series and self.target.value == "fixed",
        )
        self.quality, self.strength = self.add_option("quality"), self.add_option("strength")

    def build_switches(self) -> None:
        tooltip = "The change of brightness that motion does not explain."
        self.add_output_switch("illumination", "Show change of brightness", tooltip)

    def region(self) -> Region:
        self.time_axis.mark()
        return super().region()

    def pairing(self, region: Region) -> Pairing:
        reference, moving = self.source.value, self.moving.layer
        if self._is_series:
            frame = self.frame.value if self.target.value == "fixed" else None
            return over_time(region, reference, self.time_axis.value, frame)
        if moving is None:
            raise InputError(f"'{reference.name}' is no time series. Choose a Moving image.")
        return with_layer(self.viewer, region, reference, moving, margin=None)

    def likely_pair(
        self, anchor: Image, selected: list[Image], alike: list[Image]
    ) -> tuple[Image, Image | None]:
        if len(selected) != 2 and ONE_BY_ONE in default_roles(anchor):
            return anchor, None
        return super().likely_pair(anchor, selected, alike)

    @classmethod
    def more_outputs(cls, request: MotionRequest, result: Any) -> list[Output]:
        if not request.display["illumination"]:
            return []
        change = grey(result.illumination, request.region)
        return [rescaling("illumination", change, signed_style(change))]

    @property
    def _is_series(self) -> bool:
        layer = self.source.layer
        return layer is not None and layer.ndim > 2 and self.moving.layer in (None, layer)

    def _on_series(self) -> None:
        """Keep the time axis, the roles and the frame in step with the chosen layers."""
        self.time_axis.show_layer(self.source.layer, self._is_series)
        if self._is_series:
            with self.frame.changed.blocked():
                self.frame.max = grid_shape(self.source.value)[self.time_axis.value] - 1
        self.form.refresh()
