"""Every panel under a seeded storm of whatever a user can do while it solves."""

import os
import threading
from functools import partial

import numpy as np
import pytest
from napari.layers import Image, Labels
from qtpy.QtCore import QThreadPool
from qtpy.QtWidgets import QCheckBox, QComboBox, QSlider
from skimage import data

import napari_variational as nv
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.objects.mouse import gesture_on
from napari_variational.widgets.panels.compare import ComparePanel
from napari_variational.widgets.panels.deconvolve import DeconvolvePanel
from napari_variational.widgets.panels.denoise import DenoisePanel
from napari_variational.widgets.panels.inpaint import InpaintPanel
from napari_variational.widgets.panels.inspect_displacement import InspectPanel
from napari_variational.widgets.panels.measure import MeasurePanel
from napari_variational.widgets.panels.optical_flow import OpticalFlowPanel
from napari_variational.widgets.panels.reconstruct import ReconstructPanel
from napari_variational.widgets.panels.register import RegisterPanel
from napari_variational.widgets.panels.segment import SegmentPanel
from napari_variational.widgets.panels.stabilize import StabilizePanel
from napari_variational.widgets.panels.track import TrackPanel
from napari_variational.widgets.panels.zoom import ZoomPanel

PAIRS = [
    (DenoisePanel, InpaintPanel),
    (SegmentPanel, DeconvolvePanel),
    (ZoomPanel, ReconstructPanel),
    (OpticalFlowPanel, InspectPanel),
    (RegisterPanel, ComparePanel),
    (StabilizePanel, DenoisePanel, SegmentPanel),
    (TrackPanel, MeasurePanel),
]
SEEDS = range(int(os.environ.get("STORM_SEEDS", "1")))
ACTIONS = 50
PICTURE = data.coins()[20:116:2, 20:132:2] + np.random.default_rng(0).normal(0, 4, (48, 56))


