"""What a Labels, Shapes or Points layer marks on the grid of a region of an image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from napari.layers import Labels, Layer, Points
from scipy import ndimage

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape
from napari_variational.arrays.memory import require_memory
from napari_variational.widgets.layers.region import Region
from napari_variational.widgets.layers.world import to_world

_SLACK = 1e-4  # of a pixel: napari keeps the vertices of shapes in float32
_BYTES_A_PIXEL = 6  # the labels, and a mask made of them


def rasterise(
    layer: Layer, region: Region, *, ids: Sequence[int] | None = None
) -> Callable[[], Array]:
    """Take a snapshot of a layer on the GUI thread, to be drawn in the worker.

    The function returned gives read-only integer labels of ``region.shape``, 0 where nothing is
    marked. Shapes and points get their ``ids``, or 1; later ones cover earlier ones. A layer with
    fewer axes than the image marks every slice, and one with more counts with all of its own.
    """
    require_room(region)
    to_layer = _region_to_layer(layer, region)
    if isinstance(layer, Labels):
        return _snapshot_labels(layer, to_layer, region.shape)
    if isinstance(layer, Points):
        vertices = list(np.array(layer.data, float)[:, None])
        kinds, widths = ["point"] * len(vertices), list(layer.size)
    else:
        vertices = [np.array(shape, float) for shape in layer.data]
        kinds, widths = list(layer.shape_type), list(layer.edge_width)
    ids = [1] * len(vertices) if ids is None else list(ids)
    marks = [
        _Mark(kind, corners[:, -len(to_layer) :], float(width), int(label))
        for kind, corners, width, label in zip(kinds, vertices, widths, ids, strict=True)
    ]
    return partial(_draw_marks, marks, to_layer, region.shape)


def require_room(region: Region) -> None:
    """Marks are held in memory whole, even where the image is solved in tiles."""
    needed = _BYTES_A_PIXEL * np.prod(region.shape, dtype=float)
    require_memory(needed, "Marking this region", "Choose a smaller one under 'Apply to'.")


def _region_to_layer(layer: Layer, region: Region) -> Array:
    """A row for each axis that the two share: factors of the region's indices, then a shift."""
    shared = min(layer.ndim, len(region.shape)) + 1
    own = to_world(layer, region.placement["units"])
    matrix = np.linalg.solve(own[-shared:, -shared:], region.to_world[-shared:])
    return np.round(matrix[:-1], 9)


def _snapshot_labels(layer: Labels, to_layer: Array, shape: Shape) -> Callable[[], Array]:
    data = layer.data
    if layer.multiscale:
        factors = np.asarray(layer.downsample_factors, float)[:, -len(to_layer) :]
        fine_enough = (factors <= np.maximum(_pixel_steps(to_layer), 1) + _SLACK).all(axis=1)
        level = int(np.flatnonzero(fine_enough)[-1])
        data, to_layer = data[level], to_layer / factors[level][:, None]
        to_layer[:, -1] -= (1 - 1 / factors[level]) / 2
    low, high = _span(to_layer, np.zeros(len(shape)), np.subtract(shape, 1))
    window = _window(np.floor(low + 0.5), np.floor(high + 0.5), data.shape[-len(to_layer) :])
    to_layer[:, -1] -= [part.start for part in window]
    window = (slice(None),) * (len(data.shape) - len(window)) + window
    if isinstance(data, np.ndarray):  # the next stroke must not reach the worker
        return partial(_resample, data[window].copy(), to_layer, shape)
    return lambda: _resample(np.asarray(data[window]), to_layer, shape)


def _resample(labels: Array, to_layer: Array, shape: Shape) -> Array:
    """By nearest neighbours."""
    if labels.size == 0:
        return np.broadcast_to(np.uint8(0), shape)
    labels = labels.view(np.uint8) if labels.dtype == bool else labels
    ndim = len(to_layer)
    if labels.ndim > ndim:
        labels = labels.max(axis=tuple(range(labels.ndim - ndim)))
    if to_layer[:, : -ndim - 1].any():  # the image is tilted through the axes that the layer lacks
        labels = labels.reshape((1,) * (len(shape) - ndim) + labels.shape)
        to_layer = np.vstack([np.zeros((len(shape) - ndim, len(shape) + 1)), to_layer])
        ndim = len(shape)
    matrix, own_shape = to_layer[:, -ndim - 1 :], shape[-ndim:]
    if labels.shape != own_shape or not np.array_equal(matrix, np.eye(ndim, ndim + 1)):
        labels = ndimage.affine_transform(
            labels, matrix[:, :-1], matrix[:, -1], own_shape, order=0, mode="grid-constant"
        )
    return np.broadcast_to(labels, shape)


