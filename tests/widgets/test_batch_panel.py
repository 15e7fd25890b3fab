"""The Batch panel, driven with the mouse."""

import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QFileDialog
from superqt.utils import qimage_to_array

import napari_variational as nv
from napari_variational.batch import Picture, Recipe, read
from napari_variational.batch.item import Item
from napari_variational.batch.workspace import Step
from napari_variational.widgets.files.reader import file_layers
from napari_variational.widgets.panels.batch import BatchPanel
from napari_variational.widgets.panels.deconvolve import DeconvolvePanel
from napari_variational.widgets.panels.denoise import DenoisePanel

LEFT = Qt.MouseButton.LeftButton


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "day 1.5").mkdir()
    for name in "abc":
        data = rng.normal(100, 8, (2, 40, 48)).astype(np.float32)
        nv.batch.write(path / f"{name}.tif", Picture(data, "CYX", (1, 0.5, 0.5), ("", "um", "um")))
    Recipe("denoise", {"weight": 4.0}).save("r.json")
    return path


def run(desk, panel):
    desk.click(panel.start)
    desk.settle(panel)
    return states(panel)


def states(panel):
    return [panel.rows.topLevelItem(n).text(1) for n in range(panel.rows.topLevelItemCount())]


def double_click(screen, panel, number):
    rows = panel.rows
    spot = rows.visualItemRect(rows.topLevelItem(number)).topLeft() + QPoint(9, 6)
    QTest.mouseClick(rows.viewport(), LEFT, pos=spot)
    QTest.mouseDClick(rows.viewport(), LEFT, pos=spot)
    screen.settle(panel)


def with_recipe(desk, folder):
    panel = desk.open(BatchPanel)
    panel.form.recipe.box.value, panel.form.inputs.box.value = "r.json", str(folder)
    return panel


def test_the_current_chain_runs_on_its_folder_and_results_open_beside_inputs(screen, folder):
    viewer, panel = screen.viewer, screen.open(BatchPanel)
    data, settings, _ = file_layers(folder / "a.tif")[1]
    layer = viewer.add_image(data, **settings)
    blur = viewer.add_image(nv.psf.gaussian(0.8), name="psf", scale=layer.scale, units=layer.units)
    for kind in (DeconvolvePanel, DenoisePanel):
        job = screen.open(kind)
        job.status.live.value, job.source.value = False, layer
        job.form.set_options({"weight": 2.0})
        if kind is DeconvolvePanel:
            job.blur.kind.value, job.blur.layer.value = "layer", blur
        expected = screen.run(job).image
        layer = job.results.get(job.result_key)
        screen.panels.remove(job)
        viewer.window.remove_dock_widget(job)
    viewer.layers.remove(blur)
    assert panel.form.steps.value == "deconvolve (channel 1) \N{RIGHTWARDS ARROW} denoise"
    (folder / "broken.tif").write_text("no image")
    assert run(screen, panel) == ["done", "done", "failed", "done"]
    np.testing.assert_array_equal(read(folder / "results/a.tif").data, expected)
    assert panel.message.text().startswith("3 solved, 1 failed.")
    assert panel.rows.details.toPlainText().startswith("broken.tif\n")
    assert run(screen, panel) == ["done earlier", "done earlier", "failed", "done earlier"]

    count = len(viewer.layers)
    for number, name in ((1, "b"), (3, "c")):
        double_click(screen, panel, number)
        *channels, result = (each for each in viewer.layers if each.visible)
        assert (len(channels), len(viewer.layers)) == (2, count + 3)
        np.testing.assert_array_equal(channels[1].data, read(folder / f"{name}.tif").data[1])
        np.testing.assert_array_equal(result.data, read(folder / f"results/{name}.tif").data)
        assert result.extent.world[0, 1] > channels[0].extent.world[1, 1]
    assert panel.source.layer is layer
    double_click(screen, panel, 2)
    assert "Cannot read" in panel.message.text()


