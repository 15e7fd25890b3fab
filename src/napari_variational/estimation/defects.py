"""Hot and dead pixels, alone or in small clusters.

Light that came through the optics has a skirt, and a defect has none. Single photons have none
either, but they are many, and as high as the picture that they make up.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.arrays.values import Units
from napari_variational.estimation.bad_pixels import DEAD, HOT
from napari_variational.kernels.spikes import find_spikes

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
