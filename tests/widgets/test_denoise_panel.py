import dask.array as da
import numpy as np
import pytest
from qtpy.QtWidgets import QSlider
from skimage import data

import napari_variational as nv
from napari_variational.samples.restoration import dim_nuclei, speckled_photo
from napari_variational.widgets.panels.denoise import DenoisePanel


def test_first_click_on_a_calibrated_stack(screen):
    viewer = screen.viewer
    counts, settings, _ = dim_nuclei()[0]
    source = viewer.add_image(counts[8:16, :64, :64].copy(), **settings, translate=(1, 2, 3))
    panel = screen.open(DenoisePanel)
    result = screen.run(panel)

    layer = viewer.layers["dim nuclei denoised"]
    np.testing.assert_array_equal(layer.data, nv.denoise(source.data, spacing=source.scale).image)
    np.testing.assert_array_equal(source.data, counts[8:16, :64, :64])
    for name in ("scale", "translate", "units", "axis_labels", "contrast_limits"):
        assert list(getattr(layer, name)) == list(getattr(source, name))
    assert layer.colormap.name == "magma"
    again = nv.denoise(source.data, **layer.metadata["recipe"]["parameters"])
    np.testing.assert_array_equal(again.image, layer.data)
    assert panel.status.text.startswith("Done in ")
    assert not panel.status.plot.isVisible()
    panel.status.details_button.click()
    assert panel.status.plot.isVisible()
    assert f"Converged in {result.iterations} iterations" in panel.status.details.text()
    assert len(panel.status.plot.curve.getData()[0]) == len(result.history)
    assert viewer.layers.selection.active is layer
    screen.check_fit_and_tooltips(panel)


def test_the_slider_solves_live_into_one_layer_and_the_newest_wins(desk, rng):
    image = rng.normal(size=(90, 80)).cumsum(0).astype(np.float32)
    desk.viewer.add_image(image)
    panel = desk.open(DenoisePanel)
    automatic = desk.run(panel).parameters["weight"]
    for tick in (10, -20, 30, 50):
        panel.controls.strength.native.findChild(QSlider).setValue(tick)
        desk.qtbot.wait(25)
    desk.settle(panel)
    assert len(desk.viewer.layers) == 2
    assert panel.result.converged
    assert panel.result.parameters["weight"] == pytest.approx(10 * automatic)
    np.testing.assert_array_equal(desk.viewer.layers[1].data, panel.result.image)

    panel.status.live.value = False
    panel.controls.strength.number = 1
    assert not panel.busy


def test_the_switch_shows_what_was_removed_without_solving_again(desk, rng):
    source = desk.viewer.add_image(rng.integers(900, 1100, (40, 50), dtype=np.uint16), name="a")
    panel = desk.open(DenoisePanel)
    result = desk.run(panel)
    panel.show_removed.value = True
    desk.settle(panel)
    removed = desk.viewer.layers["a removed"]
    np.testing.assert_allclose(removed.data + result.image, source.data, atol=1e-3)
    assert removed.contrast_limits[0] == -removed.contrast_limits[1] < -50
    assert panel.result is result
    panel.show_removed.value = False
    desk.settle(panel)
    assert [layer.name for layer in desk.viewer.layers] == ["a", "a denoised"]


def test_a_colour_result_is_displayed_like_its_source(screen):
    viewer = screen.viewer
    source = viewer.add_image(speckled_photo()[0][0][:128, 150:300], rgb=True)
    panel = screen.open(DenoisePanel)
    assert "dead" in screen.run(panel).notes[0]
    assert viewer.layers[1].rgb
    shown = viewer.screenshot(flash=False)[..., :3].mean(axis=(0, 1))
    viewer.layers[1].visible = False
    np.testing.assert_allclose(
        shown, viewer.screenshot(flash=False)[..., :3].mean((0, 1)), rtol=0.1
    )
    assert viewer.layers[1].data.shape == source.data.shape


