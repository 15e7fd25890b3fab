"""How responsive napari stays while a panel solves. Needs a display, or xvfb-run.

With --first-run it starts from an empty kernel cache and measures the wait for compiling.
"""

import argparse
import os
import tempfile
import time

import numpy as np
from qtpy.QtCore import QEventLoop, QTimer
from skimage import data


def longest_stall(finished):
    """Run the event loop until ``finished()``; the longest time it failed to turn, in ms."""
    loop, timer, ticks = QEventLoop(), QTimer(), [time.perf_counter()]

    def tick():
        ticks.append(time.perf_counter())
        if finished():
            loop.quit()

    timer.timeout.connect(tick)
    timer.start(2)
    loop.exec()
    timer.stop()
    return 1000 * np.diff(ticks).max()


def after(seconds):
    end = time.perf_counter() + seconds
    return lambda: time.perf_counter() > end


def until_idle(panel, action):
    """The milliseconds from ``action`` until the panel rests, and the longest stall."""
    start = time.perf_counter()
    action()
    stall = longest_stall(lambda: not panel.busy)
    return 1000 * (time.perf_counter() - start), stall


def while_solving(viewer):
    clean = np.tile(data.camera(), (4, 4))
    noisy = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    layer = viewer.add_image(noisy.astype(np.float32))
    _, panel = viewer.window.add_plugin_dock_widget("napari-variational", "Denoise")
    longest_stall(after(1))
    QTimer.singleShot(0, lambda: viewer.add_image(layer.data, name="copy"))
    print(f"napari alone, a new layer: stall {longest_stall(after(1)):.0f} ms")
    QTimer.singleShot(0, lambda: setattr(viewer.layers["copy"], "data", layer.data))
    print(f"napari alone, new data in a layer: stall {longest_stall(after(1)):.0f} ms")
    viewer.layers.remove("copy")
    longest_stall(after(1))
    for name in ("first run, which adds the layer", "second run"):
        print("{}: {:.0f} ms, stall {:.0f} ms".format(name, *until_idle(panel, panel.run)))
    for kind in ("tv", "tgv"):
        panel.form.set_options({"regularizer": kind, "weight": 500, "tol": 0, "max_iter": 20})
        until_idle(panel, panel.run)
        panel.form.set_options({"max_iter": 10**9})
        stalls, waits = [], []
        for seconds in (0.9, 1.3, 1.7, 2.1):
            panel.run()
            stalls.append(longest_stall(after(seconds)))
            waits.append(until_idle(panel, panel.cancel)[0])
        print(f"streaming {kind}: stall {max(stalls):.0f} ms, Cancel {max(waits):.0f} ms")


def first_run(viewer):
    for sample, name in (
        ("noisy_photo", "Denoise"),
        ("shaken_photo", "Deconvolve"),
        ("scratches", "Inpaint"),
        ("photo_with_seeds", "Segment"),
        ("moving_sequence", "Optical flow"),
        ("bent_cells", "Register"),
    ):
        viewer.open_sample("napari-variational", sample)
        dock, panel = viewer.window.add_plugin_dock_widget("napari-variational", name)
        longest_stall(after(0.5))
        (cold, stall), (warm, _) = (until_idle(panel, panel.run) for _ in range(2))
        print(f"{name}: first {cold / 1000:.1f} s, stall {stall:.0f} ms; then {warm / 1000:.2f} s")
        viewer.window.remove_dock_widget(dock)
        viewer.layers.clear()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-run", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as empty:
        if options.first_run:
            os.environ["NUMBA_CACHE_DIR"] = empty  # read when Numba is imported
        import napari

        viewer = napari.Viewer()
        viewer.window.resize(1366, 768)
        (first_run if options.first_run else while_solving)(viewer)
        viewer.close()


if __name__ == "__main__":
    main()
