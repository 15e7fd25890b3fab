"""Real Qt mouse events on a viewer's canvas. Places are (row, column) in the world."""

import numpy as np
from qtpy.QtCore import QEvent, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

LEFT, NONE = Qt.MouseButton.LeftButton, Qt.MouseButton.NoButton
_THROTTLE_MS = 20  # napari and vispy drop moves that follow each other faster


def _send(viewer, kind, place, button, held):
    canvas, camera = viewer.window._qt_viewer.canvas.native, viewer.scene.camera
    row, column = (np.asarray(place, float) - camera.center[-2:]) * camera.zoom
    spot = QPointF(canvas.width() / 2 + column, canvas.height() / 2 + row)
    assert canvas.rect().contains(spot.toPoint()), f"{place} is outside the canvas"
    on_screen = QPointF(canvas.mapToGlobal(spot.toPoint()))
    event = QMouseEvent(kind, spot, on_screen, button, held, Qt.KeyboardModifier.NoModifier)
    QApplication.sendEvent(canvas, event)
    QTest.qWait(_THROTTLE_MS)


def show_all(viewer):
    """Fit the layers into the canvas, which a new dock has made smaller."""
    QTest.qWait(5 * _THROTTLE_MS)
    viewer.reset_view()


def press(viewer, place):
    QTest.qWait(_THROTTLE_MS)  # let a new dock or layer settle the canvas
    _send(viewer, QEvent.Type.MouseButtonPress, place, LEFT, LEFT)


def drag(viewer, place):
    _send(viewer, QEvent.Type.MouseMove, place, NONE, LEFT)


def release(viewer, place):
    _send(viewer, QEvent.Type.MouseButtonRelease, place, LEFT, NONE)


def stroke(viewer, *places):
    """Press at the first place, drag through the others and let go. One place is a click."""
    press(viewer, places[0])
    for place in places[1:]:
        drag(viewer, place)
    release(viewer, places[-1])
