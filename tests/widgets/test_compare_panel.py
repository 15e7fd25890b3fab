import csv

import numpy as np
import pytest
from PIL import Image
from qtpy.QtCore import Qt
from qtpy.QtSvg import QSvgRenderer
from qtpy.QtWidgets import QFileDialog

import napari_variational as nv
from napari_variational.widgets.controls.lists import algorithm_choice
from napari_variational.widgets.panels.compare import MODELS, ComparePanel

IMAGE = np.kron(np.eye(3), np.ones((8, 9))) + np.random.default_rng(0).normal(1, 0.1, (24, 27))


def column(panel, index):
    return [panel.table.item(row, index).text() for row in range(panel.table.rowCount())]


def test_a_race_is_plotted_sorted_and_saved(screen, tmp_path, monkeypatch):
    screen.viewer.add_image(IMAGE.astype(np.float32))
    panel = screen.open(ComparePanel)
    names = ["chambolle-pock-3", "admm", "chambolle", "fista"]
    panel.tree.tick(names)
    panel.form.set_options({"weight": 0.1})
    screen.run(panel)
    assert len(screen.viewer.layers) == 1
    assert "1 could not solve" in panel.status.text
    assert "smooth regulariser" in panel.table.item(0, 1).toolTip()

    counts = {
        name: nv.denoise(IMAGE.astype(np.float32), 0.1, algorithm=name, tol=1e-4).iterations
        for name in names[1:]
    }
    panel.table.sortByColumn(5, Qt.SortOrder.AscendingOrder)
    assert column(panel, 0) == [*sorted(counts, key=counts.get), "chambolle-pock-3"]
    assert column(panel, 5) == [*map(str, sorted(counts.values())), "n/a"]
    x, distances = panel.small.plots[0].curves["fista"].getData()
    assert 10 ** distances[-1] == pytest.approx(panel.race.runs["fista"].distances[counts["fista"]])
    screen.click(panel.enlarge)
    large = panel.large.plots[0]
    assert panel.large.isWindow()
    assert large.width() > 2 * panel.small.plots[0].width()
    np.testing.assert_array_equal(large.curves["fista"].getData(), (x, distances))
    slopes = [np.divide(*np.diff(line.getData())[::-1]).item() for line in large.guides.values()]
    assert slopes == pytest.approx([-1, -2])
    panel.large.measure.value = "gap"
    x, gaps = panel.small.plots[0].curves["fista"].getData()
    assert 10 ** x[-1] == pytest.approx(counts["fista"])
    assert gaps[-1] <= -4 < gaps[0]
    panel.small.measure.value = "energy"
    assert panel.small.plots[0].curves["fista"].getData()[1][0] < gaps[0]

    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "race"), ""))
    for action in panel.large.menu.actions():
        action.trigger()
    assert "energy above the least" in (tmp_path / "race.svg").read_text(encoding="utf-8")
    assert QSvgRenderer(str(tmp_path / "race.svg")).isValid()
    rows = list(csv.DictReader((tmp_path / "race.csv").read_text().splitlines()))
    assert rows[1]["iterations to 0.0001"] == str(counts["admm"])
    with Image.open(tmp_path / "race.png") as picture:
        assert picture.width > 1000
    panel.small.menu.actions()[-1].trigger()  # the dialog has not asked about this name
    assert "race.csv exists" in panel.status.text
    panel.save(tmp_path / "absent" / "race.csv")
    assert panel.status.is_error
    screen.check_fit_and_tooltips(panel)
    panel.dock_closed()
    assert not panel.large.isVisible()


def test_curves_grow_live_and_survive_cancel(desk):
    desk.viewer.add_image(np.stack([IMAGE] * 6))
    panel = desk.open(ComparePanel)
    panel.tree.tick([])
    desk.click(panel.status.run)
    assert "No algorithm is ticked" in panel.status.text
    panel.tree.tick(["subgradient", "fista"])
    limits = {"max_iter": 10**8, "max_seconds": 1e4, "tolerances": (1e-3, 1e-6, 1e-9)}
    panel.form.set_options({"weight": 0.1, "distances": False, **limits})
    desk.click(panel.status.run)
    desk.wait_until(lambda: panel.race is not None and panel.race.runs["subgradient"].history)
    assert panel.busy
    desk.click(panel.status.cancel)
    desk.settle(panel)
    assert "Cancelled" in panel.status.text
    assert not panel.race.converged
    assert panel.small.measure.value == "energy"  # there are no distances to plot
    assert panel.small.plots[1].curves["subgradient"].getData()[0].size > 0


def test_every_model_runs(desk):
    desk.viewer.add_image(IMAGE.astype(np.float32))
    panel = desk.open(ComparePanel)
    panel.tree.tick(["pdhgmp"])
    panel.form.set_options({"max_iter": 30, "weight": 0.3, "tolerances": (1e-3, 1e-6, 1e-9)})
    for model in MODELS:
        panel.model.value = model
        desk.run(panel)
        history = panel.race.runs["pdhgmp"].history
        assert history[-1].gap < history[0].gap, model
        if model.startswith("Segment"):  # two of its three labels fit one grey equally well
            assert "several minimisers" in panel.status.warnings[0]
        else:
            distances = panel.race.runs["pdhgmp"].distances
            assert distances[30] < distances[1], model


def test_the_drop_down_list_explains_every_name(qtbot):
    box = algorithm_choice()
    qtbot.addWidget(box.native)
    assert list(box.choices) == nv.list_algorithms()
    index = box.choices.index("split-bregman")
    assert "same method as admm" in box.native.itemData(index, Qt.ItemDataRole.ToolTipRole)
