"""The Recipe button of a panel."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import QStandardPaths
from qtpy.QtWidgets import QApplication, QFileDialog, QMenu

from napari_variational._errors import InputError, explain
from napari_variational.batch.recipe import Recipe
from napari_variational.core.plan import joined_methods
from napari_variational.jobs.declarations import JOBS
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.streaming import file_name
from napari_variational.widgets.controls.basic import ask_to_save
from napari_variational.widgets.controls.form import restore
from napari_variational.widgets.recipes.chains import (
    Store,
    chain_of,
    chain_recipe,
    in_words,
    recipe_of,
    repeatable,
    without_files_interval,
    without_positions,
)
from napari_variational.widgets.recipes.made import made_of
from napari_variational.widgets.recipes.texts import as_command, as_python

_FILTER = "recipe (*.json)"


class RecipeMenu(QMenu):
    """Its parent is the panel. Each action says in the panel what it did, or why it could not."""

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        self.setToolTipsVisible(True)
        for text, tooltip, slot in (
            (
                "Save\N{HORIZONTAL ELLIPSIS}",
                "Save the settings, and the steps that made the input, as a JSON file.",
                lambda: self._ask_to_save(alone=False),
            ),
            ("Load\N{HORIZONTAL ELLIPSIS}", "Set the controls from a recipe.", self._ask_to_load),
            ("Copy as Python", "The call, for napari's console.", self.copy_python),
            ("Copy as command", "The command, for a terminal.", self.copy_command),
            ("Copy methods", "A paragraph for a paper, on every step.", self.copy_methods),
            (
                "Save this step alone\N{HORIZONTAL ELLIPSIS}",
                "Save the settings without the steps that made the input.",
                lambda: self._ask_to_save(alone=True),
            ),
        ):
            action = self.addAction(text)
            action.setToolTip(tooltip)
            action.triggered.connect(slot)
        panel.status.recipe.native.clicked.connect(self._open)

    def save(self, path: str | Path, *, alone: bool = False) -> None:
        """If marks must be learned from first, the file is written when that has ended."""
        panel = self.parent()

        def write(request: Request, learned: Any = None) -> None:
            general = without_positions(request, learned)
            self._attempt(partial(self._save, general, Path(path), alone))

        try:
            request = panel.make_request()
            if JOBS[request.job_name].learned:
                panel.learn(request, partial(write, request))
            else:
                write(request)
        except Exception as error:
            panel.status.say(explain(error), error=True)

    def load(self, path: str | Path) -> None:
        self._attempt(partial(self._load, Path(path)))

    def copy_python(self) -> None:
        self._attempt(partial(self._copy, as_python, "Copied. Paste it into napari's console."))

    def copy_command(self) -> None:
        panel = self.parent()

        def command(requests: Sequence[Request], store: Store) -> str:
            return as_command(requests, store, file_name(requests[-1].source, panel.result_key))

        self._attempt(partial(self._copy, command, "Copied. Paste it into a terminal."))

    def copy_methods(self) -> None:
        self._attempt(self._copy_methods)

    def _copy_methods(self) -> str:
        panel = self.parent()
        layer = next(iter(panel.results.layers), panel.source.layer)
        if (made := None if layer is None else made_of(layer)) is None:
            raise InputError("Press Run first: the paragraph states the values that were chosen.")
        QApplication.clipboard().setText(joined_methods(step.methods for step in made.steps))
        return f"Copied the methods of {in_words([step.job for step in made.steps])}."

    def _open(self) -> None:
        button = self.parent().status.recipe.native
        self.popup(button.mapToGlobal(button.rect().bottomLeft()))

    def _attempt(self, action: Callable[[], str]) -> None:
        status = self.parent().status
        try:
            status.say(action())
        except Exception as error:
            status.say(explain(error), error=True)

    def _ask_to_save(self, alone: bool) -> None:
        panel = self.parent()
        try:
            if path := ask_to_save(panel, "recipe", f"{panel.job_name}.json"):
                self.save(path, alone=alone)
        except InputError as error:
            panel.status.say(str(error), error=True)

    def _ask_to_load(self) -> None:
        if path := QFileDialog.getOpenFileName(self.parent(), "Load a recipe", "", _FILTER)[0]:
            self.load(path)

    def _save(self, request: Request, path: Path, alone: bool) -> str:
        panel, store = self.parent(), Store(path.absolute().parent, f"{path.stem}.")
        requests = chain_of(request, panel.viewer.layers)
        if alone or len(requests) == 1:
            recipe, steps = recipe_of(without_files_interval(requests)[-1], store), ""
        else:
            recipe, steps = chain_recipe(requests, store), f" ({_in_words(requests)})"
        recipe.save(path)
        names = dict.fromkeys(file.name for file in store.files)
        beside = f", with {', '.join(names)}" if names else ""
        return (
            f"Saved {path.name}{steps}{beside}. "
            "The Batch panel, or 'napari-variational run', applies it to other files."
        )

    def _load(self, path: Path) -> str:
        panel, steps = self.parent(), Recipe.load(path).steps
        jobs = [step.job for step in steps]
        if not (own := [index for index, job in enumerate(jobs) if job == panel.job_name]):
            where = "that panel" if len(jobs) == 1 else "one of those panels, or run it in Batch"
            raise InputError(f"{path.name} is a recipe for {in_words(jobs)}. Load it in {where}.")
        # Of several steps of this job, the one that is next for the chosen layer.
        made = None if panel.source.layer is None else made_of(panel.source.layer)
        index = next((i for i in own if i >= (len(made.steps) if made else 0)), own[-1])
        words = [f"Loaded {path.name}."]
        if len(steps) > 1:
            words = [f"Loaded step {index + 1} of {path.name} ({in_words(jobs)})."]
            words += [f"Its input is the result of {in_words(jobs[:index])}."] * bool(index)
            words += ["The Batch panel runs all the steps."]
        if (channel := steps[index].channel) is not None:
            words += [f"It was made for channel {channel}."]
        return " ".join([*words, *restore(panel, steps[index]), "Press Run."])

    def _copy(self, make_text: Callable[[Sequence[Request], Store], str], words: str) -> str:
        cache = QStandardPaths.writableLocation(
            QStandardPaths.StandardLocation.GenericCacheLocation
        )
        panel, store = self.parent(), Store(Path(cache, "napari-variational"))
        chain = chain_of(panel.make_request(), panel.viewer.layers)
        QApplication.clipboard().setText(make_text(requests := repeatable(chain), store))
        if len(chain) > 1:
            words += f" It runs {_in_words(requests)}."
        if left := chain[: -len(requests)]:
            words += (
                f" It starts from the result of {_in_words(left)}, because only a part of that "
                "is used, it may be corrected by hand, or its input is gone."
            )
        return words + f" It reads copies of what has no file, in {store.folder}." * bool(
            store.files
        )


def _in_words(requests: Sequence[Request]) -> str:
    return in_words([request.job_name for request in requests])
