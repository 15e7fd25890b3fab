"""The base of every panel: a widget that follows a viewer, its tab, and its keys."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

from napari.layers import Layer
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QObject, QSize, Qt, QTimer, Signal
from qtpy.QtGui import QKeyEvent
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractItemView,
    QAbstractSpinBox,
    QComboBox,
    QDockWidget,
    QLayout,
    QLineEdit,
    QMainWindow,
    QScrollArea,
    QTabWidget,
    QWidget,
)

from napari_variational.widgets.base.lifetime import (
    Listeners,
    delete_when_idle,
    guard_status_bar,
    make_canvas_current,
    when_destroyed,
)
from napari_variational.widgets.base.precompiling import precompile_napari
from napari_variational.widgets.base.runner import has_busy_runner
from napari_variational.widgets.controls.basic import LayerChoice
from napari_variational.widgets.layers.calibration import adopt_from_files
from napari_variational.widgets.layers.results import ResultLayers
from napari_variational.widgets.layers.stacking import origin_of

_SUFFIXES = (" (Variational)", " (napari-variational)")  # of the names that napari gives docks
_TYPED_IN = (QLineEdit, QAbstractSpinBox, QComboBox, QAbstractItemView)


class DockPanel(QWidget):
    """Keeps lists of layers up to date, and lets go of everything when its dock is closed.

    For as long as it `is_untouched`, it chooses its input again whenever it comes to the front or
    a result is selected.
    """

    source: LayerChoice  # the list of its main input

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        # napari's menu hands over a proxy, through which no layer is ever itself.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.results = ResultLayers(self.viewer)
        self.listeners = Listeners()
        self.layer_choices: list[LayerChoice] = []  # refreshed before a subclass's listeners run
        events = self.viewer.layers.events
        self.listeners.add(events.removing, partial(make_canvas_current, self))
        self.listeners.add(events.removed, self._on_removed)
        adopt_from_files(self.viewer, list(self.viewer.layers))
        self.listeners.add(events.inserted, self._on_new_layer)
        for emitter in (events.inserted, events.reordered, events.renamed):
            self.listeners.add(emitter, self.refresh_layer_choices)
        self._order_timer = self.timer(0, self._restore_draw_order)
        self.listeners.add(self.viewer.dims.events.ndisplay, self._on_ndisplay)
        when_destroyed(self, self.listeners.clear)
        self.tab = Tab(self)
        self.tab.raised.connect(self.follow_selection)
        self.tab.raised.connect(self.came_to_front)
        self.listeners.add(self.viewer.layers.selection.events.changed, self._on_selected)
        guard_status_bar(self.viewer)
        precompile_napari()

    # What a subclass extends.

    def take_selection(self) -> None:
        """Choose the input that the selected layers suggest. Call it when the panel opens."""

    @property
    def is_untouched(self) -> bool:
        """Whether the user has neither picked an input nor worked on one."""
        return not (self.source.is_picked or self.results)

    def layer_removed(self, layer: Layer) -> None:
        self.results.release(layer)
        self.refresh_layer_choices()

    def came_to_front(self) -> None:
        """Its tab was chosen, so the canvas should show what it describes."""
        self.results.present(any_image=False)

    def dock_closed(self) -> None:
        """Stop all work. The panel is deleted once its workers have ended."""
        self.results.release()

    # What a subclass calls.

    def follow_selection(self) -> None:
        if self.is_untouched:
            self.take_selection()

    def refresh_layer_choices(self) -> None:
        for box in self.layer_choices:
            box.refresh()

    def timer(self, milliseconds: int, action: Callable[[], None]) -> QTimer:
        """Calls ``action`` once, this long after it was last started."""
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.setInterval(milliseconds)
        timer.timeout.connect(action)
        return timer

    # Qt's and napari's events.

    def changeEvent(self, event: QEvent) -> None:
        # Closing a dock takes the panel out of it, and may send no close event.
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.dock_closed()
            delete_when_idle(self, partial(has_busy_runner, self))
        super().changeEvent(event)

    def closeEvent(self, event: QEvent) -> None:
        self.dock_closed()
        super().closeEvent(event)

    def keyPressEvent(self, event: QKeyEvent) -> None:
        event.setAccepted(take_key(self.focusWidget(), event))

    def focusNextPrevChild(self, forwards: bool) -> bool:
        order_tab_stops(self)
        return bool(super().focusNextPrevChild(forwards))

    def _on_new_layer(self, event: Any) -> None:
        adopt_from_files(self.viewer, [event.value])

    def _on_selected(self, event: Any) -> None:
        if any(map(origin_of, event.added)):
            self.follow_selection()

    def _on_removed(self, event: Any) -> None:
        self.layer_removed(event.value)

    def _on_ndisplay(self) -> None:
        self._order_timer.start()

    def _restore_draw_order(self) -> None:
        """napari draws a layer that was added in the 3D view beneath the others in 2D."""
        self.viewer.layers.events.reordered(value=self.viewer.layers)


class Tab(QObject):
    """The place of its parent, a panel, among the others."""

    raised = Signal()  # it has come to the front
    covered = Signal()  # another has

    def __init__(self, panel: QWidget) -> None:
        super().__init__(panel)
        self.is_in_front, self._needs_attention = True, False
        self._title, self._window_size = "", QSize()
        self._join_timer, self._raise_timer = (QTimer(self, singleShot=True) for _ in range(2))
        self._join_timer.timeout.connect(self._join)
        self._raise_timer.timeout.connect(self.bring_to_front)
        panel.installEventFilter(self)

    @property
    def dock(self) -> QDockWidget | None:
        dock = self.parent().parent()
        return dock if isinstance(dock, QDockWidget) else None

    def bring_to_front(self) -> None:
        if (dock := self.dock) is not None:
            dock.show()
            dock.raise_()

    def mark(self, needs_attention: bool) -> None:
        """A warning in a panel that lies behind another shows on its tab."""
        self._needs_attention = needs_attention
        if self._title and (dock := self.dock) is not None:
            dock.setWindowTitle("(!) " * (needs_attention and not self.is_in_front) + self._title)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        kind = event.type()
        if kind == QEvent.Type.ParentChange and (dock := self.dock) is not None:
            if watched is not dock:
                dock.installEventFilter(self)
                dock.visibilityChanged.connect(self._on_visibility)
            elif isinstance(dock.parent(), QMainWindow) and not self._title:
                self._window_size = dock.parent().size()
                self._join_timer.start()
        own = self.dock
        is_hidden = kind == QEvent.Type.Hide and own and watched is own and own.isHidden()
        if is_hidden and self._title and not self.is_in_front:
            # napari's menu hides a dock that is open, though the user cannot see it for another.
            self._raise_timer.start()
        return False

    def _join(self) -> None:
        dock = self.dock
        if dock is None or not isinstance(window := dock.parent(), QMainWindow):
            return
        self._title = dock.windowTitle()
        for suffix in _SUFFIXES:  # a tab has little room
            self._title = self._title.removesuffix(suffix)
        self.mark(self._needs_attention)
        tabs = (tab for tab in window.findChildren(Tab) if tab is not self and tab._title)
        docks = (tab.dock for tab in tabs if tab.dock is not None)
        others = [other for other in docks if not (other.isFloating() or other.isHidden())]
        if others and not dock.isFloating():
            window.setTabPosition(window.dockWidgetArea(others[-1]), QTabWidget.TabPosition.North)
            window.tabifyDockWidget(others[-1], dock)
            self.bring_to_front()
            if not (window.isMaximized() or window.isFullScreen()):
                window.layout().activate()  # it has grown, to hold one panel above the other
                window.resize(self._window_size)

    def _on_visibility(self, is_visible: bool) -> None:
        dock = self.dock
        if dock is None or dock.window().isMinimized():
            return
        was_in_front, self.is_in_front = self.is_in_front, is_visible
        self.mark(self._needs_attention)
        if is_visible and not was_in_front:
            self.raised.emit()
        elif was_in_front and not is_visible:
            self.covered.emit()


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
