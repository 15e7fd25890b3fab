"""Let panels and layers end without a crash.

napari hands a closed panel back to Python. The garbage collector may run in a worker, and
empties callbacks before it deletes the widget that calls them: either ends the process.
"""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import QObject, QTimer
from qtpy.QtWidgets import QOpenGLWidget, QWidget

_POLL_MS = 100
_held: dict[object, tuple[QObject, Callable[..., object], Callable[[], object]]] = {}
_guarded: "weakref.WeakSet[Any]" = weakref.WeakSet()


def when_destroyed(owner: QObject, action: Callable[[], object]) -> None:
    """Keep ``owner`` from the collector until Qt destroys it, then call ``action``."""
    key = object()
    slot = partial(_let_go, key)
    _held[key] = owner, slot, action
    owner.destroyed.connect(slot)


def _let_go(key: object, *_: object) -> None:
    _held.pop(key)[2]()


def delete_when_idle(panel: QWidget, is_busy: Callable[[], bool]) -> None:
    """Delete a panel that has left its dock, unless it is docked or shown again first."""
    timer = QTimer(panel)

    def check() -> None:
        if panel.parent() is not None or panel.isVisible():
            timer.stop()
        elif not is_busy():
            timer.stop()
            panel.deleteLater()

    timer.timeout.connect(check)
    timer.start(_POLL_MS)


def make_canvas_current(panel: QWidget, *_: object) -> None:
    """Call this before a layer is removed.

    napari then sends its waiting OpenGL commands to whichever context is current. After a panel
    has repainted that is not the canvas's, and the next draw would crash.
    """
    window = panel.window().parent() or panel.window()  # a floating dock is a window too
    for canvas in window.findChildren(QOpenGLWidget):
        canvas.makeCurrent()


def guard_status_bar(viewer: Any) -> None:
    """For as long as the viewer lasts, because result layers outlast their panels.

    After a switch to 3D, napari's cursor has no direction of view until the mouse moves. Its status
    bar then raises an error over labels that have features, such as Segment's objects.
    """
    if viewer not in _guarded:
        _guarded.add(viewer)
        aim = partial(_aim_cursor, weakref.ref(viewer))
        for emitter in (viewer.dims.events.ndisplay, viewer.dims.events.ndim):
            emitter.connect(aim, position="first")
        aim()


def _aim_cursor(reference: Callable[[], Any], *_: object) -> None:
    if (viewer := reference()) is not None and len(shown := viewer.dims.displayed) == 3:
        direction = viewer.scene.camera.calculate_nd_view_direction(viewer.dims.ndim, shown)
        viewer.cursor._view_direction = direction


class Listeners:
    """napari's events know nothing of Qt, and would go on calling a deleted widget."""

    def __init__(self) -> None:
        self._connections: list[tuple[Any, Callable[..., Any]]] = []

    def add(self, emitter: Any, callback: Callable[..., Any]) -> None:
        emitter.connect(callback)
        self._connections.append((emitter, callback))

    def clear(self) -> None:
        for emitter, callback in self._connections:
            emitter.disconnect(callback)
        self._connections.clear()
