"""Block coordinate descent on the dual of ROF, and its V-cycle (Zhu 2008, chapters 5 and 6)."""

import numpy as np

from napari_variational._types import Array
from napari_variational.algorithms.base import Form, Iterates, anisotropic
from napari_variational.algorithms.matrices import gradient_of
from napari_variational.kernels.coordinate_sweeps import relax_blocks, relax_pixels

_SWEEPS_DOWN, _SWEEPS_UP = 3, 2


def bcd(form: Form, x: Array, y: Array) -> Iterates:
    """Minimise over one pixel's dual vector at a time or, if anisotropic, over one entry."""
    if anisotropic(form.problem) is None:
        yield from _block_sweeps(form, y, [1])
        return
    y = form.project(y)
    x = form.best_primal(y)
    while True:
        plane = x.shape[-2:]
        relax_pixels(x.reshape(plane), y.reshape(2, *plane), form.weight, *gradient_of(form).scales)
        yield x, y


def multilevel(form: Form, x: Array, y: Array) -> Iterates:
    """A V-cycle of corrections that are constant on blocks of 1, 2, 4, ... pixels a side.

    These are Zhu's coarse problems, stated on the fine grid, so that any size of image will do.
    """
    sizes = [2**level for level in range((max(x.shape) - 1).bit_length() or 1)]
    return _block_sweeps(form, y, sorted(sizes * _SWEEPS_DOWN) + sorted(sizes * _SWEEPS_UP)[::-1])


def _block_sweeps(form: Form, y: Array, sizes: list[int]) -> Iterates:
    gradient, y = gradient_of(form), form.project(y)
    x = form.best_primal(y)
    plane = np.reshape(x, (-1, x.shape[-1]))
    while True:
        for size in sizes:
            for part, axis, scale in zip(y, gradient.axes, gradient.scales, strict=True):
                relax_blocks(plane, part.reshape(plane.shape), form.weight, scale, axis == -2, size)
        yield x, y
