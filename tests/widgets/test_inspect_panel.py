import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from napari.layers import Layer
from qtpy.QtWidgets import QFileDialog
from scipy import ndimage

from napari_variational import fields
from napari_variational.batch import Picture, write
from napari_variational.cli import main
from napari_variational.fields import pictures
from napari_variational.widgets.displacement import views
from napari_variational.widgets.files.fields import field_layer, get_reader, write_field
from napari_variational.widgets.panels.inspect_displacement import InspectPanel
from napari_variational.widgets.panels.register import RegisterPanel


def uniform(shape, *by, **geometry):
    return fields.Field(np.stack([np.full(shape, step, np.float32) for step in by]), **geometry)


def swaying(shape, *by, **geometry):
    """Nearly one shift, but not so nearly that one arrow would do."""
    field = uniform(shape, *by, **geometry)
    field.displacement[-1][..., -1, -1] += 0.5
    return field


def add(screen, field):
    return screen.viewer.add_layer(Layer.create(*field_layer(field, "field")))


def in_view(layer):
    return layer._view_data[np.linalg.norm(layer._view_data[:, 1], axis=1) > 0]


def show(screen, panel, picture):
    panel.form.picture.value = picture
    screen.settle(panel)
    assert not panel.is_error, panel.text
    return screen.viewer.layers[f"field {picture}"].data


def test_every_picture_shows_the_right_values(screen, rng):
    viewer, place = screen.viewer, {"scale": (2, 0.5), "units": ("um", "um")}
    texture = ndimage.gaussian_filter(rng.random((60, 80), np.float32), 2)
    reference = viewer.add_image(texture, name="a", **place)
    moving = viewer.add_image(np.roll(texture, (2, -6), (0, 1)), name="b", **place)
    field = uniform((60, 80), 2, -6, reference_to_world=(2, 0.5), units=("um", "um"))
    layer = add(screen, field)
    panel, inside = screen.open(InspectPanel), np.s_[:-2, 6:]

    np.testing.assert_allclose(show(screen, panel, "magnitude"), 5)
    assert "largest 5 µm" in panel.text
    wheel = show(screen, panel, "colour wheel")
    assert (wheel == fields.colour_wheel([[4], [-3]], 5)).all()
    assert "Rim: 5 µm" in panel.form.wheel_legend.words
    assert np.ptp(show(screen, panel, "overlay")[inside].astype(int), axis=-1).max() < 12
    assert not show(screen, panel, "difference")[inside].any()
    assert panel.form.affine.value == "shift y +4.000, x -3.000 µm"
    assert len(in_view(layer)) == 1
    viewer.layers["field difference"].contrast_limits = (-9, 9)
    panel.form.moment.value = "before"
    np.testing.assert_allclose(show(screen, panel, "difference"), moving.data - reference.data)
    assert viewer.layers["field difference"].contrast_limits == [-9, 9]
    reference.colormap, moving.colormap, panel.form.tiles.number = "red", "blue", 2
    board = show(screen, panel, "checkerboard")
    for tile, source, colour in ((np.s_[:15, :60], reference, 0), (np.s_[:15, 60:], moving, 2)):
        assert np.corrcoef(board[tile][..., colour].ravel(), source.data[tile].ravel())[0, 1] > 0.99
        assert not board[tile][..., 2 - colour].any()
    assert [other.name for other in viewer.layers] == ["a", "b", "field checkerboard", "field"]
    screen.check_fit_and_tooltips(panel)

    viewer.cursor.position = (20, 10)
    assert panel.form.readout.value == "5.000 µm\ny +4.000, x -3.000"
    layer.scale = (4, 1)  # calibrated afterwards
    viewer.cursor.position = (21, 10)
    assert panel.form.readout.value.startswith("10.00 µm")
    viewer.cursor.position = (-20, 10)
    assert panel.form.readout.value == "outside the field"

    screen.click(panel.form.keep)
    show(screen, panel, "magnitude")
    assert "field checkerboard" in viewer.layers
    viewer.layers.remove(layer)
    assert "There is no field" in panel.text


