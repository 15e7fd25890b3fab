"""The relaxed dual step of the Hessian's Frobenius norm, line by line."""

import numpy as np

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.pointers import Pointer, at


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

    ``y`` is zero wherever a stencil leaves the frame, so flat offsets need no other test.
    """
    channels, planes, rows, columns = pull.shape
    total = np.empty(columns, pull.dtype)
    for channel in range(channels):
        for line in range(span[0], span[1]):
            start = (channel * planes * rows + line) * columns
            total[:] = 0
            for entry in range(len(y)):
                for k in range(4):
                    source = start - offsets[entry, k]
                    first, stop = max(-source, 0), min(columns, pull.size - source)
                    factor = scales[entry] if k in (0, 3) else -scales[entry]
                    dual, out = at(y, entry * pull.size + source + first), at(total, first)
                    for i in range(stop - first):
                        out[i] += factor * dual[i]
            old, out = at(adjoint, start), at(pull, start)
            for i in range(columns):
                out[i] = old[i] + reach * (total[i] - old[i])
                old[i] = total[i]
