"""The Track panel, the tools that correct links, and tracks in the Measure panel."""

import csv
import gc
import time

import dask.array as da
import mouse
import numpy as np
import pytest
import tifffile
from qtpy.QtTest import QTest
from skimage.color import rgb2hsv

import napari_variational as nv
from napari_variational.widgets.files.reader import file_layers
from napari_variational.widgets.files.writer import write_layers
from napari_variational.widgets.objects.mouse import gesture_on
from napari_variational.widgets.objects.tracks import Doubt, parents_of
from napari_variational.widgets.panels.measure import MeasurePanel
from napari_variational.widgets.panels.track import TrackPanel

PLACE = {"scale": (30, 0.5, 0.5), "units": ("s", "um", "um"), "axis_labels": tuple("tyx")}


@pytest.fixture
def cells(rng):
    """Six frames. A cell moves 2 pixels a frame, one rests, and one divides after frame 2."""
    labels = np.zeros((6, 56, 56), np.uint8)
    for t, frame in enumerate(labels):
        fast, still, first, second = rng.permutation(4) + 1
        frame[4:12, 4 + 2 * t : 12 + 2 * t], frame[4:12, 44:52] = fast, still
        if t < 3:
            frame[36:44, 20:32] = first
        else:
            frame[36:44, 21 - t : 27 - t], frame[36:44, 25 + t : 31 + t] = first, second
    return labels, (labels > 0) * np.arange(10.0, 16)[:, None, None]


def tracked(desk, cells, **place):
    desk.viewer.add_image(cells[1], name="film", **place)
    desk.viewer.add_labels(cells[0], name="a", **place)
    panel = desk.open(TrackPanel)
    panel.form.set_options({"motion": "none"})
    desk.run(panel)
    return panel, panel.results.get("tracked")


def use(panel, tool, *pixels):
    """Take a tool, and click each pixel in its frame."""
    tools, layer = panel.review.tools, panel.review.tracks().layer
    tools.release()
    tools[tool].native.click()
    for pixel in pixels:
        click = gesture_on(panel.viewer, layer, [layer.data_to_world(pixel)])
        tools.attempt(lambda click=click: tools.held.act(click))
    return panel.status.text


def assert_paths_follow(viewer, layer):
    paths, table = viewer.layers[f"{layer.name} paths"], nv.measure(layer.data, batch_axes=0)
    wanted = np.column_stack([table[name] for name in ("label", "frame", "y", "x")])
    np.testing.assert_allclose(paths.data, sorted(wanted.tolist()))
    assert paths.graph == {daughter: [mother] for daughter, mother in parents_of(layer).items()}
    colours = paths.track_colors, layer.colormap.map(paths.data[:, 0].astype(int))
    np.testing.assert_allclose(*(rgb2hsv(each[:, :3])[:, 0] for each in colours), atol=1e-5)
    assert paths.current_time == pytest.approx(viewer.dims.current_step[0])
    np.testing.assert_allclose(paths.data_to_world((1, 2, 3)), layer.data_to_world((1, 2, 3)))
    assert paths.units == layer.units


def enter(box, text):
    box.native.setFocus()
    box.native.selectAll()
    QTest.keyClicks(box.native, f"{text}\r")


def rows_of(path):
    with path.open(encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


def test_a_run_gives_lasting_numbers_paths_curves_and_speeds(screen, cells, tmp_path):
    viewer = screen.viewer
    panel, layer = tracked(screen, cells, **PLACE)
    screen.check_fit_and_tooltips(panel)
    assert (panel.interval.value, viewer.layers.selection.active) == ("30 s", layer)
    assert not viewer.layers["a"].visible
    np.testing.assert_array_equal(layer.data, nv.track(cells[0], time_axis=0).labels)
    fast, mother, left, right = layer.data[[0, 0, 5, 5], [8, 40, 40, 40], [8, 26, 18, 33]]
    assert parents_of(layer) == {left: mother, right: mother}
    assert_paths_follow(viewer, layer)
    drawn = viewer.screenshot(flash=False)
    viewer.layers["a tracked paths"].visible = False
    assert (drawn != viewer.screenshot(flash=False)).any()

    mouse.show_all(viewer)
    viewer.dims.set_current_step(0, 1)
    mouse.stroke(viewer, (20, 13))
    plot = panel.review.series.plot
    assert [curve.values.tolist() for curve in plot.curves] == [[24] * 3, [12] * 3, [12] * 3]
    assert plot.now.value() == 30
    panel.review.series.quantity.value = "mean_intensity"
    assert plot.curves[1].values.tolist() == [13, 14, 15]

    screen.click(panel.review.tools["cut"])
    viewer.dims.set_current_step(0, 4)
    mouse.stroke(viewer, (4, 24))
    assert layer.data[3, 8, 48] != layer.data[4, 8, 48] == layer.data[5, 8, 48]
    assert plot.curves[0].frames.tolist() == [4, 5]
    screen.click(panel.review.tools["undo"])
    assert plot.curves[0].frames.tolist() == [*range(6)]  # the count, as that track is gone

    enter(panel.interval, "2 min")
    assert_paths_follow(viewer, layer)
    panel.review.save_table(tmp_path / "t.csv", each_track=True)
    row = rows_of(tmp_path / "t.csv")[fast - 1]
    assert (row["mean_speed"], row["unit"], row["time_unit"]) == ("0.5", "micrometer", "minute")
    panel.review.save_ctc(tmp_path / "RES")
    screen.settle(panel)
    assert f"{left} 3 5 {mother}" in (tmp_path / "RES/res_track.txt").read_text().splitlines()
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "RES/mask004.tif"), layer.data[4])


