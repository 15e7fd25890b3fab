"""The speeds of a series in the Optical flow panel."""

import csv

import dask.array as da
import numpy as np
import pytest
from gui import PANELS
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from scipy import ndimage

import napari_variational as nv
from napari_variational.batch import Picture, read, write
from napari_variational.widgets.base import following
from napari_variational.widgets.files.reader import file_layers
from napari_variational.widgets.files.writer import write_layers

SCENE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(40, 48)), 1.5, mode="wrap")
SERIES = np.float32([np.roll(SCENE, 2 * frame, 1) for frame in range(3)])
INNER = np.s_[..., 8:-8, 8:-8]


def open_flow(desk):
    panel = desk.open(PANELS["optical_flow"])
    panel.form.set_options({"quality": "fast"})
    return panel


def type_in(box, text):
    box.native.setFocus()
    box.native.selectAll()
    QTest.keyClicks(box.native, text)
    QTest.keyClick(box.native, Qt.Key.Key_Return)


def test_the_files_interval_outlasts_two_jobs_and_saving(desk, tmp_path):
    write(tmp_path / "a.tif", Picture(SERIES, "TYX", (4, 0.5, 0.5), ("min", "um", "um")))
    ((data, settings, _),) = file_layers(tmp_path / "a.tif")
    desk.viewer.add_image(np.asarray(data), **settings)
    denoise = desk.open(PANELS["denoise"])
    denoise.form.set_options({"weight": 0.001})
    desk.run(denoise)
    stabilize = desk.open(PANELS["stabilize"])
    stabilize.model.value = "translation"
    desk.run(stabilize)
    write_layers(str(tmp_path / "b.tif"), [stabilize.results.layers[0].as_layer_data_tuple()])
    saved = read(tmp_path / "b.tif")
    assert (saved.scale[0], saved.units[0]) == (4, "minute")
    panel = open_flow(desk)
    assert panel.interval.value == "4 min"
    panel.source.pick(denoise.results.get("denoised"))
    desk.run(panel)
    assert "Mean speed 0.25 µm/min" in panel.status.text
    layer = desk.viewer.layers[f"{panel.source.layer.name} mean speed (µm/min)"]
    np.testing.assert_allclose(layer.data[INNER], 0.25, rtol=0.05)
    assert tuple(layer.scale) == (0.5, 0.5)
    assert desk.open(PANELS["zoom"]).source.layer in (panel.source.layer, *stabilize.results.layers)


def test_typed_units_and_new_labels_need_no_solve(desk, monkeypatch, tmp_path):
    series = desk.viewer.add_image(np.concatenate([SERIES, SERIES[[1, 0]]]), name="a")
    panel = open_flow(desk)
    solved = desk.run(panel)
    assert "Mean speed 2 px/frame" in panel.status.text
    monkeypatch.setattr(nv.optical_flow, "iterate", None)
    monkeypatch.setattr(following.Pace, "is_slow", lambda *_: True)
    type_in(panel.interval, "soon")
    assert "unit of time" in panel.status.text
    type_in(panel.interval, "500 ms")
    panel.axes_line.native.click()
    type_in(panel.voxel_size, "100 nm")
    desk.settle(panel)
    assert "Mean speed 0.4 nm/ms" in panel.status.text
    assert panel.result.displacement is solved.displacement
    assert (series.scale[0], series.axis_labels[0]) == (500, "t")

    place = {"scale": (100, 100), "units": ("nm", "nm")}
    labels = desk.viewer.add_labels(np.zeros(SCENE.shape, np.uint8), **place)
    panel.speeds.labels.value, panel.speeds.quantity.value = labels, "net speed"
    for number, centre in ((4, (12, 12)), (9, (26, 30))):
        labels.paint(centre, number)
    desk.settle(panel)
    assert desk.viewer.layers["a net speed (nm/ms)"].data[INNER].max() < 0.02  # it came back
    assert len(panel.speeds.plot.curves) == 2
    panel.speeds.table.chosen.emit(6)
    assert (desk.viewer.dims.current_step[0], len(panel.speeds.plot.curves)) == (3, 1)
    panel.speeds.save(tmp_path / "a.csv")
    with open(tmp_path / "a.csv", encoding="utf-8-sig") as stream:
        last = list(csv.DictReader(stream))[-1]
    assert [last[name] for name in ("time", "label", "time_unit")] == ["1500", "9", "millisecond"]
    assert float(last["velocity_x"]) == pytest.approx(-0.4, rel=0.05)
    desk.viewer.layers.remove(labels)
    desk.settle(panel)
    assert "label" not in panel.speeds.found.table


@pytest.mark.parametrize("axes", ["ctyx", "layers"])
def test_every_map_lies_on_its_series(desk, axes):
    if axes == "layers":
        desk.viewer.add_image(np.stack([SERIES] * 2), channel_axis=0, axis_labels=tuple("tyx"))
    else:
        data = np.stack([SERIES] * 2)
        desk.viewer.add_image(data, axis_labels=tuple(axes), translate=(0, 0, 5, 7))
    panel = open_flow(desk)
    desk.run(panel)
    count, source = len(desk.viewer.layers), panel.source.layer
    for quantity, is_mean, expected in (
        ("speed", False, 2),
        ("curl", False, 0),
        ("coverage", True, 1),
    ):
        panel.speeds.quantity.value, panel.speeds.is_mean.value = quantity, is_mean
        desk.settle(panel)
        (layer,) = (each for each in desk.viewer.layers if quantity in each.name)
        assert np.nanmedian(layer.data[INNER]) == pytest.approx(expected, abs=0.05)
        np.testing.assert_allclose(layer.extent.world, source.extent.world[:, -layer.ndim :])
        assert len(desk.viewer.layers) == count
    panel.target.value = "fixed"
    desk.settle(panel)
    assert panel.speeds.found is None
    assert not any("coverage" in layer.name for layer in desk.viewer.layers)


def test_a_lazy_series_is_measured_from_its_files(desk, tmp_path):
    desk.viewer.add_image(da.from_array(SERIES), axis_labels=tuple("tyx"))
    panel = open_flow(desk)
    panel.scope.value, panel.streamer.path.value = "whole layer", str(tmp_path / "out")
    desk.run(panel)
    np.testing.assert_allclose(panel.speeds.found.table["speed"], 2, rtol=0.03)
    assert "Mean speed 2 px/frame" in panel.speeds.message.text()


def test_a_recipe_leaves_the_calibration_to_each_file_unless_it_was_typed(desk, tmp_path):
    for name, steps in (("a.tif", (4, 0.5, 0.5)), ("b.tif", (30, 0.1, 0.1))):
        write(tmp_path / name, Picture(SERIES, "TYX", steps, ("s", "um", "um")))
    ((data, settings, _),) = file_layers(tmp_path / "a.tif")
    desk.viewer.add_image(np.asarray(data), **settings)
    panel = open_flow(desk)
    for typed, interval in (("", 30), ("8 s", 8)):
        if typed:
            type_in(panel.interval, typed)
        panel.recipes.save(tmp_path / "flow.json")
        recipe, output = nv.batch.Recipe.load(tmp_path / "flow.json"), tmp_path / f"{interval}.tif"
        (outcome,) = nv.batch.run(recipe, tmp_path / "b.tif", output)
        speed = read(f"{output}.speed.tif").data
        assert np.nanmedian(speed) == pytest.approx(0.2 / interval, rel=0.03)
        assert bool(outcome.warnings) == bool(typed)
