"""The kinds of bad pixel, what a job does with each, and the search for hot and dead ones.

Light that came through the optics has a skirt, and a defect has none. Single photons have none
either, but they are many, and as high as the picture that they make up.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.arrays.values import Units, fill_from_nearest
from napari_variational.kernels.spikes import find_spikes

# Bits, so that several kinds are one number. A pixel has at most one.
HOT, DEAD, TOPPED, GLARE, CLIPPED, PADDING = (1 << bit for bit in range(6))
SATURATED = TOPPED | GLARE  # the picture runs up to the one, and lies far below the other
FOREIGN = PADDING | GLARE  # areas that have nothing to do with the picture around them
DEFECTS = HOT | DEAD
ANY = DEFECTS | SATURATED | CLIPPED | PADDING
NAMES = {HOT: "hot", DEAD: "dead", SATURATED: "saturated", CLIPPED: "clipped", PADDING: "padding"}

NOTE_START = "Bad pixels"

_NEIGHBOURS = np.delete(np.indices((3, 3)).reshape(2, -1) - 1, 4, axis=1)
_ROUNDS = 4  # each reaches one pixel further into a cluster

LEAST_SIDE = 8  # a smaller plane has too few pixels to tell a defect from its picture
SIDE = 4
_MOST = 700
# The edge of a spike, in noise levels. Gaussian noise passes the first once in 300,000 pixels.
# A defect within the picture's range needs more than one beyond it, or glints would pass.
_SPIKE, _DEFECT, _DEFECT_IN_RANGE = 4.0, 7.0, 14.0
_VISIBLE = 0.2  # of the picture's span; a lower spike does no harm, and is often fine texture
_ON_FLAT_GROUND = 2.0  # spans; with no noise around it, a lower spike may be a dot of a drawing
# The share of the pixels from which on spikes are photons, in a picture and on empty background.
_PHOTONS_IN_PICTURE, _PHOTONS_ALONE = 1e-2, 1e-3
_LEAST_PHOTONS = 12
_SPAN_OF_NOISE = 3.0  # noise levels: twice the span of the blocks' medians in noise alone


def count(kinds: Array) -> dict[str, int]:
    """How many pixels each kind has, by its name."""
    flagged = kinds[kinds != 0]
    return {name: int(np.count_nonzero(flagged & kind)) for kind, name in NAMES.items()}


def listing(maps: Sequence[Array | None]) -> str:
    """Such as "3 hot and 1,200 padding pixels"; empty if there are none."""
    counts = [count(kinds) for kinds in maps if kinds is not None]
    totals = {name: sum(each[name] for each in counts) for name in NAMES.values()}
    if not (parts := [f"{total:,} {name}" for name, total in totals.items() if total]):
        return ""
    words = " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
    return f"{words} pixel{'s' * (sum(totals.values()) > 1)}"


def note(what: str, is_masked: bool) -> str:
    """A job that masks still keeps clipped pixels, and some keep saturated ones."""
    masked = "Any that are hot, dead or padding were masked." if is_masked else "None was masked."
    return f"{NOTE_START}: {what}. They had no say in the noise estimate. {masked}"


class Treatment(NamedTuple):
    """Each field is a set of kinds. Pixels of the other kinds stay data.

    Attributes
    ----------
    missing
        They become NaN.
    repaired
        They take the median of their usable neighbours. For a few pixels that is as good as NaN,
        and keeps a solve strongly convex.
    extended
        They take the local mean at the nearest usable pixel. Where they are put back afterwards
        that serves as NaN does, in a tenth of the iterations.
    capped
        They are brought within one range of the usable values, so that they still outline an
        object but cannot outweigh the image.
    """

    missing: int = 0
    repaired: int = 0
    capped: int = 0
    extended: int = 0

    @property
    def kinds(self) -> int:
        return self.missing | self.repaired | self.capped | self.extended

    @property
    def exact(self) -> "Treatment":
        """With NaN instead of an extension, for whatever counts or measures pixels."""
        return self._replace(missing=self.missing | self.extended, extended=0)

    def apply(self, channel: Array, kinds: Array, ends: Array, spacing: tuple[float, ...]) -> None:
        """Change one channel of floating-point type in place. ``ends`` is its usable range."""
        if self.capped and ends[0] < ends[1]:
            span = ends[1] - ends[0]
            np.clip(
                channel,
                ends[0] - span,
                ends[1] + span,
                out=channel,
                where=kinds & self.capped != 0,
                casting="same_kind",
            )
        channel[kinds & (self.missing | self.repaired | self.extended) != 0] = np.nan
        if self.repaired:
            _repair(as_planes(channel, spacing), as_planes(kinds & self.repaired != 0, spacing))
        if self.extended and (outside := kinds & self.extended != 0).any():
            for plane, area in zip(
                as_planes(channel, spacing), as_planes(outside, spacing), strict=True
            ):
                _extend(plane, area)


def as_planes(channel: Array, spacing: tuple[float, ...]) -> Array:
    """A view ``(planes, rows, columns)`` in which the finest axes are the last."""
    if channel.ndim < 3:
        return channel.reshape(*[1] * (3 - channel.ndim), *channel.shape)
    return np.moveaxis(channel, depth_axis(channel.shape, spacing), 0)


def depth_axis(shape: Shape, spacing: tuple[float, ...]) -> int:
    """The axis of a volume along which the planes were recorded one after another."""
    return max(range(3), key=lambda axis: (shape[axis] < LEAST_SIDE, spacing[axis], -axis))


def _extend(plane: Array, area: Array) -> None:
    known = ~np.isnan(plane)
    if known.any() and area.any():
        centre = plane[known][0]  # so that an offset costs no precision
        sums = ndimage.uniform_filter(np.where(known, plane - centre, 0), 3)
        counts = ndimage.uniform_filter(known.astype(plane.dtype), 3)
        means = np.divide(sums, counts, out=sums, where=known)
        fill_from_nearest(means[None], known[None], (1.0, 1.0))
        plane[area] = means[area] + centre


def _repair(planes: Array, holes: Array) -> None:
    """Those that have no known pixel nearby stay NaN."""
    z, y, x = np.unravel_index(np.flatnonzero(holes), holes.shape)
    for _ in range(_ROUNDS):
        rows = (y[:, None] + _NEIGHBOURS[0]).clip(0, planes.shape[1] - 1)
        columns = (x[:, None] + _NEIGHBOURS[1]).clip(0, planes.shape[2] - 1)
        around = np.sort(planes[z[:, None], rows, columns], axis=1)  # NaN comes last
        known, each = np.count_nonzero(~np.isnan(around), axis=1), np.arange(len(z))
        planes[z, y, x] = around[each, (known - 1) // 2] / 2 + around[each, known // 2] / 2
        z, y, x = z[known == 0], y[known == 0], x[known == 0]


class Blocks(NamedTuple):
    """Blocks of `SIDE` by `SIDE` known pixels, and what they tell."""

    values: Array  # (count, SIDE, SIDE), float64
    ranges: Array  # of each block
    quantum: float  # the least difference between two grey levels; about zero for real numbers
    roughness: float  # a robust noise level of the blocks that are not flat, texture included
    low: float  # the range of all but the outer hundredths of the values
    high: float

    @property
    def span(self) -> float:
        return self.high - self.low


def sample_blocks(planes: Array, known: Array | None) -> Blocks:
    """From ``(planes, rows, columns)``. A transposed plane gives the same blocks."""
    depth = min(len(planes), 12)
    stride = max(math.sqrt(math.prod(planes.shape[1:]) * depth / _MOST), SIDE)
    z = np.linspace(0, len(planes) - 1, depth).astype(int)
    y, x = (
        np.linspace(0, n - SIDE, max(int(n / stride), 2)).astype(int)[:, None] + np.arange(SIDE)
        for n in planes.shape[1:]
    )
    index = z[:, None, None, None, None], y[:, None, :, None], x[:, None, :]
    values = planes[index].reshape(-1, SIDE, SIDE).astype(np.float64)
    if known is not None:
        is_known = known[index].reshape(values.shape)
        pixels, values = values[is_known], values[is_known.all(axis=(1, 2))]
    else:
        pixels = values.ravel()
    if not pixels.size:
        return Blocks(values, np.empty(0), 0.0, 0.0, 0.0, 0.0)
    pixels = np.sort(pixels)
    steps, outer = np.diff(pixels), len(pixels) // 100
    ranges = np.ptp(values.reshape(-1, SIDE * SIDE).T.copy(), axis=0)
    # Pixels that were repeated or interpolated show their noise only further apart.
    busy = values[ranges > 0]
    roughness = max(_haar_level(busy), _haar_level(busy[:, :: SIDE - 1, :: SIDE - 1]) / 2)
    quantum = float(steps[steps > 0].min()) if steps.any() else 0.0
    return Blocks(
        values, ranges, quantum, roughness, float(pixels[outer]), float(pixels[-1 - outer])
    )


def _haar_level(blocks: Array) -> float:
    """The robust noise level from Haar's diagonal detail (Donoho and Johnstone, 1994)."""
    rows = blocks[:, ::2] - blocks[:, 1::2]
    detail = np.abs(rows[:, :, ::2] - rows[:, :, 1::2]) / 2
    return 1.4826 * float(np.median(detail)) if detail.size else 0.0


