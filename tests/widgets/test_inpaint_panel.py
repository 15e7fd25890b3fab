from itertools import pairwise

import dask.array as da
import mouse
import numpy as np
import pytest
from scipy import ndimage

import napari_variational as nv
from napari_variational.samples import restoration
from napari_variational.widgets.panels.inpaint import InpaintPanel
from napari_variational.widgets.panels.segment import SegmentPanel


def waves():
    y, x = np.indices((96, 160))
    return (100 + 40 * np.sin(0.5 * x + 0.2 * y)).astype(np.float32)


def filled(screen, panel):
    screen.settle(panel)
    assert not panel.status.is_error, panel.status.text
    return panel.results.get("inpainted").data


def test_strokes_erases_and_undo_solve_only_what_changed(screen):
    viewer, clean = screen.viewer, waves()
    image = clean.copy()
    image[30:60, 29:32] = image[30:60, 129:132] = 255
    viewer.add_image(image, scale=(2, 2), translate=(10, -20))
    panel = screen.open(InpaintPanel)
    screen.click(panel.new_mask)
    mask = panel.mask_layer.layer
    mask.brush_size = 7
    mouse.show_all(viewer)

    mouse.stroke(viewer, (70, 40), (100, 40), (128, 40))
    first = filled(screen, panel).copy()
    np.testing.assert_allclose(first[:, :80], clean[:, :80], atol=2)
    np.testing.assert_array_equal(first[mask.data == 0], image[mask.data == 0])
    assert (viewer.layers.selection.active, mask.mode) == (mask, "paint")

    mouse.stroke(viewer, (70, 240), (128, 240))
    both = filled(screen, panel).copy()
    np.testing.assert_allclose(both, clean, atol=2)
    assert [hole.reused for hole in panel.result.holes] == [True, False]
    assert "1 unchanged" in panel.status.text

    mask.undo()
    np.testing.assert_array_equal(filled(screen, panel), first)
    assert [hole.reused for hole in panel.result.holes] == [True]

    mask.mode, mask.brush_size = "erase", 20
    mouse.stroke(viewer, (70, 40), (128, 40))
    np.testing.assert_array_equal(filled(screen, panel), image)
    assert "mask is empty" in panel.status.text

    mask.undo()
    filled(screen, panel)
    viewer.layers.remove(mask)
    np.testing.assert_array_equal(filled(screen, panel), first)
    assert len(viewer.layers) == 2


def grainy(shape, seed=0):
    rng = np.random.default_rng(seed)
    shapes = ndimage.gaussian_filter(rng.normal(0, 200, shape), 3, axes=(-2, -1))
    return np.float32(100 + shapes + rng.normal(0, 4, shape))


def test_fills_stay_and_a_selected_hole_takes_choices_that_last(screen, tmp_path):
    viewer, image = screen.viewer, grainy((64, 96))
    viewer.add_image(image, scale=(2, 2), translate=(10, -20))
    panel = screen.open(InpaintPanel)
    tools = panel.holes.tools
    screen.click(panel.new_mask)
    mask = panel.mask_layer.layer
    mask.brush_size = 9
    mouse.show_all(viewer)
    mouse.stroke(viewer, (60, 40), (80, 40))
    first, hole = filled(screen, panel).copy(), mask.data > 0
    assert panel.result.parameters["grain"]
    mouse.stroke(viewer, (60, 64), (80, 64))
    both = filled(screen, panel).copy()
    np.testing.assert_array_equal(both[hole], first[hole])
    np.testing.assert_array_equal(screen.run(panel).image, both)

    screen.click(tools.another)
    assert "No hole is selected" in panel.status.text
    screen.click(tools.select)
    mouse.stroke(viewer, (70, 40))
    screen.settle(panel)
    outline = panel.results.get("selected hole")
    assert outline.get_value((70, 52), world=True) == 1
    assert outline.get_value((70, 40), world=True) == 0
    seen = [both]
    screen.click(tools.another)
    seen.append(filled(screen, panel).copy())
    panel.holes.method.value = "tv"
    panel.holes.method.native.activated.emit(0)
    seen.append(filled(screen, panel).copy())
    assert panel.result.holes[0].method == "tv"
    screen.click(tools.copy)
    mouse.stroke(viewer, (90, 130))
    seen.append(filled(screen, panel).copy())
    for before, after in pairwise(seen):
        np.testing.assert_array_equal(before != after, hole)
    (choice,) = panel.result.parameters["choices"]
    np.testing.assert_allclose(choice["shift"], (10, 45), atol=1)

    mask.undo(), mask.undo()
    np.testing.assert_array_equal(filled(screen, panel), image)
    assert panel.results.get("selected hole") is None
    mask.redo(), mask.redo()
    np.testing.assert_array_equal(filled(screen, panel), seen[-1])
    screen.click(tools.brush)
    assert (viewer.layers.selection.active, mask.mode) == (mask, "paint")

    panel.recipes.save(tmp_path / "r.json")
    recipe = nv.batch.Recipe.load(tmp_path / "r.json")
    assert recipe.parameters["choices"] == [choice]
    panel.form.advanced_button.setChecked(True)
    panel.refill.native.click()
    expected = nv.inpaint(image, mask.data, **recipe.parameters).image
    np.testing.assert_array_equal(filled(screen, panel), expected)
    other = screen.open(InpaintPanel)
    other.source.value = viewer.layers[0]
    other.recipes.load(tmp_path / "r.json")
    assert "cannot" not in other.status.text
    np.testing.assert_array_equal(screen.run(other).image, expected)

    viewer.layers.selection.active = other.results.get("inpainted")
    viewer.layers.save(str(tmp_path / "a.ome.tif"), selected=True, plugin="napari-variational")
    *_, stored = viewer.open(tmp_path / "a.ome.tif", plugin="napari-variational")
    np.testing.assert_array_equal(stored.data, mask.data > 0)


