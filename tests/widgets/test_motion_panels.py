"""The Optical flow and Register panels."""

import dask.array as da
import npe2
import numpy as np
import pytest
from scipy import ndimage

import napari_variational as nv
from napari_variational import fields
from napari_variational.samples.moving import bent_cells, moving_sequence
from napari_variational.widgets.displacement.arrows import Look, Part
from napari_variational.widgets.panels.inspect_displacement import InspectPanel
from napari_variational.widgets.panels.optical_flow import OpticalFlowPanel
from napari_variational.widgets.panels.register import RegisterPanel

SPOTS = np.array([(30, 28), (34, 62), (60, 40), (66, 70), (48, 50)], float)  # in the world
STEP = np.array([3.0, -4.0])


def add_spots(viewer, name, centres, shape, scale, translate):
    world = np.moveaxis(np.indices(shape), 0, -1) * scale + translate
    image = np.exp(-((world[..., None, :] - centres) ** 2).sum(-1) / 30).sum(-1, dtype=np.float32)
    return viewer.add_image(image, name=name, scale=scale, translate=translate)


def value_at(layer, world):
    pixels = np.array([layer.world_to_data(point) for point in world]).T
    return ndimage.map_coordinates(layer.data, pixels, order=3)


@pytest.mark.parametrize("panel_class", [OpticalFlowPanel, RegisterPanel])
def test_an_arrow_starts_on_a_feature_and_ends_on_it_with_unequal_scales(
    screen, panel_class, monkeypatch
):
    viewer = screen.viewer
    moving = add_spots(viewer, "moving", SPOTS + STEP, (140, 70), (0.75, 1.5), (-3, -5))
    reference = add_spots(viewer, "fixed", SPOTS, (45, 90), (2, 1), (4, 6))
    panel = screen.open(panel_class)
    assert (panel.source.layer, panel.moving.layer) == (reference, moving)
    screen.run(panel)
    viewer.scene.camera.center, viewer.scene.camera.zoom = (0, 48, 50), 12
    arrows = viewer.layers["fixed displacement"]
    monkeypatch.setattr(Part, "is_uniform", property(lambda _: False))  # or one arrow would do
    monkeypatch.setattr(Part, "typical", property(lambda _: 0))  # or none would lie on a spot
    panel.follower.draw(arrows, Look())
    screen.wait_until(lambda: not panel.follower.busy)

    starts = np.array([arrows.data_to_world(start) for start, _ in arrows.data])
    tips = np.array([arrows.data_to_world(a + arrows.length * b) for a, b in arrows.data])
    on_feature = value_at(reference, starts) > 0.8
    assert on_feature.sum() >= 3
    assert value_at(moving, tips[on_feature]).min() > 0.75
    assert value_at(moving, starts[on_feature]).mean() < 0.6
    assert abs((tips - starts)[on_feature] - STEP).max() < 0.4

    warped = viewer.layers["moving warped"]
    assert (tuple(warped.scale), tuple(warped.translate)) == ((2, 1), (4, 6))
    assert np.nanmax(abs(warped.data - reference.data)) < 0.1
    names = [layer.name for layer in viewer.layers[2:]]
    assert names == ["moving warped", "fixed overlay", "fixed displacement"]
    assert arrows in panel.results  # following the zoom was no edit
    screen.check_fit_and_tooltips(panel)


def test_a_series_gives_flow_to_the_next_frame_or_holds_still(screen):
    viewer = screen.viewer
    frames, settings, _ = moving_sequence()[0]
    series = viewer.add_image(frames[:3, 60:124, 70:134].copy(), **settings)
    panel = screen.open(OpticalFlowPanel)
    panel.status.live.value, panel.quality.value = False, "fast"
    inspector = screen.open(InspectPanel)
    inspector.form.picture.value = "difference"

    def difference():
        screen.settle(inspector)
        return viewer.layers["moving cells displacement difference"].data[:, 12:-12, 12:-12]

    assert panel.time_axis.current_choice == "t (3)"
    result = screen.run(panel)
    expected = nv.optical_flow(series.data, time_axis=0, quality="fast")
    np.testing.assert_array_equal(result.displacement, expected.displacement)
    arrows = viewer.layers["moving cells displacement"]
    for frame in range(3):
        viewer.dims.set_current_step(0, frame)
        assert len(arrows._view_data) > 100
    assert viewer.dims.nsteps[0] == 3
    assert abs(difference()).mean() < 0.4 * abs(np.diff(series.data.astype(float), axis=0)).mean()

    panel.target.value, panel.frame.value = panel.target.choices[1], 1
    still = screen.run(panel)
    assert not still.displacement[:, 1].any()
    assert not difference()[1].any()
    assert abs(difference()).mean() < 0.4 * abs(series.data - series.data[1].astype(float)).mean()

    panel.scope.value = "this slice"
    preview = screen.run(panel)
    assert abs(preview.displacement[:, 0] - still.displacement[:, 2]).mean() < 0.05
    assert difference().shape[0] == 1
    assert len(viewer.layers) == 5


