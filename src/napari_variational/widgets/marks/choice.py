"""The controls that choose a mask or seeds, or make new ones."""

from collections.abc import Callable, Iterable
from typing import Any

from magicgui.widgets import PushButton
from napari.layers import Labels, Layer
from psygnal import Signal
from qtpy.QtCore import Qt

from napari_variational.widgets.base.lifetime import when_destroyed
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.controls.basic import LayerChoice
from napari_variational.widgets.marks.painting import is_too_large_to_paint, new_labels_layer
from napari_variational.widgets.marks.watcher import EditWatcher

MASK, SEEDS = _PURPOSES = ("mask", "seeds")


class MarksChoice(LayerChoice):
    """A row of ``panel`` that lists layers of marks, and reports edits of the chosen one.

    If ``name`` is `MASK` or `SEEDS`, then for want of a choice it takes up a likely layer. When the
    chosen layer is deleted it takes no other.
    """

    edited = Signal()

    def __init__(
        self,
        panel: JobPanel,
        types: tuple[type[Layer], ...],
        name: str,
        label: str,
        tooltip: str,
        *,
        none: str = "no layer",
        **row: Any,
    ) -> None:
        super().__init__(panel.viewer, types, label, tooltip, none=none)
        self.name = name
        selected = [layer for layer in self.choices if layer in panel.viewer.layers.selection]
        self.value = self._likeliest(selected) or self._likeliest(self.choices)
        self._watcher = EditWatcher(self.edited.emit)
        self._watcher.watch(self.layer)
        self.changed.connect(self._watcher.watch)
        when_destroyed(panel, self._watcher.stop)
        panel.layer_choices.append(panel.form.add(self, **row))

    def refresh(self) -> None:
        before, known = self.layer, self.choices
        with self.changed.blocked():
            self.reset_choices()
            if before is None:
                self.value = self._likeliest(new for new in self.choices if new not in known)
            else:
                self.value = before if before in self.choices else None
        if self.layer is not before:
            self.changed.emit(self.layer)

    def _likeliest(self, layers: Iterable[Layer | None]) -> Layer | None:
        """The topmost, by preference named for this purpose; no result, nor another's marks."""
        if self.name not in _PURPOSES:
            return None
        named, plain = [], []
        for layer in layers:
            if layer is None or "recipe" in layer.metadata:
                continue
            if (purpose := purpose_of(layer)) is None:
                plain.append(layer)
            elif purpose == self.name:
                named.append(layer)
        return (named or plain or [None])[-1]


def purpose_of(layer: Layer) -> str | None:
    """What its name says that it is for. The last word decides, as in "mask aligner seeds"."""
    purpose = max(_PURPOSES, key=layer.name.lower().rfind)
    return purpose if purpose in layer.name.lower() else None


def add_new_button(
    panel: JobPanel, text: str, tooltip: str, action: Callable[[], None], **row: Any
) -> PushButton:
    button = panel.form.add(PushButton(text=text, tooltip=tooltip), **row)
    # The space bar, which pans while the brush is active, must not press the button again.
    button.native.setFocusPolicy(Qt.FocusPolicy.TabFocus)
    button.native.clicked.connect(action)
    return button


def start_painting(panel: JobPanel, marks: MarksChoice, advice: str, **style: Any) -> Labels | None:
    """Add and choose a layer on the panel's image, and say what to do. None if that fails."""
    if (source := panel.require_source()) is None:
        return None
    name = f"{source.name} {marks.name}"
    try:
        with panel.status.not_live():  # an empty layer must not undo the last one's work yet
            marks.value = new_labels_layer(panel.viewer, source, panel.axes.roles, name, **style)
    except ValueError as error:
        panel.status.say(str(error), error=True)
        return None
    if is_too_large_to_paint(source):
        advice += " The image is large, so the new layer covers only what is in view."
    panel.status.say(advice)
    return marks.layer


def solve_edit(panel: JobPanel) -> None:
    """Solve an edit of the marks if Live is on; else say that the result is out of date."""
    if panel.status.live.value:
        panel.run_live()
    elif panel.status.is_muted or panel.runner.busy:
        return
    elif panel.results:
        panel.input_follower.mark_stale("the marks have changed")
    else:
        panel.status.say("The marks have changed. Press Run, or turn on Live.")