def mark_defects(
    planes: Array, known: Array | None, blocks: Blocks, ends: tuple[float, float], kinds: Array
) -> bool:
    """Mark them in ``kinds``, and say if there are any. ``ends`` is the range of the planes."""
    units = Units(
        float(np.median(blocks.values[:, 0, 0])) if len(blocks.values) else ends[0],
        ends[1] - ends[0],
    )
    least = max(_SPIKE * blocks.roughness, _VISIBLE * blocks.span, 1e-30 * units.scale)
    places, measures = _spikes(planes, known, units, least / units.scale)
    if not len(places):
        return False
    heights, noise, sizes = (
        np.abs(measures[:, 0]) * units.scale,
        measures[:, 1] * units.scale,
        measures[:, 2],
    )
    rest = np.ones(planes.shape, bool) if known is None else known.copy()
    rest.reshape(-1)[places] = False
    floor = max(blocks.roughness, blocks.quantum)
    values, margin = planes[np.unravel_index(places, planes.shape)], _VISIBLE * blocks.span
    is_beyond = (values < np.float64(blocks.low - margin)) | (
        values > np.float64(blocks.high + margin)
    )
    # Larger clusters are rarer as defects, and likelier as objects.
    is_defect = heights > np.where(is_beyond, _DEFECT, _DEFECT_IN_RANGE) * np.maximum(
        noise, floor
    ) * np.maximum(sizes / 2, 1)
    if (is_flat := noise == 0).any():
        span = float(planes.max(where=rest, initial=ends[0])) - float(
            planes.min(where=rest, initial=ends[1])
        )
        is_defect[is_flat] = (span > 0) & (heights[is_flat] > _ON_FLAT_GROUND * span)
    is_bright = measures[:, 0] > 0
    for side in (is_bright, ~is_bright):
        if side.sum() >= max(_PHOTONS_ALONE * planes.size, _LEAST_PHOTONS):
            picture = sample_blocks(planes, rest)
            is_defect[side] &= heights[side] > _highest_photon(heights[side], planes.size, picture)
    kinds[np.unravel_index(places[is_defect], planes.shape)] = np.where(is_bright, HOT, DEAD)[
        is_defect
    ]
    return bool(is_defect.any())


