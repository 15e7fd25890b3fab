"""The controls that choose or make a mask or seeds, and report when an edit ends."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from magicgui.widgets import PushButton
from napari.layers import Image, Labels, Layer, Shapes
from napari.viewer import Viewer
from psygnal import Signal
from qtpy.QtCore import Qt

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.widgets.base.lifetime import Listeners, when_destroyed
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.controls.basic import LayerChoice
from napari_variational.widgets.layers.region import (
    VISIBLE_REGION,
    WHOLE_LAYER,
    grid_shape,
    select_region,
)
from napari_variational.widgets.layers.world import to_viewer, to_world

# In pixels. napari holds a paintable layer in memory whole, and draws a slice as one texture.
_LARGEST_SLICE, _LARGEST_LAYER = 1 << 26, 1 << 30
_BRUSH = 12  # screen pixels
_THINNEST_BRUSH = 3  # pixels of the layer
_PLACEMENT = ("scale", "translate", "rotate", "affine")
# Giving selected points another colour emits only "current_face_color".
_POINT_STYLE = ("size", "face_color", "current_face_color", "features")
_SHAPE_STYLE = ("edge_width", "edge_color", "face_color", "features")
MASK, SEEDS, EXAMPLES = _PURPOSES = ("mask", "seeds", "examples")


def is_too_large_to_paint(source: Image, *, is_plane: bool = False) -> bool:
    shape = grid_shape(source)[-2 * is_plane :]
    return math.prod(shape[-2:]) > _LARGEST_SLICE or math.prod(shape) > _LARGEST_LAYER


def new_labels_layer(
    viewer: Viewer,
    source: Image,
    roles: Sequence[str],
    name: str,
    *,
    is_plane: bool = False,
    **style: Any,
) -> Labels:
    """Add an empty Labels layer on ``source``, selected, with the brush active.

    It has the source's grid; if that is too large, the grid of what is in view. With ``is_plane``
    it has only the last two axes, and so lies on every slice.
    """
    viewer.dims.ndisplay = 2  # in 3D the brush paints only on labels that are there already
    scope = VISIBLE_REGION if is_too_large_to_paint(source, is_plane=is_plane) else WHOLE_LAYER
    region = select_region(viewer, source, scope, roles)
    shape, place = region.shape, region.placement
    if is_plane:
        shape, place = shape[-2:], {key: _of_plane(key, value) for key, value in place.items()}
    layer = Labels(np.zeros(shape, np.uint16), name=name, **place, **style)
    point = viewer.dims.point
    viewer.add_layer(layer)
    viewer.dims.point = point
    viewer.layers.selection.active = layer
    pixel = np.linalg.norm(to_viewer(viewer, layer)[:-1, -2]) * viewer.scene.camera.zoom
    layer.brush_size = max(round(_BRUSH / pixel), _THINNEST_BRUSH)
    layer.mode = "paint"
    return layer


def _of_plane(key: str, value: Any) -> Any:
    """The part of a layer's placement that concerns its last two axes."""
    count = {"affine": 3, "shear": 1}.get(key, 2)
    return value[-count:, -count:] if key in ("rotate", "affine") else value[-count:]


class EditWatcher:
    """Calls back when a stroke, an erase, an undo, a redo or an edit of a shape or point ends.

    It follows one layer at a time. Call `stop` when its panel is destroyed.
    """

    def __init__(
        self, callback: Callable[[], object], moved: Callable[[], object] | None = None
    ) -> None:
        """``moved`` is called in place of ``callback`` when only the layer's placement changes."""
        self._callback, self._moved = callback, moved or callback
        self._listeners = Listeners()
        self._layer: Any = None
        self._state: Any = None

    def watch(self, layer: Layer | None) -> None:
        """Follow this layer in place of the last one."""
        self._listeners.clear()
        self._layer = layer
        if layer is None:
            return
        events, self._state = layer.events, _state(layer)
        self._listeners.add(events.data, self._on_data)
        for name in _PLACEMENT:
            self._listeners.add(events[name], self._on_move)
        if isinstance(layer, Labels):
            self._listeners.add(events.paint, self._on_edit)
            self._listeners.add(events.set_data, self._on_redraw)
        else:
            for name in _SHAPE_STYLE if isinstance(layer, Shapes) else _POINT_STYLE:
                self._listeners.add(events[name], self._on_style)

    def stop(self) -> None:
        self.watch(None)

    def _on_data(self, event: Any) -> None:
        if getattr(event, "action", None) not in ("adding", "changing", "removing"):
            self._on_edit()

    def _on_move(self) -> None:
        self._moved()

    def _on_redraw(self) -> None:
        if _state(self._layer) != self._state:
            self._on_edit()

    def _on_style(self) -> None:
        # These events also come when a mark is selected, or begun.
        state = _state(self._layer)
        if len(state) == len(self._state) and state != self._state:
            self._on_edit()

    def _on_edit(self) -> None:
        self._state = _state(self._layer)
        self._callback()


def _state(layer: Layer) -> Any:
    """What changes with the edits that have no event to themselves."""
    if isinstance(layer, Labels):
        # Undo and redo only redraw the layer, and napari has no public trace of them. Without
        # this private one they would wait for the next stroke, or for Run.
        return len(getattr(layer, "_undo_history", ()))
    if isinstance(layer, Shapes):
        columns = [layer.edge_width, layer.face_color.tolist(), layer.edge_color.tolist()]
    else:
        columns = [layer.size.tolist(), layer.face_color.tolist()]
    if "label" in layer.features:
        columns.append([str(value) for value in layer.features["label"]])
    return list(zip(*columns, strict=False))


class MarksChoice(LayerChoice):
    """A row of ``panel`` that lists layers of marks, and reports edits of the chosen one.

    If ``name`` is one of the purposes, then for want of a choice it takes up a likely layer. When
    the chosen layer is deleted it takes no other.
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
        self._source, self._place = panel.source, np.zeros(0)
        self._watcher = EditWatcher(self.edited.emit, panel.timer(0, self._on_move).start)
        self._watch()
        for box in (self, panel.source):
            box.changed.connect(self._watch)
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

    def _watch(self) -> None:
        self._watcher.watch(self.layer)
        self._place = self._on_source()

    def _on_source(self) -> Array:
        """The matrix from the marks' pixels to the image's, along the axes that they share."""
        layer, source = self.layer, self._source.layer
        if layer is None or source is None:
            return np.zeros(0)
        own = slice(-min(layer.ndim, source.ndim) - 1, None)
        image, marks = (to_world(each, source.units)[own, own] for each in (source, layer))
        return np.linalg.solve(image, marks)

    def _on_move(self) -> None:
        """A voxel size that the marks get with their image is no edit."""
        earlier, self._place = self._place, self._on_source()
        if earlier.shape != self._place.shape or not np.allclose(earlier, self._place):
            self.edited.emit()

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
        # Strokes would pass for examples, so those are known by their name alone.
        return (named or (plain if self.name != EXAMPLES else []) or [None])[-1]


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
    except InputError as error:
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
