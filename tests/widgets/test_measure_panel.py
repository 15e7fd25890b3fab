"""The Measure panel, and the tools that correct its objects."""

import csv

import dask.array as da
import mouse
import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest

import napari_variational as nv
from napari_variational.segmentation import measurements
from napari_variational.widgets.panels.denoise import DenoisePanel
from napari_variational.widgets.panels.measure import MeasurePanel

UM = {"scale": (0.5, 0.5), "units": "um"}


@pytest.fixture
def tiles(rng):
    """Six squares of 12 pixels, in two rows, and their picture."""
    labels = np.kron(np.arange(1, 7).reshape(2, 3), np.pad(np.ones((12, 12), np.uint8), 4))
    return labels.astype(np.uint8), (100 * (labels > 0) + rng.normal(0, 5, labels.shape)).astype(
        "f4"
    )


def opened(desk):
    panel = desk.open(MeasurePanel)
    desk.settle(panel)
    assert not panel.message.is_error, panel.message.text()
    return panel


def assert_follows(panel, image, **options):
    wanted, found = nv.measure(panel.source.layer.data, image, **options), panel.table()
    for name, column in wanted.items():
        np.testing.assert_allclose(found[name], column, err_msg=name)
    assert panel.view.model().rowCount() == len(wanted["label"])


def test_each_tool_works_by_mouse_and_is_undone(screen, tiles):
    viewer, (labels, image) = screen.viewer, tiles
    viewer.add_image(image)
    layer = viewer.add_labels(labels.copy())
    panel = opened(screen)
    mouse.show_all(viewer)

    def use(tool, *places):
        if panel.tools.held is None or panel.tools.held.text != tool.title():
            screen.click(panel.tools[tool])
        mouse.stroke(viewer, *places)
        assert_follows(panel, image)
        return panel.message.text()

    assert use("delete", (10, 10)) == "Deleted object 1."
    assert "no object" in use("delete", (10, 10))
    assert use("add", (9, 11)) == "Added object 7."
    assert np.mean((layer.data == 7) == (labels == 1)) > 0.995
    use("merge", (30, 10), (30, 50))
    assert set(layer.data[labels > 3]) == {4}
    use("split", (2, 51.5), (18, 51.5))
    np.testing.assert_array_equal(layer.data[10, 44:56], [3] * 8 + [8] * 4)
    use("add", (17.5, 17.5), (17.5, 22.5), (22.5, 22.5), (22.5, 17.5))
    assert (np.sum(layer.data == 9), panel.count.text()) == (25, "6 objects.")
    for _ in range(5):
        screen.click(panel.tools["undo"])
    np.testing.assert_array_equal(layer.data, labels)

    layer.mode = "paint"
    assert (panel.tools.held, panel.tools["add"].native.isChecked()) == (None, False)
    layer.mode = "pan_zoom"
    mouse.stroke(viewer, (30, 30))
    mouse.stroke(viewer, (10, 10), (10, 20), (10, 10))  # a drag is no click
    assert panel.view.currentIndex().row() == 4
    panel.view.sortByColumn(0, Qt.SortOrder.DescendingOrder)
    QTest.mouseClick(panel.view.viewport(), Qt.MouseButton.LeftButton, pos=QPoint(5, 5))
    assert layer.selected_label == 6
    assert viewer.scene.camera.center[-2:] == pytest.approx((29.5, 49.5))


def test_the_tools_reach_through_a_volume_in_both_views(screen, tiles):
    viewer, labels = screen.viewer, np.pad([tiles[0]] * 4, ((1, 3), (0, 0), (0, 0)))
    viewer.add_image(100.0 * (labels > 0), scale=(3, 1, 1))
    layer = viewer.add_labels(labels.copy(), scale=(3, 1, 1))
    panel = opened(screen)
    viewer.dims.set_current_step(0, 7)
    panel.show_object(0)
    assert viewer.dims.current_step[0] in (2, 3)
    for ndisplay in (2, 3):
        viewer.dims.ndisplay = ndisplay
        mouse.show_all(viewer)
        for tool, places in (
            ("delete", [(10, 10)]),
            ("add", [(10, 10)]),
            ("merge", [(30, 10), (30, 30)]),
            ("split", [(2, 51.5), (18, 51.5)]),
        ):
            screen.click(panel.tools[tool])
            mouse.stroke(viewer, *places)
        volumes = dict(zip(panel.table()["label"], panel.table()["volume"] / 12, strict=True))
        assert volumes == pytest.approx({2: 144, 3: 96, 4: 288, 6: 144, 7: 144, 8: 48}, rel=0.1)
        for _ in range(4):
            layer.undo()
        assert_follows(panel, viewer.layers[0].data, spacing=(3, 1, 1))

    camera = viewer.scene.camera
    camera.set_view_direction((-1, 0.3, 0.4), (0, -1, 0))
    up = np.array(camera.up_direction)
    offset = np.array([7.5, 29.5, 49.5]) - camera.center
    place = camera.center[1:] + np.array([-up, np.cross(camera.view_direction, up)]) @ offset
    screen.click(panel.tools["delete"])
    mouse.stroke(viewer, place)
    assert panel.message.text() == "Deleted object 6."


