"""The Compare algorithms panel."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pyqtgraph as pg
from magicgui.widgets import CheckBox, PushButton
from napari.layers import Image
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QSize, Qt, Signal
from qtpy.QtGui import QAction, QColor, QIcon, QPixmap
from qtpy.QtWidgets import (
    QHBoxLayout,
    QHeaderView,
    QMenu,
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
from napari_variational.comparison import Comparison, chart, compare_algorithms
from napari_variational.comparison.chart import colour
from napari_variational.comparison.race import DEFAULT_ALGORITHMS, NO_MINIMIZER
from napari_variational.comparison.result import CLOCKS, measure_words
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
_GREY = "#8a939e"
_PLOT_TIP = "Lower and further left is faster."
_GUIDES_TIP = " The dashed line has the slope of the rate O(1/N), and the dotted one of O(1/N²)."
_MEASURES = (
    ("Distance to the minimiser", "distance"),
    ("Duality gap", "gap"),
    ("Energy", "energy"),
)
_MEASURE_TIP = (
    "What to plot: the root-mean-square distance to the result of a far longer solve, the duality "
    "gap or residual at which the algorithms stop, or the energy above the least found."
)
_FILES = {
    "Plots as SVG": ("plots", "algorithms.svg"),
    "Plots as PNG": ("plots", "algorithms.png"),
    "Table as CSV": ("table", "algorithms.csv"),
}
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
    """Both axes are logarithmic. The table is the legend of a small one."""

    double_clicked = Signal()

    def __init__(self, against: str, *, is_large: bool = False) -> None:
        sides = {side: DecadeAxis(side) for side in ("left", "bottom")}
        super().__init__(axisItems=sides, enableMenu=False)
        self.against, self._is_large = against, is_large
        self.curves: dict[str, pg.PlotDataItem] = {}
        self.guides: dict[str, pg.PlotDataItem] = {}
        self.setToolTip(_PLOT_TIP + _GUIDES_TIP * (against == "iterations"))
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setMinimumHeight(125)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.setLabel("bottom", against)
        self.setRange(xRange=(0, 3.2) if against == "iterations" else (-3, 0.2), yRange=(-4, 0.2))
        self.showGrid(is_large, is_large, 0.25)
        if is_large and against == "iterations":
            self.addLegend(offset=(10, -10), labelTextColor=_GREY, verSpacing=-4)
        for axis in sides.values():
            axis.enableAutoSIPrefix(False)

    def mouseDoubleClickEvent(self, event: QEvent) -> None:
        self.double_clicked.emit()

    def show_race(self, race: Comparison, measure: str) -> None:
        if list(self.curves) != list(race.runs):
            self._add_lines(list(race.runs))
        logs = chart.logarithms(race.curves(measure, self.against))
        for name, points in logs.items():
            symbol = "o" if points.shape[1] == 1 else None  # one point draws no line
            self.curves[name].setData(*points, symbol=symbol, symbolSize=6, symbolPen=None)
        shown = np.hstack(list(logs.values()))
        for name, line in self.guides.items():
            line.setData(*chart.guides(shown).get(name, ([], [])))
        if shown.size:
            low, high = np.floor(shown.min(axis=1)), shown.max(axis=1) + 0.2
            self.setRange(xRange=(low[0], high[0]), yRange=(low[1], high[1]), padding=0.04)
        if self._is_large:
            self.setLabel("left", measure_words(measure, race.criterion))
        elif self.against == "iterations":
            self.setLabel("left", CRITERION_NAMES[race.criterion] if measure == "gap" else measure)

    def _add_lines(self, names: list[str]) -> None:
        self.clear()
        self.curves = {
            name: self.plot(
                name=name,
                pen=pg.mkPen(colour(i), width=2),
                symbolBrush=colour(i),
                antialias=self._is_large,
            )
            for i, name in enumerate(names)
        }
        self.guides = {
            name: self.plot(name=name, pen=pg.mkPen(_GREY, width=1, dash=dashes))
            for name, dashes in chart.DASHES.items()
            if self.against == "iterations"
        }


class RacePlots(QWidget):
    """The plots against iterations and seconds, over a row of controls."""

    def __init__(self, parent: QWidget | None = None, *, is_large: bool = False) -> None:
        super().__init__(parent)
        self.plots = [RacePlot(clock, is_large=is_large) for clock in CLOCKS]
        self.measure = choice("measure", "Plot", _MEASURE_TIP, _MEASURES)
        pass_wheel_on(self.measure.native)
        self.save = PushButton(text="Save", tooltip="Save the plots or the table.", enabled=False)
        self.menu = QMenu(self.save.native)
        self.save.native.setMenu(self.menu)
        self.save.min_width = 70
        plots, self.buttons, self.column = QHBoxLayout(), QHBoxLayout(), QVBoxLayout(self)
        for plot in self.plots:
            plots.addWidget(plot)
        for control in (self.measure, self.save):
            self.buttons.addWidget(control.native)
        self.column.addLayout(plots, 1)
        self.column.addLayout(self.buttons)

    def show_race(self, race: Comparison) -> None:
        for plot in self.plots:
            plot.show_race(race, self.measure.value)
        self.save.enabled = True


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
        self.layout().addWidget(self.small, 3)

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
        self.small, self.table = RacePlots(), RaceTable()
        self.large = RacePlots(self, is_large=True)
        self.large.setWindowFlag(Qt.WindowType.Window)
        self.large.setWindowTitle("Compare algorithms")
        self.large.resize(1100, 600)
        self.large.buttons.insertStretch(1, 3)
        self.large.measure.min_width = 240
        self.enlarge = PushButton(text="Enlarge", tooltip="Open the plots in a large window.")
        self.enlarge.native.clicked.connect(self._open_large)
        self.small.buttons.insertWidget(1, self.enlarge.native)
        self.small.column.insertWidget(1, self.table, 1)
        self.small.column.setContentsMargins(0, 0, 0, 0)
        for plot in self.small.plots:
            plot.double_clicked.connect(self._open_large)
        for view in (self.small, self.large):
            view.measure.changed.connect(self._on_measure)
            view.menu.triggered.connect(self._ask_and_save)
            for text, file in _FILES.items():
                view.menu.addAction(text).setData(file)

    def build_last_rows(self) -> None:
        add, tip = self.form.add, "A long solve, from which the distances are measured."
        add(self.scope, advanced=True)
        self.add_axes(advanced=True)
        for control in (
            OptionalNumber("weight", "Weight", "The factor of the regulariser in the energy."),
            choice("tolerances", "Tolerances", "The gaps, or residuals, to time.", _GOALS),
            OptionalNumber("max_seconds", "Time limit", "Seconds for each.", f"{_SECONDS:g}"),
            OptionalNumber("max_iter", "Iteration limit", "For each.", "2000", whole=True),
            CheckBox(name="distances", text="Find the minimiser first", value=True, tooltip=tip),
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
        self.race = race = update.result
        if self.small.measure.value == "distance" and _lacks_distances(race, update):
            self.small.measure.value = "energy"
        self._show_race()

    def closing_words(self, update: Update) -> str:
        if update.outcome == "cancelled":
            return "Cancelled. The curves are shown as far as they got."
        return _verdict(update.result)

    def warnings(self, update: Update) -> list[str]:
        return list(update.result.warnings) if update.result is not None else []

    def dock_closed(self) -> None:
        self.large.close()
        super().dock_closed()

    def save(self, path: str | Path) -> None:
        """Save the table or the plots, by the suffix of ``path``."""
        assert self.race is not None
        plotters = {".svg": self.race.save_svg, ".png": self.race.save_png}
        try:
            if plot := plotters.get(Path(path).suffix.lower()):
                plot(path, self.small.measure.value)
            else:
                self.race.save_csv(path)
        except OSError as error:
            self.status.say(explain(error), error=True)
        else:
            self.status.say(f"Saved {Path(path).name}.")

    def _ask_and_save(self, action: QAction) -> None:
        try:
            if path := ask_to_save(self, *action.data()):
                self.save(path)
        except InputError as error:
            self.status.say(str(error), error=True)

    def _open_large(self) -> None:
        self.large.show()
        self.large.raise_()
        self._show_race()

    def _on_measure(self, measure: str) -> None:
        for view in (self.small, self.large):
            with view.measure.changed.blocked():
                view.measure.value = measure
        self._show_race()

    def _show_race(self) -> None:
        if self.race is not None:
            self.small.show_race(self.race)
            self.table.show_race(self.race)
            if self.large.isVisible():
                self.large.show_race(self.race)


def _lacks_distances(race: Comparison, update: Update) -> bool:
    """Whether the plot of distances will stay empty."""
    runs = race.runs.values()
    is_settled = race.minimizer is None or update.outcome == "finished"
    return is_settled and any(r.history for r in runs) and not any(r.distances for r in runs)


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
    if race.minimizer is not None and not race.warnings:
        words += f" The minimiser is known to {race.minimizer_error:.0e}."
    return " ".join([words, *(note for note in race.notes if note == NO_MINIMIZER)])
