"""The size, shape, position and intensity of numbered objects, from region properties."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.measure import perimeter_crofton, regionprops

from napari_variational._errors import InputError
from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape, Window
from napari_variational.arrays import checks
from napari_variational.arrays.layout import Layout

Table = dict[str, Array]
SIZES = {1: "length", 2: "area", 3: "volume"}
_AXES = ("equivalent_diameter", "major_axis_length", "minor_axis_length")
_SHAPES = {1: (), 2: (*_AXES, "eccentricity", "perimeter"), 3: _AXES}
_CLASSES = 4  # so few numbers may be classes
_DENSE = 1 << 20  # `find_objects` makes a list as long as the largest number


@dataclass(frozen=True)
class Grid:
    """Where labels lie. It has no channel axis.

    ``to_world`` is the homogeneous matrix from their indices to positions along the axes
    ``names``. An axis without a name gets no column.
    """

    batch_axes: tuple[int, ...]
    spacing: tuple[float, ...]  # along the other axes
    to_world: Array
    names: Sequence[str]

    @classmethod
    def of(cls, layout: Layout) -> "Grid":
        """With the first pixel at the origin."""
        kept = [axis for axis in range(len(layout.shape)) if axis != layout.channel_axis]
        steps = dict(zip(layout.spatial_axes, layout.spacing, strict=True))
        letters = dict(zip(layout.spatial_axes[::-1], "xyz", strict=False))
        to_world = np.diag([*(steps.get(axis, 1.0) for axis in kept), 1.0])
        names = [letters.get(axis, "") for axis in kept]
        return cls(tuple(map(kept.index, layout.batch_axes)), layout.spacing, to_world, names)

    @property
    def spatial_axes(self) -> list[int]:
        return [axis for axis in range(len(self.names)) if axis not in self.batch_axes]


@dataclass(frozen=True)
class Filter:
    """Which objects count. The sizes are in the units of the table."""

    min_size: float | None = None
    max_size: float | None = None
    exclude_border: bool = False

    def __post_init__(self) -> None:
        low = checks.optional_number("min_size", self.min_size, at_least=0)
        high = checks.optional_number("max_size", self.max_size, at_least=0)
        checks.flag("exclude_border", self.exclude_border)
        if low is not None and high is not None and low > high:
            raise InputError(f"min_size is {low:g}, which is more than max_size of {high:g}.")

    def passes(self, table: Table) -> Array:
        sizes = next(table[name] for name in SIZES.values() if name in table)
        high = math.inf if self.max_size is None else self.max_size
        # A limit that was read off the table must not lose its own object to rounding.
        within = (sizes >= (self.min_size or 0) * (1 - 1e-9)) & (sizes <= high * (1 + 1e-9))
        return within & ~(table["touches_border"] & self.exclude_border)

    def apply(self, table: Table) -> Table:
        kept = self.passes(table)
        return {name: column[kept] for name, column in table.items()}


def require_same_grid(labels: Shape, image: Shape | None, channel_axis: int | None) -> Shape:
    """The shape among whose axes the arguments count: the image's, if there is one."""
    if image is None:
        if channel_axis is not None:
            raise InputError("channel_axis is an axis of the image, but no image was given.")
        return labels
    shape = list(image)
    if channel_axis is not None:
        del shape[checks.axis("channel_axis", channel_axis, image, "image")]
    if labels != tuple(shape):
        has_more = channel_axis is None and len(image) == len(labels) + 1
        raise InputError(
            f"labels has shape {labels}, but must have shape {tuple(shape)}, as the image has."
            + " If the image has channels, pass channel_axis." * has_more
        )
    return image


def channels_of(image: Array, layout: Layout) -> dict[str, Array]:
    """Views of each channel but alpha, by the ending of their columns."""
    if layout.channel_axis is None:
        return {"": image}
    return named(list(np.moveaxis(image, layout.channel_axis, 0)[: layout.item_shape[0]]))


def named(channels: Sequence[Array]) -> dict[str, Array]:
    return {f"_{n}" * (len(channels) > 1): channel for n, channel in enumerate(channels)}


def boxes_of(labels: Array) -> Iterator[tuple[int, Window]]:
    """Each number but 0, with its bounding box."""
    top = int(labels.max(initial=0))
    numbers: Iterable[int] = range(1, top + 1)
    if top > _DENSE:
        found = np.unique(labels[labels > 0])
        labels, numbers = np.searchsorted(found, labels, "right"), found.tolist()
    boxes = ndimage.find_objects(labels) if top else []
    return ((number, box) for number, box in zip(numbers, boxes, strict=True) if box is not None)


