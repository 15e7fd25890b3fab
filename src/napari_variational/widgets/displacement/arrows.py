"""A field drawn as arrows or as a deformed grid, on a lattice that follows the view."""

import math
import weakref
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Vectors
from napari.utils.colormaps import ensure_colormap
from napari.viewer import Viewer
from psygnal import SignalInstance
from qtpy.QtCore import QEvent, QObject, QTimer
from qtpy.QtWidgets import QWidget

from napari_variational._types import Array
from napari_variational.fields import Field, colour_wheel
from napari_variational.fields.pictures import usual_range
from napari_variational.widgets.base.lifetime import Listeners, when_destroyed
from napari_variational.widgets.controls.basic import LogSlider
from napari_variational.widgets.displacement.layers import (
    FIELD_KEY,
    field_of,
    holds_field,
    pixel_sizes,
)
from napari_variational.widgets.layers.world import canvas_corners, from_viewer, to_viewer

ARROWS, GRID = FIGURES = ("arrows", "deformed grid")
BY_LENGTH, BY_DIRECTION = "by length", "by direction"
COLOURINGS = (BY_LENGTH, BY_DIRECTION, "plain")

STYLE = {"opacity": 1, "blending": "translucent_no_depth"}  # so that no volume hides them

_PLAIN_COLOUR = (1.0, 0.85, 0.1, 1.0)
_MOST_SEGMENTS = 40_000  # napari redraws this many at the pace of a slider
_PIECES_A_CELL = 4
_OVERVIEW_ARROWS = 24
_SAMPLE_SIZE = 20_000
_APART, _WIDTH = 32.0, 2.2  # screen pixels
_DELAY_MS = 60
# Shared by all panels, so that several of them agree and draw nothing twice.
_looks: "weakref.WeakKeyDictionary[Vectors, Look]" = weakref.WeakKeyDictionary()
_drawn: "weakref.WeakKeyDictionary[Vectors, tuple[Any, ...]]" = weakref.WeakKeyDictionary()
_following: "weakref.WeakSet[Follower]" = weakref.WeakSet()
renewed = SignalInstance((object,))  # a layer has a new field


@dataclass(frozen=True)
class Look:
    figure: str = ARROWS
    colouring: str = BY_LENGTH
    density: float = 1.0
    length: float = 1.0


@dataclass(frozen=True)
class Lattice:
    """The pixels to draw at, the axes whose components are drawn, and the width of lines."""

    ranges: tuple[range, ...]
    shown: tuple[int, ...]
    width: float

    @property
    def count(self) -> int:
        return math.prod(map(len, self.ranges))


