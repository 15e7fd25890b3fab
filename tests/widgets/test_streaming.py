"""Lazy and multiscale layers: a preview loads what is in view, and the whole goes to a file."""

import dask.array as da
import numpy as np
import pytest
from qtpy.QtCore import QThreadPool
from qtpy.QtWidgets import QFileDialog

import napari_variational as nv
from napari_variational.widgets.panels.denoise import DenoisePanel
from napari_variational.widgets.panels.zoom import ZoomPanel


@pytest.fixture
def image(rng):
    return rng.random((24, 1100), np.float32)


@pytest.fixture(autouse=True)
def _small_tiles(monkeypatch):
    monkeypatch.setattr("napari_variational.core.tiles.tiling.TILE_BYTES", 3e5)


def open_on_whole_layer(desk, panel_class, path, **options):
    panel = desk.open(panel_class)
    panel.scope.value, panel.streamer.path.value = "whole layer", str(path)
    panel.status.live.value = False
    panel.form.set_options(options)
    panel.status.live.value = True
    return panel


def test_a_preview_loads_only_what_is_in_view(screen, rng):
    loaded, block = set(), rng.random((256, 256), np.float32)

    def level(count):
        def load(block_id=None):
            loaded.add((count, block_id))
            return block

        return da.map_blocks(load, chunks=((256,) * count,) * 2, meta=np.empty((0, 0), "f4"))

    layer = screen.viewer.add_image([level(n) for n in (256, 32, 2)], contrast_limits=(0, 1))
    screen.viewer.scene.camera.zoom = 4
    screen.wait_until(lambda: layer.data_level == 0)
    panel = screen.open(DenoisePanel)
    panel.form.set_options({"weight": 0.1})
    assert max(screen.run(panel).image.shape) < 400
    assert 0 < sum(count == 256 for count, _ in loaded) <= 9


def test_the_whole_layer_goes_to_a_file_that_opens_over_it(screen, image, tmp_path):
    lazy = da.from_array(image, 100)
    place = {"scale": (0.2, 0.2), "translate": (3, 4), "units": "um"}
    source = screen.viewer.add_image([lazy, lazy[::2, ::2]], colormap="green", **place)
    panel = open_on_whole_layer(screen, DenoisePanel, tmp_path / "out", weight=0.05)
    screen.check_fit_and_tooltips(panel)
    screen.run(panel)
    layer = screen.viewer.layers[-1]
    assert "Tiled: 5 tiles" in panel.status.details.text()
    assert (layer.multiscale, layer.colormap.name) == (True, "green")
    assert layer.metadata["converged"]
    np.testing.assert_allclose(layer.extent.world, source.extent.world)
    np.testing.assert_allclose(layer.data[0], nv.denoise(image, 0.05).image, atol=1e-3)
    saved = nv.batch.read(tmp_path / "out.ome.zarr")
    assert (saved.scale, saved.origin, saved.units[0]) == ((0.2, 0.2), (3, 4), "micrometer")

    panel.controls.strength.number = 2  # live mode starts no file
    screen.settle(panel)
    assert "Press Run" in panel.status.text
    screen.run(panel)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out 2.ome.zarr", "out.ome.zarr"]


def test_a_zoomed_layer_has_the_same_outer_edges(desk, image, tmp_path):
    source = desk.viewer.add_image(da.from_array(image[:, :40]), scale=(2, 2), rotate=30)
    desk.run(open_on_whole_layer(desk, ZoomPanel, tmp_path / "out"))
    layer = desk.viewer.layers[-1]
    assert layer.data.shape[0] > 24
    for corner in (0, 1):
        own, other = (
            x.data_to_world(np.multiply(x.data.shape, corner) - 0.5) for x in (layer, source)
        )
        np.testing.assert_allclose(own, other, atol=1e-9)


def test_cancel_leaves_no_file_and_a_slider_does_not_cancel(desk, image, tmp_path, monkeypatch):
    monkeypatch.setattr("napari_variational.widgets.base.streaming._SMALL", 100)
    answers = [str(tmp_path / "asked.ome.zarr"), ""]
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (answers.pop(), ""))
    desk.viewer.add_image(da.from_array(image))
    endless = {"weight": 5.0, "regularizer": "tgv", "tol": 0.0, "max_iter": 10**9}
    panel = open_on_whole_layer(desk, DenoisePanel, "", **endless)
    desk.run(panel)
    assert "Choose a file" in panel.status.text
    desk.click(panel.status.run)
    desk.wait_until(lambda: "Solved 0 of" in panel.status.text)
    panel.controls.strength.number = 2
    desk.qtbot.wait(100)
    assert panel.streamer.active
    desk.click(panel.status.cancel)
    desk.settle(panel)
    assert QThreadPool.globalInstance().waitForDone(60_000)
    assert panel.status.text == "Cancelled. No file was written."
    assert not list(tmp_path.iterdir())
    assert len(desk.viewer.layers) == 1
