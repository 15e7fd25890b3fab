"""Every panel in a real window: its size, and real keys, drags and turns of the wheel."""

import numpy as np
import pytest
from gui import PANELS
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QColor, QWheelEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSpinBox,
    QApplication,
    QComboBox,
    QGraphicsView,
    QLineEdit,
    QSlider,
    QWidget,
)

KEY, LEFT, PLAIN = Qt.Key, Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier


@pytest.fixture
def viewer(screen, rng):
    for name in "ab":
        screen.viewer.add_image(rng.random((5, 20, 20), np.float32), name=name)
    return screen.viewer


def open_in_full(screen, name):
    panel = screen.open(PANELS[name])
    panel.form.advanced_button.setChecked(True)
    panel.activateWindow()
    screen.wait_until(panel.isActiveWindow)
    screen.qtbot.wait(40)
    return panel


def shown(panel, *kinds):
    found = (w for w in panel.findChildren(QWidget) if isinstance(w, kinds))
    controls = [w for w in found if w.isVisible() and w.isEnabled()]
    return [w for w in controls if not isinstance(w.parent(), QAbstractSpinBox)]


def press(*keys):
    for key in keys:
        (QTest.keyClicks if isinstance(key, str) else QTest.keyClick)(
            QApplication.focusWidget(), key
        )


def check_tab_order(panel):
    """Tab visits every control of the form, from the top down."""
    controls = shown(panel.form, QAbstractButton, QAbstractSpinBox, QComboBox, QLineEdit, QSlider)
    panel.source.native.setFocus()
    visited = []
    while panel.form.isAncestorOf(now := QApplication.focusWidget()) and now not in visited:
        visited.append(now)
        press(KEY.Key_Tab)
    assert set(controls) <= set(visited)
    rows = [w.mapTo(panel.form.widget(), w.rect().center()).y() for w in visited]
    assert np.diff(rows).min() > -5


def check_wheel(panel):
    """A control leaves the event to its parents, as Qt then does for a real wheel."""
    for control in shown(panel, QAbstractSpinBox, QComboBox, QSlider):
        value = getattr(control, "currentIndex", None) or control.value
        before, spot = value(), QPointF(5, 5)
        for turn in (-120, -120, 120):
            arguments = Qt.MouseButton.NoButton, PLAIN, Qt.ScrollPhase.NoScrollPhase, False
            event = QWheelEvent(spot, spot, QPoint(), QPoint(0, turn), *arguments)
            QApplication.sendEvent(control, event)
            assert (value(), event.isAccepted()) == (before, False)


def test_every_panel_fits_follows_the_theme_and_takes_tab_and_the_wheel(screen, viewer):
    viewer.theme = "light"
    for name in PANELS:
        panel = open_in_full(screen, name)
        screen.check_fit_and_tooltips(panel)
        for plot in panel.findChildren(QGraphicsView):
            assert QColor(plot.backgroundBrush().color()).lightness() > 200
        check_tab_order(panel)
        check_wheel(panel)
        assert not panel.busy
        viewer.window.remove_dock_widget(panel)


def test_what_is_typed_stays_in_the_panel_and_a_drag_is_followed(screen, viewer):
    panel, heard = open_in_full(screen, "zoom"), []
    for key in ("Enter", "Escape", "Up", "2"):
        viewer.layers["b"].bind_key(key, lambda _, key=key: heard.append(key))
    weight = panel.controls.weight
    weight.native.setFocus()
    press("0.2", KEY.Key_Up)
    assert not panel.busy
    press(KEY.Key_Return)
    screen.settle(panel)
    assert panel.result.parameters["weight"] == 0.2
    viewer.layers.selection.active = viewer.layers["b"]  # in place of the result
    press("22", KEY.Key_Escape)
    assert (weight.value, panel.busy, weight.native.hasFocus()) == ("0.2", False, False)
    panel.factor.native.setFocus()
    panel.factor.native.selectAll()
    press("22", KEY.Key_Escape)
    assert (panel.factor.value, panel.busy) == (2, False)
    panel.mode.native.setFocus()
    press("2", KEY.Key_Escape)
    assert heard == []

    slider = panel.controls.strength.slider.native.findChild(QSlider)
    middle = slider.rect().center()
    QTest.mousePress(slider, LEFT, PLAIN, middle)
    for step in (10, 20, slider.width()):
        QTest.mouseMove(slider, middle + QPoint(step, 0))
        screen.qtbot.wait(30)
    QTest.mouseRelease(slider, LEFT, PLAIN, middle + QPoint(slider.width(), 0))
    screen.settle(panel)
    assert panel.result.parameters["weight"] == pytest.approx(2)

    panel.status.run.native.setFocus()
    press("2", KEY.Key_Return)
    assert (heard, panel.busy) == (["2"], True)
