"""A `Comparison` as curves and as a table."""

import math

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QIcon, QPixmap
from qtpy.QtWidgets import QHeaderView, QSizePolicy, QTableWidget, QTableWidgetItem

from napari_variational.comparison import Comparison
from napari_variational.comparison.chart import colour
from napari_variational.widgets.base.plot import CRITERION_NAMES, DecadeAxis

_SORT_KEY = Qt.ItemDataRole.UserRole
_MOST_POINTS = 300


def power_of_ten(tolerance: float) -> str:
    return np.format_float_scientific(tolerance, trim="-", exp_digits=1)


class RacePlot(pg.PlotWidget):
    """Both axes are logarithmic. The table is its legend."""

    def __init__(self, against: str) -> None:
        sides = {side: DecadeAxis(side) for side in ("left", "bottom")}
        super().__init__(axisItems=sides, enableMenu=False)
        self.against = against
        self.curves: dict[str, pg.PlotDataItem] = {}
        self.setToolTip("Lower and further left is faster. The colours are those of the table.")
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setMinimumHeight(125)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.setLabel("bottom", against)
        self.setRange(xRange=(0, 3.2) if against == "iterations" else (-3, 0.2), yRange=(-4, 0.2))
        for axis in sides.values():
            axis.enableAutoSIPrefix(False)

    def show_race(self, race: Comparison, measure: str) -> None:
        if list(self.curves) != list(race.runs):
            self.clear()
            self.curves = {
                name: self.plot(pen=pg.mkPen(colour(index), width=2), symbolBrush=colour(index))
                for index, name in enumerate(race.runs)
            }
        corners = []
        for name, (x, y) in race.curves(measure, self.against).items():
            kept = np.unique(np.geomspace(1, max(x.size, 1), _MOST_POINTS).round().astype(int)) - 1
            points = np.log10([x, y])[:, kept[: x.size]]
            symbol = "o" if x.size == 1 else None  # one point draws no line
            self.curves[name].setData(*points, symbol=symbol, symbolSize=6, symbolPen=None)
            corners.append(points)
        if (shown := np.hstack(corners)).size:
            low, high = np.floor(shown.min(axis=1)), shown.max(axis=1) + 0.2
            self.setRange(xRange=(low[0], high[0]), yRange=(low[1], high[1]), padding=0.04)
        if self.against == "iterations":
            label = (
                CRITERION_NAMES[race.criterion] if measure == "gap" else "energy above the least"
            )
            self.setLabel("left", label)


class _Cell(QTableWidgetItem):
    """Sorts by its number, with goals that were missed last."""

    def __init__(self, text: str, key: object) -> None:
        super().__init__(text)
        self.setData(_SORT_KEY, key)

    def __lt__(self, other: QTableWidgetItem) -> bool:
        return bool(self.data(_SORT_KEY) < other.data(_SORT_KEY))


class RaceTable(QTableWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setToolTip("Iterations and milliseconds to each tolerance. Click a heading to sort.")
        self.setTabKeyNavigation(False)
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.setStyleSheet("* { font-size: 11px; } QHeaderView::section { padding: 0; }")
        self.setMinimumHeight(125)
        self.verticalHeader().hide()
        self.verticalHeader().setMinimumSectionSize(18)
        self.verticalHeader().setDefaultSectionSize(18)
        header = self.horizontalHeader()
        header.setMinimumSectionSize(36)
        header.setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        header.setSortIndicator(-1, Qt.SortOrder.AscendingOrder)

    def show_race(self, race: Comparison) -> None:
        self.setSortingEnabled(False)
        goals = map(power_of_ten, race.tolerances)
        headings = [f"{goal}\n{unit}" for goal in goals for unit in ("iter.", "ms")]
        self.setColumnCount(1 + len(headings))
        self.setHorizontalHeaderLabels(["Algorithm", *headings])
        self.horizontalHeader().setSectionResizeMode(0, QHeaderView.ResizeMode.ResizeToContents)
        self.setRowCount(len(race.runs))
        for row, (name, run) in enumerate(race.runs.items()):
            cells = [_Cell(name, name)]
            swatch = QPixmap(8, 8)
            swatch.fill(QColor(colour(row)))
            cells[0].setIcon(QIcon(swatch))
            for record in map(run.first_within, race.tolerances):
                if record is None:
                    cells += [
                        _Cell("n/a" if run.failure else "\N{EN DASH}", math.inf) for _ in "12"
                    ]
                else:
                    ms = 1000 * record.seconds
                    cells.append(_Cell(str(record.iteration), record.iteration))
                    cells.append(_Cell(f"{ms:.{1 if ms < 10 else 0}f}", ms))
            for column, cell in enumerate(cells):
                cell.setToolTip(f"{name}: {run.failure}." if run.failure else name)
                self.setItem(row, column, cell)
        self.setSortingEnabled(True)
