"""Register's models, masks and landmarks, and Stabilize, with a real mouse."""

import csv

import dask.array as da
import mouse
import numpy as np
import pytest
from napari.layers import Layer
from qtpy.QtCore import QPointF, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QFileDialog
from scenes import about_centre, cells, field_of, film, middle, noisy, turn, view, walk

import napari_variational as nv
from napari_variational.widgets.displacement.layers import field_of as field_in
from napari_variational.widgets.files.reader import file_layers
from napari_variational.widgets.panels.inspect_displacement import InspectPanel
from napari_variational.widgets.panels.register import RegisterPanel
from napari_variational.widgets.panels.stabilize import StabilizePanel
from napari_variational.widgets.recipes.chains import Store, chain_recipe

SHAPE, SCENE = (80, 88), cells((180, 180))
MAP = about_centre(turn(40), (3, -5), SHAPE)
FIXED, MOVING = noisy(view(SCENE, field_of(MAP, SHAPE))), noisy(middle(SCENE, SHAPE), seed=2)
PLACE = {"scale": (0.5, 0.5), "units": ("um", "um")}
SHIFTS = walk(8)
SERIES = {"axis_labels": tuple("tyx"), "scale": (2, 0.5, 0.5), "units": ("s", "um", "um")}


def register(screen, fixed=FIXED, model="rigid"):
    layers = [
        screen.viewer.add_image(image, name=name, **PLACE)
        for name, image in (("fixed", fixed), ("moving", MOVING))
    ]
    panel = screen.open(RegisterPanel)
    panel.form.set_options({"model": model})
    return panel, *layers


def test_the_map_becomes_the_layers_affine_and_no_pixel_changes(screen):
    panel, fixed, moving = register(screen)
    screen.click(panel.apply_affine)
    assert "Press Run first" in panel.status.text
    screen.run(panel)
    screen.click(panel.apply_affine)
    screen.settle(panel)
    assert (list(screen.viewer.layers), moving.visible) == ([fixed, moving], True)
    assert moving.data is MOVING
    for point in ((20, 30), (60, 50)):
        partner = (MAP @ [*point, 1])[:2]
        np.testing.assert_allclose(
            moving.data_to_world(partner), fixed.data_to_world(point), atol=0.05
        )
    screen.run(panel)
    assert "Shift y +0.0" in panel.status.text.replace("-", "+")


def test_a_failed_match_leads_the_status_and_clicked_landmarks_mend_it(screen):
    viewer, (panel, fixed, moving) = screen.viewer, register(screen, noisy(cells(SHAPE, 7)))
    screen.run(panel)
    assert panel.status.warnings[0].startswith("No match was found")
    screen.click(panel.landmarks.new)
    mouse.show_all(viewer)
    for number, point in enumerate(((30, 30), (50, 60))):
        assert (fixed.visible, moving.visible) == (True, False)
        mouse.stroke(viewer, fixed.data_to_world(point))
        screen.settle(panel)
        assert f"partner of point {number + 1} in the moving image" in panel.status.text
        assert (fixed.visible, moving.visible) == (False, True)
        mouse.stroke(viewer, moving.data_to_world((MAP @ [*point, 1])[:2]))
        screen.settle(panel)
    assert ["only the landmarks count" in text for text in panel.status.warnings] == [True]
    assert [list(layer.text.values) for layer in panel.landmarks.layers] == [["1", "2"]] * 2
    np.testing.assert_allclose(panel.result.matrix[:2, :2], MAP[:2, :2], atol=0.02)
    assert panel.results.get("overlay").visible
    assert viewer.layers.selection.active is panel.landmarks.layers[0]

    points = panel.landmarks.layers[1]
    before, points.data = panel.result.matrix, points.data + np.array([4, 0])
    screen.settle(panel)
    np.testing.assert_allclose(panel.result.matrix[:2, 2] - before[:2, 2], (4, 0), atol=1e-3)


