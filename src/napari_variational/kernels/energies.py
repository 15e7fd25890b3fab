"""Sums for the duality gap. Each row has its own float64 sum, so threads change nothing."""

import math
from typing import Any

import numpy as np

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.dual_rows import first_order_squares, second_order_squares
from napari_variational.kernels.losses import clip, loss, maximiser
from napari_variational.kernels.pointers import CHUNK, Grid, Pointer, at, like, only_with
from napari_variational.kernels.sweep import Regularizer, divergence


@subroutine
def _sum_of_norms(square: Pointer, count: int, huber: Any) -> float:
    result = 0.0
    inverse = like(huber, 0.5) / huber if huber > 0 else huber
    half = like(huber, 0.5) * huber
    for j in range(count):
        norm = math.sqrt(square[j])
        result += square[j] * inverse if norm < huber else norm - half
    return result


@subroutine
def _data_sums(
    grid: Grid,
    u: Pointer,
    p: Pointer,
    term: Any,
    target: Pointer,
    known: Pointer,
    missing_bounds: tuple[Any, Any],
) -> tuple[float, float]:
    value, conjugate = 0.0, 0.0
    for j in range(grid.row):
        y = divergence(grid, p, j)
        best = clip(maximiser(term, y, target[j]), term.low, term.high)
        here, dual = loss(term, u[j], target[j]), like(1.0, y) * best - loss(term, best, target[j])
        if known is not None:
            free = like(1.0, y) * (missing_bounds[1] if y > 0 else missing_bounds[0])
            here, dual = (here, dual) if known[j] else (like(here, 0), free)
        value += here
        conjugate += dual
    return value, conjugate


@subroutine
def _sum_of_squares(values: Pointer, count: int) -> float:
    result = 0.0
    for j in range(count):
        result += values[j] * values[j]
    return result


@kernel
def row_energies(
    grid: Grid,
    inside: Array,
    x: Array,
    p: Array,
    q: Array | None,
    regularizer: Regularizer,
    separate: bool | None,
    term: Any,
    target: Array,
    known: Array | None,
    missing_bounds: tuple[Any, Any],
    sums: Array,
    rows: tuple[int, int],
    scratch: Array,
) -> None:
    """Write each row's primal and dual energy to ``sums``. The dual is void for TGV."""
    radius, huber, second_radius, coupling = regularizer
    square, one, axes = at(scratch, 0), like(radius, 1), len(grid.strides)
    group = axes if separate is None else 1
    for row in range(rows[0], rows[1]):
        primal, dual = 0.0, 0.0
        for start in range(0, grid.row, CHUNK):
            count = min(CHUNK, grid.row - start)
            u, mask = at(x, row * grid.row + start), at(inside, start)
            slopes = only_with(q, at(u, grid.block))
            for axis in range(0, axes, group):
                first_order_squares(
                    grid, mask, row, (axis, axis + group), count, u, slopes, None, square,
                    one, coupling, one,
                )  # fmt: skip
                primal += radius * _sum_of_norms(square, count, huber)
            if q is not None:
                second_order_squares(grid, mask, row, count, slopes, None, square, one)
                primal += second_radius * _sum_of_norms(square, count, huber)
        for here in range(row * grid.row, grid.block, grid.rows * grid.row):
            value, conjugate = _data_sums(
                grid, at(x, here), at(p, here), term, at(target, here), at(known, here),
                missing_bounds,
            )  # fmt: skip
            primal += value
            dual -= conjugate
            if huber > 0:
                for axis in range(axes):
                    squares = _sum_of_squares(at(p, axis * grid.block + here), grid.row)
                    dual -= 0.5 * huber / radius * squares
        sums[row, 0], sums[row, 1] = primal, dual


@subroutine
def _distance(
    grid: Grid, u: Pointer, p: Pointer, target: Pointer, known: Pointer, share: Any, step: Any
) -> float:
    result = 0.0
    for j in range(grid.row):
        offset = share * (u[j] - target[j]) + step * divergence(grid, p, j)
        if known is not None:
            offset = offset if known[j] else like(offset, 0)
        result += offset * offset
    return result


@kernel
def row_distances(
    grid: Grid,
    x: Array,
    p: Array,
    target: Array,
    known: Array | None,
    share: Any,
    step: Any,
    sums: Array,
    rows: tuple[int, int],
) -> None:
    """Write each row's sum of ``(share * (u - target) + step * div p)**2`` over known elements."""
    for row in range(rows[0], rows[1]):
        sums[row] = 0.0
        for here in range(row * grid.row, grid.block, grid.rows * grid.row):
            sums[row] += _distance(
                grid, at(x, here), at(p, here), at(target, here), at(known, here), share, step
            )


@kernel
def move_and_size(before: Array, after: Array) -> tuple[float, float]:
    """The squared norms of ``after - before`` and of ``before``."""
    moved, size = 0.0, 0.0
    for part in range(len(before)):
        old, new = np.ascontiguousarray(before[part]), np.ascontiguousarray(after[part])
        for j in range(before.shape[1]):
            moved += (new[j] - old[j]) * (new[j] - old[j])
            size += old[j] * old[j]
    return moved, size
