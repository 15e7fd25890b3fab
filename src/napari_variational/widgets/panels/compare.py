"""The Compare algorithms panel."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pyqtgraph as pg
from magicgui.widgets import PushButton
from napari.layers import Image
from napari.viewer import Viewer
from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QColor, QIcon, QPixmap
from qtpy.QtWidgets import (
    QHBoxLayout,
    QHeaderView,
    QSizePolicy,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)

import napari_variational as nv
from napari_variational._errors import InputError, explain
from napari_variational._types import Array
from napari_variational.arrays.checks import real_array, value_range
from napari_variational.comparison import Comparison, compare_algorithms
from napari_variational.comparison.race import DEFAULT_ALGORITHMS
from napari_variational.comparison.result import CLOCKS, colour
from napari_variational.core.results import Progress
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Task, Update
from napari_variational.widgets.base.status import CRITERION_NAMES, DecadeAxis
from napari_variational.widgets.controls.basic import (
    OptionalNumber,
    ask_to_save,
    choice,
    pass_wheel_on,
)
from napari_variational.widgets.controls.lists import AlgorithmTree
from napari_variational.widgets.layers.region import THIS_SLICE, WHOLE_LAYER, Region

# From the image and the panel's options, the other arguments of `compare_algorithms`.
Arguments = Callable[[Array, Mapping[str, Any]], dict[str, Any]]
_SORT_KEY = Qt.ItemDataRole.UserRole
_MOST_POINTS = 300
_SECONDS = 3.0
_GOALS = (
    ("1e-2, 1e-3, 1e-4", (1e-2, 1e-3, 1e-4)),
    ("1e-1, 1e-2, 1e-3", (1e-1, 1e-2, 1e-3)),
    ("1e-2, 1e-4, 1e-6", (1e-2, 1e-4, 1e-6)),
    ("1e-3, 1e-6, 1e-9", (1e-3, 1e-6, 1e-9)),
)


def _preset(job: str, **options: Any) -> Arguments:
    return lambda image, given: {"model": getattr(nv, job), **options}


def _deblurring(image: Array, given: Mapping[str, Any]) -> dict[str, Any]:
    psf = nv.psf.gaussian(1.5, len(given["spacing"]))
    return {"model": nv.deconvolve, "psf": psf, "boundary": "reflect"}


def _huber_inpainting(image: Array, given: Mapping[str, Any]) -> dict[str, Any]:
    """The same half of the pixels is missing in every race."""
    low, high = value_range(real_array("image", image))
    contrast = high - low or 1.0
    shape = [n for axis, n in enumerate(image.shape) if axis != given["channel_axis"]]
    return {
        "model": nv.inpaint,
        "mask": np.random.default_rng(0).random(shape) < 0.5,
        "method": "huber",
        "anisotropic": True,
        "weight": 0.05 * contrast,
        "huber": 0.05 * contrast,
        "ridge": 0.1 / contrast,
    }


MODELS: dict[str, Arguments] = {
    "Denoise: TV (ROF)": _preset("denoise"),
    "Denoise: anisotropic TV": _preset("denoise", regularizer="anisotropic"),
    "Denoise: Huber": _preset("denoise", regularizer="huber"),
    "Denoise: TGV": _preset("denoise", regularizer="tgv"),
    "Denoise: speckles (TV-L1)": _preset("denoise", noise="impulse"),
    "Denoise: few photons (Poisson)": _preset("denoise", noise="poisson"),
    "Deconvolve: Gaussian blur of 1.5 pixels": _deblurring,
    "Zoom: twice the size": _preset("zoom", factor=2),
    "Inpaint: half the pixels, Huber": _huber_inpainting,
    "Segment: three labels": _preset("segment", n_labels=3),
}


def power_of_ten(tolerance: float) -> str:
    return np.format_float_scientific(tolerance, trim="-", exp_digits=1)


class RacePlot(pg.PlotWidget):
    """Both axes are logarithmic. The table is its legend."""

    def __init__(self, against: str) -> None:
        sides = {side: DecadeAxis(side) for side in ("left", "bottom")}
        super().__init__(axisItems=sides, enableMenu=False)
        self.against = against
        self.curves: dict[str, pg.PlotDataItem] = {}
        self.setToolTip("Lower and further left is faster. The colours are those of the table.")
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setMinimumHeight(125)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.setLabel("bottom", against)
        self.setRange(xRange=(0, 3.2) if against == "iterations" else (-3, 0.2), yRange=(-4, 0.2))
        for axis in sides.values():
            axis.enableAutoSIPrefix(False)

    def show_race(self, race: Comparison, measure: str) -> None:
        if list(self.curves) != list(race.runs):
            self.clear()
            self.curves = {
                name: self.plot(pen=pg.mkPen(colour(index), width=2), symbolBrush=colour(index))
                for index, name in enumerate(race.runs)
            }
        corners = []
        for name, (x, y) in race.curves(measure, self.against).items():
            kept = np.unique(np.geomspace(1, max(x.size, 1), _MOST_POINTS).round().astype(int)) - 1
            points = np.log10([x, y])[:, kept[: x.size]]
            symbol = "o" if x.size == 1 else None  # one point draws no line
            self.curves[name].setData(*points, symbol=symbol, symbolSize=6, symbolPen=None)
            corners.append(points)
        if (shown := np.hstack(corners)).size:
            low, high = np.floor(shown.min(axis=1)), shown.max(axis=1) + 0.2
            self.setRange(xRange=(low[0], high[0]), yRange=(low[1], high[1]), padding=0.04)
        if self.against == "iterations":
            label = (
                CRITERION_NAMES[race.criterion] if measure == "gap" else "energy above the least"
            )
            self.setLabel("left", label)


class _Cell(QTableWidgetItem):
    """Sorts by its number, with goals that were missed last."""

    def __init__(self, text: str, key: object) -> None:
        super().__init__(text)
        self.setData(_SORT_KEY, key)

    def __lt__(self, other: QTableWidgetItem) -> bool:
        return bool(self.data(_SORT_KEY) < other.data(_SORT_KEY))


class RaceTable(QTableWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setToolTip("Iterations and milliseconds to each tolerance. Click a heading to sort.")
        self.setTabKeyNavigation(False)
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.setStyleSheet("* { font-size: 11px; } QHeaderView::section { padding: 0; }")
        self.setMinimumHeight(125)
        self.verticalHeader().hide()
        self.verticalHeader().setMinimumSectionSize(18)
        self.verticalHeader().setDefaultSectionSize(18)
        header = self.horizontalHeader()
        header.setMinimumSectionSize(36)
        header.setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        header.setSortIndicator(-1, Qt.SortOrder.AscendingOrder)

    def show_race(self, race: Comparison) -> None:
        self.setSortingEnabled(False)
        goals = map(power_of_ten, race.tolerances)
        headings = [f"{goal}\n{unit}" for goal in goals for unit in ("iter.", "ms")]
        self.setColumnCount(1 + len(headings))
        self.setHorizontalHeaderLabels(["Algorithm", *headings])
        self.horizontalHeader().setSectionResizeMode(0, QHeaderView.ResizeMode.ResizeToContents)
        self.setRowCount(len(race.runs))
        for row, (name, run) in enumerate(race.runs.items()):
            cells = [_Cell(name, name)]
            swatch = QPixmap(8, 8)
            swatch.fill(QColor(colour(row)))
            cells[0].setIcon(QIcon(swatch))
            for record in map(run.first_within, race.tolerances):
                if record is None:
                    cells += [
                        _Cell("n/a" if run.failure else "\N{EN DASH}", math.inf) for _ in "12"
                    ]
                else:
                    ms = 1000 * record.seconds
                    cells.append(_Cell(str(record.iteration), record.iteration))
                    cells.append(_Cell(f"{ms:.{1 if ms < 10 else 0}f}", ms))
            for column, cell in enumerate(cells):
                cell.setToolTip(f"{name}: {run.failure}." if run.failure else name)
                self.setItem(row, column, cell)
        self.setSortingEnabled(True)


class ComparePanel(JobPanel):
    job_name = "compare_algorithms"
    result_key = "race"
    hint: ClassVar[str] = "Tick some algorithms and press Run. They take turns on the same model."
    race: Comparison | None = None

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        status = self.status
        status.live.value = False  # a race is too long to follow a control
        for unused in (status.live, status.keep, status.recipe, status.before):
            unused.native.hide()
        status.details_button.hide()
        self.layout().setStretch(0, 2)
        self.layout().addWidget(self._views, 3)

    def build(self) -> None:
        tooltip = "The energy that every algorithm minimises."
        self.model = self.form.add(choice("model", "Model", tooltip, list(MODELS)))
        self.tree = AlgorithmTree()
        self.form.setMinimumHeight(170)
        self.tree.setMinimumHeight(80)
        self.tree.tick(DEFAULT_ALGORITHMS[:5])
        self.form.widget().layout().insertWidget(1, self.tree, 1)
        self._build_views()

    def _build_views(self) -> None:
        self.plots, self.table = [RacePlot(clock) for clock in CLOCKS], RaceTable()
        tooltip = "Plot the distance from the optimum, or the energy above the least found."
        shown = (("Plot the gap", "gap"), ("Plot the energy", "energy"))
        self.measure = choice("measure", "Plot", tooltip, shown)
        pass_wheel_on(self.measure.native)
        self.measure.changed.connect(self._show_race)
        self.save_csv = PushButton(text="Save CSV", tooltip="Save the table.", enabled=False)
        self.save_png = PushButton(text="Save PNG", tooltip="Save the plots.", enabled=False)
        self.save_csv.native.clicked.connect(self._ask_for_csv)
        self.save_png.native.clicked.connect(self._ask_for_png)
        plots, buttons, self._views = QHBoxLayout(), QHBoxLayout(), QWidget()
        for plot in self.plots:
            plots.addWidget(plot)
        for control in (self.measure, self.save_csv, self.save_png):
            buttons.addWidget(control.native)
        column = QVBoxLayout(self._views)
        column.setContentsMargins(0, 0, 0, 0)
        column.addLayout(plots, 1)
        column.addWidget(self.table, 1)
        column.addLayout(buttons)

    def build_last_rows(self) -> None:
        add = self.form.add
        add(self.scope, advanced=True)
        self.add_axes(advanced=True)
        for control in (
            OptionalNumber("weight", "Weight", "The factor of the regulariser in the energy."),
            choice("tolerances", "Tolerances", "The gaps, or residuals, to time.", _GOALS),
            OptionalNumber("max_seconds", "Time limit", "Seconds for each.", f"{_SECONDS:g}"),
            OptionalNumber("max_iter", "Iteration limit", "For each.", "2000", whole=True),
        ):
            add(control, option=True, advanced=True)

    def first_scope(self, layer: Image) -> str:
        scope = super().first_scope(layer)
        return THIS_SLICE if scope == WHOLE_LAYER else scope

    def sizeHint(self) -> QSize:
        return QSize(380, 680)

    def make_request(self) -> Request:
        # A race has no picture to stream into a file, however large its layer.
        return replace(super().make_request(), is_whole_layer=False)

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        return {"data": region.read}

    def options(self, region: Region) -> dict[str, Any]:
        if not (ticked := self.tree.ticked()):
            raise InputError("No algorithm is ticked. Tick at least one in the list.")
        return {"max_seconds": _SECONDS, **super().options(region), "algorithms": ticked}

    def display(self) -> dict[str, Any]:
        return {"model": self.model.value}

    @classmethod
    def task(cls, request: Request, warm_start: Any, replay: Update | None = None) -> Task:
        def steps() -> Iterator[Progress[Any]]:
            image = request.inputs["data"]()
            arguments = MODELS[request.display["model"]](image, request.options)
            return compare_algorithms.iterate(image, **{**arguments, **request.options})

        return Task(steps, lambda _: [], request, may_be_left=True)

    def after_show(self, update: Update) -> None:
        self.race = update.result
        self._show_race()

    def closing_words(self, update: Update) -> str:
        if update.outcome == "cancelled":
            return "Cancelled. The race is shown as far as it got."
        return _verdict(update.result)

    def warnings(self, update: Update) -> list[str]:
        return []  # the verdict says how far each got

    def save(self, path: str | Path) -> None:
        """Save the table or the plots, by the suffix of ``path``."""
        assert self.race is not None
        try:
            if Path(path).suffix.lower() == ".png":
                self.race.save_png(path, self.measure.value)
            else:
                self.race.save_csv(path)
        except OSError as error:
            self.status.say(explain(error), error=True)
        else:
            self.status.say(f"Saved {Path(path).name}.")

    def _ask_for_csv(self) -> None:
        self._ask_and_save("table", "algorithms.csv")

    def _ask_for_png(self) -> None:
        self._ask_and_save("plots", "algorithms.png")

    def _ask_and_save(self, kind: str, name: str) -> None:
        try:
            if path := ask_to_save(self, kind, name):
                self.save(path)
        except InputError as error:
            self.status.say(str(error), error=True)

    def _show_race(self) -> None:
        if self.race is not None:
            for plot in self.plots:
                plot.show_race(self.race, self.measure.value)
            self.table.show_race(self.race)
            self.save_csv.enabled = self.save_png.enabled = True


def _verdict(race: Comparison) -> str:
    if not race.history:
        return " ".join(race.notes)
    winner = repr(race.parameters["algorithm"])
    goal = f"{CRITERION_NAMES[race.criterion]} of {power_of_ten(race.tolerances[-1])}"
    if race.converged:
        words = f"{winner} was the fastest to a {goal}."
    else:
        words = f"None reached a {goal}; {winner} came closest. The limits are under Advanced."
    if failed := sum(bool(run.failure) for run in race.runs.values()):
        words += f" {failed} could not solve this model: point at 'n/a' to see why."
    return words