def test_pairs_are_loaded_listed_with_their_outlier_removed_and_saved(
    screen, tmp_path, monkeypatch
):
    panel, fixed, _ = register(screen)
    points = np.array([(20, 30), (60, 50), (30, 60), (55, 25), (40, 44)], float)
    pairs = np.array([points, points @ MAP[:2, :2].T + MAP[:2, 2]])
    pairs[1, 2] += (14, -12)
    nv.fields.save_landmarks(tmp_path / "a.csv", pairs, bigwarp=True, spacing=0.5)
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(tmp_path / "a.csv"), ""))
    rows, model = panel.landmarks, panel.landmarks.table.model()
    screen.click(rows.load_button)
    screen.settle(panel)
    table = [[model.index(row, column).data() for column in range(3)] for row in range(5)]
    assert [row[0] for row in table if "outlier" in row[2]] == ["3"]
    assert [float(row[1]) for row in table] == pytest.approx([0, 0, 9.2, 0, 0], abs=0.15)
    screen.check_fit_and_tooltips(panel)
    rows.table.selectRow(1)
    assert screen.viewer.scene.camera.center[-2:] == pytest.approx(fixed.data_to_world(points[1]))

    rows.table.selectRow(2)
    screen.click(rows.remove_button)
    screen.settle(panel)
    assert (model.rowCount(), panel.status.warnings) == (4, ())
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "b"), ""))
    screen.click(rows.save_button)
    saved = nv.fields.load_landmarks(tmp_path / "b.csv")
    np.testing.assert_allclose(saved, np.delete(pairs, 2, 1), atol=1e-3)

    nv.fields.save_landmarks(tmp_path / "a.csv", 10 * pairs)
    screen.click(rows.load_button)
    assert (panel.status.is_error, model.rowCount()) == (True, 4)
    assert "outside 'fixed'" in panel.status.text


def test_one_pair_is_solved_and_the_view_follows_it(screen):
    viewer, (panel, fixed, moving) = screen.viewer, register(screen, model="deformable")
    screen.run(panel)
    screen.click(panel.landmarks.new)
    point = np.array([20.0, 30])
    partner, camera = (MAP @ [*point, 1])[:2], viewer.scene.camera
    camera.center, camera.zoom = fixed.data_to_world(point), 40
    mouse.stroke(viewer, fixed.data_to_world(point))
    screen.settle(panel)
    assert camera.center[-2:] == pytest.approx(moving.data_to_world(partner), abs=0.3)
    mouse.stroke(viewer, moving.data_to_world(partner))
    screen.settle(panel)
    assert camera.center[-2:] == pytest.approx(fixed.data_to_world(point), abs=0.3)
    assert panel.result.landmark_residuals == pytest.approx([0], abs=0.3)


def test_the_channels_of_a_file_are_aligned_and_the_recipe_serves_another(desk, tmp_path):
    def channels(scene, step):
        return np.float32([np.roll(scene, step, 0), scene**2, np.roll(1 - scene, -step, 1)])

    other = noisy(cells(SHAPE, 3))
    for name, image in (("a", channels(MOVING, 3)), ("b", channels(other, -4))):
        nv.batch.write(tmp_path / f"{name}.tif", nv.batch.Picture(image, "CYX"))
    layers = [desk.viewer.add_layer(Layer.create(*new)) for new in file_layers(tmp_path / "a.tif")]
    panel = desk.open(RegisterPanel)
    panel.form.set_options({"model": "translation"})
    panel.source.value, panel.moving.value = layers[1], layers[2]
    desk.run(panel)
    warped = np.array([layer.data for layer in panel.results.channels("warped")])
    assert abs(warped - channels(MOVING, 0))[:, 5:-5, 5:-5].max() < 0.05
    field = field_in(panel.results.get("displacement"))
    assert field.displacement[:, 9, 9] == pytest.approx((0, -3), abs=0.1)
    assert field.metadata["moving"] == layers[2].name
    assert f"'{layers[0].name}': shift y +" in panel.status.text

    recipe = chain_recipe([panel.request], Store(tmp_path))
    assert (recipe.inputs, recipe.parameters["reference_channel"]) == ({}, 1)
    nv.batch.run(recipe, tmp_path / "b.tif", tmp_path / "c.tif")
    assert (
        abs(nv.batch.read(tmp_path / "c.tif").data - channels(other, 0))[:, 5:-5, 5:-5].max() < 0.05
    )
    desk.click(panel.apply_affine)
    shifts = [layer.affine.translate for layer in layers]
    np.testing.assert_allclose(shifts, [(-3, 0), (0, 0), (0, 3)], atol=0.1)


