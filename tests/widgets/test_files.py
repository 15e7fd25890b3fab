"""Opening and saving in the viewer, and the voxel size that panels use."""

import shlex
from pathlib import Path

import npe2
import numpy as np
import pytest
import tifffile
import zarr
from gui import PANELS
from makers import write_lif
from napari.components import ViewerModel
from napari.layers import Labels
from ome_zarr_models.v04.image import Image as OmeZarrImage
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

import napari_variational as nv
from napari_variational.batch import Picture, Recipe, read, write
from napari_variational.cli import main
from napari_variational.io.formats import tiff_reading
from napari_variational.widgets.displacement.applying import application
from napari_variational.widgets.files.reader import get_reader

OURS, VOXEL = "napari-variational", (0.4, 0.1, 0.1)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    npe2.PluginManager.instance().discover()  # a viewer without a window has not done that


@pytest.fixture
def stack(rng):
    pixels = rng.normal(100, 9, (6, 20, 24)).astype(np.float32)
    write("stack.tif", Picture(pixels, "ZYX", VOXEL, ("um",) * 3))
    return pixels


@pytest.fixture
def project(rng):
    images = {name: rng.integers(0, 255, (5, 2, 16, 18), np.uint8) for name in ("left", "right")}
    write_lif("a.lif", images)
    return images


def enter(desk, control, text):
    control.native.selectAll()
    desk.qtbot.keyClicks(control.native, text)
    desk.qtbot.keyClick(control.native, Qt.Key.Key_Return)


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".ome.zarr", ".zarr"])
def test_channels_and_labels_are_saved_and_opened_as_they_were(suffix, rng):
    place = {
        "scale": (30, *VOXEL),
        "translate": (0, 2, -5, 7),
        "units": ("s", "um", "um", "um"),
        "axis_labels": tuple("tzyx"),
    }
    viewer, recipe = ViewerModel(), Recipe("denoise", {"weight": 2.0}).to_dict()
    for name, colour, known in (("DAPI", "blue", {"recipe": recipe}), ("GFP", "green", {})):
        pixels = rng.random((2, 3, 8, 9), np.float32)
        viewer.add_image(pixels, name=name, colormap=colour, metadata=known, **place)
    viewer.layers.save(f"a{suffix}", plugin=OURS)
    labels = viewer.add_labels(rng.integers(0, 70000, (2, 3, 8, 9)), name="cells", **place)
    labels.save(f"b{suffix}", plugin=OURS)
    opened = ViewerModel().open([f"a{suffix}", f"b{suffix}"], plugin=OURS)
    for found, saved in zip(opened, viewer.layers, strict=True):
        assert (type(found), found.name, found.units) == (type(saved), saved.name, saved.units)
        assert found.axis_labels == saved.axis_labels
        assert found.metadata.get("recipe") == saved.metadata.get("recipe")
        np.testing.assert_array_equal(found.data, saved.data)
        np.testing.assert_allclose([found.scale, found.translate], [saved.scale, saved.translate])
    assert [layer.colormap.name for layer in opened[:2]] == ["blue", "green"]


def test_labels_go_inside_an_ome_zarr_and_what_does_not_fit_is_refused(rng):
    viewer = ViewerModel()
    viewer.add_image(rng.random((8, 2100)), scale=(-2, 2), rgb=False)
    viewer.add_labels(np.ones((8, 2100), np.uint8), name="my cells")
    viewer.layers.save("a.ome.zarr", plugin=OURS)
    assert OmeZarrImage.from_zarr(zarr.open_group("a.ome.zarr", mode="r")).labels
    image, labels = ViewerModel().open("a.ome.zarr", plugin=OURS)
    assert (image.multiscale, type(labels), labels.name) == (True, Labels, "my cells")
    np.testing.assert_array_equal(image.data[0], viewer.layers[0].data[::-1])
    assert tuple(image.translate) == (-14, 0)
    with pytest.raises(OSError, match="would change the input"):
        image.save("a.ome.zarr", plugin=OURS)
    with pytest.raises(OSError, match="Only OME-Zarr"):
        viewer.layers.save("a.ome.tif", plugin=OURS)
    viewer.layers.pop()
    viewer.add_image(np.ones((8, 9)))
    with pytest.raises(OSError, match="differ in shape"):
        viewer.layers.save("a.ome.tif", plugin=OURS)
    assert [path.name for path in Path().iterdir()] == ["a.ome.zarr"]


