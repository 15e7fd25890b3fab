"""What a panel shows, and what it keeps out of the way."""

import threading

import numpy as np
from flaws import FLAWS, cells, recorded
from jobs import picture
from qtpy.QtCore import QPoint
from qtpy.QtWidgets import QApplication

from napari_variational._stopping import checkpoint
from napari_variational.widgets.controls.basic import distinct_parts
from napari_variational.widgets.panels.denoise import DenoisePanel
from napari_variational.widgets.panels.zoom import ZoomPanel


def test_run_and_keep_stay_in_place_whatever_the_status_says(screen):
    screen.viewer.add_image(picture())
    panel = screen.open(DenoisePanel)

    def places():
        for _ in range(10):  # a dock is laid out over several rounds of the event loop
            screen.qtbot.wait(10)
        return [b.native.mapTo(panel, QPoint()) for b in (panel.status.run, panel.status.keep)]

    before = places()
    panel.status.warn("A long warning. " * 25)
    assert places() == before


def test_warnings_lead_the_status_and_other_notes_go_under_details(desk):
    desk.viewer.add_image(FLAWS["hot"][1](recorded(cells()))[0])
    panel = desk.open(DenoisePanel)
    desk.run(panel)
    assert (panel.status.warnings, "Bad pixels" in panel.status.text) == ((), False)
    assert "Bad pixels: 20 hot" in panel.status.details.text()
    panel.form.set_options({"max_iter": 1})
    desk.run(panel)
    assert panel.status.text.startswith("Not converged")
    assert panel.status.text.count("Not converged") == 1
    assert "Not converged" not in panel.status.details.text()


def test_lists_of_layers_show_the_part_of_each_name_that_differs(desk):
    stem = "2024-03-01 plate 7 well B04 field 12.czi"
    for name in (f"{stem} DAPI", f"{stem} GFP", "short"):
        desk.viewer.add_image(picture(), name=name)
    box = desk.open(DenoisePanel).source.native
    assert [box.itemText(n).replace("\N{HORIZONTAL ELLIPSIS}", "~") for n in range(3)] == [
        "2024~DAPI",
        "2024~GFP",
        "short",
    ]


def test_names_without_spaces_are_shortened_too():
    names = ["HeLaTubulinConfocalStackBefore", "HeLaTubulinConfocalStack002"]
    assert [name[5:] for name in distinct_parts(names)] == ["Before", "002"]


def test_the_axes_and_the_voxel_size_fold_into_one_line(desk):
    desk.viewer.add_image(
        np.zeros((2, 5, 16, 16)), scale=(1, 0.5, 0.2, 0.2), axis_labels=tuple("tzyx")
    )
    panel = desk.open(DenoisePanel)
    assert panel.axes_line.text.endswith("3D; t: time; 0.5, 0.2, 0.2")
    assert not panel.axes.native.isVisible()
    assert not panel.voxel_size.native.isVisible()
    desk.wait_until(panel.axes_line.native.height)  # until it is laid out
    desk.click(panel.axes_line)
    assert panel.axes.native.isVisible()
    assert panel.voxel_size.native.isVisible()
    panel.axes.roles = ["channel", *panel.axes.roles[1:]]
    assert "t: channel" in panel.axes_line.text


def test_the_methods_of_a_whole_chain_are_copied(desk):
    desk.viewer.add_image(picture(), name="a")
    first = desk.run(desk.open(DenoisePanel))
    panel = desk.open(ZoomPanel)
    panel.source.value = desk.viewer.layers["a denoised"]
    second = desk.run(panel)
    panel.recipes.copy_methods()
    text = QApplication.clipboard().text()
    places = [text.index(f"weight {r.parameters['weight']:.4g}") for r in (first, second)]
    assert places == sorted(places)
    assert text.count("References:") == 1


def test_work_between_solves_can_be_paused_and_cancelled(desk, monkeypatch):
    def endless(*_):
        begun.set()
        while True:
            checkpoint()

    begun = threading.Event()
    monkeypatch.setattr("napari_variational.jobs.denoise._estimate", endless)
    desk.viewer.add_image(picture())
    panel = desk.open(DenoisePanel)
    desk.click(panel.status.run)
    desk.wait_until(begun.is_set)
    desk.click(panel.status.pause)
    desk.wait_until(lambda: panel.status.text.startswith("Paused"))
    desk.click(panel.status.cancel)
    desk.wait_until(lambda: not panel.runner.has_worker)
    assert panel.status.text == "Cancelled before the first result."
