"""Find the pixels of one channel that are no measurements."""

import numpy as np

from napari_variational._types import Array, Work
from napari_variational.analysis.blocks import sample_blocks
from napari_variational.analysis.defects import mark_defects
from napari_variational.analysis.plateaus import mark_plateaus
from napari_variational.arrays.inputs import known_mask
from napari_variational.arrays.values import value_range

_LEAST_SIDE = 8  # a smaller plane has too few pixels to tell a defect from its picture


def as_planes(channel: Array, spacing: tuple[float, ...]) -> Array:
    """A view ``(planes, rows, columns)`` in which the finest axes are the last."""
    if channel.ndim < 3:
        return channel.reshape(*[1] * (3 - channel.ndim), *channel.shape)
    depth = max(
        range(3), key=lambda axis: (channel.shape[axis] < _LEAST_SIDE, spacing[axis], -axis)
    )
    return np.moveaxis(channel, depth, 0)


def range_where(values: Array, where: Array | None) -> tuple[float, float]:
    """The range of the chosen values; NaN if there are none."""
    if where is None:
        return value_range(values)
    chosen = [plane[mask] for plane, mask in zip(values, where, strict=True) if mask.any()]
    return value_range(np.array([value_range(part) for part in chosen] or [(np.nan, np.nan)]))


def mark_unusable(
    planes: Array, kinds: Array, ignored: Array | None = None
) -> Work[tuple[float, float]]:
    """Write each pixel's kind into ``kinds``, which is zero. Gives the range of the others.

    All three are ``(planes, rows, columns)``. NaN and ``ignored`` pixels have no say.
    """
    known = known_mask(planes)
    if ignored is not None:
        known = ~ignored if known is None else known & ~ignored
    ends = value_range(planes) if ignored is None else range_where(planes, known)
    if not ends[0] < ends[1] or planes.dtype.kind == "b" or min(planes.shape[1:]) < _LEAST_SIDE:
        return ends

    def usable_range() -> tuple[float, float]:
        return range_where(planes, kinds == 0 if known is None else known & (kinds == 0))

    blocks = sample_blocks(planes, known)
    inner = (
        usable_range() if (yield from mark_defects(planes, known, blocks, ends, kinds)) else ends
    )
    has_plateaus = yield from mark_plateaus(planes, known, blocks, [*ends, *inner], kinds)
    return usable_range() if has_plateaus else inner