def test_the_channels_of_one_layer_are_aligned_and_inspected(desk):
    image = np.float32([MOVING, np.roll(MOVING, 3, 0)])
    desk.viewer.add_image(image, axis_labels=tuple("cyx"))
    panel = desk.open(RegisterPanel)
    panel.form.set_options({"model": "translation", "reference_channel": 0})
    assert abs(desk.run(panel).warped[1] - MOVING)[:-4].max() < 0.05
    inspector = desk.open(InspectPanel)
    desk.settle(inspector)
    assert inspector.form.error.value.startswith("Median 0.")


def test_a_shape_marks_what_to_match_and_an_empty_mask_is_named(screen):
    truth = np.where(np.indices(SHAPE)[1] >= 30, 6.0, -5.0) * np.ones((2, 1, 1))
    panel, *_ = register(screen, noisy(view(SCENE, truth)), "translation")
    shapes = panel.mask_layer.value = screen.viewer.add_shapes(**PLACE)
    screen.click(panel.status.run)
    screen.settle(panel)
    assert (panel.status.is_error, panel.status.text[:13]) == (True, "mask is empty")
    shapes.mode = "add_rectangle"
    mouse.show_all(screen.viewer)
    mouse.stroke(screen.viewer, (1, 1), (20, 8), (38, 14))
    screen.settle(panel)
    np.testing.assert_allclose(panel.result.matrix[:2, 2], -5, atol=0.1)


def test_two_images_of_two_channels_are_one_pair(desk):
    viewer = desk.viewer
    first = viewer.add_image(np.stack([FIXED, FIXED**2]), channel_axis=0, name=["a0", "a1"])
    panel = desk.open(RegisterPanel)
    assert panel.moving.layer is None
    second = viewer.add_image(np.stack([MOVING, MOVING**2]), channel_axis=0, name=["b0", "b1"])
    assert (panel.source.layer, panel.moving.layer) in zip(first, second, strict=True)
    result = desk.run(panel)
    warped = panel.results.channels("warped")
    assert [layer.name for layer in warped] == ["b0 warped", "b1 warped"]
    for layer, source in zip(warped, second, strict=True):
        np.testing.assert_allclose(layer.data, nv.warp(source.data, result.displacement), atol=1e-6)
        assert layer.colormap == source.colormap


def test_a_series_is_steadied_plotted_saved_and_inspected(screen, tmp_path, monkeypatch):
    viewer, frames = screen.viewer, film(SHIFTS)
    frames[5] = 0
    source = viewer.add_image(frames, name="film", **SERIES)
    panel = screen.open(StabilizePanel)
    panel.status.live.value = False
    panel.crop.native.click()
    result = screen.run(panel)
    assert panel.status.warnings[0].startswith("Bad frames: no. 5.")
    still = viewer.layers["film stabilized"]
    corner = [cut.start for cut in result.window]
    np.testing.assert_allclose(still.data_to_world((0, 0, 0)), source.data_to_world(corner))
    assert (viewer.layers.selection.active, source.visible) == (still, False)
    screen.check_fit_and_tooltips(panel)

    for plot, frame in ((panel.plot.scores, 5), (panel.plot.drift, 2)):
        box = plot.getViewBox()
        place = box.mapViewToScene(QPointF(frame, box.viewRect().center().y()))
        QTest.mouseClick(plot.viewport(), Qt.MouseButton.LeftButton, pos=plot.mapFromScene(place))
        assert viewer.dims.current_step[0] == frame

    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "a"), ""))
    screen.click(panel.save_table)
    with (tmp_path / "a.csv").open(encoding="utf-8-sig") as stream:
        rows = list(csv.DictReader(stream))
    np.testing.assert_allclose(float(rows[7]["drift_y"]), SHIFTS[7, 0] / 2, atol=0.05)

    screen.click(panel.inspect)
    screen.settle(panel)
    inspector = list(viewer.window.dock_widgets.values())[-1]
    screen.panels.append(inspector)
    field = field_in(inspector.source.layer)
    np.testing.assert_allclose(field.vectors()[:, 7, 3, 3], SHIFTS[7] / 2, atol=0.05)