def test_channels_share_one_field_and_switches_need_no_solve(screen, rng):
    viewer = screen.viewer
    image = ndimage.gaussian_filter(rng.random((2, 48, 48), np.float32), (0, 2, 2))
    image[1] /= 50
    viewer.add_image(image, name="a")
    viewer.add_image(np.roll(image, 1, 2), name="b")
    panel = screen.open(OpticalFlowPanel)
    result = screen.run(panel)
    field = viewer.layers["a displacement"].metadata["displacement"]
    assert field.shape == (2, 48, 48)
    assert np.median(field.displacement[1]) == pytest.approx(1, abs=0.05)
    assert viewer.layers["a overlay"].data[1].std() > 30  # the dim channel shows too
    panel.switches["overlay"].value = False
    screen.settle(panel)
    panel.switches["illumination"].value = True
    screen.settle(panel)
    assert panel.result is result
    assert [layer.name for layer in viewer.layers[2:]] == [
        "b warped",
        "a illumination",
        "a displacement",
    ]
    assert len(viewer.layers["a displacement"].data) > 2  # which mark its corners


def test_a_view_of_a_pyramid_is_registered_inspected_and_exported(screen, rng, tmp_path):
    viewer, scene = screen.viewer, ndimage.gaussian_filter(rng.random((256, 259), np.float32), 2)
    for name, image in (("a", scene[:, 3:]), ("b", scene[:, :-3])):
        levels = [da.from_array(image[::step, ::step], 64) for step in (1, 2)]
        viewer.add_image(levels, name=name, multiscale=True, scale=(0.5, 0.5), units=("um", "um"))
    panel = screen.open(RegisterPanel)
    viewer.scene.camera.zoom = 24
    screen.wait_until(lambda: viewer.layers["a"].data_level == 0)
    screen.run(panel)
    assert "Shift y +0.000, x +1.500 µm. No deformation." in panel.status.text

    panel.status.live.value = False
    for _ in range(2):
        panel.inspect.native.click()
    manifest = npe2.PluginManifest.from_distribution("napari-variational")
    title = f"Inspect displacement ({manifest.display_name})"  # by which the menu knows it
    assert list(viewer.window.dock_widgets) == ["panel 0", title]
    inspector = viewer.window.dock_widgets[title]
    screen.panels.append(inspector)
    inspector.apply()
    screen.settle(inspector)
    assert "only the part that the field covers" in inspector.text
    warped = viewer.layers.selection.active
    assert abs(warped.data - panel.result.warped).max() < 1e-4
    assert warped.metadata["recipe"]["job"] == "register"

    inspector.save(tmp_path / "a.flo")
    screen.settle(inspector)
    saved = fields.load(tmp_path / "a.flo").displacement
    np.testing.assert_allclose(np.median(saved, axis=(1, 2)), (0, 3), atol=0.02)

    arrows = inspector.source.layer
    drawn = arrows.data
    viewer.window.remove_dock_widget(inspector)
    assert arrows.data is drawn  # the other panel still follows the view


@pytest.mark.parametrize("panel_class", [OpticalFlowPanel, RegisterPanel])
def test_pairs_that_cannot_work_are_explained(screen, rng, panel_class):
    viewer = screen.viewer
    first = viewer.add_image(rng.random((20, 20)))
    panel = screen.open(panel_class)
    panel.status.live.value = False
    for moving, words in (
        (None, "Moving"),
        (first, "same layer"),
        (viewer.add_image(rng.random((20, 20)), translate=(0, 50)), "do not overlap"),
        (viewer.add_image(rng.random((20, 20, 3)), rgb=True), "both be grey"),
        (viewer.add_image(rng.random((5, 20, 20))), "same axes"),
    ):
        panel.source.value, panel.moving.value = first, moving
        screen.click(panel.status.run)
        assert panel.status.is_error
        assert words in panel.status.text


def test_register_streams_and_takes_a_turned_layer_in_other_units(screen, monkeypatch):
    monkeypatch.setattr("napari_variational.widgets.base.runner._ITERATE_SECONDS", 0)
    monkeypatch.setattr("napari_variational.widgets.base.runner._REPORT_SECONDS", 0)
    viewer = screen.viewer
    fixed, bent = (layer[0][::2, ::2] for layer in bent_cells())
    viewer.add_image(da.from_array(fixed), name="a", units=("um", "um"))
    place = {"scale": (1000, 1000), "units": ("nm", "nm"), "translate": (0, 127_000)}
    viewer.add_image(np.rot90(bent), name="b", rotate=-90, **place)
    panel = screen.open(RegisterPanel)
    panel.scope.value = "whole layer"
    screen.qtbot.wait(50)
    viewer.reset_view()
    streamed = []

    def record(update):
        if update.outcome == "running" and update.outputs:
            streamed.append(len(viewer.layers["a displacement"].data))

    panel.runner.updated.connect(record)
    result = screen.run(panel)
    assert max(streamed) > 100
    assert abs(result.displacement - nv.register(fixed, bent).displacement).mean() < 0.05

    panel.moving.value = None
    assert not panel.results
