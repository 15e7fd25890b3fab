"""The list of a batch's files."""

import html
from collections.abc import Callable
from pathlib import Path

from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QColor, QKeyEvent
from qtpy.QtWidgets import QHeaderView, QTextBrowser, QTreeWidget, QTreeWidgetItem

from napari_variational.batch.naming import Input
from napari_variational.batch.outcome import Outcome
from napari_variational.widgets.base.status import ERROR_COLOUR

WAITING, SOLVING = "waiting", "solving"
WARNING_COLOUR = "#d98200"
_NAME, _STATE, _WORDS = range(3)
_HINT = "Click a file for all its notes. A double click opens its result beside it."


def warnings_of(outcome: Outcome) -> list[str]:
    """Why there is no result, or why it cannot be trusted."""
    if outcome.status == "failed":
        return [outcome.error.removeprefix(f"Cannot read {outcome.input}: ")]
    late = ", ".join(step["job"] for step in outcome.steps if not step["converged"])
    words = f"{late or 'It'} has not converged. Raise the iteration limit in its panel."
    return [*outcome.doubts, *[words] * (not outcome.converged)]


def _state(outcome: Outcome) -> str:
    if outcome.status == "failed":
        return "failed"
    if warnings_of(outcome):
        return "doubtful" if outcome.doubts else "not converged"
    return "done" if outcome.status == "solved" else "done earlier"


class Rows(QTreeWidget):
    """``details`` shows all that the current row has no room for."""

    opened = Signal(int)

    def __init__(self, reword: Callable[[str], str]) -> None:
        super().__init__()
        self._reword = reword
        self.inputs: list[Input] = []
        self.outcomes: dict[int, Outcome] = {}
        self.setHeaderLabels(["File", "State", "Notes"])
        self.setRootIsDecorated(False)
        self.setUniformRowHeights(True)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setMinimumHeight(90)
        self.header().setSectionResizeMode(QHeaderView.ResizeMode.Interactive)
        self.setColumnWidth(_NAME, 110)
        self.setColumnWidth(_STATE, self.fontMetrics().horizontalAdvance("not converged") + 16)
        self.details = QTextBrowser()
        self.details.setPlaceholderText(_HINT)
        self.details.setFixedHeight(5 * self.fontMetrics().lineSpacing())
        self.currentItemChanged.connect(self._show_details)
        self.itemDoubleClicked.connect(self._open_current)

    def show_inputs(self, inputs: list[Input]) -> None:
        self.inputs, self.outcomes = inputs, {}
        self.clear()
        self.addTopLevelItems(
            [QTreeWidgetItem([self.name(n), WAITING]) for n in range(len(inputs))]
        )

    def name(self, number: int) -> str:
        each = self.inputs[number]
        place: Path = each.path.relative_to(each.root)
        return place.as_posix() + ("" if each.scene is None else f", scene {each.scene}")

    def show_state(self, number: int, state: str, words: str = "") -> None:
        row = self.topLevelItem(number)
        row.setText(_STATE, state)
        row.setText(_WORDS, words)

    def show_outcome(self, number: int, outcome: Outcome) -> None:
        self.outcomes[number] = outcome
        row, (warnings, notes) = self.topLevelItem(number), self._words(outcome)
        self.show_state(number, _state(outcome), " ".join(" ".join((*warnings, *notes)).split()))
        for column in (_NAME, _STATE, _WORDS):
            row.setToolTip(column, self._as_html(number))
            if warnings:
                row.setForeground(column, QColor(_colour(outcome)))
        if row is self.currentItem():
            self._show_details()

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter):
            self._open_current()
        else:
            super().keyPressEvent(event)

    def _words(self, outcome: Outcome) -> tuple[list[str], list[str]]:
        notes = [self._reword(note) for note in outcome.notes if note not in outcome.doubts]
        return list(map(self._reword, warnings_of(outcome))), notes

    def _as_html(self, number: int) -> str:
        lines = [f"<b>{html.escape(self.name(number))}</b>"]
        if (outcome := self.outcomes.get(number)) is not None:
            warnings, notes = self._words(outcome)
            if outcome.outputs:
                names = ", ".join(path.name for path in outcome.outputs)
                notes.append(f"Made {names} in {outcome.seconds:.1f} s.")
            style = f"color: {_colour(outcome)}"
            lines += [f'<span style="{style}">{html.escape(words)}</span>' for words in warnings]
            lines += map(html.escape, notes)
        return "<br>".join(lines)

    def _show_details(self, *_: object) -> None:
        number = self.currentIndex().row()
        self.details.setHtml(self._as_html(number) if 0 <= number < len(self.inputs) else "")

    def _open_current(self, *_: object) -> None:
        if (number := self.currentIndex().row()) >= 0:
            self.opened.emit(number)


def _colour(outcome: Outcome) -> str:
    return ERROR_COLOUR if outcome.status == "failed" else WARNING_COLOUR
