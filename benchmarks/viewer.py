"""How responsive napari stays while a panel solves. Needs a display, or xvfb-run.

"first-run" opens each panel with an empty kernel cache, and presses Run after a wait.
"cancel" presses Cancel on a large stack.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import napari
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


SAMPLES = {
    "Denoise": "dim_nuclei",
    "Deconvolve": "shaken_photo",
    "Zoom": "coarse_photo",
    "Reconstruct": "radial_phantom",
    "Inpaint": "scratches",
    "Segment": "touching_nuclei",
    "Optical flow": "moving_sequence",
    "Register": "bent_cells",
    "Stabilize": "drifting_series",
}


def first_run(viewer, name, wait):
    viewer.open_sample("napari-variational", SAMPLES[name])
    longest_stall(after(1))
    _, panel = viewer.window.add_plugin_dock_widget("napari-variational", name)
    stall = longest_stall(after(wait))
    times = []
    for _ in range(3):
        times.append(until_idle(panel, panel.run)[0] / 1000)
        assert panel.result is not None, panel.status.text
        for layer in panel.results.layers:  # so that each run has to add them
            viewer.layers.remove(layer)
        longest_stall(after(0.5))
    print(
        f"{name}: stall {stall:.0f} ms while waiting; first run {times[0]:.2f} s,"
        f" {times[0] / np.mean(times[1:]):.1f} times a later one",
        flush=True,
    )


def cancel(viewer, name, wait):
    """Cancel at several moments of a solve of 64 x 512 x 512."""
    import scaling  # not at the top, as a first run must find nothing imported

    job = name.lower().replace(" ", "_")
    (image, *others), _ = scaling.arguments(job, 512)
    viewer.add_image(image, name="image")
    if job in ("inpaint", "segment"):
        viewer.add_labels(others[0].astype(np.uint8), name="mask" if job == "inpaint" else "seeds")
    elif job in ("optical_flow", "register", "deconvolve"):
        viewer.add_image(others[0], name="PSF" if job == "deconvolve" else "moving")
    _, panel = viewer.window.add_plugin_dock_widget("napari-variational", name)
    panel.status.live.value, panel.scope.value = False, "whole layer"
    longest_stall(after(wait))
    waits = []
    for seconds in (0.5, 2, 3.5, 5):
        panel.run()
        longest_stall(after(seconds))
        assert not panel.status.is_error, panel.status.text
        if panel.busy:
            waits.append(round(until_idle(panel, panel.cancel)[0]))
        longest_stall(lambda: not panel.runner.has_worker)
    print(f"{name}: Cancel takes {waits} ms", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", nargs="?", choices=["first-run", "cancel"])
    parser.add_argument("panel", nargs="?", choices=SAMPLES)
    parser.add_argument("--wait", type=float, default=10, help="seconds before the first Run")
    options = parser.parse_args()
    if options.measure and not options.panel:
        for name in SAMPLES:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as empty:
                cache = {"NUMBA_CACHE_DIR": empty} if options.measure == "first-run" else {}
                command = [
                    sys.executable,
                    __file__,
                    options.measure,
                    name,
                    f"--wait={options.wait}",
                ]
                subprocess.run(command, env=os.environ | cache, check=False)
        return
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    if options.measure:
        (cancel if options.measure == "cancel" else first_run)(viewer, options.panel, options.wait)
    else:
        while_solving(viewer)
    viewer.close()


if __name__ == "__main__":
    main()
