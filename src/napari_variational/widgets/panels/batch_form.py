"""The controls of the Batch panel, and its list of files."""

import html
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, Container, Label, LineEdit, PushButton
from napari.layers import Layer
from napari.viewer import Viewer
from qtpy.QtCore import QSize, Qt, QUrl, Signal
from qtpy.QtGui import QColor, QIcon, QKeyEvent, QTextDocument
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
from napari_variational.batch.plate import count_words, outliers
from napari_variational.batch.roles import Reading
from napari_variational.batch.workspace import Outcome
from napari_variational.core.results import NOT_CONVERGED
from napari_variational.io.suffixes import DTYPES, suffix_of, typed_path
from napari_variational.widgets.base.status import ERROR_COLOUR
from napari_variational.widgets.controls.basic import LayerChoice, Numbers, OptionalNumber, choice
from napari_variational.widgets.controls.devices import DeviceChoice
from napari_variational.widgets.controls.form import Form
from napari_variational.widgets.panels.batch_thumbnails import Thumbnail, common_limits, drawn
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
_NAME, _STATE, _WORDS, _COUNT = _COLUMNS = range(4)
_ICON, _IN_DETAILS = 44, 112  # pixels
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
        self.device = add(DeviceChoice("as the steps"))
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
        self.thumbnails: dict[int, Thumbnail] = {}
        self.outliers: dict[int, str] = {}
        self.setHeaderLabels(["File", "State", "Warnings", "Count"])
        self.header().moveSection(_COUNT, 1)
        self.setIconSize(QSize(_ICON, _ICON))
        self.setRootIsDecorated(False)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setMinimumHeight(90)
        self.header().setSectionResizeMode(QHeaderView.ResizeMode.Interactive)
        self.details = QTextBrowser()
        self.details.setPlaceholderText(_HINT)
        self.currentItemChanged.connect(self._show_details)
        self.itemDoubleClicked.connect(self._open_current)
        self.show_inputs([])

    def show_inputs(self, inputs: list[Input]) -> None:
        self.inputs, self.outcomes, self.thumbnails, self.outliers = inputs, {}, {}, {}
        self.clear()
        self._make_room(for_counts=False)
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
        if outcome.counts:
            self._make_room(for_counts=True)
            row.setText(_COUNT, _count(outcome))
        for column in _COLUMNS:
            row.setToolTip(column, self._as_html(number))
            if warnings:
                row.setForeground(column, QColor(_colour(outcome)))
        if row is self.currentItem():
            self._show_details()

    def show_thumbnail(self, number: int, thumbnail: Thumbnail) -> None:
        self.thumbnails[number] = thumbnail
        self._draw([number])

    def compare(self) -> None:
        """Draw all files at one contrast, and mark the counts that stand out."""
        self.outliers = outliers({number: each.counts for number, each in self.outcomes.items()})
        self._draw(self.thumbnails)
        for number, side in self.outliers.items():
            row, bold = self.topLevelItem(number), self.font()
            bold.setBold(True)
            row.setText(_COUNT, f"{_count(self.outcomes[number])} {side}")
            for column in (_NAME, _COUNT):
                row.setFont(column, bold)
                row.setForeground(column, QColor(WARNING_COLOUR))
                row.setToolTip(column, self._as_html(number))
        self._show_details()

    def _draw(self, numbers: Collection[int]) -> None:
        limits = common_limits(self.thumbnails.values()) if numbers else (0, 1)
        for number in numbers:
            self.topLevelItem(number).setIcon(_NAME, QIcon(drawn(self.thumbnails[number], limits)))

    def _make_room(self, *, for_counts: bool) -> None:
        if self.isColumnHidden(_COUNT) == for_counts:
            metrics = self.fontMetrics()
            self.setColumnHidden(_COUNT, not for_counts)
            self.setColumnWidth(_NAME, 110 + _ICON // 2 * for_counts)
            self.setColumnWidth(_COUNT, metrics.horizontalAdvance("0000 high") + 16)
            widest = "doubtful" if for_counts else "not converged"
            self.setColumnWidth(_STATE, metrics.horizontalAdvance(widest) + 16)
            self.details.setFixedHeight(
                _IN_DETAILS + 16 if for_counts else 5 * metrics.lineSpacing()
            )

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
            if number in self.outliers:
                count = count_words(outcome.counts)
                warnings.insert(0, f"{count} is {self.outliers[number]} for this batch.")
            elif outcome.counts:
                notes.insert(0, f"{count_words(outcome.counts)}.")
            if outcome.outputs:
                names = ", ".join(path.name for path in outcome.outputs)
                notes.append(f"Made {names} in {outcome.seconds:.1f} s.")
            style = f"color: {_colour(outcome)}"
            lines += [f'<span style="{style}">{html.escape(words)}</span>' for words in warnings]
            lines += map(html.escape, notes)
        return "<br>".join(lines)

    def _show_details(self, *_: object) -> None:
        number = self.currentIndex().row()
        text = self._as_html(number) if 0 <= number < len(self.inputs) else ""
        if number in self.thumbnails:
            picture = self.topLevelItem(number).icon(_NAME).pixmap(_IN_DETAILS)
            kind = QTextDocument.ResourceType.ImageResource
            self.details.document().addResource(kind, QUrl("thumbnail"), picture)
            text = f'<table><tr><td><img src="thumbnail"></td><td>{text}</td></tr></table>'
        self.details.setHtml(text)

    def _open_current(self, *_: object) -> None:
        if (number := self.currentIndex().row()) >= 0:
            self.opened.emit(number)


def _count(outcome: Outcome) -> str:
    low, high = min(outcome.counts), max(outcome.counts)
    return f"{low}\N{EN DASH}" * (low < high) + str(high)


def _colour(outcome: Outcome) -> str:
    return ERROR_COLOUR if outcome.status == "failed" else WARNING_COLOUR
