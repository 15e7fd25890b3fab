"""The Inspect displacement panel."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Layer, Vectors
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QSize, Qt
from qtpy.QtWidgets import QFileDialog, QLabel, QVBoxLayout, QWidget

from napari_variational import fields
from napari_variational.samples import LayerData
from napari_variational.widgets.base.lifetime import (
    delete_when_idle,
    make_canvas_current,
    when_destroyed,
)
from napari_variational.widgets.base.listeners import Listeners
from napari_variational.widgets.base.runner import has_busy_runner
from napari_variational.widgets.base.status import ERROR_COLOUR
from napari_variational.widgets.displacement import arrows, views
from napari_variational.widgets.displacement.applying import application
from napari_variational.widgets.displacement.errand import Errand
from napari_variational.widgets.displacement.follower import (
    Follower,
    look_of,
    renewed,
)
from napari_variational.widgets.displacement.inspect_form import NO_PICTURE, InspectForm
from napari_variational.widgets.displacement.layers import (
    field_of,
    placed,
    placement_of,
    raise_above,
)
from napari_variational.widgets.layers.outputs import ResultLayers
from napari_variational.widgets.layers.world import from_viewer

_NO_FIELD = "There is no field. Run Optical flow or Register, or open a .nvfield or .flo file."
_FILTERS = "Displacement field (*.nvfield);;SimpleITK (*.mha);;Middlebury (*.flo)"


class InspectPanel(QWidget):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)  # as in JobPanel
        self.results = ResultLayers(self.viewer)
        self.form = InspectForm(self.viewer, self._has_picture)
        self.source = self.form.source
        self.follower = Follower(self.viewer, self)
        self._viewing, self._acting = Errand(self), Errand(self)
        self._shown: str | None = None
        self._loading = False
        self.text, self.is_error, self._warning = "", False, ""
        self._message = QLabel()
        self._message.setWordWrap(True)
        self._message.setTextFormat(Qt.TextFormat.PlainText)
        self._message.setMinimumWidth(1)
        self._message.setAlignment(Qt.AlignmentFlag.AlignBottom)
        column = QVBoxLayout(self)
        column.setContentsMargins(6, 6, 6, 6)
        column.addWidget(self.form, 1)
        column.addWidget(self._message)
        self._connect()
        self._on_source()

    @property
    def busy(self) -> bool:
        return self._viewing.runner.busy or self._acting.runner.busy or self.follower.busy

    def cancel(self) -> None:
        self._viewing.cancel()
        self._acting.cancel()

    def say(self, text: str, error: bool = False) -> None:
        self.text, self.is_error = text, error
        self._message.setText(text)
        self._message.setMinimumHeight(5 * self._message.fontMetrics().lineSpacing())
        self._message.setStyleSheet(f"color: {ERROR_COLOUR}" if error else "")

    def apply(self) -> None:
        """Add the chosen layer, carried through the field, as a new layer."""
        if self.source.layer is None or self.form.other.layer is None:
            self._fail(_NO_FIELD if self.source.layer is None else "There is no layer to warp.")
            return
        work = application(
            field_of(self.source.layer), self.form.other.layer, self.form.direction.value
        )
        self._start(self._acting, work, self._add_layer)

    def save(self, path: str | Path) -> None:
        """Write the field; for formats that hold only one, that of the frame in view."""
        if (layer := self.source.layer) is None:
            self._fail(_NO_FIELD)
            return
        field, words = field_of(layer), f"Saved {Path(path).name}."
        if field.batch_axes and Path(path).suffix.lower() != ".nvfield":
            point = np.rint(from_viewer(self.viewer, layer, self.viewer.dims.point)).astype(int)
            field = field.item(*point.clip(0, np.array(field.shape) - 1)[list(field.batch_axes)])
            words = f"Saved the frame in view as {Path(path).name}."
        self._start(self._acting, partial(fields.save, path, field), lambda _: self.say(words))

    def sizeHint(self) -> QSize:
        return QSize(340, 560)

    def changeEvent(self, event: QEvent) -> None:
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.cancel()
            self.results.release()
            delete_when_idle(self, partial(has_busy_runner, self))
        super().changeEvent(event)

    def _connect(self) -> None:
        self.source.changed.connect(self._on_source)
        looks = (
            self.form.figure.changed,
            self.form.colouring.changed,
            self.form.density.moved,
            self.form.length.moved,
        )
        for signal in looks:
            signal.connect(self._on_look)
        for control in (self.form.picture, self.form.moment, self.form.reference, self.form.moving):
            control.changed.connect(self._show_picture)
        self.form.keep.changed.connect(self._keep)
        self.form.apply_button.changed.connect(self.apply)
        self.form.save_button.changed.connect(self._ask_and_save)
        for errand in (self._viewing, self._acting):
            errand.failed.connect(self._fail)
        self._acting.runner.warned.connect(self._on_warning)
        listeners, events = Listeners(), self.viewer.layers.events
        listeners.add(renewed, self._on_renewed)
        listeners.add(events.removing, partial(make_canvas_current, self))
        listeners.add(events.removed, self._on_removed)
        for emitter in (events.inserted, events.reordered, events.renamed):
            listeners.add(emitter, self._on_layers)
        listeners.add(self.viewer.cursor.events.position, self._on_cursor)
        listeners.add(self.viewer.dims.events.point, self._on_cursor)
        when_destroyed(self, listeners.clear)

    # Following the user.

    def _on_layers(self) -> None:
        for box in (self.source, self.form.reference, self.form.moving, self.form.other):
            box.refresh()

    def _on_removed(self, event: Any) -> None:
        self.results.release(event.value)
        self._on_layers()
        self.form.refresh()

    def _on_source(self) -> None:
        if (layer := self.source.layer) is None:
            self.cancel()
            self.results.release()
            self.say(_NO_FIELD)
            self.form.refresh()
            return
        self._loading = True
        try:
            self.form.look = look_of(layer)
            self.form.choose_images(field_of(layer).metadata)
        finally:
            self._loading = False
        self._remove_picture()
        self._on_renewed(layer)

    def _on_renewed(self, layer: Vectors) -> None:
        """A solve has streamed a new field into the layer."""
        if layer is not self.source.layer:
            self._on_layers()
            return
        field = field_of(layer)
        limit = f"{arrows.usual_length(field) or 1:.3g} {views.unit_words(field)}"
        self.form.length_legend.say(f"0 to {limit}")
        self.form.wheel_legend.say(f"Centre: at rest\nRim: {limit} or more")
        self._show_picture()

    def _on_look(self) -> None:
        if self.source.layer is not None and not self._loading:
            self.follower.draw(self.source.layer, self.form.look)

    def _on_cursor(self) -> None:
        layer, position = self.source.layer, list(self.viewer.dims.point)
        if layer is None or not layer.ndim <= len(position) == len(self.viewer.cursor.position):
            return
        for axis in self.viewer.dims.displayed:
            position[axis] = self.viewer.cursor.position[axis]
        if layer.ndim > 2 and self.viewer.dims.ndisplay == 3:
            self.form.readout.value = "in the 2D view only"  # the mouse points along a whole ray
        else:
            self.form.readout.value = views.value_words(
                field_of(layer), from_viewer(self.viewer, layer, position)
            )

    # Pictures and actions.

    def _has_picture(self) -> bool:
        return bool(self.results)

    def _remove_picture(self) -> None:
        self.results.release_renamed()
        if self._shown is not None:
            self.results.remove(self._shown)
        self._shown = None

    def _show_picture(self) -> None:
        layer, name = self.source.layer, self.form.picture.value
        if layer is None or self._loading:
            return
        field = field_of(layer)
        if name == NO_PICTURE:
            self._viewing.cancel()
            self._remove_picture()
            self.say(f"Arrows point from reference to moving. {views.reach_words(field)}")
            self.form.refresh()
            return
        work = partial(views.map_view, field, name)
        if name in views.COMPARISONS:
            if self.form.reference.layer is None:
                self._fail("Open the two images to compare them.")
                return
            reference, moving = [
                placed(box.layer, field.reference_to_world, field.units)
                for box in (self.form.reference, self.form.moving)
            ]
            work = partial(
                views.comparison, field, name, reference, moving, self.form.moment.value == "after"
            )
        self._start(self._viewing, work, self._draw_picture)

    def _draw_picture(self, view: views.View) -> None:
        layer, key = self.source.layer, view.output.key
        self.results.release_renamed()
        if key != self._shown:
            self._remove_picture()
        is_new, self._shown = self.results.get(key) is None, key
        self.results.show([view.output], layer, placement_of(layer), {})
        picture = self.results.get(key)
        if is_new and picture is not None:
            picture.colorbar.visible = key in (views.MAGNITUDE, views.JACOBIAN, views.DIFFERENCE)
            images = [other for other in self.viewer.layers if isinstance(other, Image)]
            raise_above(self.viewer, [picture], images)
            raise_above(self.viewer, [layer], [picture])
        self.say(view.words)
        self.form.refresh()

    def _keep(self) -> None:
        self.results.release()
        self.say("Kept. The next picture goes to a new layer.")
        self.form.refresh()

    def _start(self, errand: Errand, work: Callable[[], Any], then: Callable[[Any], None]) -> None:
        self.say("Working\N{HORIZONTAL ELLIPSIS}")
        self._warning = ""
        errand.start(work, then)

    def _on_warning(self, text: str) -> None:
        self._warning = f" {text}"

    def _add_layer(self, new: LayerData) -> None:
        layer = self.viewer.add_layer(Layer.create(*new))
        self.say(f"Added '{layer.name}'.{self._warning}")

    def _ask_and_save(self) -> None:
        name = "" if self.source.layer is None else self.source.layer.name
        path, chosen = QFileDialog.getSaveFileName(self, "Save field", name, _FILTERS)
        if not path:
            return
        whole = path if Path(path).suffix[1:].isalpha() else path + chosen.split("*")[-1][:-1]
        if whole != path and Path(whole).exists():  # the dialog has not asked about this name
            self._fail(f"{Path(whole).name} exists. Choose it by its full name to replace it.")
        else:
            self.save(whole)

    def _fail(self, message: str) -> None:
        self.say(message, error=True)
