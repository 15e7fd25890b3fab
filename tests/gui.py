"""Drive panels in a real viewer, as a user would."""

from qtpy.QtCore import Qt, QThreadPool
from qtpy.QtWidgets import QAbstractButton, QAbstractSlider, QComboBox, QLineEdit, QScrollBar

PATIENCE_MS = 180_000  # a first solve compiles


class Screen:
    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot, self.panels = viewer, qtbot, []
        viewer.window.resize(1366, 768)

    def open(self, panel_class):
        panel = panel_class(self.viewer)
        self.viewer.window.add_dock_widget(panel, name=f"panel {len(self.panels)}")
        self.panels.append(panel)
        return panel

    def click(self, control):
        self.qtbot.mouseClick(control.native, Qt.MouseButton.LeftButton)

    def wait_until(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE_MS)

    def settle(self, panel):
        self.wait_until(lambda: not panel.busy)

    def run(self, panel):
        """Press Run and wait for a result."""
        self.click(panel.status.run)
        self.settle(panel)
        assert not panel.status.is_error, panel.status.text
        return panel.result

    def check_fit_and_tooltips(self, panel):
        """The panel fits a dock of 380 pixels on a small screen, and explains every control."""
        panel.form.advanced_button.setChecked(True)
        self.qtbot.wait(20)
        scroll_bar = panel.form.verticalScrollBar().sizeHint().width()
        assert panel.form.widget().minimumSizeHint().width() + scroll_bar + 12 <= 380
        assert panel.minimumSizeHint().width() <= 380
        assert panel.minimumSizeHint().height() <= 600
        for kind in (QAbstractButton, QAbstractSlider, QComboBox, QLineEdit):
            for control in panel.findChildren(kind):
                if control.isVisible() and not isinstance(control, QScrollBar):
                    assert control.toolTip() or control.parent().toolTip(), control

    def finish(self):
        for panel in self.panels:
            try:
                panel.cancel()
                self.settle(panel)
            except RuntimeError:  # the test deleted it
                continue
        assert QThreadPool.globalInstance().waitForDone(PATIENCE_MS)
