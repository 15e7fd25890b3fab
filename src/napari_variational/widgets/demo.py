"""Open napari on a noisy stack with the Denoise panel."""

import argparse
import time
from pathlib import Path

import napari
from qtpy.QtWidgets import QApplication


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--screenshot", type=Path, help="run the panel, save this picture and exit")
    screenshot = parser.parse_args().screenshot
    viewer = napari.Viewer()
    viewer.open_sample("napari-variational", "dim_nuclei")
    _, panel = viewer.window.add_plugin_dock_widget("napari-variational", "Denoise")
    if screenshot is None:
        napari.run()
        return
    viewer.window.resize(1366, 768)
    panel.run()
    while panel.busy:
        QApplication.processEvents()
        time.sleep(0.01)
    viewer.reset_view()
    QApplication.processEvents()
    viewer.screenshot(screenshot, canvas_only=False, flash=False)
    message, failed = panel.status.text, panel.status.is_error
    viewer.close()
    print(f"{message}\nSaved {screenshot}")
    raise SystemExit(int(failed))


if __name__ == "__main__":
    main()
