"""The steps and the energies of one row of the Potts model.

The grid's channels are the labels. A single channel is the two-label form: the share of the
second label, with the difference of the two costs. Pointers point at the row in the first label.
"""

import math
from typing import Any

from napari_variational.kernels.compilation import subroutine
from napari_variational.kernels.grid import CHUNK, Grid
from napari_variational.kernels.losses import clip
from napari_variational.kernels.paired import Pairs, project, support
from napari_variational.kernels.pointers import Pointer, at, like
from napari_variational.kernels.primal_rows import divergence

SCRATCH_LINES = 3  # chunks that the simplex needs besides one for each label


@subroutine
def _slope(grid: Grid, inside: Pointer, down: Any, u: Pointer, j: int) -> tuple[Any, Any, Any]:
    """The gradient at ``j``, whose middle component is zero in 2D. ``down`` scales the first."""
    last, here = len(grid.strides) - 1, u[j]
    middle = like(here, 0)
    if last == 2:
        middle = grid.scales[1] * inside[grid.row + j] * (u[j + grid.strides[1]] - here)
    along = grid.scales[-1] * inside[last * grid.row + j] * (u[j + 1] - here)
    return down * (u[j + grid.row] - here), middle, along


@subroutine
def simple_row(
    grid: Grid,
    inside: Pointer,
    down: Any,
    u: Pointer,
    p: Pointer,
    edges: Pointer,
    radius: Any,
    step: Any,
) -> None:
    """The dual step of one label's total variation."""
    last = len(grid.strides) - 1
    p_middle, p_last = at(p, grid.block), at(p, last * grid.block)
    for j in range(grid.row):
        a, b, c = _slope(grid, inside, down, u, j)
        a, c = p[j] + step * a, p_last[j] + step * c
        if last == 2:
            b = p_middle[j] + step * b
        square, limit = a * a + b * b + c * c, radius * edges[j]
        factor = limit / math.sqrt(square) if square > limit * limit else like(limit, 1)
        p[j], p_last[j] = a * factor, c * factor
        if last == 2:
            p_middle[j] = b * factor


@subroutine
def simple_length(
    grid: Grid, inside: Pointer, down: Any, u: Pointer, edges: Pointer, radii: Pointer
) -> float:
    length = 0.0
    for label in range(grid.channels):
        share = at(u, label * grid.rows * grid.row)
        for j in range(grid.row):
            a, b, c = _slope(grid, inside, down, share, j)
            length += radii[label] * edges[j] * math.sqrt(a * a + b * b + c * c)
    return length


@subroutine
def tight_row(
    grid: Grid,
    inside: Pointer,
    down: Any,
    u: Pointer,
    p: Pointer,
    edges: Pointer,
    radii: Pointer,
    step: Any,
    ascents: int,
    slack: Any,
    changes: Pointer,
    pairs: Pairs,
) -> float:
    """The dual step; or, given ``ascents``, no step but a bound on the boundary length.

    Inside a region the gradient is exactly zero, and neither needs any work.
    """
    labels, plane, last = grid.channels, grid.rows * grid.row, len(grid.strides) - 1
    q, slope, rest = at(pairs.point, 0), at(pairs.slope, 0), at(pairs.rest, 0)
    pulls, ends, length = at(pairs.pulls, 0), at(pairs.ends, 0), 0.0
    for start in range(0, grid.row, CHUNK):
        count, mask = min(CHUNK, grid.row - start), at(inside, start)
        for j in range(count):
            changes[j] = 0
        for label in range(labels):
            share = at(u, label * plane + start)
            for j in range(count):
                a, b, c = _slope(grid, mask, down, share, j)
                changes[j] += abs(a) + abs(b) + abs(c)
        for j in range(start, start + count):
            if changes[j - start] == 0:
                continue
            weight, ahead = edges[j], like(step, 0) if ascents else step
            for k in range(labels):
                a, b, c = _slope(grid, inside, down, at(u, k * plane), j)
                slope[k], slope[labels + k], slope[2 * labels + k] = a, b, c
                dual = at(p, k * plane + j)
                q[k] = (dual[0] + ahead * a) / weight
                q[labels + k] = (dual[grid.block] + ahead * b) / weight if last == 2 else b
                q[2 * labels + k] = (dual[last * grid.block] + ahead * c) / weight
            if ascents:
                bound = support(labels, q, slope, rest, radii, pulls, ends, slack, ascents)
                length += weight * bound
                continue
            project(labels, q, radii, pulls, ends, slack)
            for k in range(labels):
                dual = at(p, k * plane + j)
                dual[0], dual[last * grid.block] = weight * q[k], weight * q[2 * labels + k]
                if last == 2:
                    dual[grid.block] = weight * q[labels + k]
    return length


