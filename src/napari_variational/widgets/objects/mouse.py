"""A row of tools that take the mouse on the canvas, and what a click or a drag points at."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from magicgui.widgets import Container, PushButton
from napari.layers import Labels
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QPointF, Qt, QTimer
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QOpenGLWidget, QSizePolicy, QWidget
from skimage.draw import polygon

from napari_variational._errors import FORESEEN, InputError, explain
from napari_variational._types import Array
from napari_variational.segmentation.corrections import Pixels
from napari_variational.widgets.base.dock import DockPanel
from napari_variational.widgets.base.lifetime import Listeners, when_destroyed
from napari_variational.widgets.layers.stacking import TOOL_CURSOR, is_painting
from napari_variational.widgets.layers.world import from_viewer, to_viewer

_JITTER = 4  # screen pixels; a shorter drag is a click
_STEP = 0.5  # pixels of the layer, along a path or a ray
_LEFT_BUTTON = 1
_LEAST_SHOWN, _RING_MS = 40, 1500  # screen pixels across an object that is pointed at
_holders: "weakref.WeakKeyDictionary[Viewer, weakref.ref[ToolRow]]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Gesture:
    """A click or a drag, in a layer's indices."""

    path: Array  # a click has one point
    shape: tuple[int, ...]
    displayed: list[int]
    direction: Array | None  # into the screen, in the 3D view

    def without(self, axis: int | None) -> "Gesture":
        """On the layer's pixels without their axis of channels."""
        if axis is None:
            return self
        kept = [other for other in range(len(self.shape)) if other != axis]
        return Gesture(
            self.path[:, kept],
            tuple(self.shape[other] for other in kept),
            [kept.index(other) for other in self.displayed if other != axis],
            None if self.direction is None else self.direction[kept],
        )

    def rays(self) -> Iterator[Pixels]:
        """The pixels beneath each place along the path, from the front. In 2D that is one."""
        depths = np.zeros((1, len(self.shape)))
        ends = pairwise(self.path)
        lines = [np.linspace(a, b, int(np.abs(b - a).max() / _STEP) + 1, False) for a, b in ends]
        for place in np.vstack([*lines, self.path[-1:]]):
            if (inwards := self.direction) is not None:
                middle = (np.divide(self.shape, 2) - place) @ inwards
                reach = np.abs(inwards) @ self.shape / 2 + 1
                depths = np.arange(middle - reach, middle + reach, _STEP)[:, None] * inwards
            index = np.rint(place + depths).astype(int)
            yield tuple(index[((index >= 0) & (index < self.shape)).all(axis=1)].T)

    def hits(self, labels: Array) -> list[tuple[int, ...]]:
        """The foremost pixel of an object, wherever the path lies on one."""
        found = ((ray, np.flatnonzero(labels[ray])) for ray in self.rays())
        return [tuple(int(at[on[0]]) for at in ray) for ray, on in found if len(on)]

    def screen(self) -> Array:
        """The matrix that projects indices to the plane in which the path was drawn."""
        axes = np.eye(len(self.shape))[self.displayed]
        if self.direction is None:
            return axes
        return np.linalg.svd(self.direction[None, self.displayed])[2][1:] @ axes

    def enclosed(self) -> Pixels:
        """The pixels of the slice that the path goes round."""
        if self.direction is not None or len(self.displayed) != 2:
            raise InputError("Draw an outline on a slice, in the 2D view.")
        shown, fixed = self.displayed, np.rint(self.path[0]).astype(int)
        inside = polygon(*self.path[:, shown].T, [self.shape[axis] for axis in shown])
        others = (axis for axis in range(len(self.shape)) if axis not in shown)
        if not (len(inside[0]) and all(0 <= fixed[axis] < self.shape[axis] for axis in others)):
            raise InputError("Hold the button down, and draw right round an object of the image.")
        index = [np.full(len(inside[0]), at) for at in fixed]
        index[shown[0]], index[shown[1]] = inside
        return tuple(index)


class Tool(NamedTuple):
    text: str
    advice: str  # its tooltip, and what the panel says when it is taken
    act: Callable[[Gesture], str]  # gives what to say
    drags: bool = False  # or else a drag moves the view


