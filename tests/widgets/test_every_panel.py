"""What the panel of every job promises, whatever happens while it solves."""

import threading
import time
import warnings
from dataclasses import replace
from itertools import count

import dask.array as da
import numpy as np
import pytest
from gui import PANELS
from napari.layers import Image
from napari.utils.io import imsave
from qtpy.QtCore import QThreadPool
from skimage import data
from skimage.measure import label

import napari_variational as nv
from napari_variational.jobs.declarations import JOBS

GREY = data.camera()[100:132, 200:240] + np.random.default_rng(0).normal(0, 4, (32, 40))
GREY = GREY.astype(np.float32)
PLACE = {
    "scale": (0.2, 0.2),
    "translate": (3, 4),
    "rotate": 20,
    "affine": np.array([[1, 0, 5], [0, 1, -2], [0, 0, 1.0]]),
    "units": "um",
    "axis_labels": ("y", "x"),
}
# Settings under which the job iterates, and so has iterates to show.
ITERATIVE = {"inpaint": {"method": "tv"}}


class Case:
    """A job's panel, opened on an image and whatever else the job needs."""

    def __init__(self, desk, job, monkeypatch):
        self.desk, self.job, self.layers = desk, job, desk.viewer.layers
        self.calls, self.before_solve = [], lambda: None
        self.hold = threading.Event()  # while set, the job stays at its first iterate
        self.is_waiting = False  # or else at its first report, if it has no iterates
        self._iterate = getattr(nv, job).iterate
        monkeypatch.setattr(getattr(nv, job), "iterate", self._watched)

    def open(self, image=GREY, *, wrap=np.copy, **settings):
        viewer = self.desk.viewer
        if self.job in ("stabilize", "track") and wrap is np.copy:
            image = np.stack([np.roll(image, shift, 1) for shift in range(3)])
            settings |= {"axis_labels": ("t", "y", "x")}
        self.source = viewer.add_image(wrap(image), name="a", **settings)
        if self.job in ("optical_flow", "register"):
            moved = np.roll(image, 1, self.source.ndim - 1)
            viewer.add_image(wrap(moved), name="b", **settings)
        elif self.job in ("inpaint", "segment"):
            marks = np.zeros(image.shape[: self.source.ndim], np.uint8)
            marks[..., 3:6, 4:20], marks[..., 22:25, 25:36] = 1, 2
            place = {name: value for name, value in settings.items() if name in PLACE}
            viewer.add_labels(marks, name="marks", **place)
        elif self.job == "track":
            self.source = viewer.add_labels(label(image > 100, connectivity=1), **settings)
        self.inputs = list(self.layers)
        self.panel = self.desk.open(PANELS[self.job])
        return self.panel

    @property
    def shown(self):
        return self.panel.results.get(self.panel.result_key)

    def start_and_hold(self):
        panel = self.open()
        panel.form.set_options(ITERATIVE.get(self.job, {}))
        self.hold.set()
        self.desk.click(panel.status.run)
        self.desk.wait_until(lambda: self.shown or self.is_waiting or not panel.busy)
        assert panel.busy, panel.status.text
        return panel

    def change_a_setting(self, tolerance):
        self.panel.form.set_options({"tol": tolerance, "max_distance": 1 / tolerance})
        self.panel.form.option_changed.emit()

    def _watched(self, **arguments):
        assert threading.current_thread() is not threading.main_thread()
        self.calls.append(arguments)
        self.before_solve()
        for progress in self._iterate(**arguments):
            for extra in count():
                self.is_waiting = self.job == "track"
                if not ((progress.iterations or self.is_waiting) and self.hold.is_set()):
                    break
                time.sleep(0.002)
                yield replace(
                    progress,
                    done=False,
                    iterations=progress.iterations and progress.iterations + extra,
                )
            yield progress


@pytest.fixture(params=[job for job in JOBS if job != "track"])
def case(request, desk, monkeypatch):
    monkeypatch.setattr("napari_variational.widgets.base.runner._ITERATE_SECONDS", 0)
    return Case(desk, request.param, monkeypatch)


# Tracking has no iterates, no tolerance and no scope.
with_track = pytest.mark.parametrize("case", JOBS, indirect=True)


def test_the_first_click_gives_a_layer_on_its_source_and_a_setting_solves_again(desk, case):
    panel = case.open(colormap="magma", blending="additive", **PLACE)
    before = [layer.data.copy() for layer in case.inputs]
    assert not panel.busy
    first, layer = desk.run(panel), case.shown
    assert first.converged
    assert panel.status.bar.value() == panel.status.bar.maximum()
    assert layer.metadata["recipe"]["job"] == case.job
    for corner in np.array([(0, 0, 0), (0, 1, 0), (1, 1, 1)])[:, -layer.ndim :]:
        own, other = (x.data_to_world(corner * x.data.shape - 0.5) for x in (layer, case.source))
        np.testing.assert_allclose(own, other)
    assert (layer.units, layer.axis_labels) == (case.source.units, case.source.axis_labels)
    if isinstance(layer, Image):
        assert layer.colormap.name == "magma"
        replaced = next((each for each in case.layers if each.name == "b"), case.source)
        assert (layer.blending, replaced.visible) == ("additive", False)
    assert case.layers.selection.active is layer

    layers = list(case.layers)
    for tolerance in (0.03, 0.02):
        case.change_a_setting(tolerance)
    desk.settle(panel)
    assert case.calls[-1]["warm_start"] is first
    assert layer.metadata["recipe"]["parameters"]["tol"] == 0.02
    assert list(case.layers) == layers
    for layer, pixels in zip(case.inputs, before, strict=True):
        np.testing.assert_array_equal(layer.data, pixels)


