"""Every panel's recipe, Python and command give the panel's own result."""

import importlib
import json
import shlex
from pathlib import Path

import npe2
import numpy as np
import pytest
from qtpy.QtCore import QStandardPaths
from qtpy.QtWidgets import QApplication, QFileDialog
from skimage import data

import napari_variational as nv
from napari_variational.batch import Picture, Recipe
from napari_variational.cli import main
from napari_variational.jobs.declarations import JOBS
from napari_variational.widgets.panels.denoise import DenoisePanel

AWKWARD = '-it\'s "é" $(touch x) `y`; a/b\n'
PHOTO = data.camera()[100:148, 200:256]


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(QStandardPaths, "writableLocation", lambda _: str(tmp_path / "cache"))


def copied(panel, text):
    next(action for action in panel.recipes.actions() if action.text() == text).trigger()
    assert not panel.status.is_error, panel.status.text
    return QApplication.clipboard().text()


def check_copies(desk, panel):
    """Gives the words of the command."""
    product = JOBS[panel.job_name].products[0].name
    expected = getattr(desk.run(panel), product)
    names = {"viewer": desk.viewer}
    exec(copied(panel, "Copy as Python"), names)
    np.testing.assert_array_equal(getattr(names["result"], product), expected)
    words = shlex.split(copied(panel, "Copy as command"))
    assert main(words[1:]) == 0
    np.testing.assert_array_equal(nv.batch.read(words[4]).data.squeeze(), expected.squeeze())
    return words


def scribble(viewer):
    seeds = np.zeros(PHOTO.shape, np.uint8)
    seeds[4:7, 3:20], seeds[30:33, 25:40] = 2, 7
    viewer.add_labels(seeds, name="seeds")


def draw(viewer):
    viewer.add_shapes([[[20, 10], [26, 40]]], shape_type="line", edge_width=3, name="mask")


def add_moved(viewer):
    viewer.add_image(data.camera()[102:150, 199:255], name="moving")


def add_series(viewer):
    viewer.add_image(np.stack([data.camera()[100 + t : 148 + t, 200:256] for t in range(5)]))


def add_objects(viewer):
    add_series(viewer)
    squares = np.kron([[1, 2], [3, 4]], np.pad(np.ones((8, 12), np.uint8), 8))
    viewer.add_labels(np.stack([np.roll(squares, -t, 0) for t in range(5)]))


# The module of each panel, what it needs besides the image, and settings that are not its own.
CASES = {
    "denoise": (None, {"strength": 1.7, "noise_level": 9.0}),
    "deconvolve": (None, {"weight": 0.5, "blur_width": 1.2}),
    "zoom": (None, {"strength": 2.0, "common_factor": 3}),
    "reconstruct": (None, {"prior": "wavelet"}),
    "inpaint": (draw, {"method": "huber", "grow": 1}),
    "segment": (scribble, {"strength": 0.5}),
    "optical_flow": (add_moved, {"quality": "fast", "illumination": False}),
    "register": (add_moved, {"weight": 2.0, "max_displacement": 5.0}),
    "stabilize": (add_series, {"crop": True, "reference_frame": 1, "model": "rigid"}),
    "track": (add_objects, {"max_gap": 1, "max_distance": 9.0, "motion": "none"}),
}


@pytest.mark.parametrize("job", JOBS)
def test_every_panel_is_reproduced(desk, job):
    prepare, settings = CASES[job]
    module = importlib.import_module(f"napari_variational.widgets.panels.{job}")
    panel_class = getattr(module, job.title().replace("_", "") + "Panel")
    desk.viewer.add_image(PHOTO, name=AWKWARD)
    if prepare is not None:
        prepare(desk.viewer)
    panel, other = desk.open(panel_class), desk.open(panel_class)
    other.source.pick(other.source.layer)  # or it would go on from the first one's result
    panel.status.live.value = other.status.live.value = False
    controls = panel.form.controls(options=False) | panel.form.controls(options=True)
    for name, value in settings.items():
        setattr(controls[name], "number" if hasattr(controls[name], "number") else "value", value)
    words = check_copies(desk, panel)

    panel.recipes.save("saved.json")
    desk.settle(panel)
    assert main(["run", "saved.json", words[2], "-o", "again.tif"]) == 0
    again, first = nv.batch.read("again.tif").data, nv.batch.read(words[4]).data
    np.testing.assert_array_equal(again, first)

    assert other.make_request().options != panel.make_request().options
    other.recipes.load("saved.json")
    assert "cannot" not in other.status.text
    assert other.make_request().options == panel.make_request().options
    product = JOBS[job].products[0].name
    np.testing.assert_array_equal(getattr(desk.run(other), product), getattr(panel.result, product))


def test_a_slice_of_a_file_is_named_not_copied(desk, rng):
    stack = rng.integers(0, 999, (5, 20, 24), np.uint16)
    nv.batch.write("my stack.tif", Picture(stack, "ZYX", (0.5, 0.1, 0.1), ("micrometer",) * 3))
    npe2.PluginManager.instance().discover()  # a viewer without a window has not done that
    (layer,) = desk.viewer.open("my stack.tif", plugin="napari")
    panel = desk.open(DenoisePanel)
    panel.scope.value = "this slice"
    words = check_copies(desk, panel)
    assert words[2] == str(Path("my stack.tif").absolute())
    assert nv.batch.read(words[4]).scale[-1] == pytest.approx(0.1)
    assert not Path("cache").exists()

    layer.data = stack + 1  # the file no longer holds what the layer shows
    layer.name = "edited"
    assert "cache" in check_copies(desk, panel)[2]


def test_colour_is_reproduced(desk):
    desk.viewer.add_image(data.astronaut()[:30, :40], scale=(2, 1), rgb=True)
    words = check_copies(desk, desk.open(DenoisePanel))
    assert nv.batch.read(words[4]).axes == "YXS"


def test_loading_resets_what_is_not_named_and_tells_what_does_not_fit(desk, monkeypatch):
    desk.viewer.add_image(np.zeros((5, 8, 9)))
    panel = desk.open(DenoisePanel)
    panel.form.set_options({"weight": 3.0, "strength": 2.0})
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: ("r.json", ""))
    Recipe(
        "denoise", {"regularizer": "tgv", "batch_axes": 0, "alpha": False}, panel={"scope": "all"}
    ).save("r.json")
    panel.recipes.actions()[1].trigger()
    assert panel.form.options() == {
        "noise": "auto",
        "regularizer": "tgv",
        "strength": 1,
        "algorithm": "auto",
    }
    assert panel.axes.roles == ["one by one", "space", "space"]
    assert "cannot take alpha = False, scope = 'all'" in panel.status.text
    assert not panel.busy

    for content, words in (
        ({"job": "zoom"}, "for zoom"),
        ({"job": "denoise", "x": 1}, "'x' is no"),
    ):
        Path("r.json").write_text(json.dumps({"version": 1, **content}))
        panel.recipes.load("r.json")
        assert panel.status.is_error
        assert words in panel.status.text