def test_the_jacobian_counts_folded_pixels():
    displacement = np.zeros((2, 20, 20), np.float32)
    displacement[1, :5] = -2 * np.arange(20)
    view = views.map_view(fields.Field(displacement), views.JACOBIAN)
    assert view.output.data[[0, -1], 0].tolist() == [-1, 1]
    assert "25 % of the pixels (100)" in view.words


def test_the_maps_let_the_tissue_through_and_span_a_small_change():
    y, x = np.indices((40, 40), np.float32)
    for mirror in (0, -2):
        field = fields.Field([0 * y, mirror * x + 0.001 * (x - 20) ** 2])
        output = views.map_view(field, views.JACOBIAN).output
        assert output.style["contrast_limits"] == pytest.approx((0.96, 1.04), abs=0.005)
        opacities = output.style["colormap"].map(np.array([0, 0.5, 1]))[:, 3]
        assert opacities == pytest.approx([0.7, 0, 0.7], abs=0.02)
    view = views.map_view(fields.Field([0.1 * y, -0.2 * x]), views.STRAIN)
    np.testing.assert_allclose(view.output.data, 0.2, atol=1e-5)
    assert "-20.0 to +10.0 %" in view.words


def test_the_overlay_is_grey_on_dark_whatever_the_stains_and_does_not_saturate(rng):
    spots = ndimage.gaussian_filter(1.0 * (rng.random((8, 90, 90)) < 0.0003), 1.5)
    spots /= spots.max()
    for first, second in ((spots, 1 - spots), (5 - spots, 9 - 3 * spots**1.3), (spots, spots)):
        picture = pictures.overlay(first, second).astype(int)
        assert np.median(picture) < 5
        assert abs(picture[..., 0] - picture[..., 1])[spots > 0.3].mean() < 12
        assert (picture[spots > 0.3] == 255).mean() < 0.1
    magenta, green = pictures.overlay(1 - spots, 1 - np.roll(spots, 30, 2))[spots == 1][0, :2]
    assert (magenta, green) == (255, 0)


def test_the_worst_place_is_found_and_arrows_fade_off_the_tissue(screen, rng):
    viewer, (y, x) = screen.viewer, np.indices((128, 192))
    scene = ndimage.gaussian_filter(rng.normal(size=y.shape), 2) * (x < 130)
    error = 5 * np.exp(-((y - 80) ** 2 + (x - 50) ** 2) / (2 * 16**2))
    place = {"scale": (0.5, 0.5), "units": ("um", "um")}
    tissue = viewer.add_image(scene, name="a", **place)
    other = viewer.add_image(-np.roll(scene, 4, 0), name="b", **place)
    layer = add(screen, fields.Field([4 + error, 0 * y], place["scale"], units=place["units"]))
    panel = screen.open(InspectPanel)
    screen.settle(panel)
    assert panel.form.error.value.startswith("Median 0.")
    columns, opacities = layer.data[2:, 0, 1], layer.edge_color[2:, 3]
    assert opacities[columns > 160].max() < 0.3 < np.median(opacities[columns < 110])

    screen.click(panel.form.worst)
    assert viewer.scene.camera.center[-2:] == pytest.approx((40, 25), abs=3)
    assert panel.text.startswith("Place 1 of")
    assert np.nanmax(viewer.layers["field misalignment"].data) == pytest.approx(2.5, abs=0.6)
    assert (tissue.visible, other.visible) == (True, False)

    panel.form.part.value = True
    assert abs(np.median(in_view(layer)[:, 1, 0])) < 2
    other.data = rng.normal(size=y.shape)
    panel.form.moving.value, panel.form.moving.value = tissue, other
    screen.settle(panel)
    assert "agree almost nowhere" in panel.form.error.value


