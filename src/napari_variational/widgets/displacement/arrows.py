"""A field drawn as arrows or as a deformed grid: the data and colours of a Vectors layer."""

import math
from dataclasses import dataclass, replace

import numpy as np
from napari.utils.colormaps import ensure_colormap

from napari_variational._types import Array
from napari_variational.fields import Field, colour_wheel
from napari_variational.fields.pictures import usual_range
from napari_variational.widgets.displacement.layers import pixel_sizes

ARROWS, GRID = FIGURES = ("arrows", "deformed grid")
BY_LENGTH, BY_DIRECTION = "by length", "by direction"
COLOURINGS = (BY_LENGTH, BY_DIRECTION, "plain")

STYLE = {"opacity": 1, "blending": "translucent_no_depth"}  # so that no volume hides them

_PLAIN_COLOUR = (1.0, 0.85, 0.1, 1.0)
_MOST_SEGMENTS = 40_000  # napari redraws this many at the pace of a slider
_PIECES_A_CELL = 4
_OVERVIEW_ARROWS = 24
_SAMPLE_SIZE = 20_000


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
