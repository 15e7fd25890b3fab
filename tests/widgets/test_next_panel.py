"""Every panel starts from the selected result, and none feeds on its own."""

import numpy as np
import pytest
from gui import PANELS
from napari.layers import Image
from scenes import cells

from napari_variational.widgets.base.dock import DockPanel
from napari_variational.widgets.layers.stacking import is_made_with

SCENE = cells((32, 40)).astype(np.float32)
SERIES = np.stack([np.roll(SCENE, shift, 1) for shift in range(3)])
EVERY = {name: kind for name, kind in PANELS.items() if issubclass(kind, DockPanel)}


def starts_from(panel, results):
    """Whether it lists the result, or all of its channels, or the field that came with it."""
    if getattr(panel, "source_type", None) is Image:
        return panel.channel_layers() == (results if panel.joins_channels else results[:1])
    listed = [box.layer for box in panel.layer_choices if box.layer is not None]
    images = [layer for layer in listed if isinstance(layer, Image)]
    if hasattr(panel, "follower"):  # the images of a field are those before the warp
        return is_made_with(results[0], panel.source.layer)
    return images[0] in results


@pytest.mark.parametrize(("channels", "on_top"), [(2, "arrows"), (1, "mask")])
def test_every_panel_starts_from_the_result_whether_it_was_open_or_not(desk, channels, on_top):
    viewer = desk.viewer
    viewer.add_image(SCENE, name="unrelated")
    data = np.stack([SERIES, SERIES**2][:channels])
    viewer.add_image(data, channel_axis=0, axis_labels=tuple("tyx"))
    mask = viewer.add_labels(np.ones(SERIES.shape, np.uint8), axis_labels=tuple("tyx"))
    viewer.layers.selection.active = viewer.layers[1]
    early = {name: desk.open(kind) for name, kind in EVERY.items()}
    first = desk.open(PANELS["stabilize"])
    first.model.value, first.show_arrows.value = "translation", True
    desk.run(first)
    results = first.results.channels(first.result_key)
    assert [name for name, panel in early.items() if not starts_from(panel, results)] == []
    viewer.layers.selection.active = mask if on_top == "mask" else viewer.layers[-1]
    late = {name: desk.open(kind) for name, kind in EVERY.items()}
    for panels in (early, late):
        for panel in panels.values():
            panel.tab.raised.emit()
            desk.settle(panel)
        assert [name for name, panel in panels.items() if not starts_from(panel, results)] == []
    first.tab.raised.emit()
    assert first.source.layer is viewer.layers[1]
    assert not first.status.warnings


def test_a_result_pairs_with_the_other_image_and_not_with_its_own_source(desk):
    first = desk.viewer.add_image(SERIES[0], name="first")
    desk.viewer.add_image(SERIES[1], name="second")
    register, flow = desk.open(PANELS["register"]), desk.open(PANELS["optical_flow"])
    denoise = desk.open(PANELS["denoise"])
    denoise.form.set_options({"weight": 0.01})
    desk.run(denoise)
    clean = denoise.results.get("denoised")
    assert (register.source.layer, register.moving.layer) == (first, clean)
    register.model.value = "translation"
    desk.run(register)
    assert (register.source.layer, register.moving.layer) == (first, clean)
    assert (flow.source.layer, flow.moving.layer) == (first, register.results.get("warped"))


def test_a_panel_in_use_keeps_its_input_and_says_so(desk):
    raw = desk.viewer.add_image(SCENE, name="raw")
    zoom, picked, denoise = (desk.open(PANELS[job]) for job in ("zoom", "deconvolve", "denoise"))
    picked.source.native.activated.emit(0)
    denoise.form.set_options({"weight": 0.01})
    desk.run(denoise)
    desk.run(zoom)
    for panel in (picked, denoise):
        panel.tab.raised.emit()
        assert panel.source.layer is raw
    assert "still works on 'raw', not on 'raw denoised zoomed'" in picked.status.text
    assert not denoise.status.warnings
