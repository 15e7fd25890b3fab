"""Endless solves in a real viewer, and the ends of a dock and of the process."""

import gc
import os
import subprocess
import sys
import weakref
from dataclasses import replace
from threading import Event

import numpy as np
import pytest
from napari.utils._proxies import PublicOnlyProxy
from qtpy.QtCore import QObject, QThreadPool

import napari_variational as nv
from napari_variational._stopping import Stopped
from napari_variational.algorithms.primal_dual import PrimalDual
from napari_variational.widgets.base.runner import Runner, Task
from napari_variational.widgets.panels.denoise import DenoisePanel


@pytest.fixture
def panel(screen, rng):
    screen.viewer.add_image(rng.random((200, 200), np.float32), name="a")
    return screen.open(DenoisePanel)


def start_endless(screen, panel):
    panel.form.set_options({"weight": 50.0, "tol": 0.0, "max_iter": 10**9, "regularizer": "tgv"})
    screen.click(panel.status.run)
    screen.wait_until(lambda: panel.results.get("denoised"))
    return panel.results.get("denoised")


def test_iterates_stream_and_cancel_keeps_the_last(screen, panel):
    layer = start_endless(screen, panel)
    first = layer.data
    screen.wait_until(lambda: layer.data is not first)
    request, panel.show_removed.value = panel.request, True
    screen.wait_until(lambda: panel.results.get("removed"))
    panel.show_removed.value = False
    assert panel.request is request
    screen.click(panel.status.cancel)
    screen.settle(panel)
    assert "has not converged" in panel.status.text
    assert layer.metadata["converged"] is False
    assert layer.data is panel.result.image
    assert len(screen.viewer.layers) == 2


def test_cancel_does_not_wait_for_a_long_step_and_a_new_run_waits_its_turn(desk, rng, monkeypatch):
    advance, (is_stuck, may_go_on), ends = PrimalDual.advance, (Event(), Event()), []

    def stuck(method, count):
        if panel.result is not None and not may_go_on.is_set():
            is_stuck.set()
            may_go_on.wait()
            try:
                advance(method, count)
            except Stopped:
                ends.append("stopped")
                raise
        advance(method, count)

    monkeypatch.setattr(PrimalDual, "advance", stuck)
    desk.viewer.add_image(rng.random((200, 200), np.float32))
    panel = desk.open(DenoisePanel)
    panel.status.live.value = False
    try:
        layer = start_endless(desk, panel)
        desk.wait_until(is_stuck.is_set)
        desk.click(panel.status.cancel)
        desk.settle(panel)
        assert panel.runner.has_worker
        assert panel.status.text.startswith("Cancelled. The result so far is kept")
        np.testing.assert_array_equal(layer.data, panel.result.image)
        panel.form.set_options({"weight": 0.1, "tol": 1e-3})
        desk.click(panel.status.run)
        assert panel.busy
    finally:
        may_go_on.set()
    desk.settle(panel)
    assert (ends, panel.result.converged, panel.status.run.enabled) == (["stopped"], True, True)


def test_no_iterate_is_copied_until_the_last_has_been_shown(qtbot, monkeypatch):
    for name in ("_REPORT_SECONDS", "_ITERATE_SECONDS", "_DISPLAY_SHARE"):
        monkeypatch.setattr(f"napari_variational.widgets.base.runner.{name}", 0)
    *_, last = nv.denoise.iterate(np.eye(8, dtype=np.float32), 0.1)
    steps, copies = [replace(last, done=False)] * 1000 + [last], []
    runner = Runner(owner := QObject())
    runner.submit(lambda: Task(lambda: iter(steps), lambda result: copies.append(result) or []))
    assert QThreadPool.globalInstance().waitForDone(60_000)  # the GUI shows nothing meanwhile
    assert len(copies) == 2
    qtbot.waitUntil(lambda: not runner.busy)
    owner.deleteLater()


def test_pause_holds_the_solve_but_not_the_other_panels(screen, panel):
    others = [screen.open(DenoisePanel) for _ in range(2)]
    for paused in (panel, others[0]):
        start_endless(screen, paused)
        paused.toggle_pause()
        screen.wait_until(lambda p=paused: "Paused" in p.status.text)
    count = panel.result.iterations
    assert screen.run(others[1]).converged
    assert panel.result.iterations == count
    assert panel.status.pause.text == "Resume"
    panel.toggle_pause()
    screen.wait_until(lambda: panel.result.iterations > count)


def test_closing_the_dock_ends_the_worker_and_the_listening(screen, panel):
    start_endless(screen, panel)
    panel.toggle_pause()
    with screen.qtbot.waitSignal(panel.destroyed, timeout=60_000):
        screen.viewer.window.remove_dock_widget(panel)
    assert QThreadPool.globalInstance().waitForDone(60_000)
    screen.viewer.layers.clear()
    screen.viewer.add_image(np.eye(5))
    screen.viewer.theme = "light"


@pytest.mark.parametrize("ending", ["viewer.close()", "panel.toggle_pause()"])
def test_the_process_exits_cleanly_in_the_middle_of_a_solve(ending):
    script = f"""
import napari
from qtpy.QtWidgets import QApplication
viewer = napari.Viewer()
viewer.open_sample("napari-variational", "noisy_photo")
_, panel = viewer.window.add_plugin_dock_widget("napari-variational", "Denoise")
panel.form.set_options(dict(weight=9000.0, tol=0.0, max_iter=10**9, regularizer="tgv"))
panel.run()
while len(viewer.layers) < 2:
    QApplication.processEvents()
{ending}
"""
    ended = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=300, env=os.environ
    )
    assert ended.returncode == 0, ended.stderr
    assert "Traceback" not in ended.stderr


def test_a_closed_panel_is_deleted_by_qt_and_then_freed(screen):
    panel = screen.open(DenoisePanel)
    screen.viewer.window.remove_dock_widget(panel)
    watched = weakref.ref(screen.panels.pop())
    del panel
    gc.collect()
    screen.qtbot.waitSignal(watched().destroyed, timeout=60_000).wait()
    screen.qtbot.wait(20)
    gc.collect()
    assert watched() is None


def test_a_panel_sees_through_the_proxy_that_the_menu_gives_it(desk, rng):
    layer = desk.viewer.add_image(rng.random((20, 20)))
    panel = desk.open(lambda viewer: DenoisePanel(PublicOnlyProxy(viewer)))
    assert panel.viewer is desk.viewer
    assert panel.source.layer is layer


def test_the_status_bar_reads_features_after_a_switch_to_3d(desk):
    """With the key, so that the mouse has not moved; and after the panel has gone."""
    viewer = desk.viewer
    desk.open(DenoisePanel).dock_closed()
    viewer.add_labels(np.ones((4, 20, 20), int), features={"index": [1], "area": [7]})
    viewer.mouse_over_canvas, viewer.cursor.viewbox = True, (0, 0)
    viewer.cursor.position = (1, 5, 5)
    viewer.dims.ndisplay = 3
    viewer.update_status_from_cursor()
    assert "area: 7" in viewer.status["value"]
