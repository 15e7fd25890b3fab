"""What a job does with each kind of unusable pixel."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.analysis.unusable import as_planes
from napari_variational.arrays.missing import fill_from_nearest

_NEIGHBOURS = np.delete(np.indices((3, 3)).reshape(2, -1) - 1, 4, axis=1)
_ROUNDS = 4  # each reaches one pixel further into a cluster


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
