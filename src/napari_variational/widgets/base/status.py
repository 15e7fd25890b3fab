"""The lower half of a panel: buttons, progress, words and, folded away, the solver's details."""

import html
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pyqtgraph as pg
from magicgui.widgets import CheckBox, PushButton
from napari.utils.theme import get_theme
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QColor
from qtpy.QtWidgets import (
    QHBoxLayout,
    QLabel,
    QProgressBar,
    QSizePolicy,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from napari_variational.algorithms import Record
from napari_variational.core.results import Result

_MOST_POINTS = 400
CRITERION_NAMES = {"gap": "duality gap", "residual": "residual"}
# Legible on the dark and the light theme.
ERROR_COLOUR, WARNING_COLOUR = "#e5534b", "#d98200"
FLIP_KEY = "Shift-B"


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


def duration_words(seconds: float) -> str:
    if seconds < 120:
        return f"{max(seconds, 0.1):.{int(seconds < 10)}f} s"
    return f"{seconds / 60:.0f} min"


def convergence_words(result: Result) -> str:
    if result.converged and not result.iterations:
        return "There was nothing to iterate."
    start = "Converged in" if result.converged else "Stopped after"
    measure = f"{CRITERION_NAMES[result.criterion]} {result.gap:.1e}"
    return f"{start} {result.iterations} iterations ({measure})."


class Message(QLabel):
    """What a panel has to say. It keeps room for some lines, so that the controls stay put."""

    said = Signal()

    def __init__(self, lines: int) -> None:
        super().__init__()
        self._lines, self._plain, self.is_error = lines, "", False
        self.warnings: tuple[str, ...] = ()
        self.setWordWrap(True)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.setMinimumWidth(1)  # a long file name must not widen the dock

    def text(self) -> str:
        return self._plain

    def say(self, text: str, *, error: bool = False, warnings: Sequence[str] = ()) -> None:
        """``warnings`` stand out. Those that ``text`` does not hold are put before it."""
        if error != self.is_error:
            self.setStyleSheet(f"color: {ERROR_COLOUR}" if error else "")
        self.is_error, self.warnings = error, tuple(dict.fromkeys(filter(None, warnings)))
        lacking = [warning for warning in self.warnings if warning not in text]
        shown = self._plain = " ".join(filter(None, (*lacking, text)))
        if self.warnings:
            marked = f'<span style="color: {WARNING_COLOUR}; font-weight: bold">\\g<0></span>'
            pattern = "|".join(re.escape(html.escape(warning)) for warning in self.warnings)
            shown = re.sub(pattern, marked, html.escape(shown))
        self.setTextFormat(Qt.TextFormat.RichText if self.warnings else Qt.TextFormat.PlainText)
        self.setText(shown)
        self.setMinimumHeight(self._lines * self.fontMetrics().lineSpacing())
        self.said.emit()


class Status(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.run = PushButton(text="Run", tooltip="Solve with the settings above.")
        self.pause = PushButton(text="Pause", tooltip="Halt the solve, or carry on with it.")
        self.cancel = PushButton(text="Cancel", tooltip="Stop, and keep the result so far.")
        self.keep = PushButton(
            text="Keep", tooltip="Keep this result and select it: the next goes to a new layer."
        )
        self.live = CheckBox(
            text="Live",
            value=True,
            tooltip="Solve again whenever a setting changes or a stroke ends.",
        )
        self.recipe = PushButton(
            text="Recipe",
            tooltip="Save or load these settings, or copy them as Python, a command or methods.",
        )
        key = FLIP_KEY.replace("-", "+")
        self.before = CheckBox(
            text=f"Show before ({key})", tooltip="Flip between the image as it was and the result."
        )
        self.is_muted = False  # while controls are set without a solve
        self.bar = QProgressBar()
        self.bar.setToolTip("An estimate of how much of the solve is done.")
        self.bar.setTextVisible(False)
        self.bar.setFixedHeight(6)
        self.label = Message(lines=3)
        self.plot = ConvergencePlot()
        self.plot.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.details = Message(lines=0)
        self.details_button = QToolButton()
        self.details_button.setText("Details")
        self.details_button.setToolTip("Show the automatic choices, the notes and the convergence.")
        self.details_button.setCheckable(True)
        self.details_button.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        self.details_button.toggled.connect(self._show_details)

        buttons = QHBoxLayout()
        buttons.setSpacing(4)
        for control in (self.run, self.pause, self.cancel, self.keep, self.recipe):
            # At their preferred widths the buttons would open the dock far too wide.
            control.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            control.native.setMinimumWidth(56)
            buttons.addWidget(control.native, 1)
        buttons.addWidget(self.live.native)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.addWidget(self.label)
        row = QHBoxLayout()
        row.addWidget(self.before.native, 1)
        row.addWidget(self.details_button)
        # The buttons come last, so that they stay in place however much is said above them.
        for widget in (self.details, self.plot):
            column.addWidget(widget)
        column.addLayout(row)
        column.addWidget(self.bar)
        column.addLayout(buttons)
        self._show_details(False)
        self.show_buttons(busy=False, paused=False, has_result=False)

    @property
    def text(self) -> str:
        return self.label.text()

    @property
    def is_error(self) -> bool:
        return self.label.is_error

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.label.warnings

    def say(self, text: str, *, error: bool = False, warnings: Sequence[str] = ()) -> None:
        self.label.say(text, error=error, warnings=warnings)

    def warn(self, text: str) -> None:
        self.say(text, warnings=[text])

    @contextmanager
    def not_live(self) -> Iterator[None]:
        """Set controls without starting a solve."""
        was_live, self.live.value = self.live.value, False
        was_muted, self.is_muted = self.is_muted, True
        try:
            yield
        finally:
            self.live.value, self.is_muted = was_live, was_muted

    def show_fraction(self, fraction: float | None) -> None:
        """None shows a busy bar."""
        # A bar repaints the whole window at once, canvas included, unless it is told to wait.
        self.bar.setUpdatesEnabled(False)
        self.bar.setRange(0, 0 if fraction is None else 1000)
        self.bar.setValue(round(1000 * (fraction or 0)))
        self.bar.setUpdatesEnabled(True)

    def show_buttons(self, *, busy: bool, paused: bool, has_result: bool) -> None:
        self.pause.enabled = self.cancel.enabled = busy
        self.pause.text = "Resume" if paused else "Pause"
        self.keep.enabled = has_result and not busy
        self.before.enabled = has_result

    def _show_details(self, shown: bool) -> None:
        self.details.setVisible(shown)
        self.plot.setVisible(shown)
        arrow = Qt.ArrowType.DownArrow if shown else Qt.ArrowType.RightArrow
        self.details_button.setArrowType(arrow)
