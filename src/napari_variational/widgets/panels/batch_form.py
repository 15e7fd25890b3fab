"""The controls of the Batch panel, and its list of files."""

import html
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, Container, Label, LineEdit, PushButton
from napari.layers import Layer
from napari.viewer import Viewer
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QColor, QKeyEvent
from qtpy.QtWidgets import (
    QFileDialog,
    QHeaderView,
    QSizePolicy,
    QTextBrowser,
    QTreeWidget,
    QTreeWidgetItem,
    QWidget,
)

from napari_variational._errors import InputError
from napari_variational.batch.naming import Input
from napari_variational.batch.roles import Reading
from napari_variational.batch.workspace import Outcome
from napari_variational.core.results import NOT_CONVERGED
from napari_variational.io.suffixes import DTYPES, suffix_of, typed_path
from napari_variational.widgets.base.status import ERROR_COLOUR
from napari_variational.widgets.controls.basic import LayerChoice, Numbers, OptionalNumber, choice
from napari_variational.widgets.controls.form import Form
from napari_variational.widgets.recipes.made import made_of

RESULTS = "results"  # the output folder within the input folder, unless another is chosen
_FORMATS = (
    ("as each input", ""),
    *((name, name) for name in ("tif", "ome.tif", "ome.zarr", "png")),
)
_TYPES = (
    ("floating point", ""),
    ("as each input", "same"),
    *((t, t) for t in DTYPES if t != "same"),
)
_FLAG = re.compile(r"(?:\b([Pp])ass )?--([a-z-]+)")
WAITING, SOLVING = "waiting", "solving"
WARNING_COLOUR = "#d98200"
_NAME, _STATE, _WORDS = range(3)
_HINT = "Click a file for all its notes. A double click opens its result beside it."


class PathRow(Container):
    """A name to type, and a button that asks for it."""

    def __init__(self, label: str, tooltip: str, empty: str, ask: Callable[[str], str]) -> None:
        self.box = LineEdit(tooltip=tooltip)
        self.box.native.setPlaceholderText(empty)
        self.button = PushButton(text="\N{HORIZONTAL ELLIPSIS}", tooltip=tooltip)
        self.button.max_width = 32
        widgets = [self.box, self.button]
        super().__init__(
            widgets=widgets, layout="horizontal", labels=False, label=label, tooltip=tooltip
        )
        self.margins, self._ask = (0, 0, 0, 0), ask
        self.button.changed.connect(self._choose)

    @property
    def path(self) -> Path | None:
        text = self.box.value.strip().strip('"')  # Windows copies a path with its quotes
        return typed_path(text).absolute() if text else None

    def _choose(self) -> None:
        self.box.value = self._ask(str(self.path or "")) or self.box.value