def test_fields_between_nifti_files_go_to_itk_and_come_back(screen, rng, tmp_path):
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = -30, -20, 5
    volume = ndimage.gaussian_filter(rng.random((24, 22, 12), np.float32), 1.5)
    for name, data in (("a", volume), ("b", np.roll(volume, (2, -1), (0, 1)))):
        nibabel.save(nibabel.Nifti1Image(data, affine), tmp_path / f"{name}.nii")
        (last,) = screen.viewer.open(tmp_path / f"{name}.nii", plugin="napari-variational")
    register = screen.open(RegisterPanel)
    register.form.set_options({"model": "translation"})
    screen.run(register)
    panel = screen.open(InspectPanel)
    panel.save(tmp_path / "field.mha")
    screen.settle(panel)
    fixed, moving = (sitk.ReadImage(tmp_path / f"{name}.nii") for name in "ab")
    transform = sitk.DisplacementFieldTransform(sitk.ReadImage(tmp_path / "field.mha"))
    theirs = sitk.GetArrayFromImage(sitk.Resample(moving, fixed, transform))
    np.testing.assert_allclose(theirs[1:-1, 3:-3, 3:-3], volume.T[1:-1, 3:-3, 3:-3], atol=5e-3)

    panel.open(tmp_path / "field.mha")
    screen.settle(panel)
    panel.form.moving.value = last
    assert abs(show(screen, panel, "difference")[1:-1, 3:-3, 3:-3]).max() < 5e-3
    np.testing.assert_allclose(panel.source.layer.extent.world[0], last.extent.world[0], atol=1e-4)


def test_arrows_follow_the_zoom_and_the_controls(screen):
    viewer = screen.viewer
    layer = add(screen, swaying((900, 900), 0, 3))
    panel = screen.open(InspectPanel)

    def apart():
        screen.settle(panel)
        return np.diff(np.unique(in_view(layer)[:, 0, 1])).min()

    assert "up to about 3 px. Raise Arrow length" in panel.text
    far = apart()
    viewer.scene.camera.zoom *= 4
    assert apart() == pytest.approx(far / 4, abs=1)
    assert len(layer.data) < 3000
    panel.form.density.number = 0.5
    assert apart() == pytest.approx(far / 2, abs=1)
    panel.form.density.number = 1
    panel.form.colouring.value, panel.form.length.number = "by direction", 7
    assert apart() > 7 * 3  # or they would merge
    assert layer.length == 7
    assert (layer.edge_color[2:] == (1, 0, 0, 1)).all()

    panel.form.length.number, panel.form.figure.value = 1.5, "deformed grid"
    assert (layer.length, layer.vector_style) == (1, "line")
    assert (in_view(layer)[:, 0] % 1 == (0, 0.5)).all()  # whole pixels, moved by 1.5 x (0, 3)


def test_hidden_arrows_can_be_drawn_again_with_fewer_arrows(screen):
    layer = add(screen, swaying((200, 240), 1, 2))
    panel = screen.open(InspectPanel)
    screen.settle(panel)
    before, layer.visible = len(layer.data), False
    screen.viewer.scene.camera.zoom /= 4
    panel.follower.draw(layer)
    layer.visible = True
    assert 0 < len(in_view(layer)) < before / 4


def test_arrows_show_on_every_slice_and_in_3d_with_and_without_the_panel(screen):
    viewer, shape = screen.viewer, (3, 70, 90, 90)
    viewer.add_image(np.zeros(shape, np.uint8), scale=(1, 2, 1, 1))
    layer = add(screen, swaying(shape, 1.5, 2, 3, reference_to_world=(1, 2, 1, 1)))

    def check_slices():
        for t, z in ((0, 0), (1, 37), (2, 69)):
            viewer.dims.set_point((0, 1), (t, 2 * z))
            assert len(in_view(layer)) > 100
            assert (in_view(layer)[:, 1] == (2, 3)).all()

    check_slices()
    panel = screen.open(InspectPanel)
    screen.settle(panel)
    check_slices()
    viewer.dims.ndisplay = 3
    screen.settle(panel)
    assert 100 < len(in_view(layer)) < 40_000
    assert (in_view(layer)[:, 1] == (1.5, 2, 3)).all()
    assert viewer.screenshot(flash=False)[..., :3].any()
    panel.form.figure.value = "deformed grid"
    assert len(np.unique(in_view(layer)[:, 0, 0])) == 1  # one sheet
    panel.form.figure.value, viewer.dims.ndisplay = "arrows", 2
    viewer.window.remove_dock_widget(panel)
    check_slices()


