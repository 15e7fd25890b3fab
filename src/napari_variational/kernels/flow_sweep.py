"""The primal-dual sweep of linearised optical flow, and its energies.

The "channels" of the grid are the fields: the components of the motion, then the lights.
"""

import math
from typing import Any, NamedTuple

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.dual_rows import fill_zero, gradient_at
from napari_variational.kernels.losses import clip
from napari_variational.kernels.pointers import CHUNK, Grid, Pointer, at, like
from napari_variational.kernels.sweep import divergence
from napari_variational.kernels.threads import Band, front_range, steps_due

_TINY = 1e-20


class Constants(NamedTuple):
    huber: Any
    data_huber: Any
    illumination: Any
    damping: Any
    dual_step: Any
    primal_step: Any


class Terms(NamedTuple):
    """Flat arrays. ``weight`` has one value for each pixel; ``trust`` one for each channel too."""

    inside: Array
    weight: Array
    centre: Array
    slopes: Array
    offset: Array
    trust: Array


@subroutine
def _dual_chunk(
    grid: Grid,
    fields: tuple[int, int],
    count: int,
    inside: Pointer,
    down: Any,
    ahead: Pointer,
    p: Pointer,
    weight: Pointer,
    square: Pointer,
    constants: Constants,
    relaxation: Any,
) -> None:
    """Ascend in the duals of one group of fields, and shrink them together."""
    size, last, step = grid.rows * grid.row, len(grid.strides) - 1, constants.dual_step
    if last == 1 and fields[0] == 0:  # the motion in a plane needs one pass
        v, q = at(ahead, size), at(p, size)
        p1, q1 = at(p, grid.block), at(q, grid.block)
        for j in range(count):
            a, _, b = gradient_at(grid, inside, down, ahead, j)
            c, _, d = gradient_at(grid, inside, down, v, j)
            e, f, g, h = p[j], p1[j], q[j], q1[j]
            a, b, c, d = e + step * a, f + step * b, g + step * c, h + step * d
            length = math.sqrt(a * a + b * b + c * c + d * d)
            least = weight[j] + step * constants.huber
            factor = relaxation * weight[j] / (length if length > least else least)
            kept = like(step, 1) - relaxation
            p[j], p1[j] = factor * a + kept * e, factor * b + kept * f
            q[j], q1[j] = factor * c + kept * g, factor * d + kept * h
        return
    fill_zero(square, count)
    for field in range(*fields):
        u, first = at(ahead, field * size), at(p, field * size)
        middle, final = at(first, grid.block), at(first, last * grid.block)
        for j in range(count):
            a, b, c = gradient_at(grid, inside, down, u, j)
            a, c = first[j] + step * a, final[j] + step * c
            if last == 2:
                b = middle[j] + step * b
            square[j] += a * a + b * b + c * c
    for j in range(count):
        length, least = math.sqrt(square[j]), weight[j] + step * constants.huber
        square[j] = relaxation * weight[j] / (length if length > least else least)
    for field in range(*fields):
        u, first = at(ahead, field * size), at(p, field * size)
        middle, final = at(first, grid.block), at(first, last * grid.block)
        for j in range(count):
            a, b, c = gradient_at(grid, inside, down, u, j)
            own, other = square[j] + (like(step, 1) - relaxation), square[j] * step
            first[j], final[j] = own * first[j] + other * a, own * final[j] + other * c
            if last == 2:
                middle[j] = own * middle[j] + other * b


@subroutine
def _push(
    axes: int,
    count: int,
    z: Pointer,
    light: Pointer,
    slopes: Pointer,
    stride: int,
    force: Pointer,
    step: Any,
    illumination: Any,
) -> None:
    """Subtract ``step`` times one channel's share of the constraint's adjoint from ``z``."""
    for axis in range(axes):
        for j in range(count):
            z[axis * CHUNK + j] -= step * force[j] * slopes[axis * stride + j]
    for j in range(count):
        light[j] += step * illumination * force[j]


