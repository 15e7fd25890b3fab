"""Pixels that share one value because they were set to it: clipped, padded or stuck."""

import numpy as np
from scipy import ndimage

from napari_variational._types import Array, Work
from napari_variational.analysis.blocks import Blocks
from napari_variational.analysis.kinds import CLIPPED, DEAD, GLARE, HOT, PADDING, TOPPED
from napari_variational.analysis.rims import QUIET, Level, Rim, find_rim
from napari_variational.kernels.spikes import MOST_PIXELS

_PILE_UP = 3  # times as many pixels as the next grey level has
_BEYOND = 0.005  # the share of the pixels that may lie beyond an end of the range: the defects


def mark_plateaus(
    planes: Array, known: Array | None, blocks: Blocks, ends: list[float], kinds: Array
) -> Work[bool]:
    """Mark them where ``kinds`` is zero, and say if there are any.

    ``ends`` are the least and the greatest values, with the defects and without them.
    """
    piled = []
    for end in dict.fromkeys(ends):
        piled += [Level(end)] * _piles_up(planes, known, end, blocks.quantum)
        yield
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
            yield
            if (marks := (yield from _marks(planes, present, mask, rim))) is not None:
                # A zero in padding may pass for a dead pixel, but a hot one there is hot.
                np.copyto(kinds, marks, where=free | (mask & (marks == PADDING)))
                found = True
    return found


def _piles_up(planes: Array, known: Array | None, end: float, quantum: float) -> bool:
    """Whether far more pixels have this end of the range than come close to it."""

    def count(mask: Array) -> int:
        return int(np.count_nonzero(mask if known is None else mask & known))

    if np.isnan(end) or (exact := count(Level(end).holds(planes))) <= MOST_PIXELS:  # a single speck
        return False
    return exact > _PILE_UP * max(count(Level(end, 1.5 * quantum).holds(planes)) - exact, 1)


def _flat_levels(planes: Array, known: Array | None, blocks: Blocks) -> list[Level]:
    """The value that most of the quiet blocks have, and that of a constant side of the frame."""
    levels = []
    if len(blocks.ranges):
        quiet = blocks.ranges <= QUIET * np.quantile(blocks.ranges, 0.9)
        if quiet.any():  # the quietest among them, or a dark background would count too
            quiet &= blocks.ranges <= 2.5 * np.quantile(blocks.ranges[quiet], 0.15)
        if quiet.sum() >= 2:
            centres = np.sort(blocks.values[quiet, 1, 1])
            # A block's range is 3.5 noise levels, and the tolerance 5.
            tolerance = 1.45 * float(np.median(blocks.ranges[quiet]))
            level = Level(float(centres[len(centres) // 2]), tolerance)
            levels += [level] * bool(level.holds(centres).mean() > 0.75)
    middle = len(planes) // 2
    for side in (np.s_[middle, 0], np.s_[middle, -1], np.s_[middle, :, 0], np.s_[middle, :, -1]):
        line = planes[side] if known is None else planes[side][known[side]]
        is_constant = 2 * len(line) > len(planes[side]) and (line == line[0]).all()
        if is_constant and not any(level.holds(line[:1])[0] for level in levels):
            levels.append(Level(float(line[0])))
    return levels


def _marks(planes: Array, present: Array, mask: Array, rim: Rim) -> Work[Array | None]:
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
            yield
        return marks
    is_cut = may_be_cut and rim.is_cut(float(np.count_nonzero(mask)) / mask.size)
    is_padding = rim.is_padding(is_top or is_bottom) and (
        not level.tolerance or _is_frame(mask, present)
    )
    if is_cut and (rim.is_speckled or not is_padding):
        marks[mask] = cut
    if not is_padding:
        return marks if is_cut else None
    if rim.has_gap:  # then the next grey levels are padding too
        mask = (
            Level(level.value, max(level.tolerance, 1.5 * blocks.quantum)).holds(planes) & present
        )
    areas = yield from _wide_areas(mask)
    if may_be_cut and is_top and not (areas[:, [0, -1]].any() or areas[:, :, [0, -1]].any()):
        marks[mask] = bright  # an object that is too steep to show the cut
        return marks
    for plane, area, usable, out in zip(planes, areas, present, marks, strict=True):
        out[_with_blend(plane, area, rim) & usable if rim.is_blended and area.any() else area] = (
            PADDING
        )
        yield
    return marks


def _is_frame(mask: Array, present: Array) -> bool:
    """Whether it has a simple outline and leaves a good part of the picture.

    Around many or small objects, a ground with little noise is a dark background.
    """
    crossed = {a: np.diff(mask, axis=a) & ~np.diff(present, axis=a) for a in (1, 2)}
    changes = np.concatenate([lines.sum(axis=a).ravel() for a, lines in crossed.items()])
    return bool(mask.mean() < 0.8 and changes[changes > 0].mean() < 2.5)


def _wide_areas(mask: Array) -> Work[Array]:
    """The connected parts that hold a square of 3 x 3, which may reach over the frame."""
    areas = np.zeros_like(mask)
    for plane, out in zip(mask, areas, strict=True):
        padded = np.pad(plane, 2, "edge")
        labels, count = ndimage.label(padded[1:-1, 1:-1])
        is_wide = np.zeros(count + 1, bool)
        is_wide[labels[~_any_of_nine(~padded)]] = True
        out[...] = is_wide[labels[1:-1, 1:-1]]
        yield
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