class BatchForm(Form):
    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self._viewer = viewer
        self._build_paths()
        self._build_advanced()
        self.refresh()

    def _build_paths(self) -> None:
        tooltip = "The steps that made a result layer are run on each file. Or choose a recipe."
        self.source = self.add(
            LayerChoice(
                self._viewer,
                Layer,
                "Steps of",
                tooltip,
                none="a recipe file",
                accepts=self._is_first,
            )
        )
        self.steps = Label(label="Steps", tooltip="What is done to each file, in order.")
        self.steps.native.setWordWrap(True)
        self.steps.native.setTextFormat(Qt.TextFormat.PlainText)
        self.steps.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.add(self.steps, when=lambda: self.source.layer is not None)
        window: QWidget = self

        def folder(title: str) -> Callable[[str], str]:
            return lambda start: QFileDialog.getExistingDirectory(window, title, start)

        def recipe(start: str) -> str:
            return QFileDialog.getOpenFileName(window, "Choose a recipe", start, "(*.json)")[0]

        tooltip = "A file that a panel's Recipe button saved."
        self.recipe = PathRow("Recipe", tooltip, "a .json file", recipe)
        self.add(self.recipe, when=lambda: self.source.layer is None)
        tooltip = "The folder of images. A file's name or a pattern such as day*.tif works too."
        self.inputs = self.add(PathRow("Images in", tooltip, "a folder", folder("The images")))
        tooltip = f"The folder for the results. If this is empty, '{RESULTS}' among the images."
        self.output = self.add(PathRow("Results to", tooltip, RESULTS, folder("The results")))
        tooltip = "Look into the folders within. The results go into folders of the same names."
        self.recursive = self.add(CheckBox(name="recursive", text="Subfolders", tooltip=tooltip))
        tooltip = "Replace results that other settings made. An input is never replaced."
        box = CheckBox(name="overwrite", text="Replace existing results", tooltip=tooltip)
        self.overwrite = self.add(box)

    def _build_advanced(self) -> None:
        def add(control: Any) -> Any:
            return self.add(control, advanced=True)

        def text(name: str, label: str, tooltip: str, empty: str) -> LineEdit:
            box = add(LineEdit(name=name, label=label, tooltip=tooltip))
            box.native.setPlaceholderText(empty)
            return box

        tooltip = "The results' format. An input whose format cannot be written gives TIFF."
        self.format = add(choice("format", "Format", tooltip, _FORMATS))
        tooltip = "Round the results to this type. Clipping is reported."
        self.dtype = add(choice("dtype", "Pixel type", tooltip, _TYPES))
        tooltip = "Solve only this channel of each file, counted from 0."
        self.channel = add(
            OptionalNumber("channel", "Channel", tooltip, "as the steps", whole=True)
        )
        tooltip = "A letter for each axis, instead of the file's, such as TYX or ZCYX."
        self.axes = text("axes", "Axes", tooltip, "the file's")
        tooltip = "The voxel size, such as 0.4, 0.1, 0.1, instead of the file's."
        self.spacing = add(Numbers("spacing", "Voxel size", tooltip, "the file's"))
        self.unit = text("unit", "Unit", "The unit of the voxel size, such as um.", "the file's")
        tooltip = "Take the files of each folder as the planes of one image."
        self.stack = add(CheckBox(name="stack", text="Files are planes", tooltip=tooltip))
        tooltip = "Solve in tiles of this length. By default only what is too large to solve whole."
        self.tile = add(OptionalNumber("tile", "Tile", tooltip, whole=True))
        tooltip = "Start a Dask cluster of this many processes on this computer."
        self.workers = add(OptionalNumber("workers", "Workers", tooltip, "none", whole=True))
        tooltip = "The address of a Dask cluster that sees the same files under the same paths."
        self.scheduler = text("scheduler", "Scheduler", tooltip, "none")

    def _is_first(self, layer: Layer) -> bool:
        """One entry for a result, however many layers it has."""
        if (made := made_of(layer)) is None:
            return False
        return layer is next(other for other in self._viewer.layers if made_of(other) is made)

    def places(self) -> tuple[Path, Path]:
        """The input, and the output folder."""
        if (inputs := self.inputs.path) is None:
            raise InputError("Choose the folder of images.")
        is_folder = inputs.is_dir() and not suffix_of(inputs)
        return inputs, self.output.path or (inputs if is_folder else inputs.parent) / RESULTS

    def reading(self) -> Reading:
        spacing = self.spacing.number if self.spacing.value.strip() else None
        axes, unit = (box.value.strip() or None for box in (self.axes, self.unit))
        return Reading(axes, spacing, unit, None, 0, None, self.channel.number)

    def planning(self) -> dict[str, Any]:
        """Keywords of `plan_batch`."""
        switches = {box.name: box.value for box in (self.recursive, self.overwrite, self.stack)}
        choices = {box.name: box.value or None for box in (self.format, self.dtype)}
        return {**switches, **choices, "tile": self.tile.number}

    def cluster(self) -> tuple[int | None, str | None]:
        return self.workers.number, self.scheduler.value.strip() or None

    def without_flags(self, text: str) -> str:
        """A message of the command, with each option named as the panel does."""
        controls = self.controls(options=False)

        def label(found: re.Match[str]) -> str:
            if (control := controls.get(found[2])) is None:
                return found[0]
            is_switch = isinstance(control, CheckBox)
            verb = ("tick " if is_switch else "set ") * bool(found[1])
            verb = verb.capitalize() if found[1] == "P" else verb
            return f"{verb}'{control.text if is_switch else control.label}'"

        return _FLAG.sub(label, text)