def test_dust_is_found_or_painted_on_every_frame_and_other_holes_follow_time(screen):
    viewer, scene = screen.viewer, grainy((48, 160))
    series = np.stack([scene[:, 16 * t : 16 * t + 64] for t in range(6)])
    series[:, 10:15, 20:25] = -100
    viewer.add_image(series, axis_labels=tuple("tyx"), scale=(1, 2, 2), translate=(0, 4, 6))
    panel = screen.open(InpaintPanel)
    screen.click(panel.brush.find)
    screen.settle(panel)
    assert "Found 1 speck." in panel.status.text
    specks = panel.mask_layer.layer
    assert specks.data[10:15, 20:25].all()
    assert panel.brush.everywhere.value
    assert screen.run(panel).image.min() > 0

    mouse.show_all(viewer)
    mouse.stroke(viewer, (70, 30))
    filled(screen, panel)
    assert panel.result.filled[:, 33, 12].all()
    viewer.dims.set_point(0, 2)
    panel.brush.everywhere.value = False
    mouse.stroke(viewer, (70, 70))
    filled(screen, panel)
    assert panel.result.parameters["time_axis"] == 0
    assert np.flatnonzero(panel.result.filled[:, 33, 32]).tolist() == [2]
    assert sum(not hole.reused for hole in panel.result.holes) == 1
    panel.brush.everywhere.value = True
    assert viewer.layers.selection.active is specks
    screen.check_fit_and_tooltips(panel)


def test_a_mask_outside_the_image_is_named(screen):
    screen.viewer.add_image(waves())
    screen.viewer.add_labels(np.ones((4, 4), np.uint8), name="far mask", translate=(500, 0))
    panel = screen.open(InpaintPanel)
    screen.run(panel)
    assert "'far mask' marks lies outside the image" in panel.status.text


def test_marks_on_a_series_after_rolling_the_axes_or_with_fewer_axes(screen):
    viewer, image = screen.viewer, np.full((3, 2, 20, 24), 7, np.uint16)
    source = viewer.add_image(image, axis_labels=tuple("tcyx"), scale=(1, 1, 2, 2))
    panel = screen.open(InpaintPanel)
    panel.show_filled.value = True
    viewer.dims.order = (0, 1, 3, 2)
    shapes = viewer.add_shapes(ndim=4)
    shapes.mode = "add_rectangle"
    viewer.dims.set_point((0, 1), (2, 1))
    mouse.show_all(viewer)
    mouse.stroke(viewer, (9, 21), (12, 24), (17, 27))
    expected = np.zeros(image.shape, bool)
    expected[2, 1, 11:14, 5:9] = True
    np.testing.assert_array_equal(filled(screen, panel), image)
    np.testing.assert_array_equal(panel.results.get("filled").data, expected)

    rim = np.pad(np.zeros((2, 3), np.uint8), 4, constant_values=1)  # 95 %, and every border
    panel.mask_layer.value = viewer.add_labels(rim, scale=(4, 48 / 11), translate=(1, 1.2))
    np.testing.assert_array_equal(filled(screen, panel), source.data)
    marked = panel.results.get("filled").data
    assert (marked == marked[0, 0]).all()
    assert marked.mean() == pytest.approx(0.95, abs=0.01)


