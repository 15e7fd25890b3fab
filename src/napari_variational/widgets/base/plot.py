"""Plots that follow napari's theme."""

from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor

from napari_variational.algorithms import Record

_MOST_POINTS = 400
CRITERION_NAMES = {"gap": "duality gap", "residual": "residual"}


def apply_theme(plot: pg.PlotWidget, theme_name: str) -> None:
    theme = get_theme(theme_name)
    plot.setBackground(QColor(*theme.background.as_rgb_tuple()[:3]))
    for side in ("left", "bottom"):
        axis = plot.getAxis(side)
        axis.setPen(QColor(*theme.secondary.as_rgb_tuple()[:3]))
        axis.setTextPen(QColor(*theme.text.as_rgb_tuple()[:3]))


class DecadeAxis(pg.AxisItem):
    """Labels whole powers of ten only: a small plot has no room for more."""

    def tickValues(self, low: float, high: float, size: float) -> list[tuple[float, list[float]]]:
        room = 18 if self.orientation == "left" else 36  # pixels for one label
        step = max(1, int(np.ceil((high - low) * room / max(size, 1))))
        return [(step, [float(n) for n in range(int(np.ceil(low)), int(np.floor(high)) + 1, step)])]

    def tickStrings(self, values: Sequence[float], *_: object) -> list[str]:
        return [f"1e{value:.0f}" for value in values]


class ConvergencePlot(pg.PlotWidget):
    """The gap against the iteration, and the tolerance that it has to reach."""

    def __init__(self) -> None:
        super().__init__(axisItems={"left": DecadeAxis("left")}, enableMenu=False)
        self.setFixedHeight(130)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setToolTip("How far the solve is from the optimum. It ends at the dashed line.")
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.setLabel("bottom", "iteration")
        for side in ("left", "bottom"):
            self.getAxis(side).enableAutoSIPrefix(False)
        self.curve = self.plot(pen=pg.mkPen("#2a8fe0", width=2), symbol="o", symbolSize=4)
        self.curve.setSymbolPen(None)
        self.curve.setSymbolBrush("#2a8fe0")
        self._goal = pg.InfiniteLine(angle=0, pen=pg.mkPen("#3aa655", style=Qt.PenStyle.DashLine))
        self.addItem(self._goal)
        self.show_history((), "gap", None)

    def show_history(self, history: Sequence[Record], criterion: str, tol: float | None) -> None:
        """Draw the latest solve of the history."""
        records = [r for r in history if r.part == history[-1].part and 0 < r.gap < np.inf]
        records = records[::-1][:: len(records) // _MOST_POINTS + 1][::-1]
        counts, levels = [r.iteration for r in records], np.log10([r.gap for r in records])
        self.curve.setData(counts, levels)
        self.setLabel("left", CRITERION_NAMES[criterion])
        self._goal.setVisible(bool(tol))
        span = [*levels, np.log10(tol)] if tol else [*levels]
        self._goal.setPos(span[-1] if span else 0)
        self.setYRange(np.floor(min(span, default=-4)), np.ceil(max(span, default=0) + 0.1))
        self.setXRange(0, max(counts, default=100))