def warnings_of(outcome: Outcome) -> list[str]:
    """Why there is no result, or what the user should act on."""
    if outcome.status == "failed":
        return [outcome.error.removeprefix(f"Cannot read {outcome.input}: ")]
    late = ", ".join(step["job"] for step in outcome.steps if not step["converged"])
    words = f"{late or 'It'} has not converged. Raise the iteration limit in its panel."
    others = [warning for warning in outcome.warnings if not warning.endswith(NOT_CONVERGED)]
    return [*others, *[words] * (not outcome.converged)]


def _state(outcome: Outcome) -> str:
    if outcome.status == "failed":
        return "failed"
    if outcome.doubts or not outcome.converged:
        return "doubtful" if outcome.doubts else "not converged"
    return "done" if outcome.status == "solved" else "done earlier"


class Rows(QTreeWidget):
    """``details`` shows all that the current row has no room for."""

    opened = Signal(int)

    def __init__(self, reword: Callable[[str], str]) -> None:
        super().__init__()
        self._reword = reword
        self.inputs: list[Input] = []
        self.outcomes: dict[int, Outcome] = {}
        self.setHeaderLabels(["File", "State", "Warnings"])
        self.setRootIsDecorated(False)
        self.setUniformRowHeights(True)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setMinimumHeight(90)
        self.header().setSectionResizeMode(QHeaderView.ResizeMode.Interactive)
        self.setColumnWidth(_NAME, 110)
        self.setColumnWidth(_STATE, self.fontMetrics().horizontalAdvance("not converged") + 16)
        self.details = QTextBrowser()
        self.details.setPlaceholderText(_HINT)
        self.details.setFixedHeight(5 * self.fontMetrics().lineSpacing())
        self.currentItemChanged.connect(self._show_details)
        self.itemDoubleClicked.connect(self._open_current)

    def show_inputs(self, inputs: list[Input]) -> None:
        self.inputs, self.outcomes = inputs, {}
        self.clear()
        self.addTopLevelItems(
            [QTreeWidgetItem([self.name(n), WAITING]) for n in range(len(inputs))]
        )

    def name(self, number: int) -> str:
        each = self.inputs[number]
        place: Path = each.path.relative_to(each.root)
        return place.as_posix() + ("" if each.scene is None else f", scene {each.scene}")

    def show_state(self, number: int, state: str, words: str = "") -> None:
        row = self.topLevelItem(number)
        row.setText(_STATE, state)
        row.setText(_WORDS, words)

    def show_outcome(self, number: int, outcome: Outcome) -> None:
        self.outcomes[number] = outcome
        row, (warnings, _) = self.topLevelItem(number), self._words(outcome)
        self.show_state(number, _state(outcome), " ".join(" ".join(warnings).split()))
        for column in (_NAME, _STATE, _WORDS):
            row.setToolTip(column, self._as_html(number))
            if warnings:
                row.setForeground(column, QColor(_colour(outcome)))
        if row is self.currentItem():
            self._show_details()

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter):
            self._open_current()
        else:
            super().keyPressEvent(event)

    def _words(self, outcome: Outcome) -> tuple[list[str], list[str]]:
        notes = [self._reword(note) for note in outcome.notes if note not in outcome.warnings]
        return list(map(self._reword, warnings_of(outcome))), notes

    def _as_html(self, number: int) -> str:
        lines = [f"<b>{html.escape(self.name(number))}</b>"]
        if (outcome := self.outcomes.get(number)) is not None:
            warnings, notes = self._words(outcome)
            if outcome.outputs:
                names = ", ".join(path.name for path in outcome.outputs)
                notes.append(f"Made {names} in {outcome.seconds:.1f} s.")
            style = f"color: {_colour(outcome)}"
            lines += [f'<span style="{style}">{html.escape(words)}</span>' for words in warnings]
            lines += map(html.escape, notes)
        return "<br>".join(lines)

    def _show_details(self, *_: object) -> None:
        number = self.currentIndex().row()
        self.details.setHtml(self._as_html(number) if 0 <= number < len(self.inputs) else "")

    def _open_current(self, *_: object) -> None:
        if (number := self.currentIndex().row()) >= 0:
            self.opened.emit(number)


def _colour(outcome: Outcome) -> str:
    return ERROR_COLOUR if outcome.status == "failed" else WARNING_COLOUR