@subroutine
def two_label_row(
    grid: Grid, u: Pointer, ahead: Pointer, p: Pointer, costs: Pointer, step: Any
) -> None:
    for j in range(grid.row):
        old = u[j]
        new = clip(old + step * (divergence(grid, p, j) - costs[j]), like(old, 0), like(old, 1))
        u[j], ahead[j] = new, new + new - old


@subroutine
def _find_levels(labels: int, count: int, values: Pointer, scratch: Pointer) -> None:
    """The levels above which ``values``, whose largest is 0, sum to 1 (Michelot's iteration)."""
    level, mass, members = scratch, at(scratch, CHUNK), at(scratch, 2 * CHUNK)
    zero, one = like(level[0], 0), like(level[0], 1)
    for j in range(count):
        level[j] = -1
    for _ in range(labels):
        for j in range(count):
            mass[j], members[j] = -1, 0
        for label in range(labels):
            value = at(values, label * CHUNK)
            for j in range(count):
                is_above = value[j] > level[j]
                mass[j] += value[j] if is_above else zero
                members[j] += one if is_above else zero
        rising = 0
        for j in range(count):
            new = mass[j] / members[j] if members[j] > one else level[j]
            rising += new > level[j]
            level[j] = new if new > level[j] else level[j]
        if not rising:
            return


@subroutine
def simplex_row(
    grid: Grid, u: Pointer, ahead: Pointer, p: Pointer, costs: Pointer, step: Any, scratch: Pointer
) -> None:
    """Descend, project onto the simplex, and write the extrapolated point to ``ahead``."""
    labels, plane, values = grid.channels, grid.rows * grid.row, at(scratch, SCRATCH_LINES * CHUNK)
    zero = like(step, 0)
    for start in range(0, grid.row, CHUNK):
        count = min(CHUNK, grid.row - start)
        for j in range(count):
            scratch[j] = -1e30
        for label in range(labels):
            here, value = label * plane + start, at(values, label * CHUNK)
            share, dual, cost = at(u, here), at(p, here), at(costs, here)
            for j in range(count):
                value[j] = share[j] + step * (divergence(grid, dual, j) - cost[j])
            for j in range(count):
                scratch[j] = value[j] if value[j] > scratch[j] else scratch[j]
        for label in range(labels):
            value = at(values, label * CHUNK)
            for j in range(count):
                value[j] -= scratch[j]
        _find_levels(labels, count, values, scratch)
        for label in range(labels):
            here, value = label * plane + start, at(values, label * CHUNK)
            share, further = at(u, here), at(ahead, here)
            for j in range(count):
                new = value[j] - scratch[j] if value[j] > scratch[j] else zero
                further[j] = new + new - share[j]
                share[j] = new


@subroutine
def data_energies(
    grid: Grid, u: Pointer, p: Pointer, costs: Pointer, least: Pointer
) -> tuple[float, float]:
    """The data term, and the dual energy."""
    primal, dual, zero = 0.0, 0.0, like(u[0], 0)
    if grid.channels == 1:
        for j in range(grid.row):
            first, second = (-costs[j], zero) if costs[j] < 0 else (zero, costs[j])
            primal += second * u[j] if second > 0 else first * (like(zero, 1) - u[j])
            second -= divergence(grid, p, j)
            dual += first if first < second else second
        return primal, dual
    for start in range(0, grid.row, CHUNK):
        count = min(CHUNK, grid.row - start)
        for j in range(count):
            least[j] = 1e30
        for here in range(start, grid.block, grid.rows * grid.row):
            share, flow, cost = at(u, here), at(p, here), at(costs, here)
            for j in range(count):
                primal += share[j] * cost[j]
                reduced = cost[j] - divergence(grid, flow, j)
                least[j] = reduced if reduced < least[j] else least[j]
        for j in range(count):
            dual += least[j]
    return primal, dual
