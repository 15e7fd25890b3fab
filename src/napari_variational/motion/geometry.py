"""Where the two images lie, and at which resolutions they are compared.

The moving image is first brought to the reference's pixel size. A *motion* is a displacement
between the two in those pixels; it may be stored on a coarser grid of the reference's extent.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_variational._types import Array, Shape
from napari_variational.fields.pyramids import shape_at

_DEFAULT_REACH = 0.25  # of the smaller image's side


def per_component(values: ArrayLike, dtype: DTypeLike = np.float32) -> Array:
    """One value for each component of a field, in a shape that broadcasts against it."""
    array = np.asarray(values, dtype)
    return array.reshape(-1, *[1] * len(array))


@dataclass(frozen=True)
class Geometry:
    """The spatial shapes and the pixel sizes of the reference and the moving image."""

    space: Shape
    spacing: tuple[float, ...]
    moving_space: Shape
    moving_spacing: tuple[float, ...]

    @property
    def ratios(self) -> list[float]:
        """The reference's pixel size, in moving pixels."""
        return [a / b for a, b in zip(self.spacing, self.moving_spacing, strict=True)]

    @property
    def resampled_space(self) -> Shape:
        """The shape of the moving image at the reference's pixel size."""
        sides = zip(self.moving_space, self.ratios, strict=True)
        return tuple(max(round(n / ratio), 1) for n, ratio in sides)

    def to_displacement(self, motion: Array) -> Array:
        """The user's displacement for a motion at full resolution."""
        return self._rescale(motion, self.ratios)

    def to_motion(self, displacement: Array) -> Array:
        return self._rescale(displacement, [1 / ratio for ratio in self.ratios])

    def shift_to_motion(self, shift: Array) -> Array:
        """The constant motion that takes the reference's first pixel to moving pixel ``shift``."""
        return per_component((shift + 0.5) / self.ratios - 0.5)

    def _rescale(self, field: Array, ratios: list[float]) -> Array:
        result = np.array(np.broadcast_to(field, (len(ratios), *self.space)))
        grid = np.indices(self.space, sparse=True)
        for component, x, ratio in zip(result, grid, ratios, strict=True):
            if ratio != 1:
                component *= ratio
                component += (ratio - 1) * (x + 0.5)
        return result

    def default_reach(self) -> Array:
        """Covers every place of the smaller image in the larger, and a good way beyond."""
        sides = np.array([self.space, self.resampled_space])
        reach: Array = np.ptp(sides, axis=0) / 2 + _DEFAULT_REACH * (sides.min(axis=0) - 1)
        return reach

    def centring(self) -> Array:
        """The motion that puts one image's centre on the other's."""
        return per_component(np.subtract(self.resampled_space, self.space) / 2)

    def overlaps(self, motion: Array, reach: Array) -> bool:
        """Whether some search window about ``motion`` touches the moving image."""
        grid = np.indices(self.space, sparse=True)
        inside = np.ones(self.space, bool)
        for x, component, r, n in zip(grid, motion, reach, self.resampled_space, strict=True):
            inside &= np.abs(x + component - (n - 1) / 2) <= n / 2 + r
        return bool(inside.any())

    def shape_at(self, shrink: float) -> Shape:
        """The reference's shape when its finest pixel side is ``shrink`` times as long."""
        return shape_at(self.space, self.spacing, shrink * min(self.spacing))

    def shapes_from(self, shrink: float) -> list[Shape]:
        """Shapes from that of ``shrink`` to the reference's, each at most twice as fine."""
        factors = np.geomspace(shrink, 1, math.ceil(math.log2(shrink) - 1e-6) + 1)
        return list(dict.fromkeys(self.shape_at(factor) for factor in factors))

    def radii(self, shape: Shape, reach: Array) -> Shape:
        """The radii, in pixels of a level, of a window that covers ``reach``."""
        useful = np.minimum(reach, np.add(self.space, self.resampled_space))
        return tuple(math.ceil(r - 1e-6) for r in useful * np.divide(shape, self.space))
