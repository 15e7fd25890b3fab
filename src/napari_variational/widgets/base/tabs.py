"""Our panels share one dock area, as tabs."""

from qtpy.QtCore import QEvent, QObject, QSize, QTimer, Signal
from qtpy.QtWidgets import QDockWidget, QMainWindow, QTabWidget, QWidget

_SUFFIXES = (" (Variational)", " (napari-variational)")  # of the names that napari gives docks


class Tab(QObject):
    """The place of its parent, a panel, among the others."""

    raised = Signal()  # it has come to the front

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
