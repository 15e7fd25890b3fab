"""The base of every panel: a widget that follows a viewer for as long as it is docked."""

from collections.abc import Callable
from functools import partial
from typing import Any

from napari.layers import Layer
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QTimer
from qtpy.QtGui import QKeyEvent
from qtpy.QtWidgets import QWidget

from napari_variational.widgets.base.keyboard import order_tab_stops, take_key
from napari_variational.widgets.base.lifetime import (
    delete_when_idle,
    make_canvas_current,
    when_destroyed,
)
from napari_variational.widgets.base.listeners import Listeners
from napari_variational.widgets.base.precompiling import precompile_napari
from napari_variational.widgets.base.runner import has_busy_runner
from napari_variational.widgets.base.tabs import Tab
from napari_variational.widgets.controls.basic import LayerChoice
from napari_variational.widgets.layers.calibration import adopt_from_files
from napari_variational.widgets.layers.results import ResultLayers


class DockPanel(QWidget):
    """Keeps lists of layers up to date, and lets go of everything when its dock is closed."""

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
        self.tab.raised.connect(self.came_to_front)
        precompile_napari()

    # What a subclass extends.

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

    def _on_removed(self, event: Any) -> None:
        self.layer_removed(event.value)

    def _on_ndisplay(self) -> None:
        self._order_timer.start()

    def _restore_draw_order(self) -> None:
        """napari draws a layer that was added in the 3D view beneath the others in 2D."""
        self.viewer.layers.events.reordered(value=self.viewer.layers)
