"""The moments when an edit of a mask or of seeds ends."""

from collections.abc import Callable
from typing import Any

from napari.layers import Labels, Layer, Shapes

from napari_variational.widgets.base.listeners import Listeners

_PLACEMENT = ("scale", "translate", "rotate", "affine")
# Giving selected points another colour emits only "current_face_color".
_POINT_STYLE = ("size", "face_color", "current_face_color", "features")
_SHAPE_STYLE = ("edge_width", "edge_color", "face_color", "features")


class EditWatcher:
    """Calls back when a stroke, an erase, an undo, a redo or an edit of a shape or point ends.

    It follows one layer at a time. Call `stop` when its panel is destroyed.
    """

    def __init__(self, callback: Callable[[], object]) -> None:
        self._callback = callback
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
            self._listeners.add(events[name], self._on_edit)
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
