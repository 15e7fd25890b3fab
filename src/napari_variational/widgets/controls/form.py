"""A panel's controls: plain words first, the mathematics under "Advanced"."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from magicgui.widgets import LineEdit, Widget
from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QFormLayout,
    QLabel,
    QScrollArea,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from napari_variational.widgets.controls.basic import LogSlider, OptionalNumber, pass_wheel_on


@dataclass(frozen=True)
class _Row:
    control: Widget
    label: QLabel | None
    when: Callable[[], bool]
    is_option: bool
    is_live: bool
    on_change: Callable[[], object] | None


def _new_rows(parent: QWidget) -> QFormLayout:
    rows = QFormLayout(parent)
    rows.setContentsMargins(0, 0, 0, 0)
    rows.setVerticalSpacing(4)
    rows.setLabelAlignment(Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter)
    rows.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    return rows


def value_name(control: Widget) -> str:
    """The attribute that holds a control's setting."""
    return "number" if isinstance(control, LogSlider | OptionalNumber) else "value"


class Form(QScrollArea):
    """Scrolls when it must, so that the buttons below it stay on a small screen."""

    option_changed = Signal()  # of an option, or of another control that is live

    def __init__(self) -> None:
        super().__init__()
        self._rows: list[_Row] = []
        plain, advanced, page = QWidget(), QWidget(), QWidget()
        self._plain, self._advanced = _new_rows(plain), _new_rows(advanced)
        self.advanced_button = QToolButton()
        self.advanced_button.setText("Advanced")
        self.advanced_button.setToolTip("Show the settings of the model and the solver.")
        self.advanced_button.setCheckable(True)
        self.advanced_button.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        self.advanced_button.toggled.connect(self._show_advanced)
        column = QVBoxLayout(page)
        column.setContentsMargins(0, 0, 4, 0)
        for widget in (plain, self.advanced_button, advanced):
            column.addWidget(widget)
        column.addStretch()
        self._reveal_timer = QTimer(self, singleShot=True, interval=20)
        self._reveal_timer.timeout.connect(self._reveal_advanced)
        self._show_advanced(False)
        self.setWidget(page)
        self.setWidgetResizable(True)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setFrameShape(QScrollArea.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)

    def add(
        self,
        control: Any,
        *,
        option: bool = False,
        live: bool | None = None,
        advanced: bool = False,
        when: Callable[[], bool] = lambda: True,
        labelled: bool = True,
        on_change: Callable[[], object] | None = None,
    ) -> Any:
        """Add a magicgui control, shown only ``when()``, and return it.

        The value of an ``option`` goes to the job as the keyword that is the control's name.
        A change of a ``live`` control is solved at once; by default options and numbers are live.
        Neither that nor ``on_change`` happens for a text that is half typed.
        """
        rows = self._advanced if advanced else self._plain
        label = None
        if labelled and not hasattr(control, "text"):  # buttons and switches label themselves
            label = QLabel(control.label)
            label.setToolTip(control.tooltip)
            label.setMinimumWidth(96)
            rows.addRow(label, control.native)
        else:
            rows.addRow(control.native)
        if live is None:
            live = option or isinstance(control, OptionalNumber)
        self._rows.append(_Row(control, label, when, option, live, on_change))
        native = control.native
        pass_wheel_on(native)
        for box in (native, *native.findChildren(QAbstractSpinBox)):
            if isinstance(box, QAbstractSpinBox):
                box.setKeyboardTracking(False)
        if isinstance(control, LineEdit):
            native.editingFinished.connect(self._on_typed)
        elif hasattr(control, "changed"):
            signal = control.moved if isinstance(control, LogSlider) else control.changed
            signal.connect(self._on_live if live else self.refresh)
            if on_change is not None:
                signal.connect(on_change)
        return control

    def add_view(self, view: QWidget) -> None:
        """A row that shows something, and sets nothing."""
        self._plain.addRow(view)

    def applies(self, control: Widget) -> bool:
        """Whether a control's row is shown, at least when Advanced is open."""
        return all(row.when() for row in self._rows if row.control is control)

    def refresh(self) -> None:
        """Show the rows that apply."""
        for row in self._rows:
            applies = row.when()
            row.control.native.setVisible(applies)
            if row.label is not None:
                row.label.setVisible(applies)

    def options(self) -> dict[str, Any]:
        """The options that apply; empty number boxes are left to the job's defaults."""
        controls = [row.control for row in self._rows if row.is_option and row.when()]
        values = {control.name: getattr(control, value_name(control)) for control in controls}
        return {name: value for name, value in values.items() if value is not None}

    def controls(self, *, options: bool) -> dict[str, Any]:
        """The named controls that are options, or those that are not."""
        rows = (row for row in self._rows if row.is_option == options and row.control.name)
        return {row.control.name: row.control for row in rows}

    def with_labels(self, text: str) -> str:
        """A job's message, with the keywords that are no plain words named as the panel does."""
        for control in (row.control for row in self._rows):
            if "_" in control.name or control.name in ("sigma", "tol"):
                label = getattr(control, "text", control.label)
                text = re.sub(rf"(?<!\S){control.name}(?=[.,;:]?(\s|$))", f"'{label}'", text)
        return text

    def set_options(self, values: Mapping[str, Any]) -> None:
        """Set the options that ``values`` names, without reporting a change."""
        blocked = self.blockSignals(True)
        try:
            for row in self._rows:
                if row.is_option and row.control.name in values:
                    setattr(row.control, value_name(row.control), values[row.control.name])
        finally:
            self.blockSignals(blocked)
        self.refresh()

    def _on_typed(self) -> None:
        box = self.sender()
        if box.isModified():
            box.setText(box.text())  # this is now what Escape goes back to
            row = next(row for row in self._rows if row.control.native is box)
            (self._on_live if row.is_live else self.refresh)()
            if row.on_change is not None:
                row.on_change()

    def _on_live(self) -> None:
        self.refresh()
        self.option_changed.emit()

    def _reveal_advanced(self) -> None:
        self.verticalScrollBar().setValue(self.advanced_button.y())

    def _show_advanced(self, shown: bool) -> None:
        self._advanced.parentWidget().setVisible(shown)
        if shown:
            self._reveal_timer.start()  # once the page has grown
        self.advanced_button.setArrowType(
            Qt.ArrowType.DownArrow if shown else Qt.ArrowType.RightArrow
        )