class Trace(QWidget):
    """A line over the canvas. It is no layer, so no list of layers hears of it."""

    def __init__(self, canvas: QWidget) -> None:
        for earlier in canvas.findChildren(Trace):
            earlier.hide()
        super().__init__(canvas)
        self._points = QPolygonF()
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.resize(canvas.size())
        self.show()

    @classmethod
    def beside(cls, panel: QWidget) -> "Trace | None":
        window = panel.window().parent() or panel.window()  # a floating dock is a window too
        canvases = [each for each in window.findChildren(QOpenGLWidget) if each.isVisible()]
        return cls(max(canvases, key=QWidget.width)) if canvases else None

    def add(self, x: float, y: float) -> None:
        self._points.append(QPointF(x, y))
        self.update()

    def end(self, milliseconds: int = 0) -> None:
        QTimer.singleShot(milliseconds, self.deleteLater)

    def paintEvent(self, _: QEvent) -> None:
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            for colour, width in (("black", 4), ("yellow", 2)):
                painter.setPen(QPen(QColor(colour), width))
                painter.drawPolyline(self._points)


class ButtonRow(Container):
    """Each button's action gives what to say, or raises InputError."""

    def __init__(self, label: str, tooltip: str, say: Callable[..., None]) -> None:
        super().__init__(layout="horizontal", labels=False, label=label, tooltip=tooltip)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(2)
        self._say = say

    def add_button(self, text: str, tooltip: str, action: Callable[[], str | None]) -> PushButton:
        self.append(
            button := PushButton(name=text.lower().replace(" ", "_"), text=text, tooltip=tooltip)
        )
        button.native.setFocusPolicy(Qt.FocusPolicy.TabFocus)  # the space bar pans
        button.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        button.native.setMinimumWidth(44)
        button.native.clicked.connect(lambda: self.attempt(action))
        return button

    def attempt(self, action: Callable[[], str | None]) -> None:
        try:
            if words := action():
                self._say(words)
        except FORESEEN as error:
            self._say(explain(error), error=True)


class ToolRow(ButtonRow):
    """At most one tool is held in a viewer. It is let go with its layer or its panel's tab.

    ``prepare`` gives the layer for a tool that is taken, or raises InputError. ``keys`` act while
    one is held.
    """

    def __init__(
        self,
        panel: DockPanel,
        label: str,
        tools: Sequence[Tool],
        prepare: Callable[[], Labels],
        say: Callable[..., None],
    ) -> None:
        tooltip = "Press a tool and use it on the image. The space bar moves the view; Escape ends."
        super().__init__(label, tooltip, say)
        self._panel, self._prepare = panel, prepare
        self._layer: Labels | None = None
        self.held: Tool | None = None
        self._is_panning, self._listeners = False, Listeners()
        self._check_timer = panel.timer(0, self._check_selection)
        self._follow = partial(self._on_press)
        self.keys: dict[str, Callable[..., Any]] = {
            "Escape": lambda _: self.release(),
            "Space": self._pan,
        }
        for tool in tools:
            button = self.add_button(tool.text, tool.advice, partial(self._toggle, tool))
            button.native.setCheckable(True)
        panel.tab.covered.connect(self.release)
        when_destroyed(panel, self._let_go)

    def release(self, _: object = None) -> None:
        self._let_go()
        for button in self:
            button.native.setChecked(False)

    def _toggle(self, tool: Tool) -> None:
        viewer, was_held = self._panel.viewer, tool is self.held
        for row in (self, _holders[viewer]() if viewer in _holders else None):
            if row is not None and (row is self or row.held is not None):
                row.release()
        if was_held:
            return
        layer = self._prepare()
        viewer.layers.selection.active, layer.visible, layer.mode = layer, True, "pan_zoom"
        layer.cursor, layer.mouse_pan = TOOL_CURSOR, not tool.drags
        self._layer, self.held, _holders[viewer] = layer, tool, weakref.ref(self)
        layer.mouse_drag_callbacks.append(self._follow)
        for key, action in self.keys.items():
            layer.bind_key(key, action, overwrite=True)
        self._listeners.add(layer.events.mode, self.release)
        self._listeners.add(viewer.layers.selection.events.active, self._on_selection)
        self[tool.text.lower().replace(" ", "_")].native.setChecked(True)
        self._say(tool.advice)

    def _on_selection(self, _: object = None) -> None:
        self._check_timer.start()  # a result that is being added is selected for a moment

    def _check_selection(self) -> None:
        if self._panel.viewer.layers.selection.active is not self._layer:
            self.release()

    def _let_go(self) -> None:
        self._listeners.clear()
        layer, self._layer, self.held, self._is_panning = self._layer, None, None, False
        if layer is not None:
            layer.mouse_drag_callbacks.remove(self._follow)
            for key in self.keys:
                layer.bind_key(key, None, overwrite=True)
            if layer.mode == "pan_zoom":
                layer.cursor, layer.mouse_pan = "standard", True

    def _pan(self, layer: Labels) -> Iterator[None]:
        self._is_panning = layer.mouse_pan = True
        yield
        self._is_panning = False
        if self.held is not None:
            layer.mouse_pan = not self.held.drags

    def _on_press(self, layer: Labels, event: Any) -> Iterator[None]:
        tool, viewer = self.held, self._panel.viewer
        if tool is None or self._is_panning or event.button != _LEFT_BUTTON:
            return
        places, spots, inwards = [event.position], [np.array(event.pos)], event.view_direction
        trace = Trace.beside(self._panel) if tool.drags else None
        try:
            while event.type != "mouse_release":
                if trace is not None:
                    trace.add(*event.pos)
                yield
                places.append(event.position)
                spots.append(np.array(event.pos))
        finally:
            if trace is not None:
                trace.end()
        is_drag = np.ptp(spots, axis=0).max() > _JITTER
        if tool is self.held and (tool.drags or not is_drag):
            gesture = gesture_on(viewer, layer, places if is_drag else places[:1], inwards)
            self.attempt(partial(tool.act, gesture))