class Measurements:
    """A row for each number in each frame, in the order of the frames and then of the numbers.

    It reads ``labels`` and ``channels`` in place, so after an edit `update` has to measure only
    the objects that changed. Without ``shapes`` it is several times as fast.
    """

    def __init__(
        self, labels: Array, grid: Grid, channels: Mapping[str, Array], *, shapes: bool = True
    ) -> None:
        self.labels, self.grid, self.channels = labels, grid, channels
        self.frames = tuple(labels.shape[axis] for axis in grid.batch_axes)
        self._space = grid.spatial_axes
        self._shapes = _SHAPES[len(self._space)] if shapes else ()
        self.numbers, self._low, self._high, self._values = self._rows(
            self._find(tuple(slice(0, n) for n in labels.shape))
        )

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def sizes(self) -> Array:
        """In pixels."""
        return self._values[:, 0]

    def box(self, row: int) -> Window:
        """The object's bounding box, on every axis of the labels."""
        return tuple(map(slice, self._low[row].tolist(), self._high[row].tolist()))

    def pixels(self, row: int) -> tuple[Array, ...]:
        inside = np.nonzero(self.labels[self.box(row)] == self.numbers[row])
        return tuple(at + low for at, low in zip(inside, self._low[row], strict=True))

    def centre(self, row: int | slice) -> Array:
        """The centroid, in indices."""
        return self._values[row, 1 : 1 + self.labels.ndim]

    def rows_of(self, numbers: Iterable[int], box: Window) -> Array:
        """The rows of these numbers in the frames that ``box`` covers."""
        found = np.isin(self.numbers, list(numbers))
        for axis in self.grid.batch_axes:
            found &= (self._low[:, axis] >= box[axis].start) & (self._low[:, axis] < box[axis].stop)
        return np.flatnonzero(found)

    def row_at(self, pixel: Sequence[int]) -> int | None:
        rows = self.rows_of([self.labels[*pixel]], tuple(slice(at, at + 1) for at in pixel))
        return int(rows[0]) if len(rows) else None

    def update(self, numbers: Iterable[int], box: Window) -> None:
        """Measure these objects again. They have changed only within ``box``."""
        changed = set(numbers)
        stale = self.rows_of(changed, box)
        reach: dict[tuple[int, ...], Window] = {}
        known = ((int(self.numbers[row]), self.box(row)) for row in stale)
        for number, own in (*known, *(each for each in self._find(box) if each[0] in changed)):
            key = (number, *(own[axis].start for axis in self.grid.batch_axes))
            pairs = zip(own, reach.get(key, own), strict=True)
            reach[key] = tuple(slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in pairs)
        fresh = self._rows(
            (key[0], _shifted(tight, wide))
            for key, wide in reach.items()
            for _, tight in boxes_of((self.labels[wide] == key[0]).view(np.uint8))
        )
        old = self.numbers, self._low, self._high, self._values
        parts = [
            np.concatenate([np.delete(a, stale, 0), b]) for a, b in zip(old, fresh, strict=True)
        ]
        order = np.lexsort([parts[0], *parts[1].T[list(self.grid.batch_axes[::-1])]])
        self.numbers, self._low, self._high, self._values = (part[order] for part in parts)

    def counts(self, rows: Array | slice = slice(None)) -> Array:
        """How many of these objects each frame has, in the shape of the batch axes."""
        index = self._low[rows][:, list(self.grid.batch_axes)]
        strides = [math.prod(self.frames[place + 1 :]) for place in range(len(self.frames))]
        flat = index @ np.array(strides, int)
        return np.bincount(flat, minlength=math.prod(self.frames)).reshape(self.frames)

    def table(self) -> Table:
        grid, ndim = self.grid, self.labels.ndim
        ends = np.cumsum([1, ndim, len(self._shapes), len(self.channels)])
        (sizes,), centres, shapes, means, totals = np.split(self._values.T, ends)
        places = grid.to_world[:-1, :-1] @ centres + grid.to_world[:-1, -1:]
        frames = named([self._low[:, axis] for axis in grid.batch_axes])
        at_border = (self._low == 0) | (self._high == self.labels.shape)
        # A single plane of a volume is no border.
        bounded = [axis for axis in self._space if self.labels.shape[axis] > 1]
        return {
            "label": self.numbers,
            **{f"frame{end}": index for end, index in frames.items()},
            SIZES[len(self._space)]: sizes * math.prod(grid.spacing),
            **{name: place for name, place in zip(grid.names, places, strict=True) if name},
            **{f"mean_intensity{end}": v for end, v in zip(self.channels, means, strict=True)},
            **{f"total_intensity{end}": v for end, v in zip(self.channels, totals, strict=True)},
            **dict(zip(self._shapes, shapes, strict=True)),
            "touches_border": at_border[:, bounded].any(axis=1),
        }

    def _find(self, box: Window) -> Iterator[tuple[int, Window]]:
        """The objects within ``box``, frame by frame."""
        batch = self.grid.batch_axes
        for index in np.ndindex(*(box[axis].stop - box[axis].start for axis in batch)):
            frame = list(box)
            for axis, at in zip(batch, index, strict=True):
                frame[axis] = slice(box[axis].start + at, box[axis].start + at + 1)
            for number, own in boxes_of(self.labels[*frame]):
                yield number, _shifted(own, frame)

    def _rows(self, objects: Iterable[tuple[int, Window]]) -> tuple[Array, Array, Array, Array]:
        found, ndim = list(objects), self.labels.ndim
        bounds = np.array([[(c.start, c.stop) for c in box] for _, box in found], int)
        low, high = np.moveaxis(bounds.reshape(-1, ndim, 2), -1, 0)
        width = 1 + ndim + len(self._shapes) + 2 * len(self.channels)
        values = np.array([self._measure(*each) for each in found], float).reshape(-1, width)
        return np.array([number for number, _ in found], np.int64), low, high, values

    def _measure(self, number: int, box: Window) -> list[float]:
        checkpoint()
        inside = self.labels[box] == number
        index = np.nonzero(inside)
        centre = [at.mean() + cut.start for at, cut in zip(index, box, strict=True)]
        means, totals = [], []
        for channel in self.channels.values():
            values = channel[box][inside].astype(float)
            values = values[~np.isnan(values)]
            totals.append(values.sum() if len(values) else math.nan)
            means.append(totals[-1] / max(len(values), 1))
        shape = (
            _shape(inside.squeeze(self.grid.batch_axes), self.grid.spacing) if self._shapes else []
        )
        return [len(index[0]), *centre, *shape, *means, *totals]


