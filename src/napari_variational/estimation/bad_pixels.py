"""The kinds of bad pixel, and what a job does with each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.arrays.values import fill_from_nearest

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
    masked = "Hot, dead and padding pixels were masked." if is_masked else "None was masked."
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
    depth = max(range(3), key=lambda axis: (channel.shape[axis] < LEAST_SIDE, spacing[axis], -axis))
    return np.moveaxis(channel, depth, 0)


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
