"""A field drawn as arrows or as a deformed grid, on a lattice that follows the view."""

import copy
import math
import weakref
from dataclasses import dataclass, replace
from functools import cached_property, partial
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
from napari_variational.fields.placing import pixel_sizes
from napari_variational.widgets.base.lifetime import Listeners, when_destroyed
from napari_variational.widgets.controls.basic import LogSlider
from napari_variational.widgets.displacement.layers import FIELD_KEY, field_of, holds_field
from napari_variational.widgets.displacement.wording import finest_pixel, some_vectors, usual_length
from napari_variational.widgets.layers.world import canvas_corners, from_viewer, to_viewer

ARROWS, GRID, NO_FIGURE = FIGURES = ("arrows", "deformed grid", "nothing")
BY_LENGTH, BY_DIRECTION = "by length", "by direction"
COLOURINGS = (BY_LENGTH, BY_DIRECTION, "plain")

STYLE = {"opacity": 1, "blending": "translucent_no_depth"}  # so that no volume hides them

_PLAIN_COLOUR = (1.0, 0.85, 0.1, 1.0)
_MOST_SEGMENTS = 40_000  # napari redraws this many at the pace of a slider
_PIECES_A_CELL = 4
_OVERVIEW_ARROWS = 24
_FEWEST_ARROWS = 2  # across the view
_UNIFORM = 0.05  # pixels; a field that varies by less is one shift
_FAINT = 0.2  # the opacity of arrows for which the images give no evidence
_APART, _WIDTH = 32.0, 2.2  # screen pixels
_DELAY_MS = 60
# Shared by all panels, so that several of them agree and draw nothing twice.
_looks: "weakref.WeakKeyDictionary[Vectors, Look]" = weakref.WeakKeyDictionary()
_drawn: "weakref.WeakKeyDictionary[Vectors, tuple[Any, ...]]" = weakref.WeakKeyDictionary()
_parts: "weakref.WeakKeyDictionary[Vectors, tuple[Any, Part]]" = weakref.WeakKeyDictionary()
# By the field that a layer stores: where the images bear it out, once that has been estimated.
evidence: "weakref.WeakKeyDictionary[Field, Array]" = weakref.WeakKeyDictionary()
_following: "weakref.WeakSet[Follower]" = weakref.WeakSet()
renewed = SignalInstance((object,))  # a layer has a new field


@dataclass(frozen=True)
class Look:
    figure: str = ARROWS
    colouring: str = BY_LENGTH
    density: float = 1.0
    length: float = 1.0
    is_deformation: bool = False  # whether the affine part is left out

    @classmethod
    def first(cls, field: Field) -> "Look":
        """A registration's shift and rotation would hide its deformation."""
        return cls(is_deformation=field.metadata.get("job") == "register")


@dataclass(frozen=True)
class Part:
    """What is shown of a field: all of it, or its deformation."""

    field: Field

    @classmethod
    def of(cls, field: Field, look: Look) -> "Part":
        if not look.is_deformation:
            return cls(field)
        if field.batch_axes:
            return cls(field.deformation())
        # Undoing the affine part in the geometry spares a copy of the field.
        part = copy.copy(field)
        part.moving_to_world = field.reference_to_world @ np.linalg.pinv(field.affine_part().matrix)
        return cls(part)

    @cached_property
    def limit(self) -> float:
        return usual_length(self.field)

    @cached_property
    def typical(self) -> float:
        """A length that most arrows do not exceed."""
        lengths = np.linalg.norm(some_vectors(self.field), axis=0)
        return float(np.quantile(np.nan_to_num(lengths), 0.8))

    @cached_property
    def is_uniform(self) -> bool:
        """Whether each item is a pure shift. It looks at every vector only if a sample agrees."""
        axes = tuple(axis + 1 for axis in self.field.spatial_axes)
        most = _UNIFORM * finest_pixel(self.field)
        reads = some_vectors, Field.vectors
        return all(np.ptp(read(self.field), axis=axes).max() < most for read in reads)


@dataclass(frozen=True)
class Lattice:
    """The pixels to draw at, the axes whose components are drawn, and the width of lines."""

    ranges: tuple[range, ...]
    shown: tuple[int, ...]
    width: float
    is_overview: bool = False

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
    return Lattice(ranges, field.spatial_axes, float(apart / sizes[plane[-1]] / 16), True)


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


def in_pixels(field: Field, vectors: Array) -> Array:
    """Steps in the world, components first, as steps on the reference's grid."""
    linear = field.reference_to_world[np.ix_(field.spatial_axes, field.spatial_axes)]
    return np.tensordot(np.linalg.inv(linear), vectors, 1)


def length_colours(shares: Array) -> Array:
    """RGBA from blue to red, without the colormap's ends, which vanish on a black image."""
    return ensure_colormap("turbo").map(0.15 + 0.75 * np.minimum(shares, 1))