def test_naparis_own_edits_measure_only_the_objects_that_they_touch(desk, tiles, monkeypatch):
    labels, image = tiles
    desk.viewer.add_image(image)
    layer = desk.viewer.add_labels(labels)
    panel, shapes, shape = opened(desk), [], measurements._shape
    monkeypatch.setattr(measurements, "_shape", lambda *a: shapes.append(1) or shape(*a))
    layer.brush_size = 5
    edits = (
        lambda: layer.paint((10, 15), 2),
        lambda: layer.fill((30, 30), 0),
        layer.undo,
        layer.redo,
    )
    for edit, touched in zip(edits, (2, 0, 1, 0), strict=True):
        shapes.clear()
        edit()
        desk.qtbot.wait(10)
        assert (len(shapes), panel.view.model().rowCount()) == (touched, len(np.unique(labels)) - 1)
        assert_follows(panel, image)
    layer.visible = False  # napari then gives no sign of an undo
    for step in (layer.undo, layer.redo):
        step(), step()
        assert_follows(panel, image)
    layer.data = labels % 3
    desk.settle(panel)
    assert_follows(panel, image)


def test_masks_take_the_raw_channels_their_units_and_a_filter(desk, tiles, tmp_path):
    viewer, (labels, image) = desk.viewer, tiles
    labels[:4, 4:16], labels[24:30, 24:36] = 1, 0
    both = np.stack([image, image / 2])
    raw = viewer.add_image(both, channel_axis=0, name=["a", "b"], **UM)
    denoise = desk.open(DenoisePanel)
    denoise.form.set_options({"weight": 30})
    desk.run(denoise)
    layer = viewer.add_labels(labels)
    panel = opened(desk)
    assert (panel.image.layer in raw, tuple(layer.scale)) == (True, (0.5, 0.5))
    assert_follows(panel, both, channel_axis=0, spacing=0.5)
    panel.exclude_border.value = True
    panel.min_size.native.setFocus()
    QTest.keyClicks(panel.min_size.native, "20\r")
    assert panel.count.text() == "4 objects. Left out: 2."
    panel.save(tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as stream:
        rows = [(row["label"], row["area"], row["unit"]) for row in csv.DictReader(stream)]
    assert rows == [(label, "36", "micrometer") for label in "2346"]
    desk.click(panel.buttons["new_layer"])
    assert np.unique(viewer.layers[-1].data).tolist() == [0, 2, 3, 4, 6]
    assert (len(np.unique(layer.data)), viewer.layers[-1].units) == (7, layer.units)
    panel.exclude_border.value = False
    QTest.keyClick(panel.voxel_size.native, Qt.Key.Key_A, Qt.KeyboardModifier.ControlModifier)
    QTest.keyClicks(panel.voxel_size.native, "2 um\r")
    desk.settle(panel)
    assert_follows(panel, both, channel_axis=0, spacing=2)
    viewer.layers.clear()
    desk.settle(panel)
    assert (panel.view.model().rowCount(), panel.save_button.enabled) == (0, False)


def test_a_series_is_counted_by_frame_and_one_outline_serves_every_frame(desk, tiles):
    viewer, (labels, image) = desk.viewer, tiles
    series = np.stack([image * gain for gain in range(1, 6)])
    viewer.add_image(series, axis_labels=tuple("tyx"))
    viewer.add_labels(np.stack([labels * (labels > gone) for gone in range(5)]))
    panel = opened(desk)
    assert_follows(panel, series, batch_axes=0)
    panel.series.plot.clicked.emit(3)
    assert panel.count.text() == "3 objects in this frame; 2 to 6 in all 5."
    assert panel.series.plot.curves[0].values.tolist() == [6, 5, 4, 3, 2]

    panel.source.value = still = viewer.add_labels(labels)
    still.fill((10, 10), 0)
    desk.settle(panel)
    wanted = nv.measure([labels] * 5, series, batch_axes=0)
    np.testing.assert_array_equal(panel.table()["mean_intensity"], wanted["mean_intensity"])
    panel.show_object(7)
    assert viewer.dims.current_step[0] == 1
    panel.series.quantity.value = "mean_intensity"
    curve = panel.series.plot.curves[0]
    np.testing.assert_array_equal(curve.values, wanted["mean_intensity"][wanted["label"] == 4])


def test_lazy_labels_on_a_part_or_another_grid_of_the_image(desk, tiles):
    viewer, (labels, image) = desk.viewer, tiles
    viewer.add_image(np.dstack([image] * 3).clip(0).astype(np.uint8), rgb=True, **UM)
    part = viewer.add_labels(da.from_array(labels[20:, 20:]), translate=(10, 10), **UM)
    panel, whole = opened(desk), nv.measure(labels, image.clip(0).astype(np.uint8), spacing=0.5)
    assert panel.table()["mean_intensity_2"] == pytest.approx(whole["mean_intensity"][4:])
    assert panel.table()["x"] == pytest.approx(whole["x"][4:])
    desk.click(panel.tools["delete"])
    assert "in memory" in panel.message.text()
    viewer.layers.remove(part)
    viewer.add_labels(labels.repeat(2, 1), scale=(500, 250), translate=(0, -125), units="nm")
    desk.settle(panel)
    assert "another grid" in panel.message.warnings[0]
    assert panel.table()["mean_intensity_0"] == pytest.approx(whole["mean_intensity"])