def test_a_solve_streams_through_renaming_and_pauses_and_is_cancelled(desk, case):
    panel = case.start_and_hold()
    layer, layers = case.shown, list(case.layers)
    layer.name, case.source.name = "mine", "renamed"
    earlier = layer.data
    desk.wait_until(lambda: layer.data is not earlier)
    assert panel.source.current_choice == "renamed"
    assert panel.status.plot.curve.getData()[0].size
    desk.click(panel.status.pause)
    desk.wait_until(lambda: "Paused" in panel.status.text)
    desk.click(panel.status.cancel)
    desk.settle(panel)
    assert "has not converged" in panel.status.text
    assert layer.metadata["converged"] is False
    assert list(case.layers) == layers


@pytest.mark.parametrize(
    ("case", "which"),
    [(job, w) for job in JOBS for w in ("source", "shown") if (job, w) != ("track", "shown")],
    indirect=["case"],
)
def test_deleting_a_layer_stops_the_solve(desk, case, which):
    panel = case.start_and_hold()
    layer = getattr(case, which)
    case.layers.remove(layer)
    layers = list(case.layers)
    desk.settle(panel)
    assert f"'{layer.name}' was deleted" in panel.status.text
    assert list(case.layers) == layers


@with_track
def test_closing_the_dock_ends_the_worker_and_the_listening(desk, case):
    panel = case.start_and_hold()
    with desk.qtbot.waitSignal(panel.destroyed, timeout=60_000):
        panel.setParent(None)  # all that napari does to it
    assert QThreadPool.globalInstance().waitForDone(60_000)
    case.layers.clear()
    desk.viewer.add_image(GREY)
    desk.viewer.theme = "light"


@with_track
def test_a_result_that_the_user_took_is_never_overwritten(desk, case):
    panel = case.open()
    desk.run(panel)
    for step, take in enumerate(
        (
            lambda layer: desk.click(panel.status.keep),
            lambda layer: setattr(layer, "name", "good"),
            lambda layer: setattr(layer, "data", layer.data + 1),
        )
    ):
        take(layer := case.shown)
        kept = layer.data
        case.change_a_setting(0.1 / (step + 1))
        desk.settle(panel)
        assert layer.data is kept
        assert case.shown not in (None, layer)


@with_track
def test_errors_and_warnings_show_in_the_panel_which_stays_usable(desk, case, unexpected_errors):
    empty = desk.open(PANELS[case.job])
    desk.click(empty.status.run)
    assert empty.status.is_error
    assert empty.status.text.startswith(("There is no image", "There are no objects"))
    empty.setParent(None)

    panel = case.open()
    for error in (RuntimeError, NotImplementedError, MemoryError):

        def fail(error=error):
            raise error("not enough memory today")

        case.before_solve = fail
        desk.click(panel.status.run)
        desk.settle(panel)
        assert panel.status.is_error
        assert "not enough memory" in panel.status.text
    assert [record.exc_info[0] for record in unexpected_errors] == [
        RuntimeError,
        NotImplementedError,
    ]
    unexpected_errors.clear()

    case.before_solve = lambda: (np.log(np.zeros(3)), warnings.warn("Mind the gap.", stacklevel=1))
    assert desk.run(panel).converged
    assert panel.status.text.startswith("Mind the gap.")
    assert "divide" not in panel.status.text


def test_a_colour_result_is_neither_rounded_nor_clipped(desk, case, tmp_path):
    desk.run(case.open(data.astronaut()[60:92, 180:220], rgb=True))
    layer = case.shown
    assert layer.ndim == case.source.ndim
    if isinstance(layer, Image):
        exact = getattr(case.panel.result, JOBS[case.job].products[0].name)
        np.testing.assert_array_equal(layer.data, exact, strict=True)
        imsave(str(tmp_path / "result.tif"), layer.data)  # as File > Save does
        np.testing.assert_array_equal(nv.batch.read(tmp_path / "result.tif").data, layer.data)


def test_each_scope_of_a_lazy_multiscale_series(desk, case):
    def pyramid(image):
        return [da.from_array(image[:, ::step, ::step], 16) for step in (1, 2)]

    series = np.stack([GREY, GREY[::-1]])
    panel = case.open(series, wrap=pyramid, axis_labels=("t", "y", "x"))
    panel.status.live.value = False
    if case.job == "optical_flow":  # by default it follows the series through time
        panel.source.value, panel.moving.value = case.inputs
    needs_all = case.job == "stabilize"  # of the frames
    first = "whole layer" if needs_all else "visible region"
    assert (panel.scope.value, panel.axes.roles[0]) == (first, "one by one")
    desk.viewer.dims.set_current_step(0, 1)
    for scope, frames in (("visible region", 1), ("this slice", 1), ("whole layer", 2)):
        panel.scope.value = scope
        desk.run(panel)
        has_neighbours = needs_all or panel.followed_axis() is not None
        assert len(case.shown.data) == (2 if has_neighbours else frames)
        assert case.shown.translate[0] == 2 - len(case.shown.data)


def test_switches_show_their_layers_without_solving_again(desk, case):
    panel = case.open()
    result, words = desk.run(panel), panel.status.text
    for key, switch in panel.switches.items():
        for value in (True, False, True, False, True):
            switch.value = value
        desk.settle(panel)
        assert panel.results.get(key) in case.layers
        switch.value = False
        desk.settle(panel)
        assert panel.results.get(key) is None
    assert (len(case.calls), panel.result, panel.status.text) == (1, result, words)
