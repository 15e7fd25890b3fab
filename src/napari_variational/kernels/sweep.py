"""The primal-dual sweep of a pointwise data term with TV, Huber or TGV, and its primal step."""

import math
from typing import Any, NamedTuple

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.dual_rows import coupled_row, grey_row, pair_index, second_order_row
from napari_variational.kernels.losses import clip, prox
from napari_variational.kernels.pointers import CHUNK, Grid, Pointer, at, like, only_with
from napari_variational.kernels.threads import Band, front_range, steps_due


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


class Regularizer(NamedTuple):
    radius: Any
    huber: Any
    second_radius: Any
    coupling: Any


@kernel
def sweep(
    grid: Grid,
    inside: Array,
    x: Array,
    ahead: Array | None,
    p: Array,
    q: Array | None,
    regularizer: Regularizer,
    separate: bool | None,
    grey: bool | None,
    coupled: bool | None,
    term: Any,
    target: Array,
    known: Array | None,
    missing_bounds: tuple[Any, Any],
    steps: Array,
    band: Band,
    scratch: Array,
) -> None:
    """Run one iteration for each line of ``steps`` on the band.

    A line is the dual step, the Huber damping, the primal step, the data term's step and theta.
    Exactly one of ``grey`` and ``coupled`` is not None. Without ``ahead``, theta is zero.
    """
    square, mask = at(scratch, 0), at(inside, 0)
    radius, _, second_radius, coupling = regularizer
    source = at(x, 0)
    if ahead is not None:
        source = at(ahead, 0)
    first, stop = front_range(band, len(steps))
    for front in range(first, stop):
        for k in range(len(steps)):
            row = front - k
            dual_due, primal_due = steps_due(band, row, k)
            start, step = row * grid.row, at(steps, 5 * k)
            if dual_due:
                u, dual = at(source, start), at(p, start)
                if grey is not None:
                    grey_row(grid, mask, row, u, dual, step[0], step[1], radius, separate)
                if coupled is not None:
                    slopes = only_with(q, at(u, grid.block))
                    coupled_row(
                        grid, mask, row, u, slopes, dual, square,
                        step[0], coupling, step[1], radius, separate,
                    )  # fmt: skip
                if q is not None:
                    second_order_row(
                        grid, mask, row, at(u, grid.block), at(q, start), square,
                        step[0], second_radius,
                    )  # fmt: skip
            if primal_due:
                for here in range(start, grid.block, grid.rows * grid.row):
                    image_row(
                        grid, at(x, here), at(ahead, here), at(p, here), term, at(target, here),
                        at(known, here), missing_bounds, step[2], step[3], step[4],
                    )  # fmt: skip
                    if q is not None:
                        slope_row(
                            grid, at(x, grid.block + here), at(ahead, grid.block + here),
                            at(p, here), at(q, here), square, step[2], coupling, step[4],
                        )  # fmt: skip