def test_labels_and_points_are_carried_both_ways(screen):
    viewer = screen.viewer
    ids = np.zeros((40, 40), np.uint16)
    ids[20:26, 10:16] = 300
    labels = viewer.add_labels(ids, name="ids", scale=(0.5, 0.5))
    points = viewer.add_points([[11, 6]], name="spots", features={"kind": ["a"]})
    add(screen, uniform((20, 20), 2, -3))
    panel = screen.open(InspectPanel)
    for backwards, sign in ((False, -1), (True, 1)):
        panel.form.direction.value = backwards
        for layer in (labels, points):
            panel.form.other.value = layer
            screen.click(panel.form.apply_button)
            screen.settle(panel)
        moved_ids, moved_points = viewer.layers[-2:]
        expected = np.roll(ids[::2, ::2], (2 * sign, -3 * sign), (0, 1))
        np.testing.assert_array_equal(moved_ids.data, expected, strict=True)
        np.testing.assert_allclose(moved_points.data, [[11 + 2 * sign, 6 - 3 * sign]], atol=1e-3)
        assert moved_points.features["kind"].tolist() == ["a"]


def test_a_flo_file_fits_calibrated_colour_images_that_are_opened_after_it(screen, rng, tmp_path):
    viewer, place = screen.viewer, {"scale": (0.25, 0.25), "units": ("um", "um"), "rgb": True}
    add(screen, uniform((9, 9), 1, 1)).name = "earlier"
    panel = screen.open(InspectPanel)
    fields.save(path := tmp_path / "field.flo", uniform((30, 40), 2, -3))
    (layer,) = (viewer.add_layer(Layer.create(*new)) for new in get_reader(path)(path))
    assert panel.source.layer is layer
    photo = rng.integers(0, 256, (30, 40, 3), np.uint8)
    viewer.add_image(photo, name="a", **place)
    viewer.add_image(np.roll(photo, (2, -3), (0, 1)), name="b", **place)
    assert not show(screen, panel, "difference")[:-2, 3:].any()

    panel.apply()
    screen.settle(panel)
    warped = viewer.layers["b warped"]
    np.testing.assert_array_equal(warped.data[:-2, 3:], photo[:-2, 3:].astype("f4"), strict=True)
    assert (tuple(warped.scale), warped.rgb) == ((0.25, 0.25), True)
    assert (panel.form.other.layer.name, panel.text) == ("b", "Added 'b warped'.")


def test_fields_are_saved_and_opened_through_napari(screen, rng, tmp_path, monkeypatch):
    viewer = screen.viewer
    matrix = np.array([[5, 0, 0, 0], [0, 1.2, -0.4, 7], [0, 1.6, 0.3, 9], [0, 0, 0, 1]])
    units = ("second", "micrometer", "micrometer")
    field = fields.Field(rng.normal(size=(2, 3, 20, 30)), matrix, units=units, axis_labels=[*"tyx"])
    path = str(tmp_path / "a.nvfield")
    assert write_field(path, *add(screen, field).as_layer_data_tuple()[:2]) == [path]
    opened = Layer.create(*get_reader(path)(path)[0])
    np.testing.assert_equal(vars(opened.metadata["displacement"]), vars(field))
    np.testing.assert_allclose(opened.data_to_world((1, 2, 3)), (matrix @ (1, 2, 3, 1))[:3])
    assert get_reader("a.tif") is None
    with pytest.raises(ValueError, match="one axis"):
        field_layer(uniform(9, 1), "signal")
    with pytest.raises(ValueError, match="plain vectors"):
        write_field(path, *viewer.add_vectors(np.ones((1, 2, 3))).as_layer_data_tuple()[:2])

    panel = screen.open(InspectPanel)
    viewer.dims.set_point(0, 10)
    answer = (str(tmp_path / "frame"), "Middlebury (*.flo)")
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: answer)
    screen.click(panel.form.save_button)
    screen.settle(panel)
    saved = fields.load(tmp_path / "frame.flo").displacement
    np.testing.assert_allclose(saved, field.displacement[:, 2], rtol=1e-6)
    panel.save(tmp_path / "no folder" / "a.nvfield")
    screen.settle(panel)
    assert panel.is_error
    assert "does not exist" in panel.text


