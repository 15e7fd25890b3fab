"""Over-relaxed dual steps, for solvers whose primal step is a linear solve.

Each takes ``d = prox(y + step K x) - y``, moves ``y`` by ``relaxation * d`` in place, and leads to
the pull ``K* (y + 2 d)``. Work is shared out by lines, the runs along the last axis. With
``sums``, each line also gets the squared lengths of ``d``, ``y`` and ``K x``.
"""

import math
from typing import Any, NamedTuple

import numpy as np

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


@subroutine
def _entry(
    x: Array, start: int, line: int, offsets: Array, limits: Array, scale: float, out: Pointer
) -> None:
    """One entry of the Hessian on the line that begins at the flat index ``start``."""
    rows, columns = x.shape[2:]
    for i in range(columns):
        out[i] = 0
    if limits[0, 0] <= line // rows < limits[0, 1] and limits[1, 0] <= line % rows < limits[1, 1]:
        first = start + limits[2, 0]
        a, b = at(x, first + offsets[0]), at(x, first + offsets[1])
        c, d = at(x, first + offsets[2]), at(x, first + offsets[3])
        inner = at(out, limits[2, 0])
        for i in range(limits[2, 1] - limits[2, 0]):
            inner[i] = scale * (a[i] - b[i] - c[i] + d[i])


@kernel
def hessian_norms(
    x: Array, offsets: Array, bounds: Array, scales: Array, sums: Array, span: tuple[int, int]
) -> None:
    """Each line's sum of the Hessian's norms. The arguments are those of `hessian_duals`."""
    channels, planes, rows, columns = x.shape
    seen, squares = np.empty(columns, x.dtype), np.empty(columns, x.dtype)
    for line in range(span[0], span[1]):
        squares[:] = 0
        for part in range(len(scales) * channels):
            entry, start = part // channels, (part % channels * planes * rows + line) * columns
            _entry(x, start, line, offsets[entry], bounds[entry], scales[entry], at(seen, 0))
            for i in range(columns):
                squares[i] += seen[i] * seen[i]
        total = 0.0
        for i in range(columns):
            total += np.sqrt(squares[i])
        sums[line] = total


@kernel
def hessian_duals(
    x: Array,
    y: Array,
    offsets: Array,
    bounds: Array,
    scales: Array,
    numbers: Array,
    sums: Array,
    span: tuple[int, int],
) -> None:
    """``y += relaxation * (projection of (y + step H x) - y)`` on the lines of ``span``.

    ``x`` is ``(channels, planes, rows, columns)``, and ``y`` has a first axis of entries. An entry
    takes the four pixels at its flat ``offsets``, within its ``bounds`` along the three axes.
    ``numbers`` are the step, the radius and the relaxation. If ``sums`` has rows, each line's gets
    the squared lengths of the unrelaxed change, of ``y`` and of ``H x``.
    """
    channels, planes, rows, columns = x.shape
    step, radius, relaxation = numbers[0], numbers[1], numbers[2]
    seen, lengths = np.empty((len(y) * channels, columns), x.dtype), np.empty(columns, x.dtype)
    for line in range(span[0], span[1]):
        lengths[:] = 0
        for part in range(len(seen)):
            entry, start = part // channels, (part % channels * planes * rows + line) * columns
            out, dual = at(seen, part * columns), at(y, entry * x.size + start)
            _entry(x, start, line, offsets[entry], bounds[entry], scales[entry], out)
            for i in range(columns):
                moved = dual[i] + step * out[i]
                lengths[i] += moved * moved
        for i in range(columns):
            lengths[i] = radius / max(np.sqrt(lengths[i]), radius)
        for part in range(len(seen)):
            entry, start = part // channels, (part % channels * planes * rows + line) * columns
            out, dual = at(seen, part * columns), at(y, entry * x.size + start)
            if len(sums):
                changes = owns = values = 0.0
                for i in range(columns):
                    change = (dual[i] + step * out[i]) * lengths[i] - dual[i]
                    changes, owns, values = (
                        changes + change * change,
                        owns + dual[i] * dual[i],
                        values + out[i] * out[i],
                    )
                sums[line, 0] += changes
                sums[line, 1] += owns
                sums[line, 2] += values
            for i in range(columns):
                dual[i] += relaxation * ((dual[i] + step * out[i]) * lengths[i] - dual[i])


@kernel
def hessian_pull(
    y: Array,
    offsets: Array,
    scales: Array,
    reach: float,
    adjoint: Array,
    pull: Array,
    span: tuple[int, int],
) -> None:
    """Renew ``adjoint = H* y``, and put ``old + reach * (new - old)`` into ``pull``.

    ``y`` is zero wherever a stencil leaves the frame, so flat offsets need only stay within it.
    The first of an entry's offsets is its least, and the last its greatest.
    """
    channels, planes, rows, columns = pull.shape
    for channel in range(channels):
        for line in range(span[0], span[1]):
            start = (channel * planes * rows + line) * columns
            old, out = at(adjoint, start), at(pull, start)
            for i in range(columns):
                out[i] = 0
            for entry in range(len(y)):
                dual, scale = at(y, entry * pull.size + start), scales[entry]
                if offsets[entry, 3] <= start <= pull.size - columns + offsets[entry, 0]:
                    a, b = at(dual, -offsets[entry, 0]), at(dual, -offsets[entry, 1])
                    c, d = at(dual, -offsets[entry, 2]), at(dual, -offsets[entry, 3])
                    for i in range(columns):
                        out[i] += scale * (a[i] - b[i] - c[i] + d[i])
                    continue
                for k in range(4):
                    offset, factor = offsets[entry, k], scale if k in (0, 3) else -scale
                    first = max(offset - start, 0)
                    a, part = at(dual, first - offset), at(out, first)
                    for i in range(min(columns, pull.size - start + offset) - first):
                        part[i] += factor * a[i]
            for i in range(columns):
                new = out[i]
                out[i] = old[i] + reach * (new - old[i])
                old[i] = new
