"""The dual step of one row, for each regulariser.

``u``, ``p`` and ``q`` point at the row in channel 0 of the first component. An argument that
is None removes its code when the kernel is compiled.
"""

import math
from typing import Any

from napari_variational.kernels.compilation import subroutine
from napari_variational.kernels.losses import clip
from napari_variational.kernels.pointers import CHUNK, Grid, Pointer, at, like


@subroutine
def _shrink(square: Any, radius: Any, damping: Any) -> Any:
    """The one factor that damps a vector of this squared length and projects it onto the ball."""
    bound = radius / damping
    return radius / math.sqrt(square) if square > bound * bound else damping


@subroutine
def gradient_at(grid: Grid, inside: Pointer, down: Any, u: Pointer, j: int) -> tuple[Any, Any, Any]:
    """The gradient at ``j``, whose middle component is zero in 2D. ``down`` scales the first."""
    last, here = len(grid.strides) - 1, u[j]
    middle = like(here, 0)
    if last == 2:
        middle = grid.scales[1] * inside[grid.row + j] * (u[j + grid.strides[1]] - here)
    along = grid.scales[-1] * inside[last * grid.row + j] * (u[j + 1] - here)
    return down * (u[j + grid.row] - here), middle, along


@subroutine
def grey_row(
    grid: Grid,
    inside: Pointer,
    row: int,
    u: Pointer,
    p: Pointer,
    step: Any,
    damping: Any,
    radius: Any,
    separate: bool | None,
) -> None:
    """TV or Huber of one channel in one pass; anisotropic unless ``separate`` is None."""
    last = len(grid.strides) - 1
    below, beside = at(u, grid.row), at(u, grid.strides[1])
    p_middle, p_last = at(p, grid.block), at(p, last * grid.block)
    in_middle, in_last = at(inside, grid.row), at(inside, last * grid.row)
    step_first = step * grid.scales[0] if row < grid.rows - 1 else like(step, 0)
    step_middle, step_last = step * grid.scales[1], step * grid.scales[-1]
    for j in range(grid.row):
        here = u[j]
        a = p[j] + step_first * (below[j] - here)
        c = p_last[j] + step_last * in_last[j] * (u[j + 1] - here)
        b = like(a, 0)
        if last == 2:
            b = p_middle[j] + step_middle * in_middle[j] * (beside[j] - here)
        if separate is None:
            factor = _shrink(a * a + b * b + c * c, radius, damping)
            a, b, c = a * factor, b * factor, c * factor
        else:
            a, b, c = a * damping, b * damping, c * damping
            a, b, c = clip(a, -radius, radius), clip(b, -radius, radius), clip(c, -radius, radius)
        p[j], p_last[j] = a, c
        if last == 2:
            p_middle[j] = b


@subroutine
def fill_zero(values: Pointer, count: int) -> None:
    for j in range(count):
        values[j] = 0


@subroutine
def _first_order_pass(
    count: int,
    u: Pointer,
    stride: int,
    inside: Pointer,
    slope: Pointer,
    p: Pointer,
    square: Pointer,
    step: Any,
    slope_step: Any,
    damping: Any,
) -> None:
    for j in range(count):
        value = step * (u[j + stride] - u[j])
        if slope is not None:
            value -= slope_step * slope[j]
        value *= inside[j]
        if p is not None:
            value = damping * (p[j] + value)
            p[j] = value
        square[j] += value * value


@subroutine
def first_order_squares(
    grid: Grid,
    inside: Pointer,
    row: int,
    axes: tuple[int, int],
    count: int,
    u: Pointer,
    slopes: Pointer,
    p: Pointer,
    square: Pointer,
    step: Any,
    coupling: Any,
    damping: Any,
) -> None:
    """Add ``step * K u`` to ``p`` and sum the squares; without ``p``, those of ``step * K u``."""
    fill_zero(square, count)
    for axis in range(max(axes[0], int(row == grid.rows - 1)), axes[1]):
        for channel in range(grid.channels):
            start = channel * grid.rows * grid.row
            _first_order_pass(
                count,
                at(u, start),
                grid.strides[axis],
                at(inside, axis * grid.row),
                at(slopes, axis * grid.block + start),
                at(p, axis * grid.block + start),
                square,
                step * grid.scales[axis],
                step * coupling,
                damping,
            )


