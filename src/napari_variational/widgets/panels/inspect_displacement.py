"""The Inspect displacement panel."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from napari.layers import Image, Layer, Points, Vectors
from napari.viewer import Viewer
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QVBoxLayout

from napari_variational._errors import InputError
from napari_variational.widgets.base.dock import DockPanel
from napari_variational.widgets.base.runner import BackgroundCall
from napari_variational.widgets.base.status import Message
from napari_variational.widgets.displacement import arrows, views
from napari_variational.widgets.displacement.applying import APPLICABLE
from napari_variational.widgets.displacement.arrows import Follower, look_of, part_of, renewed
from napari_variational.widgets.displacement.layers import (
    FIELD_KEY,
    field_of,
    holds_field,
    index_in_view,
    lay_on,
    placement_of,
    raise_above,
    recipe_of,
)
from napari_variational.widgets.displacement.wording import (
    affine_words,
    reach_words,
    unit_words,
    value_words,
)
from napari_variational.widgets.layers import stacking
from napari_variational.widgets.layers.channels import channels_of
from napari_variational.widgets.layers.world import from_viewer
from napari_variational.widgets.panels.inspect_actions import FieldActions
from napari_variational.widgets.panels.inspect_check import ErrorCheck
from napari_variational.widgets.panels.inspect_form import NO_FIELD, NO_PICTURE, InspectForm

_DOCK_NAME = "Inspect displacement (Variational)"  # as napari's menu names it
_WORKING = "Working\N{HORIZONTAL ELLIPSIS}"


class InspectPanel(DockPanel):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.form = InspectForm(self.viewer, partial(bool, self.results))
        self.source = self.form.source
        self.layer_choices += self.form.layer_choices
        self.follower = Follower(self.viewer, self)
        self.message, self._viewing = Message(lines=4), BackgroundCall(self)
        self._check, self._actions = ErrorCheck(self), FieldActions(self)
        self.go_to_worst, self.apply = self._check.go_to_worst, self._actions.apply
        self.open, self.save = self._actions.open, self._actions.save
        self._shown: str | None = None  # the key of the picture
        self._fitted: tuple[int, ...] | None = None  # the item whose affine part shows
        self._loading = False
        column = QVBoxLayout(self)
        column.setContentsMargins(6, 6, 6, 6)
        column.addWidget(self.form, 1)
        column.addWidget(self.message)
        self.take_selection()
        self._connect()
        self._on_source()
        self.take_selection()  # its layer to warp, which the field has just set

    @property
    def busy(self) -> bool:
        calls = self._viewing, self._actions.worker, self._check.worker
        return any(call.runner.busy for call in calls) or self.follower.busy

    @property
    def text(self) -> str:
        return self.message.text()

    @property
    def is_error(self) -> bool:
        return self.message.is_error

    def cancel(self) -> None:
        self._viewing.cancel()
        self._actions.worker.cancel()
        self._check.worker.cancel()

    def sizeHint(self) -> QSize:
        return QSize(340, 620)

    def take_selection(self) -> None:
        """The field of the selected result. Any other result is the layer to warp."""
        if (
            self._loading
            or (field := stacking.likely_result(self.viewer, self.source.choices)) is None
        ):
            return
        self.source.value, form = field, self.form
        for layer in form.other.choices:
            is_other = stacking.origin_of(layer) and not stacking.is_made_with(layer, field)
            if is_other and layer in self.viewer.layers.selection and not form.other.is_picked:
                form.other.value = layer
                break

    def came_to_front(self) -> None:
        self._present()
        self._check.estimate()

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
        form.keep.changed.connect(self._keep)
        self._viewing.failed.connect(self._fail)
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
                form.choose_images()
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
            self._viewing.cancel()
            self.results.release()
            self._check.forget()
            self.form.affine.say("")
            self.message.say(NO_FIELD)
            self.form.refresh()
            return
        with self.quietly():
            self._remove_picture()
            self.form.look = look_of(layer)
            self.form.choose_images()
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
            with self.quietly():
                lay_on(layer, *images)
        self._check.forget()
        self._fitted = None
        if arrows.evidence.pop(layer.metadata[FIELD_KEY], None) is not None:
            self.follower.draw(layer)
        self._check.estimate()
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
        layer = self.source.layer
        if layer is None or layer.ndim > self.viewer.dims.ndim:
            return
        # A slider through a volume must not fit all of it again at each step.
        if (index := index_in_view(self.viewer, layer)) != self._fitted:
            self._fitted = index
            self.form.affine.say("\n".join(affine_words(field_of(layer).item(*index))))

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
    def quietly(self) -> Iterator[None]:
        """Set controls and add layers without taking that for the user's doing."""
        was_loading, self._loading = self._loading, True
        try:
            yield
        finally:
            self._loading = was_loading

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
            self.message.say(f"The field leads from reference to moving. {reach}")
            self.form.refresh()
        elif name == views.MISALIGNMENT:
            self.message.say(_WORKING)
            self._check.estimate(self._draw_check)
        elif name in views.MAPS:
            self._start(partial(views.map_view, part_of(layer).field, name))
        else:
            self._compare(name)

    def _compare(self, name: str) -> None:
        try:
            shared = self._check.pair(), self.form.moment.value == "after"
        except InputError as error:
            self._fail(str(error))
            return
        works = {
            views.OVERLAY: partial(views.overlay, *shared, self.form.bright.value),
            views.CHECKERBOARD: partial(views.checkerboard, *shared, self.form.tiles.number),
            views.DIFFERENCE: partial(views.difference, *shared),
        }
        self._start(works[name])

    def _start(self, work: Callable[[], views.View]) -> None:
        self.message.say(_WORKING)
        self._viewing.start(work, self._draw_picture)

    def _draw_check(self, check: views.Check) -> None:
        if self.form.picture.value == views.MISALIGNMENT:
            self._draw_picture(check.view)

    def _draw_picture(self, view: views.View) -> None:
        layer, output = self.source.layer, view.output
        self.results.release_renamed()
        if output.key != self._shown:
            self._remove_picture()
        is_new, self._shown = self.results.get(output.key) is None, output.key
        self.results.show([output], layer, placement_of(layer), recipe_of(layer))
        picture = self.results.get(output.key)
        if is_new and picture is not None:
            picture.colorbar.visible = output.key in views.WITH_COLOUR_BAR
            images = [other for other in self.viewer.layers if isinstance(other, Image)]
            raise_above(self.viewer, [picture], images)
            raise_above(self.viewer, [layer], [picture])
        if self.tab.is_in_front:
            self._present()
        self.message.say(view.words)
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
            stacking.hide_rivals(self.viewer, mine, [layer])
            if stacking.was_hidden(layer):
                stacking.reveal([layer])

    def _remove_picture(self) -> None:
        self.results.release_renamed()
        if self._shown is not None:
            self.results.remove(self._shown)
        self._shown = None

    def _keep(self) -> None:
        self.results.release()
        self.message.say("Kept. The next picture goes to a new layer.")
        self.form.refresh()

    def _fail(self, message: str) -> None:
        self.message.say(message, error=True)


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