def spaced(length: int, stride: float, first: float = 0, last: float = math.inf) -> range:
    """Indices about ``stride`` apart that cover ``first`` to ``last``.

    Strides and ends move in jumps, so that arrows stay put while the view changes a little.
    """
    step = min(max(round(2 ** (round(2 * math.log2(stride)) / 2)), 1), length)
    block = 4 * step
    start = int(np.clip(first // block - 1, 0, (length - 1) // block)) * block
    stop = length if last >= length else min((int(last) // block + 2) * block, length)
    return range(min(start + step // 2, length - 1), stop, step)


def overview(field: Field) -> Lattice:
    """Arrows all over every slice, for when nothing follows the view."""
    plane = field.spatial_axes[-2:]
    sizes = pixel_sizes(field.reference_to_world)
    slices = math.prod(n for axis, n in enumerate(field.shape) if axis not in plane)
    across = min(_OVERVIEW_ARROWS, math.sqrt(2 * _MOST_SEGMENTS / slices))
    apart = max(field.shape[axis] * sizes[axis] for axis in plane) / across
    ranges = tuple(
        spaced(n, apart / sizes[axis]) if axis in plane else range(n)
        for axis, n in enumerate(field.shape)
    )
    return Lattice(ranges, field.spatial_axes, float(apart / sizes[plane[-1]] / 16))


def near(lattice: Lattice, point: Array, look: Look) -> Lattice:
    """The lattice cut down to the slices round ``point``, if all would be too many to draw."""
    segments = 1 if look.figure == ARROWS else _PIECES_A_CELL * len(lattice.shown)
    for axis in range(len(lattice.ranges)):
        excess = lattice.count * segments / _MOST_SEGMENTS
        if axis not in lattice.shown and excess > 1:
            ranges, length = list(lattice.ranges), len(lattice.ranges[axis])
            block = max(int(length / excess), 1)
            first = int(np.clip(np.rint(point[axis]), 0, length - 1)) // block * block
            ranges[axis] = ranges[axis][first : first + block]
            lattice = replace(lattice, ranges=tuple(ranges))
    return lattice


def corners(shape: tuple[int, ...]) -> Array:
    """Two vectors of no length, which give the layer the field's extent whatever is drawn."""
    data = np.zeros((2, 2, len(shape)))
    data[1, 0] = np.array(shape) - 1
    return data


def some_lengths(field: Field) -> Array:
    """Lengths in the world, from all over the field."""
    step = math.ceil((math.prod(field.shape) / _SAMPLE_SIZE) ** (1 / len(field.shape)))
    window = [slice(None, None, step if n > 8 * step else 1) for n in field.shape]
    return np.linalg.norm(field.vectors(window), axis=0)


def usual_length(field: Field) -> float:
    """The length in the world that the last colour stands for."""
    return usual_range(some_lengths(field))[1]


def in_pixels(field: Field, vectors: Array) -> Array:
    """Steps in the world, components first, as steps on the reference's grid."""
    linear = field.reference_to_world[np.ix_(field.spatial_axes, field.spatial_axes)]
    return np.tensordot(np.linalg.inv(linear), vectors, 1)


def length_colours(shares: Array) -> Array:
    """RGBA from blue to red, without the colormap's ends, which vanish on a black image."""
    return ensure_colormap("turbo").map(0.15 + 0.75 * np.minimum(shares, 1))


def drawing(field: Field, lattice: Lattice, look: Look) -> tuple[Array, Array]:
    """Vectors of shape ``(n, 2, axes)`` in the reference's pixels, and their RGBA colours."""
    if look.figure == ARROWS:
        parts = [_sample(field, lattice)]
    else:
        lines = [axis for axis in lattice.shown if axis in field.spatial_axes]
        parts = [_grid_lines(field, lattice, axis, look.length) for axis in lines]
    data, colours = [corners(field.shape)], [np.zeros((2, 4))]
    limit = usual_length(field) or 1.0
    for starts, steps, world in parts:
        known = ~np.isnan(steps).any(axis=-1)
        data.append(np.stack([starts[known], steps[known]], axis=1))
        colours.append(_colours(world[:, known], look.colouring, limit))
    return np.concatenate(data), np.concatenate(colours)


def _sample(field: Field, lattice: Lattice) -> tuple[Array, Array, Array]:
    """Starts and steps in pixels, coordinates last; and the steps in the world."""
    world = field.vectors([slice(r.start, r.stop, r.step) for r in lattice.ranges])
    starts = np.stack(np.meshgrid(*lattice.ranges, indexing="ij"), axis=-1).astype(float)
    steps = np.zeros_like(starts)
    # Tips that left the slice would stretch the range of its slider.
    for axis, component in zip(field.spatial_axes, in_pixels(field, world), strict=True):
        steps[..., axis] = component * (axis in lattice.shown)
    return starts, steps, world


def _grid_lines(
    field: Field, lattice: Lattice, axis: int, magnification: float
) -> tuple[Array, Array, Array]:
    """The lines along one axis, in short pieces, where they lie in the moving image."""
    ranges, own = list(lattice.ranges), lattice.ranges[axis]
    ranges[axis] = range(own.start - own.start % own.step, own.stop, -(-own.step // _PIECES_A_CELL))
    starts, steps, world = _sample(field, replace(lattice, ranges=tuple(ranges)))
    nodes = starts + magnification * steps
    return np.delete(nodes, -1, axis), np.diff(nodes, axis=axis), np.delete(world, -1, axis + 1)


def _colours(world: Array, colouring: str, limit: float) -> Array:
    colours = np.tile(_PLAIN_COLOUR, (world.shape[1], 1))
    if colouring == BY_DIRECTION:
        colours[:, :3] = colour_wheel(world, limit) / 255
    elif colouring == BY_LENGTH and len(colours):
        colours = length_colours(np.linalg.norm(world, axis=0) / limit)
    return colours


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
        lattice = self._lattice(layer, look) if is_followed else overview(field)
        state = (weakref.ref(layer.metadata[FIELD_KEY]), lattice, look)
        earlier = _drawn.get(layer)
        if state == earlier or self._drawing:
            return
        data, colours = drawing(field, lattice, look)
        _drawn[layer], self._drawing = state, True
        try:
            if earlier is None or earlier[-1] != look:  # else napari's own controls have the say
                is_grid = look.figure == GRID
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
                ranges[axis] = spaced(shape[axis], strides[axis], *ends)
            else:
                ranges[axis] = spaced(shape[axis], max(strides[axis], shape[axis] / 32))
        width = 2 ** (round(3 * np.log2(_WIDTH / on_screen[list(shown) or -1].mean())) / 3)
        point = from_viewer(viewer, layer, viewer.dims.point)
        return near(Lattice(tuple(ranges), shown, float(width)), point, look)


def length_slider() -> LogSlider:
    tooltip = "Magnify small motion. At 1 an arrow ends exactly where its pixel went."
    return LogSlider("arrow_length", "Arrow length", tooltip, limits=(0.1, 100))
