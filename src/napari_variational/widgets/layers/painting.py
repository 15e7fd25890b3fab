"""Layers for the user to paint on, and the moments when an edit of one ends."""

from collections.abc import Callable
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes
from napari.viewer import Viewer

from napari_variational.widgets.base.listeners import Listeners
from napari_variational.widgets.layers.region import grid_shape

_PLACEMENT = ("scale", "translate", "rotate", "shear", "units", "axis_labels")


def new_labels_layer(viewer: Viewer, source: Image, name: str, dtype: Any = np.uint8) -> Labels:
    """Add an empty Labels layer on the grid of ``source``, selected, with the brush active."""
    placement = {key: getattr(source, key) for key in _PLACEMENT}
    affine = np.array(source.affine.affine_matrix)
    layer = Labels(np.zeros(grid_shape(source), dtype), name=name, affine=affine, **placement)
    point = viewer.dims.point
    viewer.add_layer(layer)
    viewer.dims.point = point
    viewer.layers.selection.active = layer
    layer.mode = "paint"
    return layer


class EditWatcher:
    """Calls back when a stroke, an erase, an undo, a redo or an edit of a shape or point ends.

    It follows one layer at a time. Call `stop` when its panel is destroyed.
    """

    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback
        self._listeners = Listeners()
        self._layer: Any = None
        self._undo_steps = 0
        self._widths: list[float] = []

    def watch(self, layer: Layer | None) -> None:
        """Follow this layer in place of the last one."""
        self._listeners.clear()
        # napari hands layers to plugins in a proxy that hides the undo history.
        self._layer = getattr(layer, "__wrapped__", layer)
        if layer is None:
            return
        events = self._layer.events
        self._listeners.add(events.data, self._on_data)
        self._remember()
        if isinstance(layer, Labels):
            self._listeners.add(events.paint, self._on_edit)
            self._listeners.add(events.set_data, self._on_redraw)
        else:
            self._listeners.add(events[self._width_name()], self._on_width)

    def stop(self, *_: object) -> None:
        self.watch(None)

    def _width_name(self) -> str:
        return "edge_width" if isinstance(self._layer, Shapes) else "size"

    def _remember(self) -> None:
        if isinstance(self._layer, Labels):
            self._undo_steps = len(self._layer._undo_history)
        else:
            self._widths = list(getattr(self._layer, self._width_name()))

    def _on_data(self, event: Any) -> None:
        if getattr(event, "action", None) not in ("adding", "changing", "removing"):
            self._on_edit()

    def _on_redraw(self) -> None:
        # Undo and redo have no event of their own; they only redraw the layer.
        if len(self._layer._undo_history) != self._undo_steps:
            self._on_edit()

    def _on_width(self) -> None:
        # The event also comes when a shape is selected, or begun.
        widths = list(getattr(self._layer, self._width_name()))
        if len(widths) == len(self._widths) and widths != self._widths:
            self._on_edit()

    def _on_edit(self) -> None:
        self._remember()
        self._callback()
