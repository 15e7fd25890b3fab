"""The Inspect displacement panel."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Layer, Points, Vectors
from napari.viewer import Viewer
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QFileDialog, QVBoxLayout

from napari_variational import fields
from napari_variational._errors import InputError
from napari_variational.fields import Field
from napari_variational.widgets.base.dock import DockPanel
from napari_variational.widgets.base.runner import BackgroundCall
from napari_variational.widgets.base.status import Message
from napari_variational.widgets.base.streaming import file_name
from napari_variational.widgets.displacement import arrows, views
from napari_variational.widgets.displacement.arrows import Follower, look_of, part_of, renewed
from napari_variational.widgets.displacement.layers import (
    APPLICABLE,
    FIELD_KEY,
    Applied,
    add_warped,
    application,
    field_for,
    field_of,
    holds_field,
    lay_on,
    look_at,
    placed,
    placement_of,
    raise_above,
)
from napari_variational.widgets.displacement.wording import (
    affine_words,
    reach_words,
    unit_words,
    value_words,
)
from napari_variational.widgets.files.fields import field_layer, save_field
from napari_variational.widgets.layers import stacking
from napari_variational.widgets.layers.calibration import adoption_words
from napari_variational.widgets.layers.channels import channels_of
from napari_variational.widgets.layers.world import from_viewer
from napari_variational.widgets.panels.inspect_form import NO_PICTURE, InspectForm

_DOCK_NAME = "Inspect displacement (Variational)"  # as napari's menu names it
_NO_FIELD = "There is no field. Run Optical flow or Register, or open a field."
_FORMATS = {
    ".nvfield": "Displacement field",
    ".mha": "ITK",
    ".field.tif": "Fiji",
    ".flo": "Middlebury",
    ".txt": "Matrix of the affine part",
}
_OPENED = "Displacement field (*.nvfield *.mha *.mhd *.tif *.tiff *.flo)"
_CHECKED_AT_ONCE = 1 << 22  # pixels; in a larger field the error is estimated when asked for
_ACROSS = 160  # pixels in view round a bad place


class InspectPanel(DockPanel):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.form = InspectForm(self.viewer, partial(bool, self.results))
        self.source = self.form.source
        self.layer_choices += self.form.layer_choices
        self.follower = Follower(self.viewer, self)
        self._viewing, self._acting = BackgroundCall(self), BackgroundCall(self)
        self._checking, self._is_checking = BackgroundCall(self), False
        self._check: views.Check | None = None
        self._visited, self._wants_place = 0, False  # of the check's worst places
        self._shown: str | None = None  # the key of the picture
        self._loading, self._warning = False, ""
        self._message = Message(lines=4)
        column = QVBoxLayout(self)
        column.setContentsMargins(6, 6, 6, 6)
        column.addWidget(self.form, 1)
        column.addWidget(self._message)
        self.take_selection()
        self._connect()
        self._on_source()
        self.take_selection()  # its layer to warp, which the field has just set

    @property
    def busy(self) -> bool:
        calls = self._viewing, self._acting, self._checking
        return any(call.runner.busy for call in calls) or self.follower.busy

    @property
    def text(self) -> str:
        return self._message.text()

    @property
    def is_error(self) -> bool:
        return self._message.is_error

    def cancel(self) -> None:
        self._viewing.cancel()
        self._acting.cancel()
        self._stop_checking()

    def go_to_worst(self) -> None:
        """Show the place with the largest error; each further call, the next largest."""
        if self.source.layer is None:
            self._fail(_NO_FIELD)
        elif self._check is None:
            self._wants_place = True
            self._estimate(is_asked=True)
        elif not self._check.places:
            self._message.say(self._check.words)
        else:
            if self.form.picture.value == NO_PICTURE:
                self.form.picture.value = views.MISALIGNMENT
            places, unit = self._check.places, unit_words(field_of(self.source.layer))
            number, self._visited = self._visited % len(places), self._visited + 1
            look_at(self.viewer, self.source.layer, places[number], _ACROSS)
            self.form.worst.text = "Go to the next place"
            self._message.say(
                f"Place {number + 1} of {len(places)}, in the middle of the view, is about "
                f"{self._check.error[places[number]]:.3g} {unit} off. A pair of landmarks there, "
                "in the Register panel, corrects it."
            )

    def open(self, path: str | Path) -> None:
        """Add the field of a file as a layer."""

        def add(field: Field) -> None:
            self.viewer.add_layer(Layer.create(*field_layer(field, Path(path).stem)))

        self._start(self._acting, partial(fields.load, path), add)

    def apply(self) -> None:
        """Add the chosen layers, carried through the field, as new layers."""
        if self.source.layer is None or self.form.other.layer is None:
            self._fail(_NO_FIELD if self.source.layer is None else "There is no layer to warp.")
            return
        field, backwards = field_of(self.source.layer), self.form.direction.value
        layers = [o for o in self.viewer.layers if o in self.form.to_warp]
        works = [application(field, layer, backwards) for layer in layers]
        then = partial(self._add_layers, self.source.layer, layers)
        self._start(self._acting, lambda: [work() for work in works], then)

    def save(self, path: str | Path) -> None:
        """Write the field; for formats that hold only one, that of the frame in view."""
        if (layer := self.source.layer) is None:
            self._fail(_NO_FIELD)
            return
        field, words = field_of(layer), f"Saved {Path(path).name}."
        suffix = Path(path).suffix.lower()
        is_whole = suffix == ".nvfield" or (suffix == ".tif" and field.batch_axes == (0,))
        if field.batch_axes and not is_whole:
            field = self._item_in_view(layer)
            words = f"Saved the frame in view as {Path(path).name}."
        self._start(
            self._acting, partial(save_field, path, field), lambda _: self._message.say(words)
        )

    def sizeHint(self) -> QSize:
        return QSize(340, 620)

    def take_selection(self) -> None:
        """The field of the selected result. Any other result is the layer to warp."""
        if (field := stacking.likely_result(self.viewer, self.source.choices)) is None:
            return
        self.source.value, form = field, self.form
        for layer in form.other.choices:
            is_other = stacking.origin_of(layer) and not stacking.is_made_with(layer, field)
            if is_other and layer in self.viewer.layers.selection and not form.other.is_picked:
                form.other.value = layer
                break

    def came_to_front(self) -> None:
        self._present()
        if self._check is None:
            self._estimate()

    def dock_closed(self) -> None:
        self.cancel()
        super().dock_closed()

    def layer_removed(self, layer: Layer) -> None:
        super().layer_removed(layer)
        self.form.more.refresh()
        self.form.refresh()

    def _connect(self) -> None:
        form = self.form
        self.source.changed.connect(self._on_source)
        for signal in (
            form.figure.changed,
            form.colouring.changed,
            form.density.moved,
            form.length.moved,
        ):
            signal.connect(self._on_look)
        for signal in (
            form.picture.changed,
            form.moment.changed,
            form.bright.changed,
            form.tiles.moved,
        ):
            signal.connect(self._show_picture)
        for box in (form.reference, form.moving):
            box.changed.connect(self._on_images)
        form.part.changed.connect(self._on_part)
        form.worst.changed.connect(self.go_to_worst)
        form.open_button.changed.connect(self._ask_and_open)
        self._checking.failed.connect(self._on_check_failed)
        form.keep.changed.connect(self._keep)
        form.apply_button.changed.connect(self.apply)
        form.save_button.changed.connect(self._ask_and_save)
        for call in (self._viewing, self._acting):
            call.failed.connect(self._fail)
        self._acting.runner.warned.connect(self._on_warning)
        self.listeners.add(renewed, self._on_renewed)
        self.listeners.add(self.viewer.layers.events.inserted, self._on_inserted)
        self.listeners.add(self.viewer.layers.selection.events.changed, self._on_selection)
        self.listeners.add(self.viewer.cursor.events.position, self._on_cursor)
        self.listeners.add(self.viewer.dims.events.point, self._on_cursor)
        self.listeners.add(self.viewer.dims.events.point, self._show_affine)
        self.listeners.add(self.viewer.dims.events.ndisplay, self._on_cursor)

    # Following the user.

    def _on_inserted(self, event: Any) -> None:
        """Take up what the user opens: a field, its images, or something to warp."""
        layer, form = event.value, self.form
        if holds_field(layer):
            self.source.value = layer
        elif self._loading or self.results.writing or "recipe" in layer.metadata:
            return
        elif self.source.layer is not None and isinstance(layer, APPLICABLE):
            metadata = field_of(self.source.layer).metadata
            is_named = layer.name in (metadata.get("reference"), metadata.get("moving"))
            if isinstance(layer, Image) and (is_named or len(form.reference.choices) <= 2):
                form.choose_images(metadata)
            if not is_named and not (isinstance(layer, Points) and not len(layer.data)):
                form.other.value = layer

    def _on_selection(self) -> None:
        selection = self.viewer.layers.selection
        chosen = [layer for layer in self.form.other.choices if layer in selection]
        if len(chosen) > 1 and self.tab.is_in_front and not (self._loading or self.results.writing):
            self.form.other.value = chosen[0]
            self.form.more.layers = chosen

    def _on_source(self) -> None:
        self.form.readout.value = ""
        if (layer := self.source.layer) is None:
            self.cancel()
            self.results.release()
            self._check = None
            self.form.error.say("")
            self.form.affine.say("")
            self._message.say(_NO_FIELD)
            self.form.refresh()
            return
        with self._quietly():
            self._remove_picture()
            self.form.look = look_of(layer)
            self.form.choose_images(field_of(layer).metadata)
        self._on_renewed(layer)
        if self.tab.is_in_front:
            self._present()

    def _on_renewed(self, layer: Vectors) -> None:
        """A solve has streamed a field into a layer."""
        if layer is self.source.layer:
            self._on_images()
        elif layer not in self.source.choices and layer in self.viewer.layers:
            self.source.refresh()
            self.source.value = layer

    def _on_images(self) -> None:
        """The field or one of its images is another one."""
        layer, images = self.source.layer, (self.form.reference.layer, self.form.moving.layer)
        if layer is None or self._loading:
            return
        if None not in images:
            with self._quietly():
                lay_on(layer, *images)
        self._stop_checking()
        self._check, self._visited, self._wants_place = None, 0, False
        self.form.worst.text = "Go to the worst place"
        if arrows.evidence.pop(layer.metadata[FIELD_KEY], None) is not None:
            self.follower.draw(layer)
        self._estimate()
        self._show_affine()
        self._on_part()

    def _on_part(self) -> None:
        if (layer := self.source.layer) is not None and not self._loading:
            if self.form.part.value != look_of(layer).is_deformation:
                self.follower.draw(
                    layer, replace(look_of(layer), is_deformation=self.form.part.value)
                )
            part = part_of(layer)
            limit = f"{part.limit or 1:.3g} {unit_words(part.field)}"
            self.form.length_legend.say(f"0 to {limit}")
            self.form.wheel_legend.say(f"Centre: at rest\nRim: {limit} or more")
            self._show_picture()

    def _show_affine(self) -> None:
        if (layer := self.source.layer) is not None and layer.ndim <= self.viewer.dims.ndim:
            self.form.affine.say("\n".join(affine_words(self._item_in_view(layer))))

    def _item_in_view(self, layer: Vectors) -> Field:
        field = field_of(layer)
        point = np.rint(from_viewer(self.viewer, layer, self.viewer.dims.point)).astype(int)
        return field.item(*point.clip(0, np.array(field.shape) - 1)[list(field.batch_axes)])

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
            place = from_viewer(self.viewer, layer, position)
            self.form.readout.value = value_words(field_of(layer), place)

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        """Set controls and add layers without taking that for the user's doing."""
        was_loading, self._loading = self._loading, True
        try:
            yield
        finally:
            self._loading = was_loading

    # The error that is left.

    def _pair(self) -> views.Pair:
        images = self.form.reference.layer, self.form.moving.layer
        if None in images:
            raise InputError("Open the two images to compare them.")
        field = field_for(field_of(self.source.layer), images[0])
        if images[0] is images[1] and not field.batch_axes:
            raise InputError("Reference and Moving are the same layer. Choose the two images.")
        wholes = [channels_of(self.viewer, image) for image in images]
        if wholes[0] == wholes[1] and images[0] is not images[1]:  # two channels of one image
            wholes = [[image] for image in images]
        sides = (
            [_channel(layer, field) for layer in dict.fromkeys((image, *whole))]
            for image, whole in zip(images, wholes, strict=True)
        )
        return views.Pair(field, *sides)

    def _estimate(self, *, is_asked: bool = False) -> None:
        """Unasked, only if that is quick, and the panel is in view."""
        if (layer := self.source.layer) is None or self._is_checking:
            return
        try:
            pair = self._pair()
        except InputError as error:
            self._on_check_failed(str(error))
            return
        is_quick = math.prod(pair.field.shape) <= _CHECKED_AT_ONCE
        if is_asked or (is_quick and self.tab.is_in_front):
            self._is_checking = True
            self.form.error.say("Estimating\N{HORIZONTAL ELLIPSIS}")
            self._checking.start(partial(views.check, pair), partial(self._on_check, layer))
        else:
            self.form.error.say("Not estimated yet.")

    def _stop_checking(self) -> None:
        self._checking.cancel()
        self._is_checking = False

    def _on_check(self, layer: Vectors, check: views.Check) -> None:
        self._check, self._is_checking = check, False
        self.form.error.say(check.words)
        arrows.evidence[layer.metadata[FIELD_KEY]] = ~np.isnan(check.error)
        self.follower.draw(layer)
        if self.form.picture.value == views.MISALIGNMENT:
            self._show_picture()
        if self._wants_place:
            self._wants_place = False
            self.go_to_worst()

    def _on_check_failed(self, message: str) -> None:
        self._is_checking = False
        self.form.error.say(message)
        if self._wants_place or self.form.picture.value == views.MISALIGNMENT:
            self._fail(message)
        self._wants_place = False

    # Pictures.

    def _show_picture(self) -> None:
        layer, name = self.source.layer, self.form.picture.value
        if layer is None or self._loading:
            return
        self._viewing.cancel()
        if name == NO_PICTURE:
            self._remove_picture()
            what = "deformation" if self.form.part.value else "shift"
            reach = reach_words(part_of(layer).field, what)
            self._message.say(f"The field leads from reference to moving. {reach}")
            self.form.refresh()
        elif name == views.MISALIGNMENT and self._check is not None:
            self._draw_picture(self._check.view)
        elif name == views.MISALIGNMENT:
            self._message.say("Working\N{HORIZONTAL ELLIPSIS}")
            self._estimate(is_asked=True)
        elif name in views.MAPS:
            work = partial(views.map_view, part_of(layer).field, name)
            self._start(self._viewing, work, self._draw_picture)
        else:
            self._compare(name)

    def _compare(self, name: str) -> None:
        try:
            shared = self._pair(), self.form.moment.value == "after"
        except InputError as error:
            self._fail(str(error))
            return
        works = {
            views.OVERLAY: partial(views.overlay, *shared, self.form.bright.value),
            views.CHECKERBOARD: partial(views.checkerboard, *shared, self.form.tiles.number),
            views.DIFFERENCE: partial(views.difference, *shared),
        }
        self._start(self._viewing, works[name], self._draw_picture)

    def _draw_picture(self, view: views.View) -> None:
        layer, output = self.source.layer, view.output
        self.results.release_renamed()
        if output.key != self._shown:
            self._remove_picture()
        is_new, self._shown = self.results.get(output.key) is None, output.key
        self.results.show([output], layer, placement_of(layer), _recipe_of(layer))
        picture = self.results.get(output.key)
        if is_new and picture is not None:
            picture.colorbar.visible = output.key in views.WITH_COLOUR_BAR
            images = [other for other in self.viewer.layers if isinstance(other, Image)]
            raise_above(self.viewer, [picture], images)
            raise_above(self.viewer, [layer], [picture])
        if self.tab.is_in_front:
            self._present()
        self._message.say(view.words)
        self.form.refresh()

    def _present(self) -> None:
        """The chosen field and its picture, and no other's arrows."""
        if (layer := self.source.layer) is not None:
            stacking.hide(o for o in self.viewer.layers if holds_field(o) and o is not layer)
            mine, reference = self.results.layers, self.form.reference.layer
            if self._shown in views.OVER_TISSUE and reference is not None:
                tissue = channels_of(self.viewer, reference)
                moving = self.form.moving.layer
                others = () if moving is None else channels_of(self.viewer, moving)
                stacking.hide(  # these would be added to it
                    o
                    for o in self.viewer.layers
                    if isinstance(o, Image) and o not in (*tissue, *mine)
                    if any(stacking.depends_on(o, other) for other in others)
                )
                stacking.uncover(self.viewer, tissue, mine, any_image=True)
            stacking.uncover(self.viewer, mine, (), any_image=False)
            if stacking.was_hidden(layer):
                stacking.reveal([layer])

    def _remove_picture(self) -> None:
        self.results.release_renamed()
        if self._shown is not None:
            self.results.remove(self._shown)
        self._shown = None

    def _keep(self) -> None:
        self.results.release()
        self._message.say("Kept. The next picture goes to a new layer.")
        self.form.refresh()

    # Actions.

    def _start(
        self, call: BackgroundCall, work: Callable[[], Any], then: Callable[[Any], None]
    ) -> None:
        self._message.say("Working\N{HORIZONTAL ELLIPSIS}")
        self._warning = ""
        call.start(work, then)

    def _on_warning(self, text: str) -> None:
        self._warning = text

    def _add_layers(self, field: Vectors, originals: list[Layer], applied: list[Applied]) -> None:
        with self._quietly():
            self._remove_picture()
            self.form.picture.value = NO_PICTURE  # it would cover them
            added = add_warped(self.viewer, field, originals, applied, _recipe_of(field))
        names = ", ".join(f"'{layer.name}'" for layer in added)
        warnings = [*(lacks for _, lacks in applied), self._warning]
        words = (f"Added {names}.", *map(adoption_words, originals), *dict.fromkeys(warnings))
        self._message.say(" ".join(filter(None, words)), warnings=warnings)
        self.form.refresh()

    def _ask_and_save(self) -> None:
        if self.source.layer is None:
            self._fail(_NO_FIELD)
            return
        suffixes = {f"{text} (*{suffix})": suffix for suffix, text in _FORMATS.items()}
        name = file_name(self.source.layer, "").strip()
        path, chosen = QFileDialog.getSaveFileName(self, "Save field", name, ";;".join(suffixes))
        if not path:
            return
        whole = (
            path
            if path.lower().endswith((*_FORMATS, ".tif"))
            else path + suffixes.get(chosen, ".nvfield")
        )
        if whole != path and Path(whole).exists():  # the dialog has not asked about this name
            self._fail(f"{Path(whole).name} exists. Choose it by its full name to replace it.")
        else:
            self.save(whole)

    def _ask_and_open(self) -> None:
        if path := QFileDialog.getOpenFileName(self, "Open field", "", _OPENED)[0]:
            self.open(path)

    def _fail(self, message: str) -> None:
        self._message.say(message, error=True)


def _channel(layer: Image, field: Field) -> views.Channel:
    colours = None if layer.rgb else layer.colormap.map(np.linspace(0, 1, 256))[:, :3]
    image = placed(layer, field.reference_to_world, field.units)
    low, high = layer.contrast_limits
    return views.Channel(
        image, None if colours is None else colours.astype(np.float32), (low, high)
    )


def _recipe_of(layer: Vectors) -> dict[str, Any]:
    """The metadata of what is made from a field: how that was computed, if it is known."""
    return {"recipe": layer.metadata["recipe"]} if "recipe" in layer.metadata else {}


def open_inspector(viewer: Viewer, layer: Vectors | None) -> None:
    """Bring the viewer's Inspect panel to the front, on this field.

    ``add_plugin_dock_widget`` names a dock otherwise than the menu does, and would open a second.
    """
    docked = (getattr(w, "__wrapped__", w) for w in viewer.window.dock_widgets.values())
    panel = next((widget for widget in docked if isinstance(widget, InspectPanel)), None)
    if panel is None:
        panel = InspectPanel(viewer)
        viewer.window.add_dock_widget(panel, name=_DOCK_NAME)
    if layer is not None:
        panel.source.pick(layer)
    panel.tab.bring_to_front()
