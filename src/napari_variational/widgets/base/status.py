"""The lower half of a panel: buttons, progress, words and the convergence plot."""

from collections.abc import Iterator
from contextlib import contextmanager

from magicgui.widgets import CheckBox, PushButton
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QHBoxLayout, QLabel, QProgressBar, QSizePolicy, QVBoxLayout, QWidget

from napari_variational.engine.results import Result
from napari_variational.widgets.base.plot import CRITERION_NAMES, ConvergencePlot

ERROR_COLOUR = "#e5534b"  # legible on the dark and the light theme


def convergence_words(result: Result, cancelled: bool) -> str:
    measure = f"{CRITERION_NAMES[result.criterion]} {result.gap:.1e}"
    if cancelled:
        return f"Cancelled. The last iterate is kept, but it has not converged ({measure})."
    if not result.converged:
        return (
            f"Not converged after {result.iterations} iterations ({measure}). "
            "Raise the iteration limit under Advanced."
        )
    if not result.iterations:
        return "Done; there was nothing to solve."
    return f"Converged in {result.iterations} iterations ({measure})."


class Message(QLabel):
    """What a panel has to say. It keeps room for some lines, so that the controls stay put."""

    def __init__(self, lines: int) -> None:
        super().__init__()
        self._lines, self.is_error = lines, False
        self.setWordWrap(True)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.setMinimumWidth(1)  # a long file name must not widen the dock

    def say(self, text: str, *, error: bool = False) -> None:
        if error != self.is_error:
            self.setStyleSheet(f"color: {ERROR_COLOUR}" if error else "")
        self.is_error = error
        self.setText(text)
        self.setMinimumHeight(self._lines * self.fontMetrics().lineSpacing())


class Status(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.run = PushButton(text="Run", tooltip="Solve with the settings above.")
        self.pause = PushButton(text="Pause", tooltip="Halt the solve, or carry on with it.")
        self.cancel = PushButton(text="Cancel", tooltip="Stop, and keep the result so far.")
        self.keep = PushButton(
            text="Keep", tooltip="Keep this result: the next solve goes to a new layer."
        )
        self.live = CheckBox(
            text="Live",
            value=True,
            tooltip="Solve again whenever a setting changes or a stroke ends.",
        )
        self.recipe = PushButton(
            text="Recipe",
            tooltip="Save or load these settings, or copy them as Python or as a command.",
        )
        self.bar = QProgressBar()
        self.bar.setToolTip("An estimate of how much of the solve is done.")
        self.bar.setTextVisible(False)
        self.bar.setFixedHeight(6)
        self.label = Message(lines=3)
        self.plot = ConvergencePlot()
        self.plot.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)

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
        column.addLayout(buttons)
        for widget in (self.bar, self.label, self.plot):
            column.addWidget(widget)
        self.show_buttons(busy=False, paused=False, has_result=False)

    @property
    def text(self) -> str:
        return self.label.text()

    @property
    def is_error(self) -> bool:
        return self.label.is_error

    def say(self, text: str, *, error: bool = False) -> None:
        self.label.say(text, error=error)

    @contextmanager
    def not_live(self) -> Iterator[None]:
        """Set controls without starting a solve."""
        was_live, self.live.value = self.live.value, False
        try:
            yield
        finally:
            self.live.value = was_live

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
