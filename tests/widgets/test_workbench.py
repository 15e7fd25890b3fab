"""Several jobs and channels in one viewer: what the status says is what the canvas shows."""

import numpy as np
import pytest
from gui import PANELS
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from scenes import cells, noisy

from napari_variational.widgets.base import following

IMAGE = noisy(cells((48, 56)), 0.05)


def canvas(screen):
    screen.qtbot.wait(50)
    return screen.viewer.screenshot(flash=False)[..., :3].astype(int)


def result_of(panel):
    return panel.results.get(panel.result_key)


def test_a_new_result_shows_over_a_kept_one_and_one_key_flips_to_the_original(screen):
    screen.viewer.add_image(IMAGE)
    panel = screen.open(PANELS["denoise"])
    screen.run(panel)
    screen.click(panel.status.keep)
    kept = canvas(screen)
    panel.form.set_options({"weight": 1.0})
    screen.run(panel)
    new = canvas(screen)
    assert (new != kept).any()
    assert screen.viewer.layers.selection.active is result_of(panel)
    results = screen.viewer.layers[1:]
    for layer in results:
        layer.opacity = 0
    original = canvas(screen)
    for layer in results:
        layer.opacity = 1
    for expected in (original, new):
        window = screen.viewer.window._qt_viewer
        QTest.keyClick(window, Qt.Key.Key_B, Qt.KeyboardModifier.ShiftModifier)
        np.testing.assert_array_equal(canvas(screen), expected)


def test_panels_share_one_area_as_tabs_and_run_stays_on_screen(screen):
    screen.viewer.add_image(IMAGE)
    panels = [screen.open(PANELS[job]) for job in ("denoise", "deconvolve", "segment", "register")]
    screen.wait_until(lambda: [panel.tab.is_in_front for panel in panels] == [0, 0, 0, 1])
    assert panels[-1].height() > 500
    screen.check_fit_and_tooltips(panels[-1])


@pytest.mark.parametrize("is_live", [True, False])
def test_a_later_step_follows_its_input_or_says_that_it_is_out_of_date(desk, is_live):
    desk.viewer.add_image(IMAGE)
    denoise = desk.open(PANELS["denoise"])
    desk.run(denoise)
    zoom = desk.open(PANELS["zoom"])
    assert zoom.source.layer is result_of(denoise)
    zoom.status.live.value = is_live
    before = desk.run(zoom).image
    denoise.form.set_options({"weight": 0.5})
    desk.run(denoise)
    desk.settle(zoom)
    assert (zoom.result.image.std() < 0.8 * before.std()) == is_live
    assert any("Out of date" in words for words in zoom.status.warnings) != is_live
    steps = result_of(zoom).metadata["chain"]["steps"]
    assert [step["job"] for step in steps] == ["denoise", "zoom"]


@pytest.mark.parametrize("job", ["denoise", "deconvolve", "zoom"])
def test_channel_layers_are_one_input_and_each_result_takes_its_channels_place(desk, job):
    sources = desk.viewer.add_image(
        np.stack([IMAGE, IMAGE[::-1]]), channel_axis=0, blending="additive"
    )
    panel = desk.open(PANELS[job])
    image = desk.run(panel).image
    results = panel.results.channels(panel.result_key)
    assert [layer for layer in desk.viewer.layers if layer.visible] == results
    for channel, (source, result) in enumerate(zip(sources, results, strict=True)):
        np.testing.assert_array_equal(result.data, image[..., channel])
        assert (result.colormap, result.blending) == (source.colormap, source.blending)

    panel.results.remove(panel.result_key)
    assert all(source.visible for source in sources)
    with panel.status.not_live():
        panel.all_channels.value = False
    desk.run(panel)
    (other,) = (source for source in sources if source is not panel.source.layer)
    assert {layer for layer in desk.viewer.layers if layer.visible} == {other, result_of(panel)}


def test_live_previews_the_slice_of_a_slow_layer_and_run_solves_it_all(desk, monkeypatch):
    monkeypatch.setattr(following.Pace, "is_slow", lambda _, region: region.shape[0] > 1)
    desk.viewer.add_image(np.stack([IMAGE] * 6))
    panel = desk.open(PANELS["denoise"])
    panel.controls.strength.number = 2
    desk.settle(panel)
    assert (result_of(panel).data.shape[0], panel.status.text[:7]) == (1, "Preview")
    desk.run(panel)
    assert [layer.data.shape[0] for layer in desk.viewer.layers] == [6, 6]


def test_a_shape_drawn_after_a_brush_mask_is_filled_as_well(desk):
    desk.viewer.add_image(IMAGE)
    panel = desk.open(PANELS["inpaint"])
    panel.new_mask.native.click()
    panel.mask_layer.layer.paint((10, 10), 1)
    desk.settle(panel)
    shapes = desk.viewer.add_shapes()
    shapes.add_rectangles(np.array([(30, 30), (36, 40)]))
    desk.settle(panel)
    changed = panel.result.image != IMAGE
    assert (changed[10, 10], changed[33, 35], changed[20, 20]) == (True, True, False)
    assert shapes.face_color[0, 3] == 0
