"""The steps and the energies of one piece of a row of the Potts model.

The grid's channels are the labels. A single channel is the two-label form: the share of the
second label, with the difference of the two costs. Pointers point at the piece in the first label.
Each step says whether it moved anything.
"""

import math
from typing import Any

from napari_variational.kernels.compilation import subroutine
from napari_variational.kernels.dual_rows import gradient_at
from napari_variational.kernels.losses import clip
from napari_variational.kernels.paired import Pairs, project, support
from napari_variational.kernels.pointers import Grid, Pointer, at, like
from napari_variational.kernels.sweep import divergence

PIECE = 128  # the most elements in a piece
SCRATCH_LINES = 3  # pieces that the simplex needs besides one for each label


@subroutine
def simple_step(
    grid: Grid,
    count: int,
    inside: Pointer,
    down: Any,
    u: Pointer,
    p: Pointer,
    edges: Pointer,
    radius: Any,
    step: Any,
) -> bool:
    """The dual step of one label's total variation."""
    last, change = len(grid.strides) - 1, like(step, 0)
    p_middle, p_last = at(p, grid.block), at(p, last * grid.block)
    for j in range(count):
        a, b, c = gradient_at(grid, inside, down, u, j)
        change += abs(a) + abs(b) + abs(c)
        a, c = p[j] + step * a, p_last[j] + step * c
        if last == 2:
            b = p_middle[j] + step * b
        square, limit = a * a + b * b + c * c, radius * edges[j]
        factor = limit / math.sqrt(square) if square > limit * limit else like(limit, 1)
        p[j], p_last[j] = a * factor, c * factor
        if last == 2:
            p_middle[j] = b * factor
    return change > 0


@subroutine
def simple_length(
    grid: Grid, count: int, inside: Pointer, down: Any, u: Pointer, edges: Pointer, radii: Pointer
) -> float:
    length = 0.0
    for label in range(grid.channels):
        share = at(u, label * grid.rows * grid.row)
        for j in range(count):
            a, b, c = gradient_at(grid, inside, down, share, j)
            length += radii[label] * edges[j] * math.sqrt(a * a + b * b + c * c)
    return length


@subroutine
def tight_step(
    grid: Grid,
    count: int,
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
    """The dual step and how many pixels it moved; or, given ``ascents``, a bound on the length.

    Inside a region the gradient is exactly zero, and neither needs any work.
    """
    labels, plane, last = grid.channels, grid.rows * grid.row, len(grid.strides) - 1
    q, slope, rest = at(pairs.point, 0), at(pairs.slope, 0), at(pairs.rest, 0)
    pulls, ends, outcome = at(pairs.pulls, 0), at(pairs.ends, 0), 0.0
    for j in range(count):
        changes[j] = 0
    for label in range(labels):
        share = at(u, label * plane)
        for j in range(count):
            a, b, c = gradient_at(grid, inside, down, share, j)
            changes[j] += abs(a) + abs(b) + abs(c)
    for j in range(count):
        if changes[j] == 0:
            continue
        weight = edges[j]
        for k in range(labels):
            a, b, c = gradient_at(grid, inside, down, at(u, k * plane), j)
            slope[k], slope[labels + k], slope[2 * labels + k] = a, b, c
            dual = at(p, k * plane + j)
            q[k] = (dual[0] + step * a) / weight
            q[labels + k] = (dual[grid.block] + step * b) / weight if last == 2 else b
            q[2 * labels + k] = (dual[last * grid.block] + step * c) / weight
        if ascents:
            outcome += weight * support(labels, q, slope, rest, radii, pulls, ends, slack, ascents)
            continue
        project(labels, q, radii, pulls, ends, slack)
        outcome += 1
        for k in range(labels):
            dual = at(p, k * plane + j)
            dual[0], dual[last * grid.block] = weight * q[k], weight * q[2 * labels + k]
            if last == 2:
                dual[grid.block] = weight * q[labels + k]
    return outcome


@subroutine
def two_label_step(
    grid: Grid, count: int, u: Pointer, ahead: Pointer, p: Pointer, costs: Pointer, step: Any
) -> bool:
    change = like(step, 0)
    for j in range(count):
        old = u[j]
        new = clip(old + step * (divergence(grid, p, j) - costs[j]), like(old, 0), like(old, 1))
        change += abs(new - old) + abs(ahead[j] - old)
        u[j], ahead[j] = new, new + new - old
    return change > 0


@subroutine
def _find_levels(labels: int, count: int, values: Pointer, scratch: Pointer) -> None:
    """The levels above which ``values``, whose largest is 0, sum to 1 (Michelot's iteration)."""
    level, mass, members = scratch, at(scratch, PIECE), at(scratch, 2 * PIECE)
    zero, one = like(level[0], 0), like(level[0], 1)
    for j in range(count):
        level[j] = -1
    for _ in range(labels):
        for j in range(count):
            mass[j], members[j] = -1, 0
        for label in range(labels):
            value = at(values, label * PIECE)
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
def simplex_step(
    grid: Grid,
    count: int,
    u: Pointer,
    ahead: Pointer,
    p: Pointer,
    costs: Pointer,
    step: Any,
    scratch: Pointer,
) -> bool:
    """Descend, project onto the simplex, and write the extrapolated point to ``ahead``."""
    labels, plane, values = grid.channels, grid.rows * grid.row, at(scratch, SCRATCH_LINES * PIECE)
    zero = change = like(step, 0)
    for j in range(count):
        scratch[j] = -1e30
    for label in range(labels):
        here, value = label * plane, at(values, label * PIECE)
        share, dual, cost = at(u, here), at(p, here), at(costs, here)
        for j in range(count):
            value[j] = share[j] + step * (divergence(grid, dual, j) - cost[j])
        for j in range(count):
            scratch[j] = value[j] if value[j] > scratch[j] else scratch[j]
    for label in range(labels):
        value = at(values, label * PIECE)
        for j in range(count):
            value[j] -= scratch[j]
    _find_levels(labels, count, values, scratch)
    for label in range(labels):
        value = at(values, label * PIECE)
        share, further = at(u, label * plane), at(ahead, label * plane)
        for j in range(count):
            old, new = share[j], value[j] - scratch[j] if value[j] > scratch[j] else zero
            change += abs(new - old) + abs(further[j] - old)
            share[j], further[j] = new, new + new - old
    return change > 0


@subroutine
def data_energies(
    grid: Grid, count: int, u: Pointer, p: Pointer, costs: Pointer, least: Pointer
) -> tuple[float, float]:
    """The data term, and the dual energy."""
    primal, dual, zero = 0.0, 0.0, like(u[0], 0)
    if grid.channels == 1:
        for j in range(count):
            first, second = (-costs[j], zero) if costs[j] < 0 else (zero, costs[j])
            primal += second * u[j] if second > 0 else first * (like(zero, 1) - u[j])
            second -= divergence(grid, p, j)
            dual += first if first < second else second
        return primal, dual
    for j in range(count):
        least[j] = 1e30
    for here in range(0, grid.block, grid.rows * grid.row):
        share, flow, cost = at(u, here), at(p, here), at(costs, here)
        for j in range(count):
            primal += share[j] * cost[j]
            reduced = cost[j] - divergence(grid, flow, j)
            least[j] = reduced if reduced < least[j] else least[j]
    for j in range(count):
        dual += least[j]
    return primal, dual
