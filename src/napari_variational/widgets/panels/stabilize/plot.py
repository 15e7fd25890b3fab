"""The drift and the score of each frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_variational._types import Array

_COLOURS = ("#3aa655", "#e08a2a", "#2a8fe0")  # of z, y and x
_BAD = "#e0452a"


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
            self.drift.plot(along, pen=pg.mkPen(colour, width=2), name=name)
        self.drift.setLabel("left", f"drift, {unit}")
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
