"""The Inspect displacement panel."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import Label, PushButton, RadioButtons
from napari.layers import Image, Layer, Vectors
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QSize, Qt
from qtpy.QtWidgets import QFileDialog, QLabel, QVBoxLayout, QWidget

from napari_variational import fields
from napari_variational.samples import LayerData
from napari_variational.widgets.controls import LayerChoice, LogSlider, choice
from napari_variational.widgets.displacement import arrows, views
from napari_variational.widgets.displacement.applying import APPLICABLE, application
from napari_variational.widgets.displacement.errand import Errand
from napari_variational.widgets.displacement.follower import (
    Follower,
    length_slider,
    look_of,
    renewed,
)
from napari_variational.widgets.displacement.layers import (
    field_of,
    holds_field,
    placed,
    placement_of,
    raise_above,
)
from napari_variational.widgets.displacement.legend import length_legend, wheel_legend
from napari_variational.widgets.form import Form
from napari_variational.widgets.listeners import Listeners
from napari_variational.widgets.outputs import ResultLayers
from napari_variational.widgets.status import _ERROR_COLOUR

_NO_FIELD = "There is no field. Run Optical flow or Register, or open a .nvfield or .flo file."
_NO_PICTURE = "nothing"
_DIRECTIONS = (("moving to reference", False), ("reference to moving", True))
_FILTERS = "Displacement field (*.nvfield);;SimpleITK (*.mha);;Middlebury (*.flo)"


class _FieldLayers(type):
    def __instancecheck__(cls, layer: Any) -> bool:
        return holds_field(layer)


class _FieldLayer(metaclass=_FieldLayers):
    """Stands for the Vectors layers that hold a field, where a type of layer is asked for."""


class InspectPanel(QWidget):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)  # as in JobPanel
        self.form = Form()
        self.results = ResultLayers(self.viewer)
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
        self._build_arrows()
        self._build_pictures()
        self._build_actions()
        self.form.advanced_button.hide()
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
        self._message.setStyleSheet(f"color: {_ERROR_COLOUR}" if error else "")

    def apply(self) -> None:
        """Add the chosen layer, carried through the field, as a new layer."""
        if self.source.layer is None or self.other.layer is None:
            self._fail(_NO_FIELD if self.source.layer is None else "There is no layer to warp.")
            return
        work = application(field_of(self.source.layer), self.other.layer, self.direction.value)
        self._start(self._acting, work, self._add_layer)

    def save(self, path: str | Path) -> None:
        """Write the field; for formats that hold only one, that of the frame in view."""
        if (layer := self.source.layer) is None:
            self._fail(_NO_FIELD)
            return
        field, words = field_of(layer), f"Saved {Path(path).name}."
        if field.batch_axes and Path(path).suffix.lower() != ".nvfield":
            point = np.rint(layer.world_to_data(self.viewer.dims.point)).astype(int)
            field = field.item(*point.clip(0, np.array(field.shape) - 1)[list(field.batch_axes)])
            words = f"Saved the frame in view as {Path(path).name}."
        self._start(self._acting, partial(fields.save, path, field), lambda _: self.say(words))

    def sizeHint(self) -> QSize:
        return QSize(340, 560)

    def changeEvent(self, event: QEvent) -> None:
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.cancel()
            self.results.release()
        super().changeEvent(event)

    # Set-up.

    def _build_arrows(self) -> None:
        add = self.form.add
        tooltip = "A result of Optical flow or Register, or an opened field."
        self.source = add(LayerChoice(self.viewer, _FieldLayer, "Field", tooltip))
        tooltip = "Arrows from the reference to the moving image, or a square grid carried there."
        self.figure = add(choice("figure", "Draw", tooltip, arrows.FIGURES))
        tooltip = "What the colour of an arrow or a line tells."
        self.colouring = add(choice("colouring", "Colour", tooltip, arrows.COLOURINGS))
        self.length_legend = add(
            length_legend(), when=lambda: self.colouring.value == arrows.BY_LENGTH
        )
        tooltip = "How close together the arrows are on the screen. They follow the zoom."
        self.density = add(LogSlider("density", "Density", tooltip, limits=(0.25, 4)))
        self.length = add(length_slider())
        tooltip = "The displacement of the pixel under the mouse, in the layer's units."
        self.readout = add(Label(label="At cursor", tooltip=tooltip))
        self.readout.native.setMinimumWidth(1)

    def _build_pictures(self) -> None:
        add = self.form.add

        def compares() -> bool:
            return self.picture.value in views.COMPARISONS

        def has_wheel() -> bool:
            return self.picture.value == views.WHEEL or self.colouring.value == arrows.BY_DIRECTION

        tooltip = "A map of the field, or a comparison of the two images, beneath the arrows."
        pictures = (_NO_PICTURE, *views.MAPS, *views.COMPARISONS)
        self.picture = add(choice("picture", "Picture", tooltip, pictures))
        self.wheel_legend = add(wheel_legend(), when=has_wheel)
        tooltip = "Compare the images as they were, or with the moving one warped."
        moments = RadioButtons(
            label="Warping", choices=("before", "after"), value="after", orientation="horizontal"
        )
        moments.tooltip = tooltip
        self.moment = add(moments, when=compares)
        tooltip = "The image that stayed put."
        self.reference = add(LayerChoice(self.viewer, Image, "Reference", tooltip), when=compares)
        tooltip = "The image that moved, before warping."
        self.moving = add(LayerChoice(self.viewer, Image, "Moving", tooltip), when=compares)
        tooltip = "Keep this picture: the next one goes to a new layer."
        self.keep = add(PushButton(text="Keep picture", tooltip=tooltip), when=self._has_picture)

    def _build_actions(self) -> None:
        add = self.form.add
        tooltip = "An image, labels or points to carry through the field."
        self.other = add(LayerChoice(self.viewer, APPLICABLE, "Apply to", tooltip))
        tooltip = "Which image the layer belongs to now, and which it should fit afterwards."
        self.direction = add(choice("direction", "From", tooltip, _DIRECTIONS))
        tooltip = "Add a warped copy of the layer. Labels keep their ids."
        self.apply_button = add(PushButton(text="Apply", tooltip=tooltip))
        tooltip = "Save the whole field with its geometry, or export it for other programs."
        text = "Save field\N{HORIZONTAL ELLIPSIS}"
        self.save_button = add(PushButton(text=text, tooltip=tooltip))

    def _connect(self) -> None:
        self.source.changed.connect(self._on_source)
        looks = (self.figure.changed, self.colouring.changed, self.density.moved, self.length.moved)
        for signal in looks:
            signal.connect(self._on_look)
        for control in (self.picture, self.moment, self.reference, self.moving):
            control.changed.connect(self._show_picture)
        self.keep.changed.connect(self._keep)
        self.apply_button.changed.connect(self.apply)
        self.save_button.changed.connect(self._ask_and_save)
        for errand in (self._viewing, self._acting):
            errand.failed.connect(self._fail)
        self._acting.runner.warned.connect(self._on_warning)
        listeners, events = Listeners(), self.viewer.layers.events
        listeners.add(renewed, self._on_renewed)
        listeners.add(events.removed, self._on_removed)
        for emitter in (events.inserted, events.reordered, events.renamed):
            listeners.add(emitter, self._on_layers)
        listeners.add(self.viewer.cursor.events.position, self._on_cursor)
        listeners.add(self.viewer.dims.events.point, self._on_cursor)
        self.destroyed.connect(partial(Listeners.clear, listeners))

    # Following the user.

    def _on_layers(self) -> None:
        for box in (self.source, self.reference, self.moving, self.other):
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
            look = look_of(layer)
            self.figure.value, self.colouring.value = look.figure, look.colouring
            self.density.number, self.length.number = look.density, look.length
            self._choose_images(field_of(layer).metadata)
        finally:
            self._loading = False
        self._remove_picture()
        self._on_renewed(layer)

    def _choose_images(self, metadata: dict[str, Any]) -> None:
        """The layers that the field was computed from; failing that, the first two."""
        for box in (self.reference, self.moving, self.other):
            box.refresh()
        images = {layer.name: layer for layer in self.reference.choices}
        if images:
            first = list(images.values())[:2]
            self.reference.value = images.get(metadata.get("reference"), first[0])
            self.other.value = self.moving.value = images.get(metadata.get("moving"), first[-1])

    def _on_renewed(self, layer: Vectors) -> None:
        """A solve has streamed a new field into the layer."""
        if layer is not self.source.layer:
            self._on_layers()
            return
        field = field_of(layer)
        limit = f"{arrows.usual_length(field) or 1:.3g} {views.unit_words(field)}"
        self.length_legend.say(f"0 to {limit}")
        self.wheel_legend.say(f"Centre: at rest\nRim: {limit} or more")
        self._show_picture()

    def _on_look(self) -> None:
        if self.source.layer is not None and not self._loading:
            numbers = self.density.number, self.length.number
            look = arrows.Look(self.figure.value, self.colouring.value, *numbers)
            self.follower.draw(self.source.layer, look)

    def _on_cursor(self) -> None:
        layer, position = self.source.layer, list(self.viewer.dims.point)
        if layer is None or not layer.ndim <= len(position) == len(self.viewer.cursor.position):
            return
        for axis in self.viewer.dims.displayed:
            position[axis] = self.viewer.cursor.position[axis]
        if layer.ndim > 2 and self.viewer.dims.ndisplay == 3:
            self.readout.value = "in the 2D view only"  # the mouse points along a whole ray
        else:
            self.readout.value = views.value_words(field_of(layer), layer.world_to_data(position))

    # Pictures and actions.

    def _has_picture(self) -> bool:
        return bool(self.results)

    def _remove_picture(self) -> None:
        self.results.release_renamed()
        if self._shown is not None:
            self.results.remove(self._shown)
        self._shown = None

    def _show_picture(self) -> None:
        layer, name = self.source.layer, self.picture.value
        if layer is None or self._loading:
            return
        field = field_of(layer)
        if name == _NO_PICTURE:
            self._viewing.cancel()
            self._remove_picture()
            self.say("Arrows start in the reference and end in the moving image.")
            self.form.refresh()
            return
        work = partial(views.map_view, field, name)
        if name in views.COMPARISONS:
            if self.reference.layer is None:
                self._fail("Open the two images to compare them.")
                return
            pair = [
                placed(box.layer, field.reference_to_world, field.units)
                for box in (self.reference, self.moving)
            ]
            work = partial(views.comparison, field, name, *pair, after=self.moment.value == "after")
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
