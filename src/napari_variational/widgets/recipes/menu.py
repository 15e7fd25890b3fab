"""The Recipe button of a panel."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import QStandardPaths
from qtpy.QtWidgets import QApplication, QFileDialog, QMenu

from napari_variational.batch.recipe import Recipe
from napari_variational.widgets.base.runner import explain
from napari_variational.widgets.base.streaming import file_name
from napari_variational.widgets.controls.dialogs import ask_to_save
from napari_variational.widgets.recipes.learned import without_positions
from napari_variational.widgets.recipes.state import restore, state_of
from napari_variational.widgets.recipes.storing import Store, recipe_of
from napari_variational.widgets.recipes.texts import as_command, as_python

_FILTER = "recipe (*.json)"


class RecipeMenu(QMenu):
    """Its parent is the panel. Each action says in the panel what it did, or why it could not."""

    def __init__(self, panel: Any) -> None:
        super().__init__(panel)
        self.setToolTipsVisible(True)
        for text, tooltip, slot in (
            ("Save\N{HORIZONTAL ELLIPSIS}", "Save the settings as a JSON file.", self._ask_to_save),
            ("Load\N{HORIZONTAL ELLIPSIS}", "Set the controls from a recipe.", self._ask_to_load),
            ("Copy as Python", "The call, for napari's console.", self.copy_python),
            ("Copy as command", "The command, for a terminal.", self.copy_command),
        ):
            action = self.addAction(text)
            action.setToolTip(tooltip)
            action.triggered.connect(slot)
        panel.status.recipe.native.clicked.connect(self._open)

    def save(self, path: str | Path) -> None:
        self._attempt(partial(self._save, Path(path)))

    def load(self, path: str | Path) -> None:
        self._attempt(partial(self._load, Path(path)))

    def copy_python(self) -> None:
        self._attempt(partial(self._copy, as_python, "Copied. Paste it into napari's console."))

    def copy_command(self) -> None:
        panel = self.parent()

        def command(request: Any, store: Store) -> str:
            return as_command(request, store, file_name(request.source, panel.result_key))

        self._attempt(partial(self._copy, command, "Copied. Paste it into a terminal."))

    def _open(self) -> None:
        button = self.parent().status.recipe.native
        self.popup(button.mapToGlobal(button.rect().bottomLeft()))

    def _attempt(self, action: Callable[[], str]) -> None:
        status = self.parent().status
        try:
            status.say(action())
        except Exception as error:
            status.say(explain(error), error=True)

    def _ask_to_save(self) -> None:
        panel = self.parent()
        try:
            if path := ask_to_save(panel, "recipe", f"{panel.job_name}.json"):
                self.save(path)
        except ValueError as error:
            panel.status.say(str(error), error=True)

    def _ask_to_load(self) -> None:
        if path := QFileDialog.getOpenFileName(self.parent(), "Load a recipe", "", _FILTER)[0]:
            self.load(path)

    def _save(self, path: Path) -> str:
        panel, store = self.parent(), Store(path.absolute().parent, f"{path.stem}.")
        recipe_of(without_positions(panel), store, state_of(panel)).save(path)
        beside = f", with {', '.join(file.name for file in store.files)}" if store.files else ""
        return f"Saved {path.name}{beside}. 'napari-variational run' applies it to other files."

    def _load(self, path: Path) -> str:
        panel, recipe = self.parent(), Recipe.load(path)
        if recipe.job != panel.job_name:
            raise ValueError(f"{path.name} is a recipe for {recipe.job}. Load it in that panel.")
        return " ".join([f"Loaded {path.name}.", *restore(panel, recipe), "Press Run."])

    def _copy(self, make_text: Callable[[Any, Store], str], words: str) -> str:
        cache = QStandardPaths.writableLocation(
            QStandardPaths.StandardLocation.GenericCacheLocation
        )
        store = Store(Path(cache, "napari-variational"))
        QApplication.clipboard().setText(make_text(self.parent().make_request(), store))
        return words + f" It reads copies of what has no file, in {store.folder}." * bool(
            store.files
        )
