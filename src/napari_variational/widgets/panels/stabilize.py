"""The Stabilize panel."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyqtgraph as pg
from magicgui.widgets import PushButton, SpinBox
from napari.layers import Image, Labels, Shapes
from napari.viewer import Viewer
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_variational._atomic import atomic_path
from napari_variational._csv import with_unit, write_csv
from napari_variational._errors import InputError, explain
from napari_variational._types import Array
from napari_variational.motion.stabilization.run import tabulate_drift
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Update
from napari_variational.widgets.base.streaming import Streamed, file_name
from napari_variational.widgets.controls.axes import TimeAxis
from napari_variational.widgets.controls.basic import ask_to_save, choice
from napari_variational.widgets.displacement.layers import FIELD_KEY
from napari_variational.widgets.displacement.pairing import within
from napari_variational.widgets.displacement.wording import short_unit
from napari_variational.widgets.layers import stacking
from napari_variational.widgets.layers.marks import MarksChoice, add_new_button, solve_edit
from napari_variational.widgets.layers.outputs import Output
from napari_variational.widgets.layers.rasterise import rasterise
from napari_variational.widgets.layers.region import CHANNEL, WHOLE_LAYER, Region, grid_shape
from napari_variational.widgets.layers.world import from_viewer, go_to_index
from napari_variational.widgets.panels.motion import MotionPanel, MotionRequest, field_output

_COLOURS = ("#3aa655", "#e08a2a", "#2a8fe0")  # of z, y and x
_BAD = "#e0452a"
_CHANGES = [
    ("keep, unless Motion is set", None),
    ("keep (growth, contraction)", True),
    ("remove (hold one shape)", False),
]
_FOUND = {
    "translation": "shifts",
    "rigid": "shifts and rotations",
    "deformable": "shifts and deformations",
}


class CoursePlot(QWidget):
    clicked = Signal(int)  # a frame

    def __init__(self) -> None:
        super().__init__()
        self.drift, self.scores = plots = [pg.PlotWidget(enableMenu=False) for _ in range(2)]
        self._cursors = [pg.InfiniteLine(pen=pg.mkPen("#888")) for _ in plots]
        self._count = 0
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(0)
        for plot, height in zip(plots, (90, 80), strict=True):
            plot.setFixedHeight(height)
            plot.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            plot.setMouseEnabled(False, False)
            plot.hideButtons()
            plot.getAxis("left").enableAutoSIPrefix(False)
            plot.getAxis("left").setWidth(46)
            plot.scene().sigMouseClicked.connect(self._on_click)
            column.addWidget(plot)
        self.drift.getPlotItem().layout.setContentsMargins(1, 8, 1, 1)  # room for the top label
        self.drift.getAxis("bottom").setStyle(showValues=False)
        self.drift.addLegend(offset=(2, -2), colCount=3, verSpacing=-8)
        self.scores.setLabel("left", "score")
        self.setToolTip("Each frame's drift and score. Bad frames are red. Click to go to a frame.")

    def show_course(
        self, drift: Array, scores: Array, is_bad: Array, names: Sequence[str], unit: str
    ) -> None:
        """``drift`` has a row for each of ``names``."""
        self._count = len(scores)
        for plot, cursor in zip((self.drift, self.scores), self._cursors, strict=True):
            plot.clear()
            plot.addItem(cursor, ignoreBounds=True)
            plot.setXRange(0, self._count - 1)
        for along, name, colour in zip(drift, names, _COLOURS[-len(names) :], strict=True):
            self.drift.plot(along, pen=pg.mkPen(colour, width=2), name=f"{name} drift")
        self.drift.setLabel("left", unit)
        self.scores.plot(scores, pen=pg.mkPen(_COLOURS[-1], width=2))
        marks = {"pen": None, "symbol": "o", "symbolSize": 7, "symbolPen": None}
        self.scores.plot(np.flatnonzero(is_bad), scores[is_bad], symbolBrush=_BAD, **marks)
        self.scores.setYRange(min(scores.min(), 0), 1)

    def show_frame(self, frame: float) -> None:
        for cursor in self._cursors:
            cursor.setPos(frame)

    def _on_click(self, event: Any) -> None:
        plot = self.drift if self.sender() is self.drift.scene() else self.scores
        place = plot.getViewBox().mapSceneToView(event.scenePos()).x()
        if self._count:
            self.clicked.emit(int(np.clip(round(place), 0, self._count - 1)))


class StabilizePanel(MotionPanel):
    job_name = "stabilize"
    result_key = "stabilized"
    source_label = "Series"
    hint = "Press Run to hold the series still."
    seconds_per_megapixel = 1.5

    def __init__(self, napari_viewer: Viewer) -> None:
        self._course: tuple[MotionRequest, Any] | None = None
        self._plotted: object = None  # the index of the series in the plot
        self._wants_inspector = False
        super().__init__(napari_viewer)
        for control in (self.source, self.time_axis, self.all_channels, self.axes):
            control.changed.connect(self._on_series)
        self.listeners.add(self.viewer.dims.events.point, self._show_course)
        self.runner.updated.connect(self._take_course)
        self._on_series()

    def build(self) -> None:
        add = self.form.add
        self.time_axis = add(TimeAxis(self.axes), live=True, when=lambda: len(self.axes) > 2)
        self.model = self.add_option("model")
        self.keep_changes = self.add_option("keep_changes", choice("", "", "", _CHANGES))
        tooltip = (
            "A Shapes or Labels layer that marks the region to hold still, as it lies in the frame "
            "in which it is drawn. A layer without a time axis counts for the reference frame."
        )
        self.mask_layer = MarksChoice(
            self, (Labels, Shapes), "region", "Hold still", tooltip, none="the whole image"
        )
        self.mask_layer.edited.connect(self._on_mask)
        self.mask_layer.changed.connect(self._on_other_mask)
        tooltip = "Go to the reference frame, and add a Shapes layer to draw the region on."
        self.new_region = add_new_button(self, "Draw a region", tooltip, self._start_drawing)
        channels = choice("", "", "", self._channel_choices)
        self.match_channel = self.add_option("match_channel", channels)
        self.crop = self.add_option("crop")
        self.plot = CoursePlot()
        self.plot.clicked.connect(self._go_to)
        self.plot.hide()
        self.form.add_view(self.plot)
        tooltip = "Save each frame's drift and score as a table."
        button = PushButton(text="Save drift and scores\N{HORIZONTAL ELLIPSIS}", tooltip=tooltip)
        self.save_table = add(button, when=lambda: self._course is not None)
        self.save_table.native.clicked.connect(self._ask_for_table)
        tooltip = "Arrows from each place to where it was in the frame."
        self.show_arrows = self.add_output_switch(FIELD_KEY, "Show displacement", tooltip)
        self.add_arrow_length(when=lambda: self.show_arrows.value)
        self.add_inspect_button()
        self.frame = self.add_option("reference_frame", SpinBox(), advanced=True)

    def applies(self, name: str) -> bool:
        if name == "match_channel":
            return len(self._channel_choices()) > 2
        if name == "keep_changes":
            return self.model.value not in ("translation", "rigid")
        return name != "stiffness" or self.model.value in (None, "deformable")

    def first_scope(self, layer: Image) -> str:
        return WHOLE_LAYER

    def whole_axis(self) -> int:
        axis: int = self.time_axis.value
        return axis

    def region(self) -> Region:
        layer = self.source.layer
        if layer is not None and layer.ndim < 3:
            raise InputError(f"'{layer.name}' is one frame. Choose a time series or a stack.")
        self.time_axis.mark()
        return super().region()

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        layer = self.mask_layer.layer
        if layer is None:
            return {"series": region.read}
        if isinstance(layer, Shapes) and not layer.nshapes:
            raise InputError(f"'{layer.name}' is empty. Draw the region to hold still.")
        lacking = range(len(region.shape) - layer.ndim)
        others = [axis for axis in range(len(region.shape)) if axis not in region.spatial_axes]
        if not set(others) <= set(lacking):
            return {"series": region.read, "mask": rasterise(layer, region)}
        # One frame's marks take little memory, and suit any series in a recipe.
        bounds = [(a, a + 1) if n in others else (a, b) for n, (a, b) in enumerate(region.bounds)]
        draw = rasterise(layer, replace(region, bounds=tuple(bounds)))
        return {"series": region.read, "mask": lambda: draw().squeeze(tuple(others))}

    def options(self, region: Region) -> dict[str, Any]:
        options, time = super().options(region), self.time_axis.value
        others = tuple(axis for axis in options["batch_axes"] if axis != time)
        return options | {"time_axis": time, "batch_axes": others}

    def make_request(self) -> MotionRequest:
        request = super().make_request()
        names = dict.fromkeys(("reference", "moving"), request.source.name)
        pairing = within(request.region, request.source)
        return MotionRequest(**vars(request), pairing=pairing, names=names)

    def make_preview(self, whole: Request) -> Request | None:
        part = super().make_preview(whole)
        return None if part is whole else part

    @classmethod
    def outputs(cls, request: Any, arrays: Mapping[str, Any], result: Any) -> list[Output]:
        place = {"translate": request.region.translate_of(result.window)}
        outputs = [request.like_source(cls.result_key, result.warped, **place)]
        if request.display[FIELD_KEY]:
            held = request.options["time_axis"], request.options["reference_frame"]
            pairing = replace(request.pairing.cropped(result.window), held_frame=held)
            outputs.append(field_output(request, pairing, result, **place))
        return outputs

    def after_show(self, update: Update) -> None:
        super().after_show(update)
        if update.request.options["crop"] and update.request.is_whole_layer:
            stacking.hide(update.request.layers)  # or they would show around the result
        if self._wants_inspector and update.is_last:
            self._wants_inspector = False
            super().open_inspector()

    def open_inspector(self) -> None:
        if self.results and self.results.get(FIELD_KEY) is None:
            self._wants_inspector, self.show_arrows.value = True, True
            self.redraw()
        else:
            super().open_inspector()

    def describe(self, result: Any) -> str:
        model = result.parameters["model"]
        if not isinstance(self.request, MotionRequest) or not result.scores.any():
            return ""
        drift, unit = _in_units(self.request, result)
        kind = _FOUND.get(model, "affine motion") if model else "motion"
        reach = np.linalg.norm(drift, axis=-1).max()
        is_kept = result.parameters["keep_changes"] or model in ("translation", "rigid")
        return (
            f"Removed {kind}; the view drifted by up to {reach:.3g} {unit}. Lasting changes of "
            f"size and shape were {'kept' if is_kept else 'removed too'}."
        )

    def save(self, path: str | Path) -> None:
        """Save the drift and the scores as CSV, in the layer's units."""
        assert self._course is not None
        request, result = self._course
        region, pairing = request.region, request.pairing
        kept = [axis for axis, role in enumerate(region.roles) if role != CHANNEL]
        to_world = pairing.to_world[np.ix_([*kept, -1], [*kept, -1])]
        names = [_axis_name(region, axis) for axis in kept]
        columns = tabulate_drift(result, to_world, names)
        try:
            with atomic_path(Path(path)) as draft:
                write_csv(draft, with_unit(columns, _in_units(request, result)[1]))
        except OSError as error:
            self.status.say(explain(error), error=True)
        else:
            self.status.say(f"Saved {Path(path).name}.")

    def layer_removed(self, layer: Any) -> None:
        super().layer_removed(layer)
        if self._course is not None and layer in self._course[0].layers:
            self._course = None
            self._show_course()

    def _start_drawing(self) -> None:
        if (source := self.require_source()) is None or source.ndim < 3:
            return
        self.viewer.dims.ndisplay = 2
        go_to_index(self.viewer, source, self.time_axis.value, self.frame.value)
        look = {"face_color": "transparent", "edge_color": "yellow", "units": source.units[-2:]}
        layer = Shapes(ndim=2, name=f"{source.name} region", scale=source.scale[-2:], **look)
        with self.status.not_live():
            self.mask_layer.value = self.viewer.add_layer(layer)
        layer.mode = "add_rectangle"
        self.status.say("Drag a rectangle over what is to hold still, as it lies in this frame.")

    def _on_mask(self) -> None:
        solve_edit(self)

    def _on_other_mask(self) -> None:
        if self.results:
            self.run_live()

    def _ask_for_table(self) -> None:
        assert self._course is not None
        try:
            if path := ask_to_save(self, "table", file_name(self._course[0].source, "drift.csv")):
                self.save(path)
        except InputError as error:
            self.status.say(str(error), error=True)

    def _channel_choices(self, _: object = None) -> list[tuple[str, int | None]]:
        layer, roles = self.source.layer, self.axes.roles
        names = [each.name for each in self.channel_layers()]
        if layer is not None and layer.rgb:
            names = ["red", "green", "blue"]
        elif layer is not None and CHANNEL in roles and len(roles) == layer.ndim:
            names = [f"channel {n}" for n in range(grid_shape(layer)[roles.index(CHANNEL)])]
        return [("all channels", None), *((name, n) for n, name in enumerate(names))]

    def _on_series(self) -> None:
        layer = self.source.layer
        is_series = layer is not None and layer.ndim > 2
        self.time_axis.show_layer(layer, is_series)
        with self.frame.changed.blocked(), self.match_channel.changed.blocked():
            self.match_channel.reset_choices()
            if layer is not None and is_series:
                self.frame.max = grid_shape(layer)[self.time_axis.value] - 1
        self.form.refresh()

    def _take_course(self, update: Update) -> None:
        result = update.result
        if isinstance(result, Streamed):
            found = result.findings
        elif result is not None and result is self.result and result.scores.any():
            found = {name: getattr(result, name) for name in ("scores", "bad_frames", "drift")}
        else:
            return
        self._course = update.request, SimpleNamespace(**found, parameters=result.parameters)
        self._plotted = None
        self._show_course()

    def _show_course(self) -> None:
        """That of the series in view, if there are several."""
        self.plot.setVisible(self._course is not None)
        self.form.refresh()
        if self._course is None or self._course[0].source not in self.viewer.layers:
            return
        request, result = self._course
        region, time = request.region, request.options["time_axis"]
        point = from_viewer(self.viewer, request.source, self.viewer.dims.point)
        index = tuple(
            slice(None)
            if axis == time
            else int(np.clip(round(point[axis]), first, stop - 1)) - first
            for axis, (first, stop) in enumerate(region.bounds)
            if axis in region.axis_options["batch_axes"]
        )
        if index != self._plotted:
            self._plotted = index
            drift, unit = _in_units(request, result)
            names = [_axis_name(region, axis) for axis in region.spatial_axes]
            self.plot.show_course(
                drift[index].T, result.scores[index], result.bad_frames[index], names, unit
            )
        self.plot.show_frame(point[time])

    def _go_to(self, frame: int) -> None:
        assert self._course is not None
        request = self._course[0]
        go_to_index(self.viewer, request.source, request.options["time_axis"], frame)


def _in_units(request: MotionRequest, result: Any) -> tuple[Any, str]:
    space, pairing = list(request.region.spatial_axes), request.pairing
    unit = short_unit(pairing.units[space[-1]])
    return result.drift @ pairing.to_world[np.ix_(space, space)].T, unit


def _axis_name(region: Region, axis: int) -> str:
    label = str(region.placement["axis_labels"][axis])
    if label[:1].isalpha():
        return label
    space = region.spatial_axes
    return "zyx"[space.index(axis) - len(space)] if axis in space else f"axis_{axis}"
