"""Where the known patches for a hole come from, and how large they can be."""

from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.jobs.inpaint.holes import Box, Hole, Pixels

_SMALLEST, _LARGEST = 9, 45  # automatic sizes
_ENOUGH = 200  # known patches; an automatic size shrinks until there are as many
SEARCH_MARGIN = 128


def whole_patches(usable: Array, size: int) -> Array:
    """For each place of a patch's first corner, whether all of the patch is usable."""
    inner = tuple(slice(size // 2, size // 2 + max(n - size + 1, 0)) for n in usable.shape)
    return ndimage.minimum_filter(usable, size)[inner]


class Sources:
    """The known pixels of the region ``source``, or else those around each hole."""

    def __init__(self, missing: Array, source: Array | None) -> None:
        self._missing, self._source = missing, source
        self.is_given = source is not None

    @cached_property
    def _given_box(self) -> Box:
        assert self._source is not None
        lines = [np.flatnonzero(self._source.any(axis=axis)) for axis in (1, 0)]
        return tuple(slice(int(n[0]), int(n[-1]) + 1) if n.size else slice(0, 1) for n in lines)

    def box(self, pixels: Pixels) -> Box:
        return self._given_box if self.is_given else pixels.box(SEARCH_MARGIN)

    def usable(self, box: Box) -> Array:
        known = ~self._missing[box]
        return known if self._source is None else known & self._source[box]

    def hole_if_possible(self, pixels: Pixels, size: int | None) -> Hole | None:
        """The hole with its patch size, if there are patches enough to choose from."""
        usable = self.usable(self.box(pixels))
        for tried in [size] if size else range(self._suited_size(pixels), _SMALLEST - 1, -6):
            if whole_patches(usable, tried).sum() >= (1 if size else _ENOUGH):
                return Hole(pixels, "patches", tried, tried)
        return None

    def hole(self, pixels: Pixels, size: int | None) -> Hole:
        """As `hole_if_possible`, but content with a single small patch."""
        hole = self.hole_if_possible(pixels, size) or self.hole_if_possible(
            pixels, size or _SMALLEST
        )
        if hole is None:
            side = size or _SMALLEST
            where = "in source" if self.is_given else "around a hole"
            raise ValueError(
                f"There is too little known image {where}: not one whole patch of {side} x {side} "
                "pixels. Choose a smaller patch_size, a larger source, or another method."
            )
        return hole

    @staticmethod
    def _suited_size(pixels: Pixels) -> int:
        """About two thirds of the hole's width, in the form 6 n + 3."""
        own = np.pad(pixels.mask(pixels.box()), 1)
        width = 2 * int(ndimage.distance_transform_cdt(own).max())
        return min(max(6 * (width // 9) + 3, _SMALLEST + 6), _LARGEST)