@pytest.mark.parametrize("suffix", [".mha", ".field.tif"])
def test_a_file_opens_as_a_field_only_if_it_is_one(screen, tmp_path, suffix):
    image = str(tmp_path / f"image.{suffix[-3:]}")
    sitk.WriteImage(sitk.GetImageFromArray(np.eye(9, dtype=np.float32)), image)
    fields.save(tmp_path / f"a{suffix}", uniform((9, 9), 1, 2))
    paths = [image, tmp_path / f"a{suffix}"]
    opened = screen.viewer.open(paths, plugin="napari-variational")
    assert [type(layer).__name__ for layer in opened] == ["Image", "Vectors"]
    for number, layer in enumerate(opened):
        layer.save(str(tmp_path / f"{number}.tif"), plugin="napari-variational")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "0.tif"), np.eye(9))
    assert fields.load(tmp_path / "1.tif").displacement[:, 0, 0].tolist() == [1, 2]


def test_arrows_and_the_cursor_survive_a_neighbour_in_other_units(screen):
    viewer = screen.viewer
    viewer.add_image(np.zeros((50, 50)), scale=(1000, 1000), units=("nm", "nm"))
    layer = add(screen, swaying((50, 50), 0.3, 0.4, units=("um", "um")))
    viewer.reset_view()
    panel = screen.open(InspectPanel)
    screen.settle(panel)
    assert 100 < len(in_view(layer)) < 1000
    assert layer.edge_width < 1
    viewer.cursor.position = viewer.layers.extent.world.mean(axis=0)
    assert panel.form.readout.value.startswith("0.50 µm")


@pytest.mark.parametrize("command", [["optical-flow", "--quality", "fast"], ["stabilize"]])
def test_a_series_field_from_the_command_is_checked_on_the_right_frames(
    desk, rng, tmp_path, command
):
    scene = ndimage.gaussian_filter(rng.random((48, 48), np.float32), 1.5, mode="wrap")
    series = np.stack([np.roll(scene, 3 * frame, 1) for frame in range(3)])
    write(tmp_path / "a.tif", Picture(series, "TYX"))
    assert not main([*command, str(tmp_path / "a.tif"), "-o", str(tmp_path / "b.tif")])
    desk.viewer.add_image(series, name="a")
    desk.viewer.add_image(0 * series, name="unrelated")
    panel = desk.open(InspectPanel)
    panel.open(tmp_path / "b.nvfield")
    desk.settle(panel)
    panel.form.picture.value = "difference"
    desk.settle(panel)
    assert np.nanmean(abs(desk.viewer.layers["b difference"].data)) < 0.1 * scene.std()
    panel.form.picture.value = "magnitude"
    desk.settle(panel)
    mean = float(panel.text.split()[1])  # without the frame that is at rest by definition
    assert mean == pytest.approx(4.5 if command == ["stabilize"] else 3, abs=0.1)


def test_renamed_images_are_found_again_and_a_save_is_not_cut_short(desk, rng, tmp_path):
    scene = ndimage.gaussian_filter(rng.random((40, 40), np.float32), 1.5)
    _, *pair = (desk.viewer.add_image(np.roll(scene, n, 0)) for n in range(3))
    register = desk.open(RegisterPanel)
    register.model.value = "translation"
    desk.run(register)
    pair[0].name, pair[1].name = "before", "after"
    panel = desk.open(InspectPanel)
    assert [panel.form.reference.layer, panel.form.moving.layer] == pair
    panel.save(tmp_path / "a.nvfield")
    panel.apply()
    assert panel.is_error
    desk.settle(panel)
    assert panel.text == "Saved a.nvfield."