def test_edits_reach_every_view_and_are_undone_after_the_panel_has_gone(desk, cells):
    viewer = desk.viewer
    panel, layer = tracked(desk, cells, **PLACE | {"units": ("min", "um", "um")})
    measure = desk.open(MeasurePanel)
    desk.settle(measure)
    viewer.layers["a tracked paths"].visible = False
    states = [(layer.data.copy(), parents_of(layer))]
    for tool, *pixels in (
        ("cut", (3, 40, 20)),  # her sister continues the mother
        ("join", (4, 8, 48), (3, 8, 12)),
        ("divide", (2, 40, 26), (3, 40, 20)),
        ("divide", (3, 8, 48), (4, 8, 16)),  # no pixel changes
    ):
        use(panel, tool, *pixels)
        assert not panel.status.is_error, panel.status.text
        assert_paths_follow(viewer, layer)
        table = measure.table()
        mothers = dict(zip(table["track"].tolist(), table["parent"].tolist(), strict=True))
        assert {track: mother for track, mother in mothers.items() if mother} == parents_of(layer)
        states.append((layer.data.copy(), parents_of(layer)))
    assert [len(parents) for _, parents in states] == [2, 0, 0, 2, 3]
    assert layer.data[0, 8, 8] == layer.data[5, 8, 48]
    assert "no link" in use(panel, "cut", (0, 8, 8))

    with desk.qtbot.waitSignal(panel.destroyed):
        panel.setParent(None)
    desk.panels.remove(panel)
    del panel
    gc.collect()
    layer.visible = False
    for step, order in ((layer.undo, states[-2::-1]), (layer.redo, states[1:])):
        for data, parents in order:
            step()
            assert parents_of(layer) == parents
            np.testing.assert_array_equal(layer.data, data)
            assert_paths_follow(viewer, layer)
    viewer.layers.remove("a tracked paths")
    again = desk.open(TrackPanel)
    desk.wait_until(lambda: "a tracked paths" in viewer.layers)
    assert "It goes on as" in use(again, "cut", (1, 8, 8))


def test_running_again_replaces_tracks_but_keeps_corrected_ones(desk, cells):
    viewer = desk.viewer
    panel, layer = tracked(desk, cells)
    layers = list(viewer.layers)
    assert layer.axis_labels[0] == "t"
    viewer.layers["a tracked paths"].visible = layer.visible = False
    panel.controls.divisions.value = False
    desk.settle(panel)
    assert (list(viewer.layers), parents_of(layer)) == (layers, {})
    assert_paths_follow(viewer, layer)

    viewer.layers["a tracked paths"].visible = True
    use(panel, "cut", (2, 8, 48))
    corrected = layer.data.copy()
    enter(panel.interval, "5 min")
    enter(panel.voxel_size, "2 um")
    desk.settle(panel)
    assert not panel.status.warnings
    assert_paths_follow(viewer, layer)
    panel.controls.divisions.value = True
    viewer.layers["a"].fill((0, 8, 8), 0)
    desk.settle(panel)
    assert (list(viewer.layers), panel.status.text[:11]) == (layers, "Out of date")
    desk.run(panel)
    assert "stay in 'a tracked'" in panel.status.warnings[0]
    np.testing.assert_array_equal(layer.data, corrected)
    assert (layer.visible, viewer.layers["a tracked paths"].visible) == (False, False)
    assert_paths_follow(viewer, panel.results.get("tracked"))