def drawing(
    part: Part, lattice: Lattice, look: Look, known: Array | None = None
) -> tuple[Array, Array]:
    """Vectors of shape ``(n, 2, axes)`` in the reference's pixels, and their RGBA colours.

    They are faint where they are not ``known``.
    """
    field, pieces = part.field, []
    if look.figure == GRID:
        lines = [a for a in lattice.shown if a in field.spatial_axes and len(lattice.ranges[a]) > 1]
        pieces = [_grid_lines(field, lattice, axis, look.length) for axis in lines]
    elif look.figure == ARROWS and part.limit:
        if part.is_uniform:
            lattice, known = _middle(lattice, field), None
        pieces = [_sample(field, lattice)]
    data, colours = [corners(field.shape)], [np.zeros((2, 4))]
    for pixels, starts, steps, world in pieces:
        kept = ~np.isnan(steps).any(axis=-1)
        data.append(np.stack([starts[kept], steps[kept]], axis=1))
        colours.append(_colours(world[:, kept], look.colouring, part.limit or 1.0))
        if known is not None:
            colours[-1][~known[*pixels[kept].T], 3] = _FAINT
    return np.concatenate(data), np.concatenate(colours)


def _middle(lattice: Lattice, field: Field) -> Lattice:
    """One point in each slice."""
    axes = set(field.spatial_axes[-2:] if lattice.is_overview else lattice.shown)
    axes &= set(field.spatial_axes)
    ranges = (r[len(r) // 2 :][:1] if a in axes else r for a, r in enumerate(lattice.ranges))
    return replace(lattice, ranges=tuple(ranges))


def _sample(field: Field, lattice: Lattice) -> tuple[Array, ...]:
    """The pixels, and starts and steps there, coordinates last; and the steps in the world."""
    world = field.vectors([slice(r.start, r.stop, r.step) for r in lattice.ranges])
    pixels = np.stack(np.meshgrid(*lattice.ranges, indexing="ij"), axis=-1)
    steps = np.zeros(pixels.shape)
    # Tips that left the slice would stretch the range of its slider.
    for axis, component in zip(field.spatial_axes, in_pixels(field, world), strict=True):
        steps[..., axis] = component * (axis in lattice.shown)
    return pixels, pixels.astype(float), steps, world


def _grid_lines(
    field: Field, lattice: Lattice, axis: int, magnification: float
) -> tuple[Array, ...]:
    """The lines along one axis, in short pieces, where they lie in the moving image."""
    ranges, own = list(lattice.ranges), lattice.ranges[axis]
    ranges[axis] = range(own.start - own.start % own.step, own.stop, -(-own.step // _PIECES_A_CELL))
    pixels, starts, steps, world = _sample(field, replace(lattice, ranges=tuple(ranges)))
    nodes = starts + magnification * steps
    firsts = (np.delete(each, -1, axis) for each in (pixels, nodes))
    return *firsts, np.diff(nodes, axis=axis), np.delete(world, -1, axis + 1)


def _colours(world: Array, colouring: str, limit: float) -> Array:
    colours = np.tile(_PLAIN_COLOUR, (world.shape[1], 1))
    if colouring == BY_DIRECTION:
        colours[:, :3] = colour_wheel(world, limit) / 255
    elif colouring == BY_LENGTH and len(colours):
        colours = length_colours(np.linalg.norm(world, axis=0) / limit)
    return colours


def look_of(layer: Vectors) -> Look:
    return _looks.get(layer) or Look.first(layer.metadata[FIELD_KEY])


def part_of(layer: Vectors) -> Part:
    """What the layer shows under its look."""
    field, look = field_of(layer), look_of(layer)
    stored = weakref.ref(layer.metadata[FIELD_KEY])
    key = stored, field.reference_to_world.tobytes(), field.units, look.is_deformation
    if _parts.get(layer, (None,))[0] != key:
        _parts[layer] = key, Part.of(field, look)
    return _parts[layer][1]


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
        part, known = part_of(layer), evidence.get(layer.metadata[FIELD_KEY])
        is_followed = any(other.viewer is self.viewer for other in _following)
        lattice = self._lattice(layer, part, look) if is_followed else overview(part.field)
        state = (weakref.ref(layer.metadata[FIELD_KEY]), lattice, id(known), look)
        earlier = _drawn.get(layer)
        if state == earlier or self._drawing:
            return
        data, colours = drawing(part, lattice, look, known)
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
            layer.set_view_slice()  # a hidden layer keeps its old slice, which the colours index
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

    def _lattice(self, layer: Vectors, part: Part, look: Look) -> Lattice:
        viewer, shape = self.viewer, part.field.shape
        hidden = viewer.dims.ndim - layer.ndim
        shown = tuple(sorted(axis - hidden for axis in viewer.dims.displayed if axis >= hidden))
        on_screen = viewer.scene.camera.zoom * pixel_sizes(to_viewer(viewer, layer))
        apart = _APART
        if look.figure == ARROWS:  # those that are longer than their distance merge into streaks
            drawn = 1.3 * look.length * part.typical * on_screen[-1]
            drawn /= pixel_sizes(part.field.reference_to_world)[-1]
            apart = max(apart, min(drawn, min(viewer.canvas.size) / _FEWEST_ARROWS))
            apart *= 2 if len(shown) == 3 else 1  # seen through a volume, they pile up
        strides = apart / look.density / on_screen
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
        if look.figure == GRID and len(shown) == 3:  # one sheet, where the slider was left
            plane = int(np.clip(np.rint(point[shown[0]]), 0, shape[shown[0]] - 1))
            ranges[shown[0]] = range(plane, plane + 1)
        return near(Lattice(tuple(ranges), shown, float(width)), point, look)


def length_slider() -> LogSlider:
    tooltip = "Magnify small motion. At 1 an arrow ends exactly where its pixel went."
    return LogSlider("arrow_length", "Arrow length", tooltip, limits=(0.1, 100))
