"""What every panel inherits: pausing, cancelling, and surviving whatever happens meanwhile."""

import gc
import os
import subprocess
import sys
import warnings
import weakref

import numpy as np
import pytest
from qtpy.QtCore import QThreadPool

import napari_variational as nv
from napari_variational.widgets.denoise import DenoisePanel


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
    screen.click(panel.status.cancel)
    screen.settle(panel)
    assert "has not converged" in panel.status.text
    assert layer.metadata["converged"] is False
    assert layer.data is panel.result.image
    assert len(screen.viewer.layers) == 2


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


@pytest.mark.parametrize("name", ["a", "a denoised"])
def test_deleting_a_layer_stops_the_solve(screen, panel, name):
    start_endless(screen, panel)
    screen.viewer.layers.remove(name)
    screen.settle(panel)
    assert f"'{name}' was deleted" in panel.status.text
    assert len(screen.viewer.layers) == 1
    panel.form.set_options({"tol": None, "weight": 0.1})
    assert screen.run(panel).converged
    assert len(screen.viewer.layers) == 2


def test_renaming_does_not_disturb_the_solve(screen, panel):
    layer = start_endless(screen, panel)
    layer.name, screen.viewer.layers["a"].name = "mine", "b"
    before = layer.data
    screen.wait_until(lambda: layer.data is not before)
    assert panel.source.current_choice == "b"
    assert len(screen.viewer.layers) == 2


@pytest.mark.parametrize("action", ["keep", "rename", "edit", "use as input"])
def test_a_result_that_the_user_took_is_never_overwritten(screen, panel, action):
    screen.run(panel)
    layer = screen.viewer.layers[1]
    if action == "keep":
        screen.click(panel.status.keep)
    elif action == "rename":
        layer.name = "good"
    elif action == "edit":
        layer.data = layer.data + 1
    else:
        panel.source.value = layer
    kept = layer.data.copy()
    panel.controls.strength.number = 0.3
    screen.settle(panel)
    np.testing.assert_array_equal(layer.data, kept)
    assert len(screen.viewer.layers) == 3


def test_closing_the_dock_ends_the_worker_and_the_listening(screen, panel):
    start_endless(screen, panel)
    panel.toggle_pause()
    with screen.qtbot.waitSignal(panel.destroyed, timeout=60_000):
        screen.viewer.window.remove_dock_widget(panel)
    assert QThreadPool.globalInstance().waitForDone(60_000)
    screen.viewer.layers.clear()
    screen.viewer.add_image(np.eye(5))
    screen.viewer.theme = "light"


@pytest.mark.parametrize("error", [RuntimeError, NotImplementedError, MemoryError])
def test_any_error_in_the_worker_reaches_the_panel(screen, panel, monkeypatch, error):
    def fail(*_, **__):
        raise error("not enough memory today")

    with monkeypatch.context() as patch:
        patch.setattr(nv.denoise, "iterate", fail)
        screen.click(panel.status.run)
        screen.settle(panel)
    assert panel.status.is_error
    assert "not enough memory" in panel.status.text
    assert screen.run(panel).converged


def test_a_warning_in_the_worker_is_shown_in_the_panel(screen, panel, monkeypatch):
    iterate = nv.denoise.iterate

    def noisy(*args, **kwargs):
        np.log(np.zeros(3))
        warnings.warn("Mind the gap.", stacklevel=1)
        return iterate(*args, **kwargs)

    monkeypatch.setattr(nv.denoise, "iterate", noisy)
    assert screen.run(panel).converged
    assert panel.status.text.endswith("Mind the gap.")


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
