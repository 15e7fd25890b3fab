"""The panels' list of devices. "torch-cpu" stands in for a GPU."""

import sys
import threading

import dask.array as da
import numpy as np
import pytest
from gui import PANELS

import napari_variational as nv
from napari_variational.algorithms.primal_dual import PrimalDual
from napari_variational.batch import Picture, Recipe, read
from napari_variational.core.results import Solver
from napari_variational.widgets.controls import devices
from napari_variational.widgets.controls.devices import find_devices

IMAGE = np.kron(np.eye(3), np.ones((8, 9))) + np.random.default_rng(0).normal(1, 0.1, (24, 27))
IMAGE = IMAGE.astype(np.float32)
ON_DEVICE = {
    "denoise": {"weight": 0.1},
    "deconvolve": {"weight": 0.01, "tol": 1e-3},
    "zoom": {"weight": 0.01, "tol": 1e-3},
    "reconstruct": {"tol": 1e-2},
    "inpaint": {"method": "tv", "grain": False, "tol": 1e-2},
    "segment": {"n_labels": 2},
    "optical_flow": {"quality": "fast"},
}


@pytest.fixture
def solves(gpus, monkeypatch):
    """A device in the list, and the threads that have begun a solve on it."""
    pytest.importorskip("torch").set_num_threads(1)
    gpus["torch-cpu"] = "A stand-in"
    threads, iterate = [], Solver.iterate

    def watched(self, *args):
        threads.extend([threading.current_thread()] * (not self.device.is_host))
        return iterate(self, *args)

    monkeypatch.setattr(Solver, "iterate", watched)
    return threads


def entries(box):
    return [box.native.itemText(row) for row in range(box.native.count())]


def opened(desk, job, **options):
    panel = desk.open(PANELS[job])
    panel.status.live.value = False
    panel.form.set_options(options)
    panel.form.advanced_button.setChecked(True)
    return panel


def pick(desk, box, text):
    desk.wait_until(lambda: text in entries(box))
    box.native.setCurrentIndex(entries(box).index(text))


def test_gpus_are_looked_for_off_the_gui_thread_and_only_when_the_list_shows(desk, monkeypatch):
    threads, may_end = [], threading.Event()

    def slow():
        threads.append(threading.current_thread())
        may_end.wait(60)
        return {"cpu": "CPU", "cuda:0": "Big", "cuda:1": "Big"}

    monkeypatch.setattr(devices, "find_devices", slow)
    monkeypatch.setattr(devices, "has_torch", lambda: True)
    desk.viewer.add_image(IMAGE)
    panel = desk.open(PANELS["denoise"])
    box = panel.controls.device
    desk.qtbot.wait(30)
    assert not threads
    panel.form.advanced_button.setChecked(True)
    desk.wait_until(lambda: "looking" in box.tooltip)
    may_end.set()
    desk.wait_until(lambda: len(box.choices) > 1)
    assert entries(box) == ["CPU", "Big (cuda:0)", "Big (cuda:1)"]
    assert threading.main_thread() not in threads
    assert "device" not in panel.form.options()
    assert not panel.busy  # filling the list is no change of a setting


def test_the_real_search_leaves_pytorch_out_of_this_process(monkeypatch):
    monkeypatch.delitem(sys.modules, "torch", raising=False)
    assert next(iter(find_devices().items())) == ("cpu", "CPU")
    assert "torch" not in sys.modules


def test_without_pytorch_the_tooltip_says_how_to_get_it(desk, monkeypatch):
    monkeypatch.setattr(devices, "has_torch", lambda: False)
    box = opened(desk, "denoise").controls.device
    desk.wait_until(lambda: "napari-variational[gpu]" in box.tooltip)
    assert entries(box) == ["CPU"]


def test_a_recipe_keeps_a_device_that_is_absent(desk, tmp_path):
    Recipe("denoise", {"weight": 0.1, "device": "cuda:7"}).save(tmp_path / "r.json")
    desk.viewer.add_image(IMAGE)
    panel = opened(desk, "denoise")
    panel.recipes.load(tmp_path / "r.json")
    assert "device 'cuda:7'" in panel.status.text
    desk.wait_until(lambda: panel.controls.device.native.currentText() == "cuda:7 (not found)")
    desk.click(panel.status.run)
    desk.settle(panel)
    assert panel.status.is_error
    assert "'cuda:7'" in panel.status.text
    assert "under Advanced" in panel.status.text
    assert len(desk.viewer.layers) == 1
    pick(desk, panel.controls.device, "CPU")
    assert desk.run(panel).parameters["device"] == "cpu"