@subroutine
def _match(
    grid: Grid,
    count: int,
    z: Pointer,
    light: Pointer,
    slopes: Pointer,
    stride: int,
    offset: Pointer,
    trust: Pointer,
    s: Pointer,
    step: Any,
    constants: Constants,
) -> None:
    """The prox of one channel's mismatch at ``z``, in closed form; ``s`` receives its dual."""
    beta, deep = constants.illumination, len(grid.strides) == 3
    for j in range(count):
        a, b, c = slopes[j], slopes[stride + j], like(step, 0)
        residual = offset[j] + a * z[j] + b * z[CHUNK + j] - beta * light[j]
        if deep:
            c = slopes[2 * stride + j]
            residual += c * z[2 * CHUNK + j]
        bound, reach = trust[j], step * (a * a + b * b + c * c + beta * beta)
        force = clip(residual * bound / (reach * bound + constants.data_huber), -bound, bound)
        s[j] = force
        z[j] -= step * force * a
        z[CHUNK + j] -= step * force * b
        if deep:
            z[2 * CHUNK + j] -= step * force * c
        light[j] += step * force * beta


@subroutine
def _primal_chunk(
    grid: Grid,
    channels: int,
    count: int,
    x: Pointer,
    ahead: Pointer,
    p: Pointer,
    s: Pointer,
    terms: tuple[Pointer, Pointer, Pointer, Pointer],
    z: Pointer,
    constants: Constants,
    relaxation: Any,
) -> None:
    """Descend, then match each channel in turn while the others' duals stay as they are."""
    centre, slopes, offset, trust = terms
    size, axes, beta = grid.rows * grid.row, len(grid.strides), constants.illumination
    tau, stride = constants.primal_step, channels * size
    keep = like(tau, 1) / (like(tau, 1) + tau * constants.damping)
    step = tau * keep
    for field in range(grid.channels):
        u, anchor, dual = at(x, field * size), at(centre, field * size), at(p, field * size)
        moved = at(z, field * CHUNK)
        for j in range(count):
            moved[j] = anchor[j] + keep * (u[j] - anchor[j]) + step * divergence(grid, dual, j)
    for c in range(1, channels):
        light, along = at(z, (axes + c) * CHUNK), at(slopes, c * size)
        _push(axes, count, z, light, along, stride, at(s, c * size), step, beta)
    for c in range(channels):
        light, along, force = at(z, (axes + c) * CHUNK), at(slopes, c * size), at(s, c * size)
        if c:
            _push(axes, count, z, light, along, stride, force, -step, beta)
        constant, bound = at(offset, c * size), at(trust, c * size)
        _match(grid, count, z, light, along, stride, constant, bound, force, step, constants)
    for field in range(grid.channels):
        u, extrapolated, new = at(x, field * size), at(ahead, field * size), at(z, field * CHUNK)
        for j in range(count):
            extrapolated[j], u[j] = new[j] + (new[j] - u[j]), u[j] + relaxation * (new[j] - u[j])


@kernel
def sweep(
    grid: Grid,
    terms: Terms,
    constants: Constants,
    x: Array,
    ahead: Array,
    p: Array,
    s: Array,
    relaxations: Array,
    band: Band,
    scratch: Array,
) -> None:
    """Run one iteration on the band for each of ``relaxations``, by which its steps are lengthened.

    ``scratch`` starts as zeros, and holds a chunk for each axis and each channel.
    """
    axes, channels = len(grid.strides), len(s) // (grid.rows * grid.row)
    inside, weight, centre = at(terms.inside, 0), at(terms.weight, 0), at(terms.centre, 0)
    slopes, offset, trust = at(terms.slopes, 0), at(terms.offset, 0), at(terms.trust, 0)
    depth = len(relaxations)
    first, stop = front_range(band, depth)
    for front in range(first, stop):
        for k in range(depth):
            row = front - k
            dual_due, primal_due = steps_due(band, row, k)
            down = grid.scales[0] if row < grid.rows - 1 else like(grid.scales[0], 0)
            for start in range(0, grid.row * dual_due, CHUNK):
                i, count = row * grid.row + start, min(CHUNK, grid.row - start)
                for group in range(1 + (grid.channels > axes)):
                    fields = (axes, grid.channels) if group else (0, axes)
                    chunk = at(inside, start), down, at(ahead, i), at(p, i), at(weight, i)
                    _dual_chunk(
                        grid, fields, count, *chunk, at(scratch, 0), constants, relaxations[k]
                    )
            for start in range(0, grid.row * primal_due, CHUNK):
                i, count = row * grid.row + start, min(CHUNK, grid.row - start)
                state = at(x, i), at(ahead, i), at(p, i), at(s, i)
                data = at(centre, i), at(slopes, i), at(offset, i), at(trust, i)
                _primal_chunk(
                    grid, channels, count, *state, data, at(scratch, 0), constants, relaxations[k]
                )


