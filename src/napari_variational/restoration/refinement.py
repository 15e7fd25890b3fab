"""The second stage of denoising: filters that the total variation's result has taught.

They are linear in the data once the pilot is fixed, and pass constants, so they keep the local
mean that total variation takes from small spots.

Slabs do not depend on the number of threads and are added in order, so results repeat.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.arrays.values import Units, padded_zeros
from napari_variational.estimation.correlation import WHITE, cosine_variances, is_white, noise_width
from napari_variational.estimation.noise import Variance
from napari_variational.kernels import patch_filters
from napari_variational.kernels.patch_filters import SIDE, filter_blocks
from napari_variational.kernels.threads import parallel_map, thread_count

_LONG = 4
_GRID = 4  # ordinary blocks start at multiples of this, or of its divisors
_REACH = {1: 32, 2: 24, 3: 6}  # pixels
# The share of the ridge regression in the result. It takes the noise for white within a patch.
_RIDGE_SHARE, _RIDGE_SHARE_IF_CORRELATED = 0.85, 0.3
_SLAB = 1 << 16  # pixels whose blocks one task takes, at the least
_KAISER = 2.0


def refine(
    noisy: Array,
    pilot: Array,
    variance: Variance,
    correlation: Sequence[Array],
    spacing: tuple[float, ...],
) -> None:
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

    def wiener(guide: Array, side: int, overlap: int) -> Array:
        # Offsets of whole lines stand out best in long blocks.
        lengths = [side * (_LONG if lags[-1] > 0 else 1) for lags in correlation]
        sides = _sides(data.shape, spacing, lengths)
        steps = tuple(1 << max((n // overlap).bit_length() - 1, 0) for n in sides)
        return block_wiener(data, guide, working.at(guide), correlation, sides, steps)

    if min(data.shape) > 1:
        for _ in range(2):
            guide = wiener(guide, 8, 2)
    else:
        order = np.argsort([n > 1 for n in data.shape], kind="stable")  # the plane comes last
        small = wiener(guide, 8, 4)
        guide = (small + (wiener(guide, 16, 4))) / 2
        if min(data.shape[axis] for axis in order[1:]) >= 2 * SIDE:
            width = noise_width(tuple(correlation[1:]))
            planes = (a.transpose(order) for a in (data, guide, width**2 * working.at(guide)))
            mixed = group_ridge(next(planes), next(planes), next(planes), _GRID)
            share = _RIDGE_SHARE if is_white(correlation) else _RIDGE_SHARE_IF_CORRELATED
            guide += share * (mixed.transpose(np.argsort(order)) - guide)
    units.to_user(guide.reshape(pilot.shape).astype(pilot.dtype, copy=False), pilot)


def refinement_reach(correlation: Sequence[Array]) -> tuple[Array, Array]:
    """Along each axis: how far a cut is felt, and the grid on which a crop keeps the blocks."""
    longer = np.array([_LONG if lags[-1] > 0 else 1 for lags in correlation])
    return _REACH[len(correlation)] * longer, _GRID * longer


def _sides(shape: Shape, spacing: tuple[float, ...], lengths: Sequence[int]) -> Shape:
    """A block of these lengths in the finest pixels, with at least four along each axis."""
    sizes = (
        max(round(side * min(spacing) / step + 1e-6), 4)
        for side, step in zip(lengths, spacing, strict=True)
    )
    return tuple(min(n, size) for n, size in zip(shape, sizes, strict=True))


def block_wiener(
    noisy: Array,
    pilot: Array,
    variance: Array,
    correlation: Sequence[Array],
    sides: Shape,
    steps: Shape,
) -> Array:
    """Shrink the cosine coefficients of blocks as the pilot's suggest (Yu and Sapiro, 2011).

    The images are float32 with three axes. ``correlation`` is the noise's along each.
    """
    bases = tuple(
        np.ascontiguousarray(fft.dct(np.eye(n, dtype=np.float32), axis=0, norm="ortho"))
        for n in sides
    )
    inverses = tuple(np.ascontiguousarray(basis.T) for basis in bases)
    spectrum = _outer([cosine_variances(c, n) for c, n in zip(correlation, sides, strict=True)])
    window = _outer([np.kaiser(n, _KAISER) for n in sides])
    z, y, x = (_starts(*each) for each in zip(noisy.shape, sides, steps, strict=True))

    def run(box: tuple[slice, slice], starts: tuple[Array, Array]) -> Array:
        images = np.stack([image[box] for image in (noisy, pilot, variance)], axis=-1)
        shape = images.shape[:3]
        origins, offsets = (
            np.ravel_multi_index(np.ix_(*places), shape).ravel()
            for places in ((*starts, x), map(np.arange, sides))
        )
        sums = np.zeros((*shape, 2), np.float32)
        filter_blocks(images, origins, offsets, bases, inverses, spectrum, window, sums)
        return sums

    return _by_slabs(noisy.shape, z, y, sides[:2], 0, run)


def group_ridge(noisy: Array, pilot: Array, variance: Array, step: int) -> Array:
    """Mix each patch from the like ones near it in its plane. The images are as above."""
    side = patch_filters.SIDE
    y, x = (_starts(n, side, step) for n in noisy.shape[1:])

    def run(box: tuple[slice, slice], starts: tuple[Array, Array]) -> Array:
        shape = noisy[box].shape[1:]
        guide = padded_zeros(shape, np.float32, 64)
        guide[...] = pilot[box][0]
        sums = np.zeros((1, *shape, 2), np.float32)
        origins = np.ravel_multi_index(np.ix_(starts[1], x), shape).ravel()
        values, levels = (np.ascontiguousarray(image[box][0]) for image in (noisy, variance))
        patch_filters.filter_groups(values, guide, levels, origins, sums)
        return sums

    return _by_slabs(noisy.shape, np.arange(len(noisy)), y, (1, side), patch_filters.REACH, run)


def _by_slabs(
    shape: Shape,
    z: Array,
    y: Array,
    sides: Shape,
    reach: int,
    run: Callable[[tuple[slice, slice], tuple[Array, Array]], Array],
) -> Array:
    """The weighted mean of what ``run`` adds up for the blocks that start at ``z`` and ``y``."""
    count = min(max(math.ceil(sides[0] * shape[1] * shape[2] / _SLAB), 2), len(y))
    tasks = []
    for plane in z:
        for rows in np.array_split(y, count):
            top = max(rows[0] - reach, 0)
            box = slice(plane, plane + sides[0]), slice(top, rows[-1] + sides[1] + reach)
            tasks.append((box, (np.zeros(1, int), rows - top)))
    sums, batch = np.zeros((*shape, 2), np.float32), 2 * thread_count()
    for first in range(0, len(tasks), batch):
        some = tasks[first : first + batch]
        for (box, _), part in zip(some, parallel_map(lambda task: run(*task), some), strict=True):
            sums[box] += part
        checkpoint()
    return sums[..., 0] / sums[..., 1]


def _starts(length: int, side: int, step: int) -> Array:
    """The multiples of ``step``, and the last place."""
    return np.append(np.arange(0, length - side, step), length - side)


def _outer(lines: Sequence[Array]) -> Array:
    return np.einsum("i,j,k->ijk", *lines).astype(np.float32).ravel()