def follow_clicks(
    panel: DockPanel, layer: Callable[[], Labels | None], act: Callable[[Gesture], None]
) -> None:
    """Pass on the plain clicks on the canvas, in the indices of a layer, while the panel shows."""
    viewer = panel.viewer

    def on_press(_: Viewer, event: Any) -> Iterator[None]:
        is_free = getattr(viewer.layers.selection.active, "mode", "pan_zoom") == "pan_zoom"
        if event.button != _LEFT_BUTTON or is_painting(viewer) or not is_free:
            return
        place, start, inwards = event.position, np.array(event.pos), event.view_direction
        while event.type != "mouse_release":
            yield
            if np.abs(event.pos - start).max() > _JITTER:
                return
        if panel.isVisible() and panel.tab.is_in_front and (own := layer()) is not None:
            act(gesture_on(viewer, own, [place], inwards))

    viewer.mouse_drag_callbacks.append(on_press)
    when_destroyed(panel, partial(viewer.mouse_drag_callbacks.remove, on_press))


def point_at(panel: DockPanel, layer: Labels, ends: Array) -> None:
    """Bring a box of the layer to the middle of the canvas, and ring it for a moment."""
    viewer, camera = panel.viewer, panel.viewer.scene.camera
    world = np.tile(np.array(viewer.dims.point, float), (2, 1))
    world[:, -layer.ndim :] = (np.column_stack([ends, (1, 1)]) @ to_viewer(viewer, layer).T)[:, :-1]
    low, high = world[:, list(viewer.dims.displayed)]
    across = float(np.linalg.norm(high - low))
    camera.center = tuple((low + high) / 2)
    camera.zoom = min(max(camera.zoom, _LEAST_SHOWN / across), min(viewer.canvas.size) / across)
    if (trace := Trace.beside(panel)) is not None:
        for spot in (across * camera.zoom / 2 + 4) * np.exp(np.linspace(0, 2j * np.pi, 65)):
            trace.add(trace.width() / 2 + spot.real, trace.height() / 2 + spot.imag)
        trace.end(_RING_MS)


def gesture_on(viewer: Viewer, layer: Labels, places: Any, inwards: Any = None) -> Gesture:
    """``places`` and the direction are in the viewer's world."""
    path, hidden = from_viewer(viewer, layer, places), viewer.dims.ndim - layer.ndim
    displayed, direction = [axis - hidden for axis in viewer.dims.displayed if axis >= hidden], None
    if len(displayed) == 3:
        direction = from_viewer(viewer, layer, np.add(places[0], inwards)) - path[0]
        direction /= np.linalg.norm(direction)
    return Gesture(path, tuple(layer.data.shape), displayed, direction)
