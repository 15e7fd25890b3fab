"""Clipped, saturated, stuck and padding pixels: areas that were set to one value.

Clipping cuts a picture that goes on, so the values run up to it. Padding replaces the picture, so
there is a step, or the noise ends at once. In a drawing the other side is flat too, and a truly
flat background meets a picture without noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.arrays.crops import spread_sample
from napari_variational.estimation.bad_pixels import (
    CLIPPED,
    DEAD,
    GLARE,
    HOT,
    PADDING,
    TOPPED,
    Blocks,
)
from napari_variational.kernels.spikes import MOST_PIXELS

_LEAST_LINES, _MOST_LINES = 6, 2000
_MOST_PIXELS = 1 << 21  # in the planes whose rims are looked at
_ROUNDING, _RIPPLES = 1e-4, 0.3  # in noise levels: far from the edge of padding, and near it
_BEYOND = 0.005  # the share of the pixels that may lie beyond an end of the range: the defects


@dataclass(frozen=True)
class Constants:
    """Fitted to drawn cases (benchmarks/constants.py).

    A step is the distance from the plateau over the difference between the next pixels. Clipping
    gives 1.5 on a slope, and up to 2 in noise.
    """

    step: float = 2.3
    lone_step: float = 4.0  # lone pixels can be clipped from further away
    least_jump: float = 2.9  # grey levels
    rise: float = 1.1  # from the second pixel to the fourth, beyond which optics made the edge
    quiet: float = 0.15  # the most noise that padding has, relative to the picture beside it
    quietest: float = 2.5  # the spread of ranges among the blocks of one plateau
    agreeing: float = 0.75  # the share of those that must have its value
    reversals: float = (
        0.25  # the share of pixels at which a noisy line reverses; white noise has 2 / 3
    )
    speckle: int = 50  # narrow lines; a few come from the tips of any shape
    pile_up: float = 3.0  # times as many pixels as the next grey level has
    small: float = 0.25  # of the image; the rim of a smaller plateau may hide the noise
    most_frame: float = 0.8  # of the image
    crossings: float = 2.5  # of a frame's outline by a line, on average


CONSTANTS = Constants()


class Level(NamedTuple):
    """``is_rippled`` if it was one value until a spline spread the picture's edge over it."""

    value: float
    tolerance: float = 0.0
    is_rippled: bool = False

    def holds(self, values: Array) -> Array:
        if not self.tolerance:
            return values == values.dtype.type(self.value)
        low, high = np.float64(self.value - self.tolerance), np.float64(self.value + self.tolerance)
        return (values >= low) & (values <= high)