def test_cancel_keeps_what_is_done_and_resume_goes_on(desk, folder, monkeypatch):
    solve, started, may_end = Item.solve, [], threading.Event()

    def endless(item, *arguments):
        assert threading.current_thread() is not threading.main_thread()
        started.append(item.path.stem)
        while item.path.stem == "b" and not may_end.wait(0.01):
            yield Step(0.5, "Waiting")
        outcome = yield from solve(item, *arguments)
        doubts = ("The match was <lost>.",) * (item.path.stem == "c")
        return replace(outcome, notes=("A note.", *doubts), doubts=doubts)

    monkeypatch.setattr(Item, "solve", endless)
    panel = desk.open(BatchPanel)
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: ("r.json", ""))
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(folder))
    desk.wait_until(lambda: panel.form.recipe.button.height)
    desk.click(panel.form.recipe.button)
    desk.click(panel.form.inputs.button)
    panel.form.output.box.value = "out.v2"
    desk.click(panel.start)
    # A file shows as solving from when it is read, before its solve has said how far it is.
    desk.wait_until(lambda: "Waiting" in panel.message.text() or not panel.busy)
    assert panel.busy, panel.message.text()
    assert states(panel) == ["done", "solving", "waiting"]
    assert (panel.bar.value(), panel.start.enabled) == (500, False)
    desk.click(panel.stop)
    desk.settle(panel)
    assert (states(panel), panel.start.text) == (["done", "waiting", "waiting"], "Resume")
    assert [path.name for path in Path("out.v2").glob("*.tif")] == ["a.tif"]
    may_end.set()
    assert run(desk, panel) == ["done earlier", "done", "doubtful"]
    assert started == ["a", "b", "b", "c"]
    assert "1 doubtful" in panel.message.text()
    assert panel.rows.details.toPlainText().startswith("c.tif\nThe match was <lost>.\nA note.")


def test_mistakes_are_named_in_the_panels_own_words(desk, folder):
    empty = desk.open(BatchPanel)
    assert not run(desk, empty)
    assert "Choose a recipe" in empty.message.text()
    panel = with_recipe(desk, folder)
    for box, text, words in (
        (panel.form.output.box, str(folder), "The output is the input folder"),
        (panel.form.inputs.box, "", "Choose the folder"),
        (panel.form.inputs.box, ".", "Tick 'Subfolders' to look"),
        (panel.form.recipe.box, "other.json", "other.json: No such file"),
        (panel.form.workers, "many", "Workers must be a whole number"),
        (panel.form.axes, "YY", "needs the letters"),
    ):
        before, box.value = box.value, text
        run(desk, panel)
        assert panel.message.is_error
        assert words in panel.message.text()
        box.value = before
    assert not (folder / "results").exists()
    run(desk, panel)
    Recipe("denoise", {"weight": 5.0, "max_iter": 1}).save("r.json")
    assert run(desk, panel) == ["failed"] * 3
    assert "Tick 'Replace existing results' to" in panel.rows.details.toPlainText()
    panel.form.overwrite.value = True
    assert run(desk, panel) == ["not converged"] * 3


def test_a_cluster_takes_the_files(desk, folder):
    distributed = pytest.importorskip("distributed")
    panel = with_recipe(desk, folder)
    how = {"processes": False, "n_workers": 1, "dashboard_address": None, "host": "127.0.0.1"}
    how["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**how, protocol="tcp") as cluster:
        panel.form.scheduler.value = cluster.scheduler_address
        assert run(desk, panel) == ["done"] * 3
        assert cluster.workers[0].state.executed_count == 3


def test_closing_the_dock_stops_the_batch(screen, folder, monkeypatch):
    def endless(*_):
        while not threading.Event().wait(0.01):
            yield Step(0.5, "Waiting")

    monkeypatch.setattr(Item, "solve", endless)
    panel = with_recipe(screen, folder)
    screen.click(panel.start)
    screen.wait_until(lambda: "solving" in states(panel))
    with screen.qtbot.waitSignal(panel.destroyed, timeout=60_000):
        screen.viewer.window.remove_dock_widget(panel)


def test_a_plate_shows_counts_outlines_at_one_contrast_and_its_empty_well(desk, rng):
    Path("plate").mkdir()
    spots = np.tile(np.pad(np.ones((6, 6)), 3), (4, 4))
    for name, level in zip("abcd", (100, 100, 0, 100), strict=True):
        np.save(f"plate/{name}.npy", level * spots + rng.normal(0, 5, spots.shape))
    Recipe("segment", {"means": [0, 100], "weight": 100, "background": 1}).save("r.json")
    panel = with_recipe(desk, "plate")
    for _ in range(2):  # the second time, from what the first has left
        run(desk, panel)
        rows = [panel.rows.topLevelItem(n) for n in range(4)]
        assert [row.text(3) for row in rows] == ["16", "16", "0 low", "16"]
        assert panel.message.text().startswith("1 count stands out.")
        assert "0 objects is low" in panel.rows.details.toPlainText()
        full, empty = (qimage_to_array(rows[n].icon(0).pixmap(192).toImage()) for n in (0, 2))
        assert (full[24, 24, 2] > 200, tuple(full[24, 12, :3])) == (True, (255, 220, 0))
        assert empty[..., :3].max() < 90
    panel.open_row(0)
    desk.settle(panel)
    assert desk.viewer.layers[-1].data.max() == 16
