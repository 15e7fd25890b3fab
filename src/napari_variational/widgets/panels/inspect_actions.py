"""What the Inspect displacement panel does with a field: warp other layers, save it, open one."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari.layers import Layer, Vectors
from qtpy.QtWidgets import QFileDialog

from napari_variational import fields
from napari_variational.fields import Field
from napari_variational.widgets.base.runner import BackgroundCall
from napari_variational.widgets.base.streaming import file_name
from napari_variational.widgets.displacement.applying import Applied, add_warped, application
from napari_variational.widgets.displacement.layers import field_of, index_in_view, recipe_of
from napari_variational.widgets.files.fields import field_layer, save_field
from napari_variational.widgets.layers.calibration import adoption_words
from napari_variational.widgets.panels.inspect_form import NO_FIELD, NO_PICTURE

if TYPE_CHECKING:
    from napari_variational.widgets.panels.inspect_displacement import InspectPanel

_FORMATS = {
    ".nvfield": "Displacement field",
    ".mha": "ITK",
    ".field.tif": "Fiji",
    ".flo": "Middlebury",
    ".txt": "Matrix of the affine part",
}
_OPENED = "Displacement field (*.nvfield *.mha *.mhd *.tif *.tiff *.flo)"


class FieldActions:
    """One at a time: a second would end the first, and a file would silently not be saved."""

    def __init__(self, panel: "InspectPanel") -> None:
        self._panel, self._form, self._say = panel, panel.form, panel.message.say
        self._fail = partial(self._say, error=True)
        self._warnings: list[str] = []
        self.worker = BackgroundCall(panel)
        self.worker.failed.connect(self._fail)
        self.worker.runner.warned.connect(self._warnings.append)
        self._form.open_button.changed.connect(self._ask_and_open)
        self._form.apply_button.changed.connect(self.apply)
        self._form.save_button.changed.connect(self._ask_and_save)

    def open(self, path: str | Path) -> None:
        """Add the field of a file as a layer."""

        def add(field: Field) -> None:
            self._panel.viewer.add_layer(Layer.create(*field_layer(field, Path(path).stem)))

        self._start(partial(fields.load, path), add)

    def apply(self) -> None:
        """Add the chosen layers, carried through the field, as new layers."""
        source, form = self._form.source.layer, self._form
        if source is None or form.other.layer is None:
            self._fail(NO_FIELD if source is None else "There is no layer to warp.")
            return
        layers = [layer for layer in self._panel.viewer.layers if layer in form.to_warp]
        works = [application(field_of(source), layer, form.direction.value) for layer in layers]
        self._start(lambda: [work() for work in works], partial(self._add, source, layers))

    def save(self, path: str | Path) -> None:
        """Write the field; for formats that hold only one, that of the frame in view."""
        if (layer := self._form.source.layer) is None:
            self._fail(NO_FIELD)
            return
        field, words = field_of(layer), f"Saved {Path(path).name}."
        suffix = Path(path).suffix.lower()
        is_whole = suffix == ".nvfield" or (
            suffix in (".tif", ".tiff") and field.batch_axes == (0,)
        )
        if field.batch_axes and not is_whole:
            field = field.item(*index_in_view(self._panel.viewer, layer))
            words = f"Saved the frame in view as {Path(path).name}."
        self._start(partial(save_field, path, field), lambda _: self._say(words))

    def _start(self, work: Callable[[], Any], then: Callable[[Any], None]) -> None:
        if self.worker.is_pending:
            self._fail("Still working on the last request. Try again when that has ended.")
            return
        self._say("Working\N{HORIZONTAL ELLIPSIS}")
        self._warnings.clear()
        self.worker.start(work, then)

    def _add(self, field: Vectors, originals: list[Layer], applied: list[Applied]) -> None:
        viewer = self._panel.viewer
        if gone := [layer for layer in originals if layer not in viewer.layers]:
            self._say(f"Stopped, because '{gone[0].name}' was deleted.")
            return
        self._form.picture.value = NO_PICTURE  # it would cover them
        with self._panel.quietly():
            added = add_warped(viewer, field, originals, applied, recipe_of(field))
        names = ", ".join(f"'{layer.name}'" for layer in added)
        warnings = [*(lacks for _, lacks in applied), *self._warnings]
        words = (f"Added {names}.", *map(adoption_words, originals), *dict.fromkeys(warnings))
        self._say(" ".join(filter(None, words)), warnings=warnings)

    def _ask_and_save(self) -> None:
        if self._form.source.layer is None:
            self._fail(NO_FIELD)
            return
        suffixes = {f"{text} (*{suffix})": suffix for suffix, text in _FORMATS.items()}
        name = file_name(self._form.source.layer, "").strip()
        typed, chosen = QFileDialog.getSaveFileName(
            self._panel, "Save field", name, ";;".join(suffixes)
        )
        if not typed:
            return
        has_suffix = typed.lower().endswith((*_FORMATS, ".tif", ".tiff"))
        path = Path(typed if has_suffix else typed + suffixes.get(chosen, ".nvfield"))
        if not has_suffix and path.exists():  # the dialog has not asked about this name
            self._fail(f"{path.name} exists. Choose it by its full name to replace it.")
        else:
            self.save(path)

    def _ask_and_open(self) -> None:
        if path := QFileDialog.getOpenFileName(self._panel, "Open field", "", _OPENED)[0]:
            self.open(path)