@subroutine
def _second_order_pass(
    count: int,
    slopes: tuple[Pointer, Pointer],
    strides: tuple[int, int],
    inside: tuple[Pointer, Pointer],
    steps: tuple[Any, Any],
    q: Pointer,
    square: Pointer,
) -> None:
    (v, w), (in_a, in_b) = slopes, inside
    for j in range(count):
        value = steps[0] * (w[j + strides[0]] - w[j]) + steps[1] * (v[j + strides[1]] - v[j])
        value *= in_a[j] * in_b[j]
        if q is not None:
            value += q[j]
            q[j] = value
        square[j] += value * value


@subroutine
def pair_index(a: int, b: int, axes: int) -> int:
    """Where entry (a, b) of the symmetrised gradient is stored.

    In this order, what lies one stride before an entry's first element is always zero.
    """
    low = min(a, b)
    return low * (2 * axes - low - 1) // 2 + max(a, b)


@subroutine
def second_order_squares(
    grid: Grid,
    inside: Pointer,
    row: int,
    count: int,
    slopes: Pointer,
    q: Pointer,
    square: Pointer,
    step: Any,
) -> None:
    """As `first_order_squares`, for the symmetrised gradient of the slopes."""
    axes = len(grid.strides)
    fill_zero(square, count)
    for a in range(int(row == grid.rows - 1), axes):
        for b in range(a, axes):
            share = step * like(step, 0.5 if a == b else math.sqrt(0.5))
            for channel in range(grid.channels):
                start = channel * grid.rows * grid.row
                _second_order_pass(
                    count,
                    (at(slopes, a * grid.block + start), at(slopes, b * grid.block + start)),
                    (grid.strides[a], grid.strides[b]),
                    (at(inside, a * grid.row), at(inside, b * grid.row)),
                    (share * grid.scales[a], share * grid.scales[b]),
                    at(q, pair_index(a, b, axes) * grid.block + start),
                    square,
                )


@subroutine
def _project(grid: Grid, count: int, p: Pointer, parts: int, square: Pointer, radius: Any) -> None:
    for j in range(count):
        square[j] = _shrink(square[j], radius, like(radius, 1))
    for index in range(parts * grid.channels):
        values = at(p, index * grid.rows * grid.row)
        for j in range(count):
            values[j] *= square[j]


@subroutine
def coupled_row(
    grid: Grid,
    inside: Pointer,
    row: int,
    u: Pointer,
    slopes: Pointer,
    p: Pointer,
    square: Pointer,
    step: Any,
    coupling: Any,
    damping: Any,
    radius: Any,
    separate: bool | None,
) -> None:
    """The first-order term with coupled channels, or with the slopes of TGV."""
    axes = len(grid.strides)
    group = axes if separate is None else 1
    for start in range(0, grid.row, CHUNK):
        count = min(CHUNK, grid.row - start)
        for axis in range(0, axes, group):
            first_order_squares(
                grid,
                at(inside, start),
                row,
                (axis, axis + group),
                count,
                at(u, start),
                at(slopes, start),
                at(p, start),
                square,
                step,
                coupling,
                damping,
            )
            _project(grid, count, at(p, axis * grid.block + start), group, square, radius)


@subroutine
def second_order_row(
    grid: Grid,
    inside: Pointer,
    row: int,
    slopes: Pointer,
    q: Pointer,
    square: Pointer,
    step: Any,
    radius: Any,
) -> None:
    """The second-order term of TGV."""
    axes = len(grid.strides)
    for start in range(0, grid.row, CHUNK):
        count = min(CHUNK, grid.row - start)
        part = at(q, start)
        second_order_squares(
            grid, at(inside, start), row, count, at(slopes, start), part, square, step
        )
        _project(grid, count, part, axes * (axes + 1) // 2, square, radius)