def _spikes(planes: Array, known: Array | None, units: Units, least: float) -> tuple[Array, Array]:
    """A camera's defects lie in the planes that it records, so each is searched alone."""
    size, single = planes[0].size, np.dtype(np.float32)
    places, measures, found = np.empty(size, np.intp), np.empty((size, 3), single), []
    for number, plane in enumerate(planes):
        values, state = units.to_working(plane, single), np.ones(plane.shape, np.uint8)
        if known is not None:
            state[...] = known[number]
            values[~known[number]] = 0
        count = find_spikes(values, state, least, places, measures)
        found.append((places[:count] + number * size, measures[:count].astype(np.float64)))
        checkpoint()
    return np.concatenate([p for p, _ in found]), np.concatenate([m for _, m in found])


def _highest_photon(heights: Array, pixels: int, picture: Blocks) -> float:
    """The height that these spikes reach if they are single photons, and else zero.

    An amplifier gives photons heights with an exponential tail. The bound is that which all of
    them stay below in 99 pictures of 100.
    """
    typical = float(np.median(heights))
    medians = np.median(picture.values, axis=(1, 2)) if len(picture.values) else np.zeros(1)
    shading = np.ptp(np.quantile(medians, [0.01, 0.99]))
    if shading > _SPAN_OF_NOISE * max(picture.roughness, picture.quantum) and (
        len(heights) < _PHOTONS_IN_PICTURE * pixels or typical > picture.span
    ):
        return 0.0
    return typical * math.log2(100 * len(heights))