@dataclass(frozen=True)
class Rim:
    """Lines that leave a plateau, as the next four pixels less its value.

    ``wide`` lines start where it is three pixels wide or reaches the frame; ``narrow`` elsewhere.
    """

    level: Level
    blocks: Blocks
    wide: Array
    narrow: Array
    crossings: int  # the wide lines that were tried; the others soon meet the plateau again

    @property
    def is_speckled(self) -> bool:
        return 2 * len(self.narrow) > len(self.wide)

    @cached_property
    def has_gap(self) -> bool:
        """Beside a cut, a quarter of the pixels or more lie within half a difference of it."""
        return self._has_step(self.wide, 0, 0.5, share=0.1)

    @cached_property
    def _is_hard(self) -> bool:
        """Whether a step ends with the second pixel. An edge seen through optics goes on rising."""
        return bool(
            np.mean(np.abs(self.wide[:, 3]) < CONSTANTS.rise * np.abs(self.wide[:, 1])) > 0.5
        )

    @cached_property
    def is_blended(self) -> bool:
        """Whether interpolation has mixed the first pixel with the plateau."""
        if self.level.is_rippled:
            return True
        first, second, third = np.abs(self.wide[:, :3]).mean(axis=0)
        return self._is_hard and bool(
            second - first > max(self.blocks.roughness, 3 * (third - second))
        )

    def is_stuck(self) -> bool:
        """Whether it is lone pixels, far from their neighbours."""
        return self.is_speckled and self._has_step(self.narrow, 0, CONSTANTS.lone_step)

    def is_cut(self, share: float) -> bool:
        """Whether a noisy picture was clipped there. ``share`` is the plateau's of all pixels."""
        lines = np.concatenate([self.wide, self.narrow])
        if not _has_enough_profiles(lines):
            return False
        if np.mean(np.abs(lines[:, 0]) <= 1.5 * self.blocks.quantum) > 1 / 3:
            return False  # counts of photons lie so close to zero
        # Steep sides hide the noise at the rim of a small plateau, but the picture still shows it.
        is_noisy = (self.is_speckled and len(self.narrow) >= CONSTANTS.speckle) or _is_noisy(
            lines[:, :3]
        )
        return is_noisy or (share < CONSTANTS.small and self._picture_is_noisy())

    def is_padding(self, is_extreme: bool) -> bool:
        """``is_extreme`` says that it lies at an end of the range, as a cut would."""
        lines, tolerance = self.wide, self.level.tolerance
        if (
            not _has_enough_profiles(lines) or 4 * len(lines) < self.crossings
        ):  # lone photons are no picture
            return False
        if self.level.is_rippled:
            return self._picture_is_noisy()
        noise = float(np.median(np.abs(np.diff(lines[:, 1:], 2)))) / 1.65  # as for white noise
        # A dim part under shot noise is quieter too, but only by the root of its brightness.
        beside = self.level.value + float(np.median(lines[:, 1:]))
        if (
            0 < tolerance < 5 * self.level.value
            and 2 * (tolerance / 5) ** 2 * beside > noise**2 * self.level.value
        ):
            return False
        # A tolerance also takes in specks of a dark background, which padding has none of.
        if tolerance and (self.is_speckled or tolerance / 5 > CONSTANTS.quiet * noise):
            return False
        if self.has_gap or tolerance:
            return self.has_gap
        is_step = self._has_step(lines, 0, CONSTANTS.step)
        is_step |= self._is_hard and self._has_step(
            lines, 1, CONSTANTS.step
        )  # the first pixel is a blend
        if is_step and not (is_extreme and self.is_speckled):  # clipped noise leaves a speckle
            return True
        return not is_extreme and noise > 1.5 * self.blocks.quantum and self._picture_is_noisy()

    def _has_step(self, lines: Array, first: int, ratio: float, share: float = 0.5) -> bool:
        """Whether all but a ``share`` of the lines jump by ``ratio`` usual differences."""
        if not _has_enough_profiles(lines):
            return False
        usual = np.median(np.abs(lines[:, first + 1] - lines[:, first]))
        jump = np.quantile(np.abs(lines[:, first]), share)
        least = max(CONSTANTS.least_jump * self.blocks.quantum, 2 * self.level.tolerance)
        return bool(jump > max(ratio * max(usual, least), least))

    def _picture_is_noisy(self) -> bool:
        values = self.blocks.values
        lines = np.concatenate([values, values.transpose(0, 2, 1)]).reshape(-1, values.shape[-1])
        return _is_noisy(lines[~self.level.holds(lines).any(axis=1)])


def _has_enough_profiles(lines: Array) -> bool:
    """Whether there are enough lines, and they do not lead onto another flat area."""
    return len(lines) >= _LEAST_LINES and bool(np.mean(np.ptp(lines[:, 1:], axis=1) == 0) <= 0.5)


def _is_noisy(lines: Array) -> bool:
    """Whether the lines reverse as often as noise makes them."""
    steps = np.sign(np.diff(lines))
    return bool(len(steps) and np.mean(steps[:, 1:] * steps[:, :-1] < 0) > CONSTANTS.reversals)