@subroutine
def _huber(length: Any, corner: Any) -> Any:
    rounded = length if length < corner else corner
    return rounded * (length - like(length, 0.5) * rounded) / corner


@kernel
def row_energies(
    grid: Grid,
    terms: Terms,
    constants: Constants,
    x: Array,
    p: Array,
    s: Array,
    sums: Array,
    rows: tuple[int, int],
    scratch: Array,
) -> None:
    """Write each row's primal and dual energy, without the mismatch's floor, into ``sums``."""
    size, axes = grid.rows * grid.row, len(grid.strides)
    channels, lit = len(s) // size, grid.channels > axes
    huber, corner, beta, damping, _, _ = constants
    work, half, tiny = at(scratch, 0), like(huber, 0.5), like(huber, _TINY)
    for row in range(*rows):
        primal = dual = 0.0
        down = grid.scales[0] if row < grid.rows - 1 else like(huber, 0)
        for start in range(0, grid.row, CHUNK):
            i, count = row * grid.row + start, min(CHUNK, grid.row - start)
            weight, inside = at(terms.weight, i), at(terms.inside, start)
            for group in range(1 + lit):
                fill_zero(work, count)
                for field in range(axes * group, grid.channels if group else axes):
                    u = at(x, field * size + i)
                    for j in range(count):
                        a, b, c = gradient_at(grid, inside, down, u, j)
                        work[j] += a * a + b * b + c * c
                for j in range(count):
                    primal += weight[j] * _huber(math.sqrt(work[j]), huber)
            fill_zero(work, count)
            for part in range(axes * grid.channels):
                q = at(p, part * size + i)
                for j in range(count):
                    work[j] += q[j] * q[j]
            for j in range(count):
                dual -= half * huber * work[j] / weight[j]
            for field in range(grid.channels):
                u, centre = at(x, field * size + i), at(terms.centre, field * size + i)
                q = at(p, field * size + i)
                for j in range(count):
                    work[j] = -divergence(grid, q, j)
                for channel in range(channels):
                    force = at(s, channel * size + i)
                    if field < axes:
                        slope = at(terms.slopes, (field * channels + channel) * size + i)
                        for j in range(count):
                            work[j] += force[j] * slope[j]
                    elif field == axes + channel:
                        for j in range(count):
                            work[j] -= force[j] * beta
                for j in range(count):
                    primal += half * damping * (u[j] - centre[j]) * (u[j] - centre[j])
                    dual += work[j] * (centre[j] - half / damping * work[j])
            for channel in range(channels):
                here = channel * size + i
                offset, trust, force = at(terms.offset, here), at(terms.trust, here), at(s, here)
                light = at(x, (axes + channel) * size * lit + i)
                for j in range(count):
                    work[j] = offset[j] - beta * light[j]
                for axis in range(axes):
                    slope, u = at(terms.slopes, axis * len(s) + here), at(x, axis * size + i)
                    for j in range(count):
                        work[j] += slope[j] * u[j]
                for j in range(count):
                    primal += trust[j] * _huber(abs(work[j]), corner)
                    dual += force[j] * (offset[j] - half * corner * force[j] / (trust[j] + tiny))
        sums[row, 0], sums[row, 1] = primal, dual
