"""A real viewer on a small screen, used through its menus, the mouse and the keys."""

import mouse
import napari
from PIL import Image
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QTabBar

PLUGIN = "napari-variational"


class Stage:
    def __init__(self):
        self.viewer = napari.Viewer()
        self.viewer.window.resize(1366, 768)
        self.viewer.canvas.overlays._brush_circle.box = False  # or a dot stays after painting
        self.frames = []

    def clear(self):
        for panel in list(self.viewer.window.dock_widgets.values()):
            self.viewer.window.remove_dock_widget(panel)
        self.viewer.layers.clear()

    def open_sample(self, sample):
        self.clear()
        self.viewer.open_sample(PLUGIN, sample)

    def click(self, control):
        widget = getattr(control, "native", control)
        assert widget.isVisible()
        assert widget.isEnabled()
        QTest.mouseClick(widget, Qt.MouseButton.LeftButton, pos=QPoint(8, widget.height() // 2))

    def click_plot(self, plot, x):
        box = plot.getViewBox()
        place = plot.mapFromScene(box.mapViewToScene(QPointF(x, box.viewRect().center().y())))
        QTest.mouseClick(plot.viewport(), Qt.MouseButton.LeftButton, pos=place)
        self.wait()

    def wait(self):
        QTest.qWait(200)

    def press_key(self, key, modifier=Qt.KeyboardModifier.NoModifier):
        """Wherever the focus is."""
        QTest.keyClick(QApplication.focusWidget() or self.viewer.window._qt_viewer, key, modifier)
        QTest.qWait(100)

    def choose_tab(self, name):
        for bar in self.viewer.window._qt_window.findChildren(QTabBar):
            for index in range(bar.count() * bar.isVisible()):
                if bar.tabText(index).endswith(name):
                    place = bar.tabRect(index).center()
                    QTest.mouseClick(bar, Qt.MouseButton.LeftButton, pos=place)
        QTest.qWait(200)

    def open_panel(self, name):
        window = self.viewer.window
        window.plugins_menu.aboutToShow.emit()
        (menu,) = [a.menu() for a in window.plugins_menu.actions() if "Variational" in a.text()]
        menu.aboutToShow.emit()
        (action,) = [action for action in menu.actions() if action.text().startswith(name)]
        action.trigger()
        QTest.qWait(200)
        self.viewer.reset_view()
        (panel,) = [panel for title, panel in window.dock_widgets.items() if title.startswith(name)]
        return getattr(panel, "__wrapped__", panel)

    def settle(self, panel):
        QTest.qWait(100)
        while panel.busy or (hasattr(panel, "follower") and panel.follower.busy):
            QTest.qWait(20)
        QTest.qWait(200)
        status = getattr(panel, "status", panel)
        if status.is_error:
            raise SystemExit(status.text)
        return status.text

    def run(self, panel):
        self.click(panel.status.run)
        return self.settle(panel)

    def picture(self):
        pixels = self.viewer.screenshot(canvas_only=False, flash=False)
        return Image.fromarray(pixels).convert("RGB")

    def film(self, milliseconds):
        self.frames.append((self.picture().resize((956, 538), Image.LANCZOS), milliseconds))

    def film_stroke(self, panel, places):
        mouse.press(self.viewer, places[0])
        for place in places[1:]:
            mouse.drag(self.viewer, place)
            self.film(250)
        mouse.release(self.viewer, places[-1])
        self.settle(panel)
        self.film(900)
