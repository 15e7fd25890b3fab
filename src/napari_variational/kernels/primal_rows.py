"""The primal step of one row of one channel. Pointers and None are as in `dual_rows`."""

import math
from typing import Any

from napari_variational.kernels.compilation import subroutine
from napari_variational.kernels.dual_rows import pair_index
from napari_variational.kernels.grid import CHUNK, Grid
from napari_variational.kernels.losses import clip, prox
from napari_variational.kernels.pointers import Pointer, at, like


@subroutine
def divergence(grid: Grid, p: Pointer, j: int) -> Any:
    """Minus the adjoint of the gradient, at element ``j``."""
    last = j + (len(grid.strides) - 1) * grid.block
    value = grid.scales[0] * (p[j] - p[j - grid.row]) + grid.scales[-1] * (p[last] - p[last - 1])
    if len(grid.strides) == 3:
        middle = j + grid.block
        value += grid.scales[1] * (p[middle] - p[middle - grid.strides[1]])
    return value


@subroutine
def image_row(
    grid: Grid,
    u: Pointer,
    ahead: Pointer,
    p: Pointer,
    term: Any,
    target: Pointer,
    known: Pointer,
    missing_bounds: tuple[Any, Any],
    step: Any,
    data_step: Any,
    theta: Any,
) -> None:
    """Descend, take the data term's prox, and write the extrapolated point to ``ahead``."""
    for j in range(grid.row):
        old = u[j]
        moved = old + step * divergence(grid, p, j)
        new = clip(prox(term, moved, target[j], data_step), term.low, term.high)
        if known is not None:
            free = clip(moved, missing_bounds[0], missing_bounds[1])
            new = new if known[j] else free
        u[j] = new
        if ahead is not None:
            ahead[j] = new + theta * (new - old)


@subroutine
def slope_row(
    grid: Grid,
    slopes: Pointer,
    ahead: Pointer,
    p: Pointer,
    q: Pointer,
    move: Pointer,
    step: Any,
    coupling: Any,
    theta: Any,
) -> None:
    """Descend in the slopes of TGV, which have no data term."""
    axes = len(grid.strides)
    for start in range(0, grid.row, CHUNK):
        count = min(CHUNK, grid.row - start)
        for a in range(axes):
            offset = a * grid.block + start
            for j in range(count):
                move[j] = step * coupling * p[offset + j]
            for b in range(axes):
                entry, stride = at(q, pair_index(a, b, axes) * grid.block + start), grid.strides[b]
                share = step * grid.scales[b] * like(step, 1.0 if a == b else math.sqrt(0.5))
                for j in range(count):
                    move[j] += share * (entry[j] - entry[j - stride])
            for j in range(count):
                new = slopes[offset + j] + move[j]
                slopes[offset + j] = new
                if ahead is not None:
                    ahead[offset + j] = new + theta * move[j]