def find_rim(planes: Array, level: Level, mask: Array, measured: Array, blocks: Blocks) -> Rim:
    """From ``mask`` into ``measured``, along rows and columns."""
    chosen = np.flatnonzero(mask.any(axis=(1, 2)))
    chosen = spread_sample(chosen, max(_MOST_PIXELS // mask[0].size, 1))
    if len(chosen) < len(mask):
        planes, mask, measured = planes[chosen], mask[chosen], measured[chosen]
    wide, narrow, crossings = [], [], 0
    for axis in (1, 2):
        values, inside, usable = (np.moveaxis(a, axis, -1) for a in (planes, mask, measured))
        changes = np.diff(mask, axis=axis)
        places = list(
            np.unravel_index(spread_sample(np.flatnonzero(changes), _MOST_LINES), changes.shape)
        )
        before = places.pop(axis)[:, None]
        z, line = (place[:, None] for place in places)
        outward = np.where(inside[z, line, before], 1, -1)
        steps = before + (outward < 0) + outward * np.arange(-2, 5)
        within = steps.clip(0, inside.shape[-1] - 1)
        beyond = z, line, within[:, 3:]
        is_whole = usable[beyond].all(axis=1) & (steps == within)[:, -1]
        is_wide = inside[z, line, within[:, :3]].all(axis=1)
        lines = values[beyond].astype(np.float64) - level.value
        wide.append(lines[is_whole & is_wide])
        crossings += int(is_wide.sum())
        narrow.append(lines[is_whole & ~is_wide])
    return Rim(level, blocks, np.concatenate(wide), np.concatenate(narrow), crossings)


def mark_plateaus(
    planes: Array, known: Array | None, blocks: Blocks, ends: list[float], kinds: Array
) -> bool:
    """Mark them where ``kinds`` is zero, and say if there are any.

    ``ends`` are the least and the greatest values, with the defects and without them.
    """
    piled = []
    for end in dict.fromkeys(ends):
        piled += [Level(end)] * _piles_up(planes, known, end, blocks.quantum, CONSTANTS.pile_up)
        checkpoint()
    if not (levels := list(dict.fromkeys([*_flat_levels(planes, known, blocks), *piled]))):
        return False
    present = np.ones(planes.shape, bool) if known is None else known
    # Salt must not count as the picture beside pepper.
    others = present & ~np.any([level.holds(planes) for level in piled], axis=0)
    found = False
    for level in levels:
        mask, free = level.holds(planes) & present, kinds == 0
        if (mask & free).any():
            rim = find_rim(planes, level, mask, others & free & ~mask, blocks)
            checkpoint()
            if (marks := (_marks(planes, present, mask, rim))) is not None:
                # A zero in padding may pass for a dead pixel, but a hot one there is hot.
                np.copyto(kinds, marks, where=free | (mask & (marks == PADDING)))
                found = True
    return found


def _piles_up(planes: Array, known: Array | None, end: float, quantum: float, ratio: float) -> bool:
    """Whether ``ratio`` times as many pixels have this end of the range as come close to it."""

    def count(mask: Array) -> int:
        return int(np.count_nonzero(mask if known is None else mask & known))

    if np.isnan(end) or (exact := count(Level(end).holds(planes))) <= MOST_PIXELS:  # a single speck
        return False
    return exact > ratio * max(count(Level(end, 1.5 * quantum).holds(planes)) - exact, 1)


def _flat_levels(planes: Array, known: Array | None, blocks: Blocks) -> list[Level]:
    """The value that most of the quiet blocks have, and that of a constant side of the frame."""
    levels = []
    if len(blocks.ranges):
        quiet = blocks.ranges <= CONSTANTS.quiet * np.quantile(blocks.ranges, 0.9)
        if quiet.any():  # the quietest among them, or a dark background would count too
            quiet &= blocks.ranges <= CONSTANTS.quietest * np.quantile(blocks.ranges[quiet], 0.15)
        if quiet.sum() >= 2:
            centres = np.sort(blocks.values[quiet, 1, 1])
            # A block's range is 3.5 noise levels, and the tolerance 5.
            tolerance = 1.45 * float(np.median(blocks.ranges[quiet]))
            level = Level(float(centres[len(centres) // 2]), tolerance)
            if 0 < tolerance < _ROUNDING * blocks.roughness:
                level = Level(level.value, _RIPPLES * blocks.roughness, True)
            levels += [level] * bool(level.holds(centres).mean() > CONSTANTS.agreeing)
    middle = len(planes) // 2
    for side in (np.s_[middle, 0], np.s_[middle, -1], np.s_[middle, :, 0], np.s_[middle, :, -1]):
        line = planes[side] if known is None else planes[side][known[side]]
        is_constant = 2 * len(line) > len(planes[side]) and (line == line[0]).all()
        if is_constant and not any(level.holds(line[:1])[0] for level in levels):
            levels.append(Level(float(line[0])))
    return levels


def _marks(planes: Array, present: Array, mask: Array, rim: Rim) -> Array | None:
    """The kinds of the pixels of one level, or None if they are real."""
    level, blocks = rim.level, rim.blocks
    offsets = blocks.values - level.value
    is_top, is_bottom = (
        bool(np.count_nonzero(sign * offsets > level.tolerance) <= _BEYOND * offsets.size)
        for sign in (1, -1)
    )
    rest = offsets[offsets < 0]
    bright = GLARE if rest.size and -rest.max() > np.ptp(rest) else TOPPED
    stuck, cut = (HOT, bright) if is_top else (DEAD, CLIPPED)
    may_be_cut = not level.tolerance and (is_top or is_bottom)
    marks = np.zeros(mask.shape, np.uint8)
    if may_be_cut and rim.is_stuck():
        for plane, out in zip(mask, marks, strict=True):  # where most have the value, it is a cut
            is_rare = ndimage.uniform_filter(plane.astype(np.float32), 5) < 0.5
            out[plane] = np.where(is_rare[plane], stuck, cut)
            checkpoint()
        return marks
    is_cut = may_be_cut and rim.is_cut(float(np.count_nonzero(mask)) / mask.size)
    # Zero photons are rarer than one, unless the light is so dim that `is_cut` knows them.
    is_cut = is_cut and (is_top or _piles_up(planes, present, level.value, blocks.quantum, 1.0))
    is_padding = rim.is_padding(is_top or is_bottom) and (
        not level.tolerance or _is_frame(_wide_areas(mask) if level.is_rippled else mask, present)
    )
    if is_cut and (rim.is_speckled or not is_padding):
        marks[mask] = cut
    if not is_padding:
        return marks if is_cut else None
    if rim.has_gap:  # then the next grey levels are padding too
        mask = (
            Level(level.value, max(level.tolerance, 1.5 * blocks.quantum)).holds(planes) & present
        )
    areas = _wide_areas(mask)
    if may_be_cut and is_top and not (areas[:, [0, -1]].any() or areas[:, :, [0, -1]].any()):
        marks[mask] = bright  # an object that is too steep to show the cut
        return marks
    for plane, area, usable, out in zip(planes, areas, present, marks, strict=True):
        out[_with_blend(plane, area, rim) & usable if rim.is_blended and area.any() else area] = (
            PADDING
        )
        checkpoint()
    return marks


def _is_frame(mask: Array, present: Array) -> bool:
    """Whether it has a simple outline and leaves a good part of the picture.

    Around many or small objects, an area with little noise is a dark background.
    """
    crossed = {a: np.diff(mask, axis=a) & ~np.diff(present, axis=a) for a in (1, 2)}
    changes = np.concatenate([lines.sum(axis=a).ravel() for a, lines in crossed.items()])
    return bool(
        mask.mean() < CONSTANTS.most_frame and changes[changes > 0].mean() < CONSTANTS.crossings
    )


def _wide_areas(mask: Array) -> Array:
    """The connected parts that hold a square of 3 x 3, which may reach over the frame."""
    areas = np.zeros_like(mask)
    for plane, out in zip(mask, areas, strict=True):
        padded = np.pad(plane, 2, "edge")
        labels, count = ndimage.label(padded[1:-1, 1:-1])
        is_wide = np.zeros(count + 1, bool)
        is_wide[labels[~_any_of_nine(~padded)]] = True
        out[...] = is_wide[labels[1:-1, 1:-1]]
        checkpoint()
    return areas


def _with_blend(plane: Array, area: Array, rim: Rim) -> Array:
    """Padding and the pixels beside it. Where it tapers off along the frame, only they are left."""
    grown = _any_of_nine(np.pad(area, 1))
    for lines, out in ((plane, grown), (plane.T, grown.T)):
        for edge, inner in ((0, 1), (-1, -2)):
            own, other = np.abs(lines[[edge, inner]].astype(np.float64) - rim.level.value)
            out[edge] |= own < other - 3 * rim.blocks.roughness
    return grown


def _any_of_nine(padded: Array) -> Array:
    rows = padded[:-2] | padded[1:-1] | padded[2:]
    return rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]