def test_a_new_mask_on_a_huge_image_covers_the_view(screen):
    viewer, sides = screen.viewer, [1 << n for n in range(17, 7, -1)]
    levels = [da.full((n, n), 9, dtype=np.uint8, chunks=max(n // 8, 256)) for n in sides]
    levels[0] = np.broadcast_to(np.uint8(9), (sides[0],) * 2)
    viewer.add_image(levels, multiscale=True, contrast_limits=(0, 20))
    panel = screen.open(InpaintPanel)
    mouse.show_all(viewer)
    viewer.scene.camera.center, viewer.scene.camera.zoom = (0, 70_000, 50_000), 4
    screen.wait_until(lambda: viewer.layers[0].data_level == 0)
    screen.click(panel.new_mask)
    mask = panel.mask_layer.layer
    assert "covers only what is in view" in panel.status.text
    assert max(mask.data.shape) < 400
    mouse.stroke(viewer, (70_000, 49_990), (70_000, 50_010))
    assert (filled(screen, panel) == 9).all()
    assert mask.get_value((70_000, 50_000), world=True) == 1
    assert len(panel.result.holes) == 1


def test_inpaint_and_segment_keep_to_their_own_marks(screen):
    viewer = screen.viewer
    viewer.add_image(np.stack([waves()[:24, :24]] * 6), name="a")
    inpaint, segment = screen.open(InpaintPanel), screen.open(SegmentPanel)
    viewer.dims.ndisplay = 3
    screen.click(segment.new_seeds)
    assert viewer.dims.ndisplay == 2
    assert inpaint.mask_layer.layer is None
    segment.mode.value, segment.scope.value = "classes", "this slice"
    screen.run(segment)
    assert inpaint.mask_layer.layer is None

    inpaint.status.live.value = False
    screen.click(inpaint.new_mask)
    mask = inpaint.mask_layer.layer
    mask.paint((2, 5, 5), 1)
    assert "Press Run" in inpaint.status.text
    assert screen.open(InpaintPanel).mask_layer.layer is mask
    assert screen.open(SegmentPanel).seeds.layer.name == "a seeds"
    viewer.layers.remove(mask)
    assert inpaint.mask_layer.layer is None


def test_thresholds_and_growing_in_colour(screen):
    clean = np.dstack([waves()] * 3).astype(np.uint8)
    layer = screen.viewer.add_image(clean)
    panel = screen.open(InpaintPanel)
    for kind, value in (("hot", 255), ("bright", 255), ("dark", 0)):
        image = clean.copy()
        image[20, 30, 1] = image[70, 100, 0] = value
        layer.data = image
        panel.defects.value, panel.margin.value, panel.show_filled.value = kind, 1, True
        np.testing.assert_allclose(screen.run(panel).image, clean, atol=4)
        assert panel.results.get("filled").data.sum() == 10


def test_errors_are_shown_and_patches_come_from_the_chosen_region(screen):
    viewer, image = screen.viewer, np.tile(np.float32([[0, 1], [1, 0]]), (30, 60))
    image[:, 80:] = 5 + image[:, 80:]
    viewer.add_image(image)
    mask = viewer.add_labels(np.ones(image.shape, np.uint8))
    panel = screen.open(InpaintPanel)
    screen.click(panel.status.run)
    screen.settle(panel)
    assert panel.status.is_error
    assert "whole image" in panel.status.text

    mask.data = np.pad(np.ones((10, 10), np.uint8), ((25, 25), (20, 90)))
    panel.form.set_options({"method": "patches", "blend": False})
    assert screen.run(panel).image[mask.data > 0].max() < 1.01
    panel.copy_from.value = viewer.add_shapes([[[0, 80], [59, 119]]], shape_type="rectangle")
    assert screen.run(panel).image[mask.data > 0].min() > 4.99
    screen.check_fit_and_tooltips(panel)


def test_the_brick_sample_works_at_the_first_click(screen):
    panel = screen.open(InpaintPanel)
    screen.click(panel.new_mask)
    assert "no image" in panel.status.text
    for data, settings, kind in restoration.brick_hole():
        getattr(screen.viewer, f"add_{kind}")(data, **settings)
    result = screen.run(panel)
    assert result.image.min() > 40
    assert "Filled 1 area with" in panel.status.text
    assert not panel.status.warnings
    assert "not convex" in panel.status.details.text()


@pytest.mark.parametrize(
    "sample", [restoration.scratches, restoration.lost_lines, restoration.brick_hole]
)
def test_samples_mark_their_damage(sample):
    (image, *_), (mask, *_) = sample()
    assert len(np.unique(image[mask > 0])) == 1
    assert 0.01 < mask.mean() < 0.81