@pytest.mark.parametrize("job", ON_DEVICE)
def test_each_panel_solves_on_the_device_as_on_the_cpu(desk, solves, job):
    desk.viewer.add_image(IMAGE)
    if job == "inpaint":
        desk.viewer.add_labels(np.pad(np.ones((2, 3), int), ((11, 11), (12, 12))))
    elif job == "optical_flow":
        desk.viewer.add_image(np.roll(IMAGE, 1, 1))
    panel = opened(desk, job)
    if job == "segment":
        panel.mode.value = "classes"
    elif job == "deconvolve":
        panel.blur.kind.value = "gaussian"
    panel.form.set_options(ON_DEVICE[job])
    name = {"segment": "labels", "optical_flow": "displacement"}.get(job, "image")
    expected = getattr(desk.run(panel), name)
    assert not solves
    panel._last = None  # or Inpaint would keep its fills
    pick(desk, panel.controls.device, "A stand-in (torch-cpu)")
    np.testing.assert_allclose(getattr(desk.run(panel), name), expected, atol=0.03)
    assert solves
    assert threading.main_thread() not in solves


def test_iterates_show_and_a_solve_is_paused_cancelled_and_continued(desk, solves, tmp_path):
    desk.viewer.add_image(IMAGE)
    endless = {"tol": 0, "max_iter": 10**8, "algorithm": "chambolle-pock-1"}
    panel = opened(desk, "denoise", weight=0.5, device="torch-cpu", **endless)
    desk.click(panel.status.run)
    desk.wait_until(lambda: panel.result is not None and panel.result.iterations > 300)
    assert type(desk.viewer.layers[-1].data) is np.ndarray
    desk.click(panel.status.pause)
    desk.wait_until(lambda: "Paused" in panel.status.text)
    desk.click(panel.status.cancel)
    desk.settle(panel)
    assert "Cancelled" in panel.status.text
    cold = nv.denoise(IMAGE, 0.5, algorithm="chambolle-pock-1", tol=1e-3)
    panel.form.set_options({"tol": 1e-3})
    panel.status.live.value = True
    for text, device in (("CPU", "cpu"), ("A stand-in (torch-cpu)", "torch-cpu")):
        pick(desk, panel.controls.device, text)
        desk.settle(panel)
        assert (panel.result.parameters["device"], panel.result.converged) == (device, True)
    assert panel.result.iterations < cold.iterations / 2  # it went on from the CPU's result
    panel.recipes.save(tmp_path / "r.json")
    assert Recipe.load(tmp_path / "r.json").parameters["device"] == "torch-cpu"


def test_too_little_memory_is_advice(desk, solves, monkeypatch):
    def refuse(self, count):
        raise sys.modules["torch"].OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")

    monkeypatch.setattr(PrimalDual, "advance", refuse)
    desk.viewer.add_image(IMAGE)
    panel = opened(desk, "denoise", weight=0.1, device="torch-cpu")
    desk.click(panel.status.run)
    desk.settle(panel)
    assert "out of memory" in panel.status.text
    assert "use the CPU" in panel.status.text
    assert "went wrong" not in panel.status.text


def test_a_lazy_layer_goes_through_the_device_into_a_file(desk, solves, tmp_path):
    desk.viewer.add_image(da.from_array(IMAGE, 16))
    panel = opened(desk, "denoise", weight=0.1, device="torch-cpu")
    panel.scope.value, panel.streamer.path.value = "whole layer", str(tmp_path / "out")
    desk.run(panel)
    assert solves
    saved = read(tmp_path / "out.ome.zarr").data
    np.testing.assert_allclose(saved, nv.denoise(IMAGE, 0.1).image, atol=5e-3)


def test_a_batch_names_an_absent_device_and_takes_another(desk, solves, tmp_path):
    nv.batch.write(tmp_path / "a.tif", Picture(IMAGE, "YX"))
    Recipe("denoise", {"weight": 0.1, "device": "cuda:7"}).save(tmp_path / "r.json")
    panel = desk.open(PANELS["batch"])
    form = panel.form
    form.recipe.box.value, form.inputs.box.value = str(tmp_path / "r.json"), str(tmp_path)
    form.advanced_button.setChecked(True)
    desk.click(panel.start)
    desk.settle(panel)
    assert "'cuda:7' is not there" in panel.rows.outcomes[0].error
    for text in ("CPU", "A stand-in (torch-cpu)"):
        pick(desk, form.device, text)
        form.overwrite.value = True
        desk.click(panel.start)
        desk.settle(panel)
        assert bool(solves) == (text != "CPU")
        saved = read(tmp_path / "results" / "a.tif").data
        np.testing.assert_allclose(saved, nv.denoise(IMAGE, 0.1).image, atol=5e-3)
