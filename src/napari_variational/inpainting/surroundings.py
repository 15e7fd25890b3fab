"""A hole amid its surroundings: the values that its rim suggests, and the places like it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_variational._types import Array
from napari_variational.inpainting.holes import Box, Pixels, box_shape
from napari_variational.inpainting.window import Window

_RING = 4  # pixels round a hole, by which places are compared
_OVERHANG = 6  # pixels by which a place may leave the crop, for holes that span all of it
_LEAST_COVER = 0.5  # the share of a place, and of its ring, that must be known
_COVER_POWER = 8  # how much a wholly known place is preferred
_STRETCH = 16  # pixels; a rim suggests its values at least this far
_QUARTILE = 1.15  # the upper one of the absolute values of unit Gaussian noise
_LEAST_MISFIT = 1e-5  # of the variance; less is rounding
_LEVEL_FORGIVEN = 0.5  # of a difference in brightness


@dataclass(frozen=True)
class Surroundings:
    """A crop ``(channels, *space)`` in working units, of which the pixels ``own`` are to be filled.

    Copies may be taken only from ``source``, if there is one.
    """

    values: Array
    unknown: Array
    own: Array
    source: Array | None = None

    @cached_property
    def pixels(self) -> Pixels:
        return Pixels.of(self.own)

    @cached_property
    def missing(self) -> Array:
        return np.asarray(self.unknown.any(axis=0))

    @cached_property
    def distances(self) -> Array:
        """From the hole, in steps to any neighbour."""
        return ndimage.distance_transform_cdt(~self.own)

    @cached_property
    def depth(self) -> int:
        """How far the middle of the hole is from a pixel that is not in it."""
        own = self.own[self.pixels.box(1)]
        return max(own.shape) if own.all() else int(ndimage.distance_transform_edt(own).max())

    def box(self, margin: int) -> Box:
        """The hole and a margin, which grows until every channel has something known."""
        while any(channel.all() for channel in self.unknown[:, *self.pixels.box(margin)]):
            margin *= 2
        return self.pixels.box(margin)

    def cropped(self, box: Box) -> "Surroundings":
        source = None if self.source is None else self.source[box]
        return Surroundings(self.values[:, *box], self.unknown[:, *box], self.own[box], source)

    def window(self, margin: int) -> Window:
        part = self.cropped(self.box(margin))
        return Window(part.values, part.unknown, part.own, self.values.dtype)

    def differences(self, order: int) -> Array:
        """For each channel, the upper quartile of the differences between pixels near the hole."""
        near, sizes = self.cropped(self.box(3)), []
        for values, unknown in zip(near.values, near.unknown, strict=True):
            is_near = ~unknown & (near.distances <= near.distances[~unknown].min() + 1)
            ring = np.where(is_near, values, np.nan)
            steps = np.concatenate([np.diff(ring, order, a).ravel() for a in range(ring.ndim)])
            steps = np.abs(steps[~np.isnan(steps)])
            sizes.append(np.quantile(steps, 0.75) if steps.size else 0)
        return np.array(sizes, self.values.dtype)

    @cached_property
    def noise(self) -> Array:
        """Each channel's standard deviation, as far as it is white."""
        return self.differences(2) / (_QUARTILE * math.sqrt(6))

    def bounds(self, slack: float, growth: float) -> tuple[Array, Array]:
        """The least and greatest value that the rim suggests at each pixel.

        That is the range of the nearest stretch of the rim, widened by ``slack`` times itself, and
        by ``growth`` times the rim's usual slope for each pixel of distance from the hole.
        """
        box = self.box(3)
        near, side = self.cropped(box), 2 * max(2 * self.depth + 2, _STRETCH) + 1
        ends = np.empty((2, *near.values.shape), near.values.dtype)
        for channel, (values, unknown) in enumerate(zip(near.values, near.unknown, strict=True)):
            is_rim = ~unknown & (near.distances == near.distances[~unknown].min())
            for end, sign in zip(ends[:, channel], (-1, 1), strict=True):
                most = ndimage.maximum_filter(np.where(is_rim, sign * values, -np.inf), side)
                end[...] = sign * np.where(np.isfinite(most), most, most.max())
        # Pixels beyond the box go by the nearest one in it.
        margins = zip(box, self.own.shape, strict=True)
        pad = [(0, 0), (0, 0), *((cut.start, n - cut.stop) for cut, n in margins)]
        low, high = np.pad(ends, pad, "edge")
        slopes = np.maximum(self.differences(1) - _QUARTILE * math.sqrt(2) * self.noise, 0)
        beyond = np.maximum(self.distances - 1, 0).astype(low.dtype)
        room = slack * (high - low) + growth * np.multiply.outer(slopes, beyond)
        return low - room, high + room

    def shifted(self, offsets: list[Array], box: Box) -> Array:
        """What lies at each offset from ``box``; NaN where that is unknown or may not be copied."""
        values = np.where(self.unknown, np.nan, self.values)
        if self.source is not None:
            values[:, ~self.source] = np.nan
        return np.array([shifted_crop(values, box, offset) for offset in offsets])

    def hiding(self, offset: Array) -> "Surroundings":
        """With the known pixels under the hole's shape, moved by ``offset``, as the hole.

        Where the hole meets the frame, so does this one.
        """
        space = self.own.shape
        own = shifted_crop(self.own, tuple(slice(0, n) for n in space), -offset) & ~self.missing
        frame = tuple(
            slice(max(step, 0) * (cut.start == 0), n + min(step, 0) * (cut.stop == n))
            for cut, n, step in zip(self.pixels.box(), space, offset.tolist(), strict=True)
        )
        return replace(self, unknown=self.unknown | own, own=own).cropped(frame)

    def similar_places(self, count: int, apart: int, *, to_copy: bool) -> list[tuple[Array, float]]:
        """Offsets to the places whose ring is most like the hole's, each with its misfit."""
        is_confined = to_copy and self.source is not None
        offsets, costs = (
            self._misfits(~self.missing & self.source) if is_confined else self._anywhere
        )
        costs = costs.copy()
        places: list[tuple[Array, float]] = []
        while len(places) < count and np.isfinite(costs.min()):
            best = np.unravel_index(costs.argmin(), costs.shape)
            offset = np.array([line[at] for line, at in zip(offsets, best, strict=True)])
            places.append((offset, float(costs[best])))
            costs[tuple(slice(max(at - apart + 1, 0), at + apart) for at in best)] = np.inf
        return places

    @cached_property
    def _anywhere(self) -> tuple[list[Array], Array]:
        return self._misfits(~self.missing)

    def _misfits(self, usable: Array) -> tuple[list[Array], Array]:
        """The offsets along each axis, and the mean squared difference of the rings at each."""
        box = self.pixels.box(_RING)
        distances = self.distances[box]
        ring = (~self.missing[box] & (distances <= _RING)) / np.maximum(distances, 1)
        ring /= ring.sum() or 1
        grid = [fft.next_fast_len(n + 2 * (_RING + _OVERHANG), real=True) for n in usable.shape]
        axes = range(-usable.ndim, 0)
        spans = zip(self.pixels.box(), usable.shape, strict=True)
        offsets = [np.r_[-own.start - _OVERHANG : n - own.stop + _OVERHANG + 1] for own, n in spans]
        index = np.ix_(*(line + cut.start for line, cut in zip(offsets, box, strict=True)))

        def spectrum(array: Array) -> Array:
            return fft.rfftn(array.astype(np.float32), grid, axes)

        def sums(product: Array) -> Array:
            return fft.irfftn(product, grid, axes)[..., *index]

        smooth = self._smooth
        here, there = smooth[:, *box], smooth * usable
        known, weights = spectrum(usable), spectrum(ring).conj()
        values, template = spectrum(there), spectrum(ring * here).conj()
        seen = np.maximum(sums(known * weights), 0.1)
        squares = spectrum(np.square(there).sum(0)) * weights - 2 * (values * template).sum(0)
        squares += known * spectrum(ring * np.square(here).sum(0)).conj()
        levels = np.square(sums(values * weights - known * template)).sum(0) / seen
        costs = np.maximum((sums(squares) - _LEVEL_FORGIVEN * levels) / seen, _LEAST_MISFIT)
        cover = np.minimum(sums(known * spectrum(self.own[box]).conj()) / len(self.pixels), seen)
        is_covered = cover > _LEAST_COVER + 1e-4
        costs = np.where(is_covered, costs / np.maximum(cover, 0.1) ** _COVER_POWER, np.inf)
        return offsets, costs

    @cached_property
    def _smooth(self) -> Array:
        """Noise would decide between places that are alike."""
        known = (~self.missing).astype(self.values.dtype)
        blur = ndimage.gaussian_filter(self.values * known, 1, axes=range(1, self.values.ndim))
        return blur / np.maximum(ndimage.gaussian_filter(known, 1), 1e-6)


def shifted_crop(array: Array, box: Box, offset: Array) -> Array:
    """The crop ``box`` of the last axes, moved by ``offset``. Beyond them it is NaN or False."""
    shape = (*array.shape[: -len(box)], *box_shape(box))
    if array.dtype == bool:
        crop = np.zeros(shape, bool)
    else:
        crop = np.full(shape, np.nan, np.result_type(array, np.float32))
    firsts = np.array([cut.start for cut in box]) + offset
    starts = np.maximum(firsts, 0)
    stops = np.maximum(np.minimum(firsts + box_shape(box), array.shape[-len(box) :]), starts)
    inner: Any = (..., *map(slice, starts - firsts, stops - firsts))
    outer: Any = (..., *map(slice, starts, stops))
    crop[inner] = array[outer]
    return crop