@dataclass(frozen=True)
class _Mark:
    kind: str
    vertices: Array
    width: float
    label: int

    def plane(self) -> list[int]:
        """The axes that were on screen when it was drawn: sliders stop at whole numbers."""
        spreads = np.ptp(self.vertices, axis=0) > _SLACK
        between = np.abs(self.vertices[0] - np.rint(self.vertices[0])) > _SLACK
        ranked = sorted(range(len(spreads)), key=lambda a: (spreads[a], between[a], a))
        return sorted(ranked[-max(int(spreads.sum()), 2) :])


def _draw_marks(marks: list[_Mark], to_layer: Array, shape: Shape) -> Array:
    labels = np.zeros(shape, np.int32)
    steps = _pixel_steps(to_layer)
    for mark in marks:
        plane = mark.plane()
        if mark.kind in ("point", "line", "path"):
            # A thin mark must not slip between the centres of pixels.
            least = np.linalg.norm(steps[plane]) if mark.kind == "point" else steps[plane].max()
            radius = max(mark.width, float(least)) / 2
            pieces = [np.array(ends) for ends in pairwise(mark.vertices)] or [mark.vertices]
            covers: Any = partial(_near_segment, radius=radius)
        elif len(plane) > 2:
            raise InputError(f"A {mark.kind} lies across slices. Draw it within one slice.")
        else:
            radius, pieces = 0.0, [mark.vertices]
            covers = _in_ellipse if mark.kind == "ellipse" else _in_polygon
        reach = np.maximum(steps, 1) / 2
        reach[plane] = radius
        for piece in pieces:
            window = _reached(piece.min(0) - reach, piece.max(0) + reach, to_layer, shape)
            places = _coordinates(to_layer, window)
            inside = covers([places[axis] for axis in plane], piece[:, plane])
            for axis in set(range(len(places))) - set(plane):
                offset = places[axis] - piece[0, axis]
                inside = inside & (-reach[axis] < offset) & (offset <= reach[axis])
            np.copyto(labels[window], mark.label, where=inside)
    labels.flags.writeable = False
    return labels


def _near_segment(places: list[Array], ends: Array, radius: float) -> Any:
    along = ends[-1] - ends[0]
    offsets = [place - start for place, start in zip(places, ends[0], strict=True)]
    pairs = list(zip(offsets, along, strict=True))
    share = np.clip(sum(offset * step for offset, step in pairs) / (along @ along or 1.0), 0, 1)
    return sum((offset - share * step) ** 2 for offset, step in pairs) <= (radius + _SLACK) ** 2


def _in_ellipse(places: list[Array], corners: Array) -> Any:
    half_axes = np.column_stack([corners[1] - corners[0], corners[3] - corners[0]]) / 2
    if abs(np.linalg.det(half_axes)) < _SLACK:
        return np.False_
    y, x = (place - centre for place, centre in zip(places, corners.mean(axis=0), strict=True))
    return sum((a * y + b * x) ** 2 for a, b in np.linalg.inv(half_axes)) <= 1 + _SLACK


def _in_polygon(places: list[Array], corners: Array) -> Any:
    """By the even-odd rule."""
    y, x = places
    inside = np.zeros(np.broadcast_shapes(y.shape, x.shape), bool)
    for (y0, x0), (y1, x1) in pairwise([*corners, corners[0]]):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return inside


def _pixel_steps(to_layer: Array) -> Array:
    """The size of the region's pixels along each axis of the layer."""
    return np.linalg.norm(to_layer[:, :-1], axis=1)


def _span(matrix: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The bounds of a box under an affine map."""
    centre = matrix[:, :-1] @ (low + high) / 2 + matrix[:, -1]
    reach = np.abs(matrix[:, :-1]) @ (high - low) / 2
    return centre - reach, centre + reach


def _window(first: Array, last: Array, shape: Shape) -> tuple[slice, ...]:
    starts, stops = (np.clip(ends, 0, shape).astype(int) for ends in (first, last + 1))
    return tuple(map(slice, starts, stops))


def _reached(low: Array, high: Array, to_layer: Array, shape: Shape) -> tuple[slice, ...]:
    """The part of the region that holds a box of the layer."""
    ndim = len(to_layer)
    if to_layer[:, : -ndim - 1].any():
        return tuple(slice(0, n) for n in shape)
    inverse = np.linalg.inv(np.vstack([to_layer[:, -ndim - 1 :], np.eye(1, ndim + 1, ndim)]))
    first, last = _span(inverse[:-1], low, high)
    leading = tuple(slice(0, n) for n in shape[:-ndim])
    return leading + _window(np.floor(first), np.ceil(last), shape[-ndim:])


def _coordinates(to_layer: Array, window: tuple[slice, ...]) -> list[Array]:
    """Where the window's pixels lie in the layer, as arrays that broadcast."""
    indices = np.ix_(*(np.arange(part.start, part.stop) for part in window))
    return [
        sum(
            (factor * index for factor, index in zip(row, indices, strict=False) if factor), row[-1]
        )
        for row in to_layer
    ]
