"""The Optical flow panel."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from magicgui.widgets import SpinBox
from napari.layers import Image, Layer
from napari.viewer import Viewer

from napari_variational._errors import InputError
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Update
from napari_variational.widgets.base.series import SeriesPanel
from napari_variational.widgets.base.streaming import Streamed
from napari_variational.widgets.controls.axes import FrameInterval, TimeAxis
from napari_variational.widgets.controls.basic import choice
from napari_variational.widgets.displacement.layers import FIELD_KEY
from napari_variational.widgets.displacement.pairing import Pairing, over_time, with_layer
from napari_variational.widgets.displacement.speed_maps import SeriesFlow
from napari_variational.widgets.displacement.views import grey, rescaling, signed_style
from napari_variational.widgets.layers.outputs import Output
from napari_variational.widgets.layers.region import ONE_BY_ONE, Region, default_roles, grid_shape
from napari_variational.widgets.layers.results import Provenance
from napari_variational.widgets.panels.motion import MotionRequest, PairPanel
from napari_variational.widgets.panels.speeds import SpeedRows

_TARGETS = (("the next frame", "next"), ("one frame (correct motion)", "fixed"))
_CALIBRATION = ("spacing", "interval", "time_unit")


class OpticalFlowPanel(SeriesPanel, PairPanel):
    job_name = "optical_flow"
    hint = "Press Run. Choose two images, or one time series."
    no_moving = "itself, over time"

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        for control in (self.source, self.moving, self.time_axis):
            control.changed.connect(self._on_series)
        self.runner.updated.connect(self._take_speeds)
        self._on_series()

    def build_model(self) -> None:
        add = self.form.add
        self.time_axis = add(TimeAxis(self.axes), live=True, when=self.is_series)
        self.interval = add(FrameInterval(), when=self._has_speeds, on_change=self.set_interval)
        tooltip = "Measure the motion from frame to frame, or hold the whole series still."
        self.target = add(
            choice("target", "Compare with", tooltip, _TARGETS),
            live=True,
            when=self.is_series,
        )
        tooltip = "The frame that all others are warped onto."
        self.frame = add(
            SpinBox(name="frame", label="Frame", tooltip=tooltip),
            live=True,
            when=lambda: self.is_series() and self.target.value == "fixed",
        )
        self.quality, self.strength = self.add_option("quality"), self.add_option("strength")
        self.speeds = SpeedRows(self, self._has_speeds)

    def build_switches(self) -> None:
        tooltip = "The change of brightness that motion does not explain."
        self.add_output_switch("illumination", "Show change of brightness", tooltip)

    @property
    def busy(self) -> bool:
        return super().busy or self.speeds.busy

    def layer_removed(self, layer: Layer) -> None:
        if self.request is not None and layer is self.request.source:
            self.speeds.clear()
        super().layer_removed(layer)

    def dock_closed(self) -> None:
        self.speeds.clear()
        super().dock_closed()

    def input_layers(self) -> tuple[Layer, ...]:
        """The labels change no motion, so the solve and its result outlast them."""
        return tuple(x for x in super().input_layers() if x is not self.speeds.labels.layer)

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        labels = self.speeds.read_labels(region) if _is_steps(self.options(region)) else None
        return super().inputs(region) | ({} if labels is None else {"labels": labels})

    def options(self, region: Region) -> dict[str, Any]:
        if not _is_steps(options := super().options(region)):
            return options
        return options | self.interval_options(options["time_axis"])

    def provenance(self, request: Request) -> Provenance:
        made = super().provenance(request)
        is_steps = _leads_to_next(request) and not self.streamer.takes(request)
        return replace(made, main_key=FIELD_KEY) if is_steps else made

    def convert(self, earlier: Request, request: Request, result: Any) -> Any:
        """Another frame interval, or another size of all pixels alike, only scales the speeds."""
        old, new = earlier.options, request.options
        same = replace(earlier.region, pixel_size=request.region.pixel_size) == request.region
        changed = {name for name in (*old, *new) if old.get(name) != new.get(name)}
        if not (same and result.speed is not None and changed and changed <= set(_CALIBRATION)):
            return None
        if not np.allclose(ratios := np.divide(new["spacing"], old["spacing"]), ratios[0]):
            return None
        factor = float(ratios[0]) * old.get("interval", 1) / new.get("interval", 1)
        parameters = result.parameters | {name: new.get(name) for name in _CALIBRATION}
        return replace(result, speed=result.speed * factor, parameters=parameters)

    @classmethod
    def outputs(cls, request: Any, arrays: Mapping[str, Any], result: Any) -> list[Output]:
        """Each frame warped back onto the one before is no image to go on with."""
        outputs = super().outputs(request, arrays, result)
        return outputs[1:] if _leads_to_next(request) else outputs

    def describe(self, result: Any) -> str:
        words, request = super().describe(result), self.request
        if result.speed is None or not isinstance(request, MotionRequest):
            return words
        return f"{SeriesFlow(result, request.pairing).words()} {words}".strip()

    def before_show(self, update: Update) -> list[Output]:
        if _leads_to_next(update.request):
            self.results.remove(self.result_key)
        return update.outputs

    def region(self) -> Region:
        self.time_axis.mark()
        return super().region()

    def pairing(self, region: Region) -> Pairing:
        reference, moving = self.source.value, self.moving.layer
        if self.is_series():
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

    def is_series(self) -> bool:
        return super().is_series() and self.moving.layer in (None, self.source.layer)

    def _has_speeds(self) -> bool:
        return self.is_series() and self.target.value == "next"

    def _take_speeds(self, update: Update) -> None:
        result = update.result
        if isinstance(result, Streamed):
            self.speeds.show(update.request, result.flow)
        elif result is not None and result is self.result and not self.speeds.shows(result):
            if update.is_last:
                self.speeds.show(update.request, result)
            else:
                self.speeds.clear()

    def _on_series(self) -> None:
        """Keep the time axis, the roles and the frame in step with the chosen layers."""
        self.time_axis.show_layer(self.source.layer, self.is_series())
        if self.is_series():
            with self.frame.changed.blocked():
                self.frame.max = grid_shape(self.source.value)[self.time_axis.value] - 1
        self.show_interval()
        self.form.refresh()


def _is_steps(options: Mapping[str, Any]) -> bool:
    """Whether the job gets a series, and follows it from frame to frame."""
    return "time_axis" in options and options["reference_frame"] is None


def _leads_to_next(request: Any) -> bool:
    """The same, but also for a preview of one frame."""
    return bool(request.pairing.moving_to_reference[:-1, -1].any())
