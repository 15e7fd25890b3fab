"""The filters of the refinement, run slab by slab on all threads.

Slabs do not depend on the number of threads and are added in order, so results repeat.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from napari_variational._types import Array, Shape, Work
from napari_variational.analysis.spectrum import cosine_variances
from napari_variational.arrays.aligned import padded_zeros
from napari_variational.kernels import patch_ridge
from napari_variational.kernels.block_wiener import filter_blocks
from napari_variational.kernels.threads import parallel_map, thread_count

_SLAB = 1 << 16  # pixels whose blocks one task takes, at the least
_KAISER = 2.0


def block_wiener(
    noisy: Array,
    pilot: Array,
    variance: Array,
    correlation: Sequence[Array],
    sides: Shape,
    steps: Shape,
) -> Work[Array]:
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

    return (yield from _by_slabs(noisy.shape, z, y, sides[:2], 0, run))


def group_ridge(noisy: Array, pilot: Array, variance: Array, step: int) -> Work[Array]:
    """Mix each patch from the like ones near it in its plane. The images are as above."""
    side = patch_ridge.SIDE
    y, x = (_starts(n, side, step) for n in noisy.shape[1:])

    def run(box: tuple[slice, slice], starts: tuple[Array, Array]) -> Array:
        shape = noisy[box].shape[1:]
        guide = padded_zeros(shape, np.float32, 64)
        guide[...] = pilot[box][0]
        sums = np.zeros((1, *shape, 2), np.float32)
        origins = np.ravel_multi_index(np.ix_(starts[1], x), shape).ravel()
        values, levels = (np.ascontiguousarray(image[box][0]) for image in (noisy, variance))
        patch_ridge.filter_groups(values, guide, levels, origins, sums)
        return sums

    return (
        yield from _by_slabs(
            noisy.shape, np.arange(len(noisy)), y, (1, side), patch_ridge.REACH, run
        )
    )


def _by_slabs(
    shape: Shape,
    z: Array,
    y: Array,
    sides: Shape,
    reach: int,
    run: Callable[[tuple[slice, slice], tuple[Array, Array]], Array],
) -> Work[Array]:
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
        yield
    return sums[..., 0] / sums[..., 1]


def _starts(length: int, side: int, step: int) -> Array:
    """The multiples of ``step``, and the last place."""
    return np.append(np.arange(0, length - side, step), length - side)


def _outer(lines: Sequence[Array]) -> Array:
    return np.einsum("i,j,k->ijk", *lines).astype(np.float32).ravel()
