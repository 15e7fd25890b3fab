"""The second stage of denoising: filters that the total variation's result has taught.

They are linear in the data once the pilot is fixed, and pass constants, so they keep the local
mean that total variation takes from small spots.
"""

import math
from collections.abc import Sequence

import numpy as np

from napari_variational._types import Array, Shape, Work
from napari_variational.analysis.detector import Variance, is_white
from napari_variational.analysis.spectrum import WHITE, noise_width
from napari_variational.arrays.units import Units
from napari_variational.kernels.patch_ridge import SIDE
from napari_variational.restoration.denoising.filters import block_wiener, group_ridge

_LONG = 4
GRID = 4  # a crop that starts at a multiple of this has the image's own blocks
# The share of the ridge regression in the result. It takes the noise for white within a patch.
_RIDGE_SHARE, _RIDGE_SHARE_IF_CORRELATED = 0.85, 0.3


def refine(
    noisy: Array,
    pilot: Array,
    variance: Variance,
    correlation: Sequence[Array],
    spacing: tuple[float, ...],
) -> Work[None]:
    """Replace one channel's ``pilot`` by the refined estimate. NaN in ``noisy`` is missing."""
    if not variance.floor or np.isnan(pilot.flat[0]):
        return
    single, lift = np.dtype(np.float32), 3 - noisy.ndim
    units = Units(float(np.mean(pilot, dtype=np.float64)), math.sqrt(variance.floor))
    data, guide = (
        units.to_working(a, single).reshape((1,) * lift + a.shape) for a in (noisy, pilot)
    )
    np.copyto(data, guide, where=np.isnan(data))
    correlation, spacing = (*[WHITE] * lift, *correlation), (*[min(spacing)] * lift, *spacing)
    level = (variance.gain * units.shift + variance.intercept) / variance.floor
    working = Variance(variance.gain / units.scale, level, 1.0)

    def wiener(guide: Array, side: int, overlap: int) -> Work[Array]:
        # Offsets of whole lines stand out best in long blocks.
        lengths = [side * (_LONG if lags[-1] > 0 else 1) for lags in correlation]
        sides = _sides(data.shape, spacing, lengths)
        steps = tuple(
            1 << max((n // overlap).bit_length() - 1, 0) for n in sides
        )  # they divide GRID
        return block_wiener(data, guide, working.at(guide), correlation, sides, steps)

    if min(data.shape) > 1:
        for _ in range(2):
            guide = yield from wiener(guide, 8, 2)
    else:
        order = np.argsort([n > 1 for n in data.shape], kind="stable")  # the plane comes last
        small = yield from wiener(guide, 8, 4)
        guide = (small + (yield from wiener(guide, 16, 4))) / 2
        if min(data.shape[axis] for axis in order[1:]) >= 2 * SIDE:
            width = noise_width(tuple(correlation[1:]))
            planes = (a.transpose(order) for a in (data, guide, width**2 * working.at(guide)))
            mixed = yield from group_ridge(next(planes), next(planes), next(planes), GRID)
            share = _RIDGE_SHARE if is_white(correlation) else _RIDGE_SHARE_IF_CORRELATED
            guide += share * (mixed.transpose(np.argsort(order)) - guide)
    units.to_user(guide.reshape(pilot.shape).astype(pilot.dtype, copy=False), pilot)


def _sides(shape: Shape, spacing: tuple[float, ...], lengths: Sequence[int]) -> Shape:
    """A block of these lengths in the finest pixels, with at least four along each axis."""
    sizes = (
        max(round(side * min(spacing) / step + 1e-6), 4)
        for side, step in zip(lengths, spacing, strict=True)
    )
    return tuple(min(n, size) for n, size in zip(shape, sizes, strict=True))
