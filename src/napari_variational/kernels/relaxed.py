"""Over-relaxed dual steps, for solvers whose primal step is a linear solve.

Each takes ``d = prox(y + step K x) - y``, moves ``y`` by ``relaxation * d`` in place, and leads to
the pull ``K* (y + 2 d)``. Work is shared out by lines, the runs along the last axis. With
``sums``, each line also gets the squared lengths of ``d``, ``y`` and ``K x``.
"""

import math
from typing import Any, NamedTuple

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.losses import prox
from napari_variational.kernels.pointers import Pointer, at, like


class Lines(NamedTuple):
    """An array of shape ``(channels, planes, rows, columns)``; its last ``axes`` axes are space."""

    channels: int
    planes: int
    rows: int
    columns: int
    axes: int


@subroutine
def _neighbours(lines: Lines, line: int, axis: int) -> tuple[int, bool, bool]:
    """The stride of a spatial axis other than the last, and whether lines lie before and after."""
    if axis == lines.axes - 2:
        return lines.columns, line % lines.rows > 0, line % lines.rows < lines.rows - 1
    plane = line // lines.rows
    return lines.rows * lines.columns, plane > 0, plane < lines.planes - 1


@subroutine
def _add_square(values: Pointer, count: int, total: Pointer) -> None:
    square = 0.0
    for j in range(count):
        square += like(square, values[j]) * values[j]
    total[0] += square


@kernel
def gradient_duals(
    lines: Lines,
    x: Array,
    y: Array,
    scales: Array,
    numbers: Array,
    group: int,
    sums: Array,
    span: tuple[int, int],
    scratch: Array,
) -> None:
    """The dual step of TV or Huber's function, with ``group`` axes to a norm.

    ``numbers`` holds the step, the weight, the weight plus step times Huber's threshold, and the
    relaxation. ``scratch`` has a line for each axis and channel, and one more.
    """
    step, radius, floor, relaxation = numbers[0], numbers[1], numbers[2], numbers[3]
    n, size = lines.columns, lines.planes * lines.rows * lines.columns
    norm = at(scratch, 0)
    for line in range(span[0], span[1]):
        for first in range(0, lines.axes, group):
            parts = range(first * lines.channels, (first + group) * lines.channels)
            for j in range(n):
                norm[j] = 0
            for part in parts:
                axis, stride, count = part // lines.channels, 1, n - 1
                if axis < lines.axes - 1:
                    stride, _, has_next = _neighbours(lines, line, axis)
                    count = n if has_next else 0
                u = at(x, part % lines.channels * size + line * n)
                ahead, dual = at(u, stride), at(y, part * size + line * n)
                moved, scale = at(scratch, (1 + part) * n), scales[axis]
                for j in range(count):
                    moved[j] = scale * (ahead[j] - u[j])
                for j in range(count, n):
                    moved[j] = dual[j] = 0
                if len(sums):
                    _add_square(dual, n, at(sums, 3 * line + 1))
                    _add_square(moved, n, at(sums, 3 * line + 2))
                for j in range(n):
                    moved[j] = dual[j] + step * moved[j]
                    norm[j] += moved[j] * moved[j]
            for j in range(n):
                norm[j] = radius / max(math.sqrt(norm[j]), floor)
            for part in parts:
                dual, moved = at(y, part * size + line * n), at(scratch, (1 + part) * n)
                for j in range(n):
                    moved[j] = moved[j] * norm[j] - dual[j]
                    dual[j] += relaxation * moved[j]
                if len(sums):
                    _add_square(moved, n, at(sums, 3 * line))


@kernel
def gradient_pull(
    lines: Lines,
    y: Array,
    scales: Array,
    reach: Any,
    adjoint: Array,
    pull: Array,
    span: tuple[int, int],
) -> None:
    """Renew ``adjoint = D* y``; the pull is ``reach`` times as far from its former value."""
    n, size = lines.columns, lines.planes * lines.rows * lines.columns
    for line in range(span[0], span[1]):
        for start in range(line * n, lines.channels * size, size):
            out, former = at(pull, start), at(adjoint, start)
            dual = at(y, (lines.axes - 1) * lines.channels * size + start)
            scale, next_out, next_dual = scales[lines.axes - 1], at(out, 1), at(dual, 1)
            out[0] = -scale * dual[0]
            for j in range(n - 1):
                next_out[j] = scale * (dual[j] - next_dual[j])
            for axis in range(lines.axes - 1):
                stride, has_previous, _ = _neighbours(lines, line, axis)
                dual, scale = at(y, axis * lines.channels * size + start), scales[axis]
                behind = at(dual, -stride if has_previous else 0)
                share = scale if has_previous else like(scale, 0)
                for j in range(n):
                    out[j] += share * behind[j] - scale * dual[j]
            for j in range(n):
                new = out[j]
                out[j] = former[j] + reach * (new - former[j])
                former[j] = new


@kernel
def data_duals(
    term: Any,
    columns: int,
    seen: Array,
    y: Array,
    target: Array,
    known: Array | None,
    numbers: Array,
    pull: Array,
    sums: Array,
    span: tuple[int, int],
) -> None:
    """The dual step of a pointwise data term. ``numbers`` holds the step and the relaxation."""
    step, relaxation = numbers[0], numbers[1]
    inverse = like(step, 1) / step
    for line in range(span[0], span[1]):
        start = line * columns
        value, dual, measured = at(seen, start), at(y, start), at(target, start)
        change, mask = at(pull, start), at(known, start)
        for j in range(columns):
            nearest = prox(term, value[j] + inverse * dual[j], measured[j], inverse)
            change[j] = step * (value[j] - nearest)
        if known is not None:
            for j in range(columns):
                change[j] = change[j] if mask[j] else -dual[j]
        if len(sums):
            _add_square(change, columns, at(sums, 3 * line))
            _add_square(dual, columns, at(sums, 3 * line + 1))
            _add_square(value, columns, at(sums, 3 * line + 2))
        for j in range(columns):
            moved, before = change[j], dual[j]
            change[j] = before + moved + moved
            dual[j] = before + relaxation * moved