def test_salt_and_pepper_goes_at_the_first_click_as_in_the_call(desk):
    clean, speckled = data.astronaut()[:200, 100:300], speckled_photo()[0][0][:200, 100:300]
    desk.viewer.add_image(speckled, rgb=True)
    found = desk.run(desk.open(DenoisePanel)).image
    np.testing.assert_array_equal(found, nv.denoise(speckled, channel_axis=-1).image)
    by_tv_l1 = nv.denoise(speckled, noise="impulse", channel_axis=-1).image
    assert np.std(found - clean) < np.std(by_tv_l1 - clean)


def test_a_result_made_in_the_3d_view_is_on_top_in_2d(screen, rng):
    viewer = screen.viewer
    for colour in ("red", "green"):
        viewer.add_image(rng.random((5, 20, 20), np.float32), colormap=colour)
    panel = screen.open(DenoisePanel)
    viewer.dims.ndisplay = 3
    screen.run(panel)
    viewer.layers[2].colormap = "blue"
    viewer.dims.ndisplay = 2
    screen.qtbot.wait(20)
    assert viewer.screenshot(flash=False)[..., :3].mean(axis=(0, 1)).argmax() == 2


def test_the_list_of_layers_keeps_its_choice_and_the_viewers_order(desk):
    first, second = (desk.viewer.add_image(np.eye(5)) for _ in range(2))
    panel = desk.open(DenoisePanel)
    second.name = "renamed"
    desk.viewer.layers.reverse()
    assert (panel.source.choices, panel.source.layer) == ((second, first), second)


def test_axes_take_roles_from_their_labels_and_from_the_user(desk, rng):
    image = rng.random((5, 2, 20, 22), np.float32)
    desk.viewer.add_image(image, axis_labels=("t", "c", "y", "x"))
    panel = desk.open(DenoisePanel)
    assert panel.axes.roles == ["one by one", "channel", "space", "space"]
    expected = nv.denoise(image, time_axis=0, channel_axis=1).image
    np.testing.assert_array_equal(desk.run(panel).image, expected)
    panel.axes.roles = ["space", "one by one", "space", "space"]
    desk.wait_until(lambda: panel.result.parameters["channel_axis"] is None and not panel.busy)
    np.testing.assert_array_equal(panel.result.image, nv.denoise(image, batch_axes=1).image)
    panel.axes.roles = ["space"] * 4
    desk.wait_until(lambda: "4 axes of space" in panel.status.text)


def test_a_result_follows_the_contrast_of_its_source_until_it_is_given_its_own(desk, rng):
    source = desk.viewer.add_image(rng.random((20, 20)), contrast_limits=(0, 100))
    panel = desk.open(DenoisePanel)
    desk.run(panel)
    source.contrast_limits = 0, 1
    desk.run(panel)
    layer = desk.viewer.layers[1]
    assert layer.contrast_limits == [0, 1]
    layer.contrast_limits = 0.25, 0.5
    desk.run(panel)
    assert layer.contrast_limits == [0.25, 0.5]


def test_a_result_that_is_an_input_or_has_a_name_is_left_alone(desk, rng):
    desk.viewer.add_image(rng.random((20, 20)), name="a")
    panel = desk.open(DenoisePanel)
    panel.show_removed.value = True
    first = desk.run(panel)
    desk.viewer.layers["a removed"].name = "grain"
    panel.show_removed.value = False
    panel.source.value = desk.viewer.layers["a denoised"]
    desk.run(panel)
    assert desk.viewer.layers["a denoised"].data is first.image
    assert {"grain", "a denoised denoised"} < {layer.name for layer in desk.viewer.layers}


