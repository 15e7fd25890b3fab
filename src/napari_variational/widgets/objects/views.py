"""A sortable table, and a plot over time."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt, Signal
from qtpy.QtGui import QFont, QFontMetrics
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableView

from napari_variational._types import Array
from napari_variational.segmentation.measurements import Table

_TOOLTIP = "Click a row to see its object, or a heading to sort."
_COLOUR = "#2a8fe0"
_MOST_DOTS = 300


class _Model(QAbstractTableModel):
    """It formats only the cells in view, so its size costs nothing."""

    def __init__(self, parent: QTableView) -> None:
        super().__init__(parent)
        self.columns: list[tuple[str, Array]] = []
        self.rows = np.zeros(0, int)  # of the table, in the order shown
        self._sorting = 0, Qt.SortOrder.AscendingOrder

    def show(self, table: Table, rows: Array) -> None:
        self.beginResetModel()
        self.columns, (column, order) = list(table.items()), self._sorting
        if 0 <= column < len(self.columns):
            rows = np.sort(rows)
            rows = rows[np.argsort(self.columns[column][1][rows], kind="stable")]
        self.rows = rows[::-1] if order == Qt.SortOrder.DescendingOrder else rows
        self.endResetModel()

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        self._sorting = column, order
        self.show(dict(self.columns), self.rows)

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        return len(self.rows)

    def columnCount(self, parent: QModelIndex | None = None) -> int:
        return len(self.columns)

    def headerData(self, section: int, orientation: Any, role: int = 0) -> str | None:
        is_name = orientation == Qt.Orientation.Horizontal and role == Qt.ItemDataRole.DisplayRole
        return self.columns[section][0] if is_name and section < len(self.columns) else None

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        if role == Qt.ItemDataRole.TextAlignmentRole:
            return Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        value = self.columns[index.column()][1][self.rows[index.row()]].item()
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, float):
            return "" if np.isnan(value) else format(value, ".0f" if abs(value) >= 1e4 else ".4g")
        return str(value)


class TableView(QTableView):
    """Rows are known by their place in the table that is shown, however it is sorted."""

    chosen = Signal(int)

    def __init__(self, tooltip: str = _TOOLTIP) -> None:
        super().__init__()
        self._model = _Model(self)
        self.setModel(self._model)
        self.setToolTip(tooltip)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.setTabKeyNavigation(False)
        self.setMinimumHeight(90)
        self.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self.setSortingEnabled(True)
        self.setCornerButtonEnabled(False)
        self.verticalHeader().hide()
        self.verticalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
        self.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 4)
        self.selectionModel().currentRowChanged.connect(self._on_row)
        self.clicked.connect(self._on_row)

    def show_table(self, table: Table, rows: Array, units: Mapping[str, str] | None = None) -> None:
        """``units`` stand in the headings of their columns."""
        units = units or {}
        table = {f"{k} ({units[k]})" if units.get(k) else k: column for k, column in table.items()}
        is_new = list(table) != [name for name, _ in self._model.columns]
        place = self.verticalScrollBar().value()
        self._model.show(table, rows)
        self.verticalScrollBar().setValue(place)
        bold = QFont(self.font())
        bold.setBold(True)  # as the headings are while a row is selected
        for column, name in enumerate(table if is_new else ()):
            width = QFontMetrics(bold).horizontalAdvance(name.ljust(6, "0"))
            self.setColumnWidth(column, width + 18)

    def select(self, row: int) -> bool:
        """Without reporting it. False if that row is not shown."""
        places, blocked = np.flatnonzero(self._model.rows == row), self.blockSignals(True)
        self.clearSelection()
        for place in places:
            self.selectRow(int(place))
        self.blockSignals(blocked)
        return bool(len(places))

    def _on_row(self, index: QModelIndex, *_: object) -> None:
        if index.isValid():
            self.chosen.emit(int(self._model.rows[index.row()]))


class Curve(NamedTuple):
    frames: Array
    values: Array  # NaN leaves a gap
    colour: Any = _COLOUR  # as `pyqtgraph.mkColor` takes it
    width: float = 2


class TimePlot(pg.PlotWidget):
    """Curves over the frames of a time series, with a cursor at the frame in view."""

    clicked = Signal(int)  # a frame

    def __init__(self, tooltip: str, height: int = 110) -> None:
        super().__init__(enableMenu=False)
        self.setFixedHeight(height)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setToolTip(f"{tooltip} Click to go to a frame.")
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.getPlotItem().layout.setContentsMargins(1, 8, 1, 1)  # room for the top label
        for side in ("left", "bottom"):
            self.getAxis(side).enableAutoSIPrefix(False)
        self.curves: Sequence[Curve] = ()
        self.now, self._times = pg.InfiniteLine(pen=pg.mkPen("#888")), np.zeros(1)
        self.scene().sigMouseClicked.connect(self._on_click)

    def show_curves(
        self, curves: Sequence[Curve], label: str, times: Array, unit: str = ""
    ) -> None:
        """``times`` has the time of every frame of the series, in ``unit`` or else in frames."""
        self.curves, self._times = curves, times
        self.clear()
        self.addItem(self.now, ignoreBounds=True)
        for frames, values, colour, width in curves:
            # A value between two gaps has no line.
            dots = {"symbol": "o", "symbolSize": width + 1, "symbolPen": None}
            dots = dots | {"symbolBrush": colour} if len(frames) <= _MOST_DOTS else {}
            pen = pg.mkPen(colour, width=width)
            self.plot(times[frames], values, pen=pen, connect="finite", **dots)
        self.setLabel("left", label)
        self.setLabel("bottom", f"time, {unit}" if unit else "frame")
        known = np.concatenate([[0.0], *(curve.values for curve in curves)])
        low, high = np.nanmin(known), np.nanmax(known)
        self.setXRange(times[0], times[-1])
        self.setYRange(low, high if high > low else low + 1, padding=0.08)

    def show_frame(self, frame: float) -> None:
        self.now.setPos(np.interp(frame, np.arange(len(self._times)), self._times))

    def _on_click(self, event: Any) -> None:
        if self.curves:
            time = self.getViewBox().mapSceneToView(event.scenePos()).x()
            self.clicked.emit(int(np.abs(self._times - time).argmin()))
