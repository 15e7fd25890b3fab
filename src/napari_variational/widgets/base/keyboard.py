"""How a panel answers the keyboard."""

from collections.abc import Iterator
from itertools import pairwise

from qtpy.QtCore import Qt
from qtpy.QtGui import QKeyEvent
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractItemView,
    QAbstractSpinBox,
    QComboBox,
    QLayout,
    QLineEdit,
    QScrollArea,
    QWidget,
)

_TYPED_IN = (QLineEdit, QAbstractSpinBox, QComboBox, QAbstractItemView)


def take_key(control: QWidget | None, event: QKeyEvent) -> bool:
    """Handle a key that the control in focus has left. False passes it on to napari.

    napari would take Enter, Escape or an arrow in a text box for one of its shortcuts. After a
    click on a button or a slider those shortcuts are wanted, such as M for a new label.
    """
    if isinstance(control, QAbstractButton) and event.key() in (
        Qt.Key.Key_Return,
        Qt.Key.Key_Enter,
    ):
        control.click()
        return True
    if not isinstance(control, _TYPED_IN):
        return False
    if event.key() == Qt.Key.Key_Escape:
        if isinstance(control, QLineEdit):
            while control.isModified() and control.isUndoAvailable():
                control.undo()
        elif isinstance(control, QAbstractSpinBox):
            control.setValue(control.value())
        control.clearFocus()
    return True


def order_tab_stops(panel: QWidget) -> None:
    """Make Tab go in reading order. Qt goes by the order in which controls were made."""
    for first, second in pairwise(_tab_stops(panel)):
        QWidget.setTabOrder(first, second)


def _tab_stops(widget: QWidget) -> Iterator[QWidget]:
    if isinstance(widget, QScrollArea):
        yield from _tab_stops(widget.widget())
    elif widget.focusPolicy().value & Qt.FocusPolicy.TabFocus.value:
        yield widget
    elif (layout := widget.layout()) is not None:
        yield from _stops_in(layout)


def _stops_in(layout: QLayout) -> Iterator[QWidget]:
    for item in map(layout.itemAt, range(layout.count())):
        if item.widget() is not None:
            yield from _tab_stops(item.widget())
        elif item.layout() is not None:
            yield from _stops_in(item.layout())
