"""A result knows its steps, and every copy of a chain gives the panels' own result."""

import copy
import gc
import json
import shlex
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from gui import PANELS
from qtpy.QtCore import QStandardPaths
from qtpy.QtWidgets import QApplication

import napari_variational as nv
from napari_variational.batch import Picture, Recipe
from napari_variational.cli import main
from napari_variational.widgets.files.reader import file_layers
from napari_variational.widgets.files.writer import write_layers


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(QStandardPaths, "writableLocation", lambda _: str(tmp_path / "cache"))


@pytest.fixture
def cells(rng):
    data = rng.normal(100, 8, (2, 40, 48)).astype(np.float32)
    data[1, 5:15, 5:15] += 60
    data[1, 22:32, 30:40] += 60
    nv.batch.write("a.tif", Picture(data, "CYX", (1, 0.5, 0.25), ("", "um", "um")))
    return data


def open_panel(desk, job, layer):
    panel = desk.open(PANELS[job])
    panel.status.live.value = False
    panel.source.value = layer
    return panel


def result_layer(desk, panel):
    desk.run(panel)
    return panel.results.get(panel.result_key)


def denoised(desk, layer, weight=4.0):
    panel = open_panel(desk, "denoise", layer)
    panel.form.set_options({"weight": weight})
    return panel, result_layer(desk, panel)


def jobs_saved(desk, panel, **how):
    panel.recipes.save("saved.json", **how)
    desk.settle(panel)
    assert not panel.status.is_error, panel.status.text
    return [step.job for step in Recipe.load("saved.json").steps]


def check_copies(desk, panel, product):
    """Gives the words of the command."""
    expected, names = getattr(desk.run(panel), product), {"viewer": desk.viewer}
    panel.recipes.copy_python()
    assert not panel.status.is_error, panel.status.text
    exec(QApplication.clipboard().text(), names)
    np.testing.assert_array_equal(getattr(names["result"], product), expected)
    panel.recipes.copy_command()
    assert not panel.status.is_error, panel.status.text
    words = shlex.split(QApplication.clipboard().text())
    assert main([*words[1:], "--overwrite"]) == 0
    found = nv.batch.read(words[words.index("-o") + 1]).data
    np.testing.assert_array_equal(found.squeeze(), expected.squeeze())
    return words


def test_three_panels_make_one_recipe_with_its_side_files(desk, cells):
    viewer = desk.viewer
    raw = viewer.add_image((found := file_layers(Path("a.tif").absolute())[1])[0], **found[1])
    mask = np.zeros(raw.data.shape, np.uint8)
    mask[18:20, 2:9] = 1
    marks = viewer.add_labels(mask, name="mask", scale=raw.scale, units=raw.units)
    fill = open_panel(desk, "inpaint", raw)
    fill.method.value = "tv"
    smooth, clean = denoised(desk, result_layer(desk, fill))
    # What happens to a panel or to marks afterwards is not what made the layer.
    marks.data[:] = 0
    smooth.form.set_options({"weight": 99.0})
    seeds = np.zeros_like(mask)
    seeds[7:12, 7:12], seeds[30:34, 4:20] = 2, 1
    strokes = viewer.add_labels(seeds, name="seeds", scale=raw.scale, units=raw.units)
    panel = open_panel(desk, "segment", clean)
    panel.seeds.value = strokes

    words = check_copies(desk, panel, "labels")
    assert (words[1], words[3]) == ("run", str(Path("a.tif").absolute()))
    assert jobs_saved(desk, panel, alone=True) == ["segment"]
    assert json.loads(Path("saved.json").read_text())["version"] == 1
    assert jobs_saved(desk, panel) == ["inpaint", "denoise", "segment"]
    steps = json.loads(Path("saved.json").read_text())["steps"]
    assert [list(step.get("inputs", ())) for step in steps] == [["mask"], [], ["appearance"]]
    assert (steps[0]["channel"], np.load(steps[0]["inputs"]["mask"]).sum()) == (1, 14)
    assert main(["run", "saved.json", "a.tif", "-o", "again.tif"]) == 0
    assert (nv.batch.read("again.tif").data == panel.result.labels).mean() > 0.995

    smooth.recipes.load("saved.json")
    assert smooth.form.options()["weight"] == 4
    assert "step 2" in smooth.status.text
    assert "Its input is the result of inpaint." in smooth.status.text
    other = open_panel(desk, "zoom", raw)
    other.recipes.load("saved.json")
    assert other.status.is_error
    assert "run it in Batch" in other.status.text

    layer = panel.results.get("segmented")
    write_layers("labels.tif", [layer.as_layer_data_tuple()])
    for known in (layer.metadata, file_layers(Path("labels.tif"))[0][1]["metadata"]):
        assert Recipe.from_dict(known["recipe"]).steps[0].job == "segment"
        assert len(Recipe.from_dict(known["chain"]).steps) == 3