def test_cancel_leaves_the_earlier_tracks_as_they_were(desk, cells, monkeypatch):
    panel, layer = tracked(desk, cells)
    data, iterate = layer.data, nv.track.iterate

    def slow(**arguments):
        first = next(iterate(**arguments))
        while True:
            yield time.sleep(0.002) or first

    monkeypatch.setattr(nv.track, "iterate", slow)
    panel.run()
    desk.wait_until(lambda: panel.status.text.startswith("Looking"))
    desk.click(panel.status.cancel)
    desk.settle(panel)
    assert (panel.status.text[:9], layer.data is data) == ("Cancelled", True)
    assert "goes on as" in use(panel, "cut", (2, 8, 48))


def test_doubtful_links_are_stepped_through_until_they_are_cut(desk, cells):
    panel, layer = tracked(desk, cells)
    doubts = [Doubt((1, 8, 48), (2, 8, 48), 0.4), Doubt((2, 40, 26), (3, 40, 20), 0.6)]
    panel.review.tracks().doubts = doubts

    def step(button):
        desk.click(panel.review.doubts[button])
        return panel.status.text[:20], desk.viewer.dims.current_step[0]

    assert step("previous") == ("Doubtful link 2 of 2", 3)
    assert layer.selected_label == panel.review.series.track == layer.data[3, 40, 20]
    assert step("next") == ("Doubtful link 1 of 2", 2)
    use(panel, "cut", (2, 8, 48))
    assert step("next") == ("Doubtful link 1 of 1", 3)
    use(panel, "cut", (3, 40, 20))
    assert step("next")[0].startswith("No doubtful link is")


def test_a_saved_layer_opens_with_its_lineage_and_measure_lists_speeds(desk, cells, tmp_path):
    viewer = desk.viewer
    panel, layer = tracked(desk, cells, **PLACE)
    parents, fast = parents_of(layer), layer.data[0, 8, 8]
    write_layers(str(path := tmp_path / "a.ome.tif"), [layer.as_layer_data_tuple()])
    viewer.layers.clear()
    ((data, settings, _),) = file_layers(path)
    layer = viewer.add_labels(data, **settings)
    desk.settle(panel)
    assert parents_of(layer) == parents
    assert_paths_follow(viewer, layer)

    measure = desk.open(MeasurePanel)
    desk.settle(measure)
    table = measure.table()
    np.testing.assert_allclose(table["speed"][table["track"] == fast], [np.nan, *[1 / 30] * 5])
    measure.each_track.value = True
    assert measure.view.model().rowCount() == 5
    measure.show_object(fast - 1)
    assert measure.series.plot.curves[0].values.tolist() == [16] * 6

    measure.source.value = viewer.add_labels(data.copy(), **PLACE)  # as another program's
    desk.settle(measure)
    assert "speed" not in measure.table()
    measure.numbers_last.value = True
    enter(measure.interval, "4 h")
    desk.settle(measure)
    assert measure.table()["mean_speed"][fast - 1] == pytest.approx(1 / 4)


@pytest.mark.parametrize(
    ("axes", "wrap"), [("t123", np.copy), ("tcyx", np.copy), ("ztyx", da.from_array)]
)
def test_volumes_channels_and_lazy_labels(desk, cells, axes, wrap):
    other = 1 - axes.index("t")
    labels, image = (np.stack([each] * 2, other) for each in cells)
    panel, layer = tracked(desk, (wrap(labels), image), axis_labels=tuple(axes), translate=[2] * 4)
    wanted = np.stack([nv.track(cells[0], time_axis=0).labels] * 2, other)
    np.testing.assert_array_equal(layer.data, wanted)
    pixel = [2, 8, 48]
    pixel.insert(other, 1)
    assert "goes on as track 6" in use(panel, "cut", pixel)
    assert np.sum(layer.data == 6) == 2 * 4 * 64
    paths = desk.viewer.layers["a tracked paths"]
    assert paths.data[paths.data[:, 0] == 6][0, [1, -2, -1]].tolist() == [2, 7.5, 47.5]
    assert set(paths.translate) == {2}


def test_another_shape_and_no_time_axis_are_named(desk, cells):
    viewer, panel = desk.viewer, desk.open(TrackPanel)

    def error():
        desk.click(panel.status.run)
        desk.settle(panel)
        assert panel.status.is_error
        return panel.status.text

    assert "no objects" in error()
    viewer.add_image(cells[1][1:], name="short")
    for labels, names, words in (
        (cells[0][0], "yx", "has no time axis"),
        (cells[0], "zyx", "has no time axis: its axes are z, y, x"),
        (cells[0], "tyx", "has the shape (6, 56, 56), but 'short' has (5, 56, 56)"),
    ):
        panel.source.value = viewer.add_labels(labels, axis_labels=tuple(names))
        assert words in error()