def test_a_region_is_drawn_held_still_and_saved_in_a_recipe(screen, tmp_path):
    frames = np.where(np.arange(72) < 28, film(SHIFTS / 3), film(-SHIFTS / 3, seed=4))
    screen.viewer.add_image(frames, name="film", **SERIES)
    panel = screen.open(StabilizePanel)
    panel.frame.value = 2
    screen.click(panel.new_region)
    assert screen.viewer.dims.current_step[0] == 2
    screen.click(panel.status.run)
    assert (panel.status.is_error, "is empty" in panel.status.text) == (True, True)
    mouse.show_all(screen.viewer)
    mouse.stroke(screen.viewer, (4, 2), (15, 8), (28, 11))
    screen.settle(panel)
    np.testing.assert_allclose(panel.result.drift, (SHIFTS - SHIFTS[2]) / 3, atol=0.15)
    assert "size and shape were kept" in panel.status.text
    panel.recipes.save(tmp_path / "still.json")
    screen.settle(panel)
    mask = nv.batch.Recipe.load(tmp_path / "still.json").files()["mask"]
    assert nv.batch.read(mask).shape == frames.shape[1:]

    marks = np.zeros(frames.shape, np.uint8)
    marks[5, 10:54, 40:66] = 1  # painted in one frame, which is not the reference
    panel.mask_layer.value = screen.viewer.add_labels(marks, **SERIES)
    np.testing.assert_allclose(screen.run(panel).drift, (SHIFTS[2] - SHIFTS) / 3, atol=0.15)


def test_one_channel_layer_is_followed_and_all_come_back(desk):
    frames = np.stack([film(0 * SHIFTS, seed=3), film(SHIFTS)])
    desk.viewer.add_image(frames, channel_axis=0, name=["still", "drifting"])
    panel = desk.open(StabilizePanel)
    panel.match_channel.native.setCurrentText("drifting")
    np.testing.assert_allclose(desk.run(panel).drift, SHIFTS, atol=0.1)
    names = [layer.name for layer in panel.results.layers]
    assert names == ["still stabilized", "drifting stabilized"]


def test_a_lazy_series_is_steadied_into_a_file_and_one_frame_is_refused(desk, tmp_path):
    frames = film(SHIFTS)
    source = desk.viewer.add_image(da.from_array(frames, (1, -1, -1)), **SERIES)
    panel = desk.open(StabilizePanel)
    panel.status.live.value, panel.crop.value = False, True
    panel.streamer.path.value = str(tmp_path / "still.ome.zarr")
    desk.run(panel)
    expected, layer = nv.stabilize(frames, crop=True), desk.viewer.layers[-1]
    np.testing.assert_allclose(layer.data, expected.warped, atol=1e-6)
    corner = [cut.start for cut in expected.window]
    np.testing.assert_allclose(layer.data_to_world((0, 0, 0)), source.data_to_world(corner))
    assert not panel.plot.isHidden()
    panel.source.value = desk.viewer.add_image(frames[0], name="one")
    desk.click(panel.status.run)
    assert "is one frame" in panel.status.text


def test_colour_files_are_paired_and_the_moving_one_takes_the_affine(screen, tmp_path):
    for name, image in (("fixed", FIXED), ("moving", MOVING)):
        colours = np.uint8(200 * np.clip(image, 0, 1)[..., None] * [1, 0.7, 0.4])
        nv.batch.write(tmp_path / f"{name}.png", nv.batch.Picture(colours, "YXS"))
        (layer,) = screen.viewer.open(tmp_path / f"{name}.png", plugin="napari-variational")
    panel = screen.open(RegisterPanel)
    panel.form.set_options({"model": "rigid"})
    assert panel.moving.layer is layer
    screen.run(panel)
    screen.click(panel.apply_affine)
    np.testing.assert_allclose(layer.affine.affine_matrix, np.linalg.inv(MAP), atol=0.2)