@pytest.mark.parametrize("shape", [(100, 2, 1024, 1024), (1, 2, 9001, 12000)])
def test_a_large_file_is_read_only_where_it_is_viewed(shape, monkeypatch):
    tifffile.memmap("a.tif", shape=shape, dtype="u2", metadata={"axes": "ZCYX"})[0, 1, 8, 16] = 7
    sizes, original = [], tiff_reading._Pixels.__getitem__

    def counted(self, window):
        sizes.append((values := original(self, window)).size)
        return values

    monkeypatch.setattr(tiff_reading._Pixels, "__getitem__", counted)
    _, layer = ViewerModel().open("a.tif", plugin=OURS)
    assert 0 < sum(sizes) <= 10 * 1024**2  # of more than 200 million
    assert (layer.data[3][0, 1, 2] if layer.multiscale else layer.data[0, 8, 16]) == 7


def test_files_open_as_a_stack_and_other_folders_are_left_alone():
    Path("in").mkdir()
    assert get_reader("in") is None
    for t in (10, 9, 8):
        tifffile.imwrite(f"in/t{t}.tif", np.full((5, 6), t, "u1"))
    for paths, how in (("in", {}), (sorted(Path("in").iterdir()), {"stack": True})):
        (layer,) = ViewerModel().open(paths, plugin=OURS, **how)
        assert (layer.data[:, 0, 0].tolist(), layer.axis_labels[0]) == ([8, 9, 10], "t")


@pytest.mark.parametrize("name", sorted(set(PANELS) - {"inspect", "batch", "measure", "track"}))
def test_every_panel_shows_the_files_voxel_size_and_takes_another(desk, stack, name):
    (layer,) = desk.viewer.open("stack.tif", plugin="napari")
    seeds = desk.viewer.add_labels(np.zeros(stack.shape, np.uint8))
    panel = desk.open(PANELS[name])
    assert panel.voxel_size.value.endswith("0.1, 0.1 µm")
    assert tuple(layer.scale) == tuple(seeds.scale) == pytest.approx(VOXEL)
    enter(desk, panel.voxel_size, "50nm")
    assert panel.region().axis_options["spacing"][-2:] == (50, 50)
    assert seeds.units == layer.units
    desk.settle(panel)  # marks that move are solved in live mode


def test_the_panel_says_where_the_voxel_size_came_from_and_what_it_cannot_take(desk, stack):
    panel = desk.open(PANELS["denoise"])
    (layer,) = desk.viewer.open("stack.tif", plugin="napari")
    assert "got its voxel size and axes from stack.tif" in panel.status.text
    for text in ("1, 2", "0,4 0,1 0,1", "-1 um", "3 s", "1 um 2 nm 2 nm", "big"):
        enter(desk, panel.voxel_size, text)
        assert panel.status.is_error
        assert panel.voxel_size.value == "0.4, 0.1, 0.1 µm"
    layer.scale = 1, 0.1, 0.1
    assert panel.voxel_size.value == "1, 0.1, 0.1 µm"
    layer.units = "pixel", "um", "um"  # no Z step: cubes, as for the command
    assert panel.voxel_size.value == "?, 0.1, 0.1 µm"
    assert panel.region().axis_options["spacing"] == pytest.approx((0.1,) * 3)


def test_a_layer_of_another_shape_is_not_calibrated(desk, stack):
    (layer,) = desk.viewer.open("stack.tif", plugin="napari")
    layer.data = stack[:, ::2, ::2]
    assert desk.open(PANELS["denoise"]).voxel_size.value == ""


