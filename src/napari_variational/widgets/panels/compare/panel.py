"""The Compare algorithms panel."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from magicgui.widgets import PushButton
from napari.layers import Image
from napari.viewer import Viewer
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QHBoxLayout, QVBoxLayout, QWidget

from napari_variational.comparison import Comparison, compare_algorithms
from napari_variational.comparison.job import DEFAULT_ALGORITHMS
from napari_variational.comparison.result import CLOCKS
from napari_variational.engine.results import Progress
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.plot import CRITERION_NAMES
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Task, Update, explain
from napari_variational.widgets.controls.algorithm_lists import AlgorithmTree
from napari_variational.widgets.controls.basic import OptionalNumber, choice, pass_wheel_on
from napari_variational.widgets.controls.dialogs import ask_to_save
from napari_variational.widgets.layers.region import THIS_SLICE, WHOLE_LAYER, Region
from napari_variational.widgets.panels.compare.models import MODELS
from napari_variational.widgets.panels.compare.views import RacePlot, RaceTable, power_of_ten

_SECONDS = 3.0
_GOALS = (
    ("1e-2, 1e-3, 1e-4", (1e-2, 1e-3, 1e-4)),
    ("1e-1, 1e-2, 1e-3", (1e-1, 1e-2, 1e-3)),
    ("1e-2, 1e-4, 1e-6", (1e-2, 1e-4, 1e-6)),
    ("1e-3, 1e-6, 1e-9", (1e-3, 1e-6, 1e-9)),
)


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
        add(self.axes, when=lambda: len(self.axes) > 2, advanced=True)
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
            raise ValueError("No algorithm is ticked. Tick at least one in the list.")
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

    def doubts(self, update: Update) -> list[str]:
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
        except ValueError as error:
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