class Storm:
    def __init__(self, screen, kinds, seed):
        self.screen, self.viewer, self.rng = screen, screen.viewer, np.random.default_rng(seed)
        self.inputs = []  # (layer, what its data must still be)
        self.has_tracks = TrackPanel in kinds
        self.has_series = self.has_tracks or StabilizePanel in kinds
        self.add_inputs()
        self.panels = [screen.open(kind) for kind in kinds]
        self.run()

    def pick(self, items):
        return items[self.rng.integers(len(items))] if len(items) else None

    def add_inputs(self):
        marks = np.zeros(PICTURE.shape, np.uint8)
        marks[2:5, 3:30], marks[14:18, 10:14] = 1, 2
        images = [np.roll(PICTURE, shift, 1).astype(np.float32) for shift in (0, 2)]
        if self.has_series:
            images[1] = np.stack([np.roll(images[1], shift, 0) for shift in range(3)])
        if self.has_tracks:
            marks = np.stack([np.roll(marks, shift, 0) for shift in range(3)])
        for layer in (*map(Image, images), Labels(marks)):
            self.inputs.append((self.viewer.add_layer(layer), layer.data.copy()))

    def press(self, name):
        for panel in self.panels:
            if isinstance(panel, JobPanel) and self.rng.random() < 0.8:
                getattr(panel.status, name).native.click()

    def run(self):
        self.press("run")

    def interrupt(self):
        self.press(self.pick(["cancel", "pause", "keep"]))

    def change_a_control(self):
        form = self.pick(self.panels).form
        found = form.findChildren(QComboBox) + form.findChildren(QCheckBox)
        found += form.findChildren(QSlider)
        control = self.pick([widget for widget in found if widget.isVisibleTo(form)])
        if isinstance(control, QComboBox):
            control.setCurrentIndex(int(self.rng.integers(max(control.count(), 1))))
        elif isinstance(control, QCheckBox):
            control.click()
        elif control is not None:
            control.setValue(int(self.rng.integers(control.minimum(), control.maximum() + 1)))

    def paint(self):
        mine = [pair for pair in self.inputs if isinstance(pair[0], Labels)]
        layer, expected = self.pick(mine)
        np.testing.assert_array_equal(layer.data, expected)
        layer.brush_size = 4
        layer.paint(self.rng.integers(layer.data.shape), int(self.rng.integers(3)))
        expected[...] = layer.data

    def chain(self):
        """Go on from another panel's result."""
        first, second = (
            self.pick([p for p in self.panels if isinstance(p, JobPanel)]) for _ in "12"
        )
        if (layer := first.results.get(first.result_key)) in second.source.choices:
            second.source.value = layer
            second.tab.bring_to_front()
            second.status.run.native.click()

    def relink(self):
        """Use any tool or button for links on any object, whether or not that makes sense."""
        review = self.panels[0].review
        self.pick([*review.tools, *review.tools, *review.doubts]).native.click()
        for _ in range(2 * (review.tools.held is not None)):
            layer = review.tracks().layer
            pixel = self.pick([*np.argwhere(layer.data), (0, 0, 0)])
            click = gesture_on(self.viewer, layer, [pixel])
            review.tools.attempt(partial(review.tools.held.act, click))

    def flip(self):
        self.press("before")

    def rename(self):
        self.pick(self.viewer.layers).name = f'it\'s "{self.rng.integers(99)}"'

    def reorder(self):
        self.viewer.layers.move(*map(int, self.rng.integers(len(self.viewer.layers), size=2)))

    def delete(self):
        self.viewer.layers.remove(self.pick(self.viewer.layers))
        if len(self.viewer.layers) < 3:
            self.add_inputs()

    def reopen_a_dock(self):
        index = int(self.rng.integers(len(self.panels)))
        self.viewer.window.remove_dock_widget(self.panels[index])
        self.panels[index] = self.screen.open(type(self.panels[index]))

    def blow(self):
        often = [self.run, self.change_a_control] * 3
        seldom = [self.interrupt, self.paint, self.rename, self.reorder, self.delete]
        seldom += [self.chain, self.chain, self.flip]
        often += [self.relink] * 4 * self.has_tracks
        for step in range(ACTIONS):
            (self.reopen_a_dock if step == ACTIONS // 2 else self.pick(often + seldom))()
            self.screen.qtbot.wait(int(self.pick([1, 1, 10, 60])))
            for panel in self.panels:
                said = getattr(panel, "status", panel)
                text = panel.message.text() if isinstance(panel, MeasurePanel) else said.text
                assert "Something went wrong" not in text


def assert_fresh(screen, panel):
    """Run either gives what the Python call gives for the present controls, or says why not."""
    panel.run()
    screen.settle(panel)
    assert "Something went wrong" not in panel.status.text
    if panel.status.is_error or isinstance(panel, ComparePanel):
        return
    request = panel.make_request()
    arrays = {name: load() for name, load in request.inputs.items()}
    *_, last = getattr(nv, request.job_name).iterate(**arrays, **request.options)
    expected = last.result()
    answer = next(name for name in ("labels", "warped", "image") if hasattr(expected, name))
    np.testing.assert_array_equal(getattr(panel.result, answer), getattr(expected, answer))
    mine = [layer for layer in screen.viewer.layers if layer in panel.results]
    assert mine
    assert all(layer.metadata["gap"] == expected.gap for layer in mine)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kinds", PAIRS, ids=lambda kinds: "-".join(k.__name__ for k in kinds))
def test_no_crash_hang_leak_stale_result_or_changed_input(screen, kinds, seed):
    before = set(threading.enumerate())
    storm = Storm(screen, kinds, seed)
    storm.blow()
    for panel in storm.panels:
        panel.cancel()
        screen.settle(panel)
    for panel in storm.panels:
        if isinstance(panel, JobPanel):
            assert_fresh(screen, panel)
    for layer, expected in storm.inputs:
        np.testing.assert_array_equal(layer.data, expected)

    storm.run()
    screen.viewer.layers.clear()
    screen.finish()
    assert QThreadPool.globalInstance().activeThreadCount() == 0
    # The kernels' pool lives on, and Python lists Qt's own threads as dummies.
    new = [thread.name for thread in set(threading.enumerate()) - before]
    assert [name for name in new if not name.startswith(("variational", "Dummy"))] == []