def test_a_scene_is_chosen_and_its_channel_is_named_in_the_command(screen, project):
    viewer = screen.viewer
    viewer.open("a.lif", plugin=OURS)
    viewer.layers.clear()
    viewer.open("a.lif", plugin=OURS)  # its list replaces the earlier one
    scenes = viewer.window.dock_widgets["Scenes"].rows
    scenes.itemActivated.emit(scenes.item(1))
    assert [layer.name for layer in viewer.layers][1:] == [
        "a left EGFP",
        "a right DAPI",
        "a right EGFP",
    ]
    np.testing.assert_array_equal(viewer.layers[-1].data, project["right"][:, 1])
    panel = screen.open(PANELS["denoise"])
    result = screen.run(panel)
    panel.recipes.copy_command()
    words = shlex.split(QApplication.clipboard().text())
    assert words[2].endswith("a.lif")
    assert main(words[1:]) == 0
    saved = read(words[4])
    both = np.moveaxis(saved.data, saved.axes.index("C"), -1)
    np.testing.assert_allclose(both, result.image, atol=1e-3)
    panel.all_channels.value = False
    result = screen.run(panel)
    panel.recipes.copy_command()
    words = [*shlex.split(QApplication.clipboard().text()), "--overwrite"]
    assert (words[2][-5:], main(words[1:])) == ("a.lif", 0)
    np.testing.assert_allclose(read(words[4]).data, result.image, atol=1e-3)


def test_deconvolve_starts_from_the_files_microscope(desk, project):
    desk.viewer.open("a.lif", plugin=OURS)
    panel = desk.open(PANELS["deconvolve"])
    expected = nv.psf.confocal(1.2, 520, 1.33, (500, 100, 100), pinhole=0.8)
    np.testing.assert_allclose(panel.make_request().inputs["psf"]()[1], expected)
    assert "From the file: aperture, immersion, emission" in panel.status.text


def test_deconvolve_takes_a_wavelength_for_each_channel(desk, rng):
    desk.viewer.add_image(rng.random((2, 24, 24), np.float32), scale=(1, 0.1, 0.1))
    panel = desk.open(PANELS["deconvolve"])
    panel.blur.kind.value, panel.blur.emission.value = "widefield", "450, 670"
    assert desk.run(panel).image.shape == (2, 24, 24)
    psf = panel.request.inputs["psf"]()
    for own, length in zip(psf, (450, 670), strict=True):
        np.testing.assert_allclose(own, nv.psf.widefield(1.4, length, 1.515, (100, 100), own.shape))
    panel.recipes.save("r.json")
    panel.blur.emission.value = "450, 520, 670"
    with pytest.raises(ValueError, match="one for each of the 2 channels"):
        panel.make_request()
    panel.recipes.load("r.json")
    assert (panel.blur.emission.number, "cannot" in panel.status.text) == ([450, 670], False)


def test_deconvolve_takes_its_psf_from_beads(desk, rng, monkeypatch):
    seen, psf = [], nv.psf.gaussian((1, 1, 1))
    monkeypatch.setattr(nv.psf, "from_beads", lambda a: seen.append(a) or psf, raising=False)
    beads = desk.viewer.add_image(rng.random((9, 30, 30)), name="beads")
    desk.viewer.add_image(rng.random((6, 16, 16), np.float32))
    panel = desk.open(PANELS["deconvolve"])
    panel.blur.kind.value, panel.blur.layer.value = "beads", beads
    desk.run(panel)
    (given,) = seen
    np.testing.assert_array_equal(given, beads.data)
    np.testing.assert_array_equal(panel.request.inputs["psf"](), psf)


@pytest.mark.parametrize("has_file", [True, False])
def test_a_calibrated_field_warps_all_of_its_own_moving_image(desk, stack, has_file):
    displacement = np.zeros((3, *stack.shape), np.float32)
    displacement[2] = 1
    field = nv.fields.Field(displacement, VOXEL, units=("um",) * 3)
    desk.open(PANELS["inspect"])
    viewer = desk.viewer
    layer = viewer.open("stack.tif", plugin="napari")[0] if has_file else viewer.add_image(stack)
    (warped, _, _), lacks = application(field, layer, backwards=False)()
    np.testing.assert_allclose(warped[..., :-1], stack[..., 1:], rtol=1e-5)
    assert not lacks