def test_one_channel_of_a_result_is_the_next_steps_channel(desk, cells):
    raw = desk.viewer.add_image(cells)
    _, both = denoised(desk, raw)
    second = desk.viewer.add_image(both.data[1].copy(), metadata=copy.deepcopy(both.metadata))
    panel, _ = denoised(desk, second, 7.0)
    check_copies(desk, panel, "image")
    assert "It runs denoise \N{RIGHTWARDS ARROW} denoise" in panel.status.text
    jobs_saved(desk, panel)
    assert [step.channel for step in Recipe.load("saved.json").steps] == [None, 1]
    for layer, weight in ((raw, 4), (both, 7)):  # the step that is next for the layer is loaded
        panel.source.value = layer
        panel.recipes.load("saved.json")
        assert panel.form.options()["weight"] == weight


def test_a_chain_starts_anew_at_what_is_not_the_result_itself(desk, cells):
    first, clean = denoised(desk, desk.viewer.add_image(cells[1]))
    first.show_removed.value = True
    desk.settle(first)
    assert jobs_saved(desk, open_panel(desk, "denoise", first.results.get("removed"))) == [
        "denoise"
    ]
    panel = open_panel(desk, "denoise", clean)
    assert jobs_saved(desk, panel) == ["denoise"] * 2
    clean.data = clean.data + 1
    assert jobs_saved(desk, panel) == ["denoise"]


def test_copies_start_later_if_they_must_and_the_chain_holds_no_deleted_pixels(desk, cells):
    raw = desk.viewer.add_image(np.stack([cells[1]] * 5))
    first, clean = denoised(desk, raw)
    panel, _ = denoised(desk, clean)
    panel.scope.value = "this slice"
    assert check_copies(desk, panel, "image")[1] == "denoise"
    assert "It starts from the result of denoise" in panel.status.text
    panel.scope.value = "whole layer"
    assert check_copies(desk, panel, "image")[1] == "run"
    pixels = weakref.ref(raw.data)
    desk.viewer.layers.remove(raw)
    del raw
    desk.settle(first)
    desk.qtbot.wait(10)
    gc.collect()
    assert pixels() is None
    assert check_copies(desk, panel, "image")[1] == "denoise"
    assert jobs_saved(desk, panel) == ["denoise"] * 2


def test_tracks_go_on_from_a_segmentation(desk, cells):
    series = np.stack([np.roll(cells, 2 * t, -1) for t in range(4)])
    nv.batch.write("t.tif", Picture(series, "TCYX", (30, 1, 0.5, 0.5), ("s", "", "um", "um")))
    layers = [desk.viewer.add_image(data, **how) for data, how, _ in file_layers(Path("t.tif"))]
    segment = open_panel(desk, "segment", layers[0])
    segment.mode.value, segment.show_objects.value = "classes", True
    desk.run(segment)
    panel = desk.open(PANELS["track"])
    panel.source.value = segment.results.get("segmented")
    panel.run()
    assert "holds classes" in panel.status.text
    panel.source.value = segment.results.get("objects")
    tracked = result_layer(desk, panel)
    assert np.unique(tracked.data).tolist() == [0, 1, 2]
    assert list(panel.request.layers) == [segment.results.get("objects"), *layers]
    check_copies(desk, panel, "labels")

    assert jobs_saved(desk, panel) == ["segment", "track"]
    assert main(["run", "saved.json", "t.tif", "-o", "again.tif"]) == 0
    np.testing.assert_array_equal(nv.batch.read("again.tif").data.squeeze(), tracked.data)
    panel.review.save_table(Path("own.csv"))
    own, again = (pd.read_csv(name) for name in ("own.csv", "again.tif.csv"))
    pd.testing.assert_frame_equal(own, again[own.columns])