def test_this_slice_lies_over_its_source_and_follows_the_slider(screen, rng):
    viewer = screen.viewer
    affine = np.diag([1.0, 2, 1, 1])
    source = viewer.add_image(
        rng.random((6, 20, 22)), scale=(3, 1, 2), translate=(4, 5, 6), rotate=20, affine=affine
    )
    panel = screen.open(DenoisePanel)
    panel.scope.value = "this slice"
    viewer.dims.set_current_step(0, 4)
    screen.run(panel)
    for index in (4, 1):
        viewer.dims.set_current_step(0, index)
        screen.wait_until(lambda i=index: panel.request.region.bounds[0][0] == i and not panel.busy)
        layer = viewer.layers[1]
        np.testing.assert_allclose(
            layer.data_to_world((0, 7, 9)), source.data_to_world((index, 7, 9))
        )
        expected = nv.denoise(source.data[index], spacing=panel.request.options["spacing"]).image
        np.testing.assert_allclose(layer.data[0], expected)
        assert viewer.dims.current_step[0] == index


def test_the_visible_region_of_a_lazy_pyramid_is_all_that_is_read(screen, rng):
    viewer, tile = screen.viewer, rng.random((500, 500), np.float32)
    levels = [da.tile(da.from_array(tile), (n, n)) for n in (64, 32, 8, 2)]
    source = viewer.add_image(levels, multiscale=True, contrast_limits=(0, 1), scale=(2, 2))
    panel = screen.open(DenoisePanel)
    assert panel.scope.value == "visible region"
    panel.status.live.value = False
    viewer.scene.camera.zoom = 4
    screen.wait_until(lambda: source.data_level == 0)
    screen.run(panel)
    layer = viewer.layers[1]
    np.testing.assert_allclose(layer.data.shape, np.divide(viewer.canvas.size, 4 * 2), atol=3)
    centre = layer.data_to_world(np.array(layer.data.shape) / 2)
    np.testing.assert_allclose(centre, viewer.scene.camera.center[1:], atol=4)


def test_errors_show_in_the_panel_which_stays_usable(desk, rng):
    panel = desk.open(DenoisePanel)
    desk.click(panel.status.run)
    assert panel.status.is_error
    assert "no image" in panel.status.text

    layer = desk.viewer.add_image(rng.random((20, 20)))
    panel.controls.weight.value = "0,5"
    desk.click(panel.status.run)
    assert "Weight must be a number" in panel.status.text

    panel.controls.weight.value = "0.5"
    layer.data[3, 3] = np.inf
    desk.click(panel.status.run)
    desk.settle(panel)
    assert "infinite" in panel.status.text

    layer.data[3, 3] = 0
    panel.controls.sigma.number = 2
    desk.click(panel.status.run)
    desk.settle(panel)
    assert "weight and 'Noise bound'" in panel.status.text

    panel.controls.sigma.number = None
    assert desk.run(panel).parameters["weight"] == 0.5


def test_layers_in_unlike_units_agree_on_the_slice_and_the_spacing(screen, rng):
    viewer = screen.viewer
    viewer.add_image(rng.random((6, 20, 20)), scale=(500, 100, 100), units="nm")
    viewer.add_image(rng.random((6, 20, 20)), scale=(0.5, 100, 100), units=("um", "nm", "nm"))
    panel = screen.open(DenoisePanel)
    for layer in viewer.layers:
        panel.source.value = layer
        assert panel.region().axis_options["spacing"] == pytest.approx((500, 100, 100))
        panel.scope.value = "this slice"
        viewer.dims.set_current_step(0, 4)
        assert panel.region().bounds[0] == (4, 5)


def test_a_named_time_axis_lets_frames_help_each_other_until_the_energy_is_stated(desk, rng):
    series = data.camera()[100:132, 200:240] + rng.normal(0, 15, (3, 32, 40)).astype("f4")
    desk.viewer.add_image(series, axis_labels=("t", "y", "x"))
    panel = desk.open(DenoisePanel)
    result = desk.run(panel)
    np.testing.assert_array_equal(result.image, nv.denoise(series, time_axis=0).image)
    assert any("frames on each side" in note for note in result.notes)
    panel.status.live.value = False
    panel.controls.regularizer.value = "huber"
    found = desk.run(panel).parameters
    assert (found["time_axis"], found["batch_axes"]) == (None, (0,))
