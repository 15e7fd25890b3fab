"""What a plateau is, as its rim shows.

Clipping cuts a picture that goes on, so the values run up to it. Padding replaces the picture, so
there is a step, or the noise ends at once. In a drawing the other side is flat too, and a truly
flat background meets a picture without noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_variational._types import Array
from napari_variational.analysis.blocks import Blocks
from napari_variational.arrays.crops import spread_sample

QUIET = 0.15  # the most noise that padding has, relative to the picture beside it
_LEAST_LINES, _MOST_LINES = 6, 2000
_MOST_PIXELS = 1 << 21  # in the planes whose rims are looked at
# The distance from the plateau over the difference between the next pixels. Clipping gives 1.5
# on a slope and up to 2 in noise; lone pixels can be clipped from up to 4 differences away.
_STEP, _LONE_STEP = 2.3, 4.0
_SPECKLE = 50  # narrow lines; a few come from the tips of any shape
_TURNS = 0.25  # the share of pixels at which a noisy line turns; for white noise it is 2 / 3


class Level(NamedTuple):
    value: float
    tolerance: float = 0.0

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
        return bool(np.mean(np.abs(self.wide[:, 3]) < 1.1 * np.abs(self.wide[:, 1])) > 0.5)

    @cached_property
    def is_blended(self) -> bool:
        """Whether interpolation has mixed the first pixel with the plateau."""
        first, second, third = np.abs(self.wide[:, :3]).mean(axis=0)
        return self._is_hard and bool(
            second - first > max(self.blocks.roughness, 3 * (third - second))
        )

    def is_stuck(self) -> bool:
        """Whether it is lone pixels, far from their neighbours."""
        return self.is_speckled and self._has_step(self.narrow, 0, _LONE_STEP)

    def is_cut(self, share: float) -> bool:
        """Whether a noisy picture was clipped there. ``share`` is the plateau's of all pixels."""
        lines = np.concatenate([self.wide, self.narrow])
        if not _tell(lines):
            return False
        if np.mean(np.abs(lines[:, 0]) <= 1.5 * self.blocks.quantum) > 1 / 3:
            return False  # counts of photons lie so close to zero
        # Steep sides hide the noise at the rim of a small plateau, but the picture still shows it.
        is_noisy = (self.is_speckled and len(self.narrow) >= _SPECKLE) or _turn(lines[:, :3])
        return is_noisy or (share < 0.25 and self._picture_is_noisy())

    def is_padding(self, is_extreme: bool) -> bool:
        """``is_extreme`` says that it lies at an end of the range, as a cut would."""
        lines, tolerance = self.wide, self.level.tolerance
        if not _tell(lines) or 4 * len(lines) < self.crossings:  # lone photons are no picture
            return False
        noise = float(np.median(np.abs(np.diff(lines[:, 1:], 2)))) / 1.65  # as for white noise
        # A tolerance also takes in specks of a dark background, which padding has none of.
        if tolerance and (self.is_speckled or tolerance / 5 > QUIET * noise):
            return False
        if self.has_gap or tolerance:
            return self.has_gap
        is_step = self._has_step(lines, 0, _STEP)
        is_step |= self._is_hard and self._has_step(lines, 1, _STEP)  # the first pixel is a blend
        if is_step and not (is_extreme and self.is_speckled):  # clipped noise leaves a speckle
            return True
        return not is_extreme and noise > 1.5 * self.blocks.quantum and self._picture_is_noisy()

    def _has_step(self, lines: Array, first: int, ratio: float, share: float = 0.5) -> bool:
        """Whether all but a ``share`` of the lines jump by ``ratio`` usual differences."""
        if not _tell(lines):
            return False
        usual = np.median(np.abs(lines[:, first + 1] - lines[:, first]))
        jump = np.quantile(np.abs(lines[:, first]), share)
        least = max(2.9 * self.blocks.quantum, 2 * self.level.tolerance)
        return bool(jump > max(ratio * max(usual, least), least))

    def _picture_is_noisy(self) -> bool:
        values = self.blocks.values
        lines = np.concatenate([values, values.transpose(0, 2, 1)]).reshape(-1, values.shape[-1])
        return _turn(lines[~self.level.holds(lines).any(axis=1)])


def _tell(lines: Array) -> bool:
    """Whether there are enough lines, and they do not lead onto another flat area."""
    return len(lines) >= _LEAST_LINES and bool(np.mean(np.ptp(lines[:, 1:], axis=1) == 0) <= 0.5)


def _turn(lines: Array) -> bool:
    """Whether the lines turn as often as noise makes them."""
    steps = np.sign(np.diff(lines))
    return bool(len(steps) and np.mean(steps[:, 1:] * steps[:, :-1] < 0) > _TURNS)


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
