"""The plot of one track's measurements over time, with its mother and its daughters."""

from collections.abc import Iterator

import numpy as np
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QHBoxLayout, QLabel, QVBoxLayout, QWidget

from napari_variational._types import Array
from napari_variational.io.metadata import symbol
from napari_variational.segmentation.measurements import SIZES, Measurements, Table
from napari_variational.widgets.base.dock import DockPanel
from napari_variational.widgets.base.status import apply_theme
from napari_variational.widgets.controls.basic import choice, pass_wheel_on
from napari_variational.widgets.objects.live import frame_in_view
from napari_variational.widgets.objects.subject import Subject
from napari_variational.widgets.objects.views import Curve, TimePlot

_POWERS = {1: "", 2: "\N{SUPERSCRIPT TWO}", 3: "\N{SUPERSCRIPT THREE}"}
_LENGTHS = ("equivalent_diameter", "major_axis_length", "minor_axis_length", "perimeter")
_QUANTITIES = (*SIZES.values(), "speed", "mean_intensity", "total_intensity", *_LENGTHS, "eccen")
_COUNT = "count"
_HINT = "Click a cell to plot it."


def unit_of(column: str, subject: Subject) -> str:
    """The symbol of a column's unit. Empty if it has none."""
    length, time = (symbol(unit) or unit for unit in (subject.unit or "px", subject.interval[1]))
    units = dict.fromkeys((*_LENGTHS, *"zyx", "path_length", "net_displacement"), length)
    units |= {name: length + _POWERS[n] for n, name in SIZES.items()}
    units |= dict.fromkeys(("speed", "mean_speed", "max_speed"), f"{length}/{time}")
    return (units | dict.fromkeys(("time", "duration"), time)).get(column, "")


class SeriesPlot(QWidget):
    """The track that was clicked, or else the count of objects in each frame."""

    def __init__(self, panel: DockPanel, height: int = 110) -> None:
        super().__init__()
        self._viewer = panel.viewer
        self._shown: tuple[Subject, Measurements, Table, Array] | None = None
        self.track = 0  # the one that was clicked
        self.title = QLabel()
        self.title.setMinimumWidth(1)
        self.quantity = choice("", "", "What is plotted against time.", self._choices)
        self.quantity.changed.connect(self._draw)
        pass_wheel_on(self.quantity.native)
        self.plot = TimePlot("The cell's curve is thick, and its relatives' are thin.", height)
        self._header = QWidget()
        row, column = QHBoxLayout(self._header), QVBoxLayout(self)
        row.addWidget(self.title, 3)
        row.addWidget(self.quantity.native, 2)
        column.addWidget(self._header)
        column.addWidget(self.plot)
        column.setSpacing(2)
        for layout in (row, column):
            layout.setContentsMargins(0, 0, 0, 0)
        self.plot.clicked.connect(self._go_to)
        panel.listeners.add(panel.viewer.dims.events.point, self._show_frame)
        panel.listeners.add(panel.viewer.events.theme, self._on_theme)
        self._on_theme()
        self.hide()

    def show_table(
        self, subject: Subject, found: Measurements, table: Table, rows: Array | slice = slice(None)
    ) -> None:
        """``table`` is that of these rows."""
        counts = found.counts(rows).ravel()
        self._shown = subject, found, table, counts
        with self.quantity.changed.blocked():
            chosen = self.quantity.value
            self.quantity.native.clear()  # or magicgui would keep the old order
            self.quantity.reset_choices()
            if chosen in self.quantity.choices[:-1]:
                self.quantity.value = chosen
        self._header.setVisible("track" in table)
        self.setVisible(len(counts) > 1)
        self._draw()

    def show_track(self, track: int) -> None:
        self.track = track
        self._draw()

    def clear(self) -> None:
        self._shown = None
        self.hide()

    def _choices(self, _: object = None) -> list[tuple[str, str]]:
        table = self._shown[2] if self._shown and "track" in self._shown[2] else {}
        names = [name for start in _QUANTITIES for name in table if name.startswith(start)]
        return [*((name.replace("_", " "), name) for name in names), ("count of objects", _COUNT)]

    def _draw(self) -> None:
        if self._shown is None:
            return
        (subject, _, table, counts), name = self._shown, self.quantity.value
        (step, unit), frames = subject.interval, np.arange(len(counts))
        curves, label, title = [Curve(frames, counts)], _COUNT, _HINT
        if name != _COUNT and self.track in table["track"]:
            mother = int(table["parent"][table["track"] == self.track][0])
            daughters = np.unique(table["track"][table["parent"] == self.track]).tolist()
            curves = list(self._curves(subject, table, [mother] * bool(mother) + daughters))
            label = unit_of(name, subject) or name.split("_")[1 if "_" in name else 0]
            title = f"Track {self.track}" + f", from {mother}" * bool(mother)
            title += f", into {' and '.join(map(str, daughters))}" * bool(daughters)
        self.title.setText(title)
        self.plot.show_curves(curves, label, frames * step, symbol(unit) or "")
        self._show_frame()

    def _show_frame(self) -> None:
        if self._shown is not None:
            subject, found, *_ = self._shown
            if frame := frame_in_view(self._viewer, found, subject.axes):
                self.plot.show_frame(int(np.ravel_multi_index(frame, found.frames)))

    def _go_to(self, frame: int) -> None:
        if self._shown is not None:
            subject, found, *_ = self._shown
            index = zip(found.grid.batch_axes, np.unravel_index(frame, found.frames), strict=True)
            subject.go_to(self._viewer, dict(index))

    def _on_theme(self) -> None:
        apply_theme(self.plot, self._viewer.theme)

    def _curves(self, subject: Subject, table: Table, relatives: list[int]) -> Iterator[Curve]:
        for track in (self.track, *relatives):
            rows = table["track"] == track
            frames = np.arange(table["frame"][rows].min(), table["frame"][rows].max() + 1)
            values = np.full(len(frames), np.nan)
            values[table["frame"][rows] - frames[0]] = table[self.quantity.value][rows]
            own = QColor.fromRgbF(*subject.layer.colormap.map(track)[:3].tolist())
            colour = QColor.fromHslF(own.hslHueF(), own.hslSaturationF(), 0.55)  # for either theme
            yield Curve(frames, values, colour, 3 if track == self.track else 1)
