"""Keeps the arrows of every field layer on a lattice that suits the view."""

import weakref
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Vectors
from napari.viewer import Viewer
from psygnal import SignalInstance
from qtpy.QtCore import QEvent, QObject, QTimer
from qtpy.QtWidgets import QWidget

from napari_variational.widgets.base.lifetime import Listeners, when_destroyed
from napari_variational.widgets.controls.basic import LogSlider
from napari_variational.widgets.displacement import arrows
from napari_variational.widgets.displacement.arrows import Lattice, Look
from napari_variational.widgets.displacement.layers import (
    FIELD_KEY,
    field_of,
    holds_field,
    pixel_sizes,
)
from napari_variational.widgets.layers.world import canvas_corners, from_viewer, to_viewer

_APART, _WIDTH = 32.0, 2.2  # screen pixels
_DELAY_MS = 60
# Shared by all panels, so that several of them agree and draw nothing twice.
_looks: "weakref.WeakKeyDictionary[Vectors, Look]" = weakref.WeakKeyDictionary()
_drawn: "weakref.WeakKeyDictionary[Vectors, tuple[Any, ...]]" = weakref.WeakKeyDictionary()
_following: "weakref.WeakSet[Follower]" = weakref.WeakSet()
renewed = SignalInstance((object,))  # a layer has a new field


def look_of(layer: Vectors) -> Look:
    return _looks.get(layer, Look())


class Follower(QObject):
    """Works for as long as its panel is docked. The last to go leaves arrows on every slice."""

    def __init__(self, viewer: Viewer, panel: QWidget) -> None:
        super().__init__(panel)
        self.viewer, self._drawing = viewer, False
        _following.add(self)
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.setInterval(_DELAY_MS)
        self._timer.timeout.connect(self.draw_all)
        listeners, dims, camera = Listeners(), viewer.dims.events, viewer.scene.camera.events
        for emitter in (camera.zoom, camera.center, dims.order, dims.ndisplay):
            listeners.add(emitter, self._draw_soon)
        listeners.add(viewer.layers.events.inserted, self._draw_soon)
        listeners.add(dims.point, self.draw_all)  # at once, or a playing movie would lose them
        when_destroyed(self, listeners.clear)
        when_destroyed(self, partial(_following.discard, self))
        panel.installEventFilter(self)
        self._timer.start()

    @property
    def busy(self) -> bool:
        return self._timer.isActive()

    def draw(self, layer: Vectors, look: Look | None = None) -> None:
        """Draw the layer's field, if it or the view has changed; from now on in ``look``."""
        look = _looks[layer] = look or look_of(layer)
        field = field_of(layer)
        is_followed = any(other.viewer is self.viewer for other in _following)
        lattice = self._lattice(layer, look) if is_followed else arrows.overview(field)
        state = (weakref.ref(layer.metadata[FIELD_KEY]), lattice, look)
        earlier = _drawn.get(layer)
        if state == earlier or self._drawing:
            return
        data, colours = arrows.drawing(field, lattice, look)
        _drawn[layer], self._drawing = state, True
        try:
            if earlier is None or earlier[-1] != look:  # else napari's own controls have the say
                is_grid = look.figure == arrows.GRID
                layer.vector_style = "line" if is_grid else "arrow"
                layer.length = 1 if is_grid else look.length
            if earlier is None or earlier[1].width != lattice.width:
                layer.edge_width = lattice.width
            with layer.events.data.blocker():  # this is no edit by the user
                layer.data = data
            layer.edge_color = colours
        finally:
            self._drawing = False
        if earlier is None or earlier[0] != state[0]:
            renewed.emit(layer)

    def draw_all(self, *_: object) -> None:
        for layer in filter(holds_field, list(self.viewer.layers)):
            if self in _following and layer.ndim <= self.viewer.dims.ndim:
                self.draw(layer)

    def eventFilter(self, panel: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.ParentChange:
            if panel.parent() is not None:
                _following.add(self)
            else:
                _following.discard(self)
                self._timer.stop()
                for layer in filter(holds_field, list(self.viewer.layers)):
                    self.draw(layer)
        return False

    def _draw_soon(self) -> None:
        if self in _following and not self._timer.isActive():
            self._timer.start()

    def _lattice(self, layer: Vectors, look: Look) -> Lattice:
        viewer, shape = self.viewer, layer.metadata[FIELD_KEY].shape
        hidden = viewer.dims.ndim - layer.ndim
        shown = tuple(sorted(axis - hidden for axis in viewer.dims.displayed if axis >= hidden))
        on_screen = viewer.scene.camera.zoom * pixel_sizes(to_viewer(viewer, layer))
        # Seen through a volume, arrows pile up, so they need more room.
        strides = _APART / look.density / on_screen * (2 if len(shown) == 3 else 1)
        ranges = [range(n) for n in shape]
        box = from_viewer(viewer, layer, canvas_corners(viewer))
        for axis in shown:
            if viewer.dims.ndisplay == 2:
                ends = box[:, axis].min(), box[:, axis].max()
                ranges[axis] = arrows.spaced(shape[axis], strides[axis], *ends)
            else:
                ranges[axis] = arrows.spaced(shape[axis], max(strides[axis], shape[axis] / 32))
        width = 2 ** (round(3 * np.log2(_WIDTH / on_screen[list(shown) or -1].mean())) / 3)
        point = from_viewer(viewer, layer, viewer.dims.point)
        return arrows.near(Lattice(tuple(ranges), shown, float(width)), point, look)


def length_slider() -> LogSlider:
    tooltip = "Magnify small motion. At 1 an arrow ends exactly where its pixel went."
    return LogSlider("arrow_length", "Arrow length", tooltip, limits=(0.1, 100))
