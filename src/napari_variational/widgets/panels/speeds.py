"""The Optical flow panel's rows for the speeds of a series: a map, curves and a table."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, PushButton
from napari.layers import Labels, Shapes

from napari_variational import fields
from napari_variational._errors import FORESEEN, InputError, explain
from napari_variational.core.results import Result
from napari_variational.io.metadata import symbol
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.runner import BackgroundCall
from napari_variational.widgets.base.status import Message
from napari_variational.widgets.base.streaming import file_name
from napari_variational.widgets.controls.basic import ask_to_save, choice
from napari_variational.widgets.displacement.layers import FIELD_KEY, raise_above
from napari_variational.widgets.displacement.speed_maps import (
    COVERAGE,
    NET_SPEED,
    QUANTITIES,
    SPEED,
    SeriesFlow,
)
from napari_variational.widgets.layers.marks import MarksChoice
from napari_variational.widgets.layers.outputs import Output
from napari_variational.widgets.layers.rasterise import rasterise
from napari_variational.widgets.layers.region import CHANNEL, Region
from napari_variational.widgets.layers.world import from_viewer, go_to_index
from napari_variational.widgets.objects.tracks import save_table
from napari_variational.widgets.objects.views import Curve, TableView, TimePlot

_NO_MAP = "nothing"
_SPEEDS, _RATES = ("speed", "velocity"), ("divergence", "curl")  # how columns' names start
_MOST_CURVES = 30
_DELAY_MS = 50  # napari reports a stroke before it has written it
_MAP_TOOLTIP = (
    "speed: how fast things move, in whatever direction; 0 where that cannot be told from noise.\n"
    "net speed: the length of the mean velocity, in which steps to and fro cancel.\n"
    "divergence: positive (orange) where things spread out.\n"
    "curl: positive (orange) where they rotate counter-clockwise.\n"
    "coverage: the share of the frames in which the speed is known."
)


class SpeedRows:
    """They measure the panel's last result, and follow the labels without a new solve."""

    def __init__(self, panel: JobPanel, applies: Callable[[], bool]) -> None:
        self._panel, add = panel, panel.form.add
        self.series: SeriesFlow | None = None
        self.found: fields.Speeds | None = None
        self._request: Any = None
        self._key: str | None = None  # of the map that shows
        self._worker, self._timer = BackgroundCall(panel), panel.timer(_DELAY_MS, self._start)
        self.quantity = add(
            choice("map", "Map", _MAP_TOOLTIP, (*QUANTITIES, _NO_MAP)), when=applies
        )
        tooltip = "The mean at each pixel, of the frames in which its speed is known."
        self.is_mean = add(
            CheckBox(name="mean", text="Averaged over time", tooltip=tooltip, value=True),
            when=lambda: applies() and self.quantity.value not in (NET_SPEED, COVERAGE, _NO_MAP),
        )
        tooltip = "Labels or shapes, for all frames or for each. Every one gets its own rows."
        self.labels = MarksChoice(
            panel,
            (Labels, Shapes),
            "labels",
            "Within",
            tooltip,
            none="the whole image",
            when=applies,
        )
        self.message = Message(lines=1)
        self.plot = TimePlot("The mean in each frame, of the image or of each label.")
        self.table = TableView("The means in each frame. Click a row to go to its frame.")
        self.table.setFixedHeight(120)
        self.table.horizontalHeader().setResizeContentsPrecision(50)
        for view in (self.message, self.plot, self.table):
            panel.form.add_view(view)
        button = PushButton(
            text="Save speeds\N{HORIZONTAL ELLIPSIS}", tooltip="Save the table as CSV."
        )
        self.save_button = add(button, when=lambda: self.found is not None)
        self.save_button.native.clicked.connect(self._ask_to_save)
        for signal in (self.labels.changed, self.labels.edited):
            signal.connect(self._measure)
        for control in (self.quantity, self.is_mean):
            control.changed.connect(self._show_map)
        self._worker.failed.connect(partial(self.message.say, error=True))
        self.plot.clicked.connect(self._go_to)
        self.table.chosen.connect(self._on_row)
        panel.listeners.add(panel.viewer.dims.events.point, self._show_frame)
        self._show_table()

    @property
    def busy(self) -> bool:
        return self._worker.runner.busy or self._timer.isActive()

    def shows(self, flow: Any) -> bool:
        return self.series is not None and self.series.flow is flow

    def read_labels(self, region: Region) -> Callable[[], Any] | None:
        """A loader of the chosen marks, without an axis of channels. Shapes count from 1."""
        if (layer := self.labels.layer) is None:
            return None
        ids = range(1, len(layer.data) + 1) if isinstance(layer, Shapes) else None
        load = rasterise(layer, region, ids=ids)
        if CHANNEL not in region.roles:
            return load
        return lambda: load().max(axis=region.roles.index(CHANNEL))

    def show(self, request: Any, flow: Any) -> None:
        """Measure this result, if it has speeds."""
        has_speeds = getattr(flow, "speed", None) is not None
        self._request = request if has_speeds else None
        self.series = SeriesFlow(flow, request.pairing) if has_speeds else None
        if not has_speeds and not self._panel.is_previewing:
            self._remove_map()
        self._measure()

    def clear(self) -> None:
        """The table is out of date, or its series has gone."""
        self._request = self.series = None
        self._measure()

    def save(self, path: str | Path) -> None:
        if self.series is None or self.found is None:
            raise InputError("There is no table yet. Press Run, and wait for the result.")
        self._panel.status.say(save_table(Path(path), self.series.table(self.found)))

    def _measure(self, *_: object) -> None:
        self._worker.cancel()
        self.found = None
        self._show_table()
        self._timer.start()

    def _start(self) -> None:
        if (series := self.series) is None:
            return
        try:
            load = self.read_labels(series.pairing.region)
        except InputError as error:
            self.message.say(str(error), error=True)
            return
        self.message.say("Measuring\N{HORIZONTAL ELLIPSIS}")
        self._worker.start(lambda: fields.speeds(series.flow, load and load()), self._on_measured)

    def _on_measured(self, found: fields.Speeds) -> None:
        self.found = found
        self._show_table()
        self._show_map()

    def _show_map(self, *_: object) -> None:
        series, found, quantity = self.series, self.found, self.quantity.value
        if quantity == _NO_MAP:
            self._remove_map()
        if series is not None and found is not None:
            self._worker.cancel()
            self._show_curves()
            if quantity != _NO_MAP:
                self._worker.start(
                    partial(series.map, found, quantity, self.is_mean.value), self._draw
                )

    def _draw(self, drawn: tuple[Output, dict[str, Any]]) -> None:
        (output, place), panel, request = drawn, self._panel, self._request
        results = panel.results
        results.release_renamed()
        if output.key != self._key:
            self._remove_map()
        is_new, self._key = results.get(output.key) is None, output.key
        arrows = results.get(FIELD_KEY)
        metadata = (
            {} if arrows is None else {k: v for k, v in arrows.metadata.items() if k != FIELD_KEY}
        )
        results.show([output], request.source, place, metadata, panel.provenance(request))
        if is_new and (layer := results.get(output.key)) is not None:
            layer.colorbar.visible = True
            raise_above(panel.viewer, [arrows] * (arrows is not None), [layer])

    def _remove_map(self) -> None:
        if self._key is not None:
            self._panel.results.remove(self._key)
        self._key = None

    def _show_table(self) -> None:
        series, found = self.series, self.found
        self.message.setVisible(series is not None)
        for view in (self.plot, self.table):
            view.setVisible(found is not None)
        self._panel.form.refresh()
        if series is not None and found is not None:
            units = {
                name: series.unit_of(SPEED) for name in found.table if name.startswith(_SPEEDS)
            }
            units |= {name: series.unit_of(name) for name in found.table if name.startswith(_RATES)}
            self.table.show_table(found.table, np.arange(len(found.table["frame"])), units)
            self.table.resizeColumnsToContents()
            is_said = "label" not in found.table and isinstance(
                series.flow, Result
            )  # by the status
            self.message.say("" if is_said else series.words(found), warnings=found.warnings)
            self.message.setVisible(bool(self.message.text()))

    def _show_curves(self, chosen: int | None = None) -> None:
        """Those of the first labels, or only that of the ``chosen`` row."""
        series, found = self.series, self.found
        assert series is not None
        assert found is not None
        table, quantity = found.table, self.quantity.value
        quantity = SPEED if quantity == _NO_MAP else quantity
        keys = [column for name, column in table.items() if name.startswith(("axis_", "label"))]
        _, groups = np.unique([0 * table["frame"], *keys], axis=1, return_inverse=True)
        values, layer = series.column(found, quantity), self.labels.layer
        curves, count = [], series.pairing.region.shape[series.time_axis] - 1
        for group in np.unique(groups)[:_MOST_CURVES] if chosen is None else [groups[chosen]]:
            rows, course = np.flatnonzero(groups == group), np.full(count, np.nan)
            course[table["frame"][rows]] = values[rows]  # a label may be absent for a while
            curves.append(Curve(np.arange(count), course))
            if isinstance(layer, Labels):
                colour = layer.colormap.map(np.array([table["label"][rows[0]]]))[0, :3]
                curves[-1] = curves[-1]._replace(colour=tuple(np.rint(255 * colour)), width=1)
        interval, unit = series.flow.parameters["interval"], series.units[1]
        times = np.arange(count + 1) * (interval or 1)
        self.plot.show_curves(curves, series.unit_of(quantity), times, symbol(unit) or "")
        self._show_frame()

    def _on_row(self, row: int) -> None:
        assert self.found is not None
        self._show_curves(row)
        self._go_to(self.found.table["frame"][row])

    def _show_frame(self) -> None:
        viewer, request = self._panel.viewer, self._request
        if self.series is not None and request.source in viewer.layers:
            point = from_viewer(viewer, request.source, viewer.dims.point)
            self.plot.show_frame(point[self.series.time_axis])

    def _go_to(self, frame: int) -> None:
        if self.series is not None:
            go_to_index(self._panel.viewer, self._request.source, self.series.time_axis, frame)

    def _ask_to_save(self) -> None:
        try:
            name = file_name(self._request.source, "speeds.csv")
            if path := ask_to_save(self._panel, "table", name):
                self.save(path)
        except FORESEEN as error:
            self._panel.status.say(explain(error), error=True)
