"""The one pass over the frames: a table of their objects, and proposals of how these move."""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from napari_variational._types import Array

# The displacement between two images with a first axis of channels, given their pixel size.
Flow = Callable[[Array, Array, Array], Array]
_FLOW_DIAMETER = 8  # pixels of an object, to which the frames are shrunk to find their motion
_DENSITY_NEIGHBOURS = 8


@dataclass(frozen=True)
class Objects:
    """A row for each object, in the order of the frames and then of the numbers.

    Lengths are in units of the smallest side of a voxel.
    """

    frame: Array
    number: Array
    volume: Array
    position: Array
    moments: Array  # the covariance of its pixels
    intensity: Array  # for each channel, relative to the frame's other objects
    margin: Array  # from its box to the nearest border
    density: Array  # of the objects around it

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, rows: Array | slice) -> "Objects":
        return Objects(*(getattr(self, each.name)[rows] for each in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence["Objects"]) -> "Objects":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    @property
    def ndim(self) -> int:
        return int(self.position.shape[1])

    @cached_property
    def radius(self) -> float:
        """That of a typical object."""
        return float(np.median(self.volume) ** (1 / self.ndim)) * 0.58

    def reach(self, rows: Array, direction: Array) -> Array:
        """From the centre to the outline along a unit vector, for the ellipse of equal moments."""
        variance = np.einsum("ni,nij,nj->n", direction, self.moments[rows], direction)
        return np.sqrt((self.ndim + 2) * variance)


class Search:
    """Finds the nearest of some objects within a frame. They may be put at other ``places``."""

    def __init__(self, objects: Objects, rows: Array, places: Array | None = None) -> None:
        places = objects.position if places is None else places
        self._rows = np.append(rows, -1)
        self._apart = 8 * (1 + float(np.abs(objects.position).max(initial=0)))
        self._tree = KDTree(self._points(objects.frame[rows], places[rows]))

    def nearest(self, frames: Array, places: Array, count: int) -> Array:
        """Rows of shape ``(places, count)``, with -1 where the frame has no more."""
        points, ranks = self._points(frames, places), range(1, count + 1)
        return self._rows[self._tree.query(points, ranks, distance_upper_bound=self._apart / 2)[1]]

    def _points(self, frames: Array, places: Array) -> Array:
        return np.column_stack([frames * self._apart, places])


class Proposal(NamedTuple):
    """A motion of each object to the next frame, and the volume that it then shares with others."""

    steps: Array
    overlap: sparse.csr_array


class _Frame:
    def __init__(self, index: int, labels: Array, image: Array | None, spacing: Array) -> None:
        self.index, self.image, self.spacing = index, image, spacing
        self.pixels = np.nonzero(labels)
        numbers, self.owners = np.unique(labels[self.pixels], return_inverse=True)
        self.rows = np.full(labels.shape, -1, np.int32)
        self.rows[self.pixels] = self.owners
        self.sizes = np.bincount(self.owners)
        centres = np.column_stack([self._mean(at) for at in self.pixels])
        offsets = [
            at - centre[self.owners] for at, centre in zip(self.pixels, centres.T, strict=True)
        ]
        moments = np.array([[self._mean(a * b) for b in offsets] for a in offsets]).T
        margin = np.full(len(numbers), np.inf)
        for at, side, step in zip(self.pixels, labels.shape, spacing, strict=True):
            np.minimum.at(margin, self.owners, step * np.minimum(at, side - 1 - at))
        self.objects = Objects(
            np.full(len(numbers), index),
            numbers.astype(np.int64),
            self.sizes * spacing.prod(),
            centres * spacing,
            ((moments + np.eye(labels.ndim) / 12) * np.outer(spacing, spacing)).astype(np.float32),
            self._intensity().astype(np.float32),
            margin.astype(np.float32),
            _density((centres + 0.5) * spacing, spacing * labels.shape),
        )

    def _mean(self, values: Array) -> Array:
        return np.bincount(self.owners, values) / self.sizes

    def _intensity(self) -> Array:
        """Bleaching and a change of exposure leave it as it is."""
        found = np.zeros((len(self.sizes), 0 if self.image is None else len(self.image)))
        if self.image is None or not len(found):
            return found
        for channel, column in zip(self.image, found.T, strict=True):
            values, outside = (
                channel[self.pixels].astype(float),
                channel[(self.rows < 0) & ~np.isnan(channel)],
            )
            known = self._mean(~np.isnan(values))
            background = outside.mean(dtype=float) if outside.size else np.fmin.reduce(values)
            contrast = self._mean(np.nan_to_num(values - background)) / np.maximum(known, 1e-9)
            column[:] = np.arcsinh(3 * contrast / (np.abs(contrast).mean() or 1))
        return found

    def shrunk(self, factors: Array) -> Array:
        """Block means of the image, or else of the objects. The first axis has the channels."""
        planes = self.image
        if planes is None:
            inside = self.rows >= 0
            for axis in range(inside.ndim):  # with a line between those that touch
                following = np.roll(self.rows, -1, axis)
                inside &= (following < 0) | (following == self.rows)
            planes = inside[None]
        counts = planes.shape[1:] // factors
        whole = planes[:, *map(slice, counts * factors)]
        blocks = whole.reshape(len(whole), *np.column_stack([counts, factors]).ravel())
        return blocks.mean(tuple(range(2, blocks.ndim, 2)), np.float32)

    def proposal(self, other: "_Frame", steps: Array) -> Proposal:
        """For ``steps`` in pixels."""
        moves, shape = np.rint(steps).astype(int).T, list(map(int, other.rows.shape))
        moved = [at + move[self.owners] for at, move in zip(self.pixels, moves, strict=True)]
        met = other.rows.ravel()[np.ravel_multi_index(moved, shape, mode="clip")]
        for at, side in zip(moved, shape, strict=True):
            met[(at < 0) | (at >= side)] = -1
        volumes = np.full(np.count_nonzero(met >= 0), self.spacing.prod(), np.float32)
        pairs = np.int32(self.owners[met >= 0]), met[met >= 0]
        overlap = sparse.coo_array((volumes, pairs), (len(self.sizes), len(other.sizes)))
        return Proposal((steps * self.spacing).astype(np.float32), overlap.tocsr().copy())


def _density(places: Array, extent: Array) -> Array:
    """From the cube that reaches a few neighbours, as far as it lies in the field."""
    if len(places) <= _DENSITY_NEIGHBOURS:
        return np.full(len(places), len(places) / extent.prod())
    reach = KDTree(places).query(places, [_DENSITY_NEIGHBOURS + 1], p=np.inf)[0].clip(1)
    sides = np.minimum(places + reach, extent) - np.maximum(places - reach, 0)
    return (_DENSITY_NEIGHBOURS - 1) / sides.prod(axis=1)


def _carried(first: _Frame, second: _Frame, flow: Flow) -> Array:
    """The optical flow at each object's centre, in pixels."""
    objects, spacing = first.objects, first.spacing
    factors = (2 * objects.radius / _FLOW_DIAMETER / spacing).astype(int)
    factors = np.minimum(factors, np.array(first.rows.shape) // _FLOW_DIAMETER).clip(1)
    a, b = first.shrunk(factors), second.shrunk(factors)
    if not (np.isfinite(a) & np.isfinite(b)).any():
        return np.zeros_like(objects.position)
    size = max(np.nanmax(np.abs(a)), np.nanmax(np.abs(b))) or 1
    places = (objects.position / spacing + 0.5).T / factors[:, None] - 0.5
    field = flow(a / size, b / size, spacing * factors)
    steps = [ndimage.map_coordinates(part, places, order=1, mode="nearest") for part in field]
    return np.column_stack(steps) * factors


def _propose(first: _Frame, second: _Frame, name: str, flow: Flow) -> Proposal:
    steps = _carried(first, second, flow) if name == "flow" else 0 * first.objects.position
    return first.proposal(second, steps)


def observe(
    frames: Iterable[tuple[Array, Array | None]],
    spacing: Array,
    names: Sequence[str],
    max_gap: int,
    flow: Flow,
) -> Generator[int, None, tuple[Objects, dict[int, dict[str, Proposal]]]]:
    """Yields each frame's index. Gives the objects, and the named proposals by their first frame.

    A frame is its labels, and its image with a first axis of channels. A proposal is "still" or
    "flow", and leads to the next frame that has objects.
    """
    parts, proposals, last = [], {}, None
    for index, (labels, image) in enumerate(frames):
        frame = _Frame(index, labels, image, spacing)
        parts.append(frame.objects)
        if len(frame.objects):
            if last is not None and index - last.index <= max_gap + 1:
                proposals[last.index] = {name: _propose(last, frame, name, flow) for name in names}
            last = frame
        yield index
    return Objects.joined(parts), proposals
