"""Drive panels as a user would."""

from pathlib import Path

from npe2 import PluginManifest
from npe2.manifest.utils import import_python_name
from qtpy.QtCore import Qt, QThreadPool
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSlider,
    QComboBox,
    QLineEdit,
    QScrollBar,
    QVBoxLayout,
    QWidget,
)

PATIENCE_MS = 180_000  # a first solve compiles
_OFFERED = PluginManifest.from_file(
    Path(__file__).parents[1] / "src/napari_variational/napari.yaml"
).contributions
PANELS = {
    command.id.split(".")[1]: import_python_name(command.python_name)
    for command in _OFFERED.commands
    if command.id in {widget.command for widget in _OFFERED.widgets}
}


class Desk:
    """Panels beside a viewer that has no window, which is several times faster than `Screen`."""

    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot, self.panels = viewer, qtbot, []
        self._docks = []

    def open(self, panel_class):
        panel = panel_class(self.viewer)
        self._dock(panel)
        self.panels.append(panel)
        return panel

    def _dock(self, panel):
        dock = QWidget()
        self.qtbot.addWidget(dock)
        self._docks.append(dock)
        QVBoxLayout(dock).addWidget(panel)
        dock.show()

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

    def finish(self):
        for panel in self.panels:
            try:
                panel.cancel()
                # One that is deleted while it works stays busy, but isEnabled then raises.
                self.wait_until(lambda panel=panel: not (panel.isEnabled() and panel.busy))
            except RuntimeError:  # the test deleted it
                continue
        assert QThreadPool.globalInstance().waitForDone(PATIENCE_MS)


class Screen(Desk):
    """Panels in the docks of a real viewer on a small screen."""

    def __init__(self, viewer, qtbot):
        super().__init__(viewer, qtbot)
        viewer.window.resize(1366, 768)

    def _dock(self, panel):
        self.viewer.window.add_dock_widget(panel, name=f"panel {len(self.panels)}")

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