def _shifted(box: Window, by: Sequence[slice]) -> Window:
    return tuple(slice(a.start + b.start, a.stop + b.start) for a, b in zip(box, by, strict=True))


def _shape(inside: Array, spacing: tuple[float, ...]) -> list[float]:
    """The columns of ``_SHAPES``."""
    unit = min(spacing)
    (region,) = regionprops(inside.view(np.uint8), spacing=np.divide(spacing, unit).round(9))
    if inside.ndim == 3:
        # Its own minor axis takes the root of a rounding error for an object within one plane.
        moments = np.array(region.inertia_tensor_eigvals)
        axes = np.sqrt(10 * (moments.sum() - 2 * moments[[2, 0]]).clip(0))
        return [unit * region.equivalent_diameter_area, *unit * axes]
    lengths = region.equivalent_diameter_area, region.axis_major_length, region.axis_minor_length
    is_square = math.isclose(*spacing, rel_tol=1e-2)
    perimeter = perimeter_crofton(inside) * math.sqrt(math.prod(spacing)) if is_square else math.nan
    return [*(unit * length for length in lengths), region.eccentricity, perimeter]


def mask_warnings(found: Measurements | Array) -> list[str]:
    """A mask, or a map of classes, passes for a few scattered objects. An array is one frame."""
    if isinstance(found, Measurements):
        labels, numbers = found.labels, found.numbers.tolist()
        boxes = list(map(found.box, range(len(numbers))[:_CLASSES]))
    else:
        labels, objects = found, dict(boxes_of(found))
        numbers, boxes = list(objects), list(objects.values())
    if len(set(numbers)) > _CLASSES:
        return []
    for number, box in zip(numbers, boxes, strict=False):
        inside = labels[box] == number
        if (pieces := ndimage.label(inside, np.ones((3,) * inside.ndim))[1]) > _CLASSES:
            return [
                f"Number {number} lies in {pieces} separate pieces, which count as one object. "
                "If this is a mask or a map of classes, number its objects first."
            ]
    return []
