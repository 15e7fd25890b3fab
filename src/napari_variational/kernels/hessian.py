"""A fused solve of a pointwise data term with the Hessian's norm.

A second difference spans three rows, so the wavefront moves in pairs of rows: the dual step of pair
``i`` takes the rows ``2i + 1`` and ``2i + 2``, and the primal step the rows ``2i`` and ``2i + 1``.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.values import padded_copy
from napari_variational.convex import GroupNorm, Measure, NoiseBall, Problem, State
from napari_variational.convex.operators.derivatives import Hessian
from napari_variational.kernels.compilation import kernel, subroutine
from napari_variational.kernels.engine import HUGE, LOSSES, UPDATES_PER_STRIDE, wavefront_depth
from napari_variational.kernels.losses import clip, prox
from napari_variational.kernels.pointers import CHUNK, Pointer, at
from napari_variational.kernels.threads import (
    Band,
    front_range,
    run_wavefront,
    split,
    steps_due,
)

_MARGIN = 2  # rows of zeros around each part of the dual


class Stencils(NamedTuple):
    """Entry ``e`` of the Hessian is ``u[a] - u[b] - u[c] + u[d]`` at the flat ``offsets[e]``.

    It exists in the rows ``limits[e]``. ``scales[e]`` is its factor for each element of a row,
    which is zero where the stencil would leave the frame.
    """

    channels: int
    rows: int
    row: int
    offsets: Array
    limits: Array
    scales: Array


@subroutine
def _dual_row(
    s: Stencils, row: int, u: Array, y: Array, radii: Pointer, step: Any, square: Pointer
) -> None:
    part = (s.rows + 2 * _MARGIN) * s.row
    for start in range(0, s.row, CHUNK):
        count = min(CHUNK, s.row - start)
        for j in range(count):
            square[j] = 0
        for n in range(len(s.offsets) * s.channels):
            e = n // s.channels
            if s.limits[e, 0] <= row < s.limits[e, 1]:
                here = at(u, (n % s.channels * s.rows + row) * s.row + start)
                a, b = at(here, s.offsets[e, 0]), at(here, s.offsets[e, 1])
                c, d = at(here, s.offsets[e, 2]), at(here, s.offsets[e, 3])
                dual = at(y, n * part + (row + _MARGIN) * s.row + start)
                scale = at(s.scales, e * s.row + start)
                for j in range(count):
                    value = dual[j] + step * scale[j] * (a[j] - b[j] - c[j] + d[j])
                    dual[j] = value
                    square[j] += value * value
        radius = at(radii, start)
        for j in range(count):
            length = math.sqrt(square[j])
            square[j] = radius[j] / (length if length > radius[j] else radius[j])
        for n in range(len(s.offsets) * s.channels):
            dual = at(y, n * part + (row + _MARGIN) * s.row + start)
            for j in range(count):
                dual[j] *= square[j]


@kernel
def hessian_sweep(
    s: Stencils,
    factors: Array,
    x: Array,
    ahead: Array | None,
    y: Array,
    radii: Array,
    term: Any,
    target: Array,
    known: Array | None,
    steps: Array,
    band: Band,
    scratch: Array,
) -> None:
    """Run one iteration for each line (dual step, primal step, theta) of ``steps`` on the band.

    ``radii`` has the weight for one row, or for all. Without ``ahead``, theta is zero.
    """
    source, part = x, (s.rows + 2 * _MARGIN) * s.row
    if ahead is not None:
        source = ahead
    first, stop = front_range(band, len(steps))
    for front in range(first, stop):
        for k in range(len(steps)):
            pair, pull = front - k, at(scratch, 0)
            dual_due, primal_due = steps_due(band, pair, k)
            if dual_due:
                for row in range(2 * pair + (pair > 0), min(2 * pair + 3, s.rows)):
                    radius = at(radii, row % len(radii) * s.row)
                    _dual_row(s, row, source, y, radius, steps[k, 0], pull)
            if not primal_due:
                continue
            step, theta = steps[k, 1], steps[k, 2]
            for n in range(min(2, s.rows - 2 * pair) * s.channels):
                row, channel = 2 * pair + n // s.channels, n % s.channels
                for j in range(s.row):
                    pull[j] = 0
                for e in range(len(factors)):
                    dual = at(y, (e * s.channels + channel) * part + (row + _MARGIN) * s.row)
                    a, b = at(dual, -s.offsets[e, 0]), at(dual, -s.offsets[e, 1])
                    c, d = at(dual, -s.offsets[e, 2]), at(dual, -s.offsets[e, 3])
                    factor = step * factors[e]
                    for j in range(s.row):
                        pull[j] += factor * (a[j] - b[j] - c[j] + d[j])
                here = (channel * s.rows + row) * s.row
                u, data, mask, out = at(x, here), at(target, here), at(known, here), at(ahead, here)
                for j in range(s.row):
                    moved = u[j] - pull[j]
                    new = clip(prox(term, moved, data[j], step), term.low, term.high)
                    if known is not None:
                        new = new if mask[j] else clip(moved, term.low, term.high)
                    if ahead is not None:
                        out[j] = new + theta * (new - u[j])
                    u[j] = new


def has_hessian_form(problem: Problem) -> bool:
    """Whether it is a pointwise data term plus the Hessian's norm, on ``(channels, *space)``."""
    data: Any = problem.g
    (norm, operator), *others = problem.terms
    return (
        not others
        and type(operator) is Hessian
        and type(norm) is GroupNorm
        and type(data) in LOSSES
        and type(data) is not NoiseBall
        and len(problem.shape) == len(operator.scales) + 1 in (3, 4)
        and norm.axes == (0, 1)
        and not norm.huber
        and bool(np.min(norm.weight) > 0)
        and data.target.shape == problem.shape
        and data.target.dtype in (np.float32, np.float64)
    )


class HessianEngine:
    """Primal-dual steps for a problem that `has_hessian_form`; the iterates are NumPy's."""

    def __init__(self, problem: Problem, start: State) -> None:
        data: Any = problem.g
        norm: Any = problem.terms[0].function
        hessian: Any = problem.terms[0].operator
        self._problem, dtype = problem, data.target.dtype
        self._stencils = s = _stencils(hessian, dtype)
        self._factors = np.array([each.scale for each in hessian.stencils], dtype)
        kind: Any = type(data)
        bounds = np.clip([data.box.low, data.box.high], -HUGE, HUGE).astype(dtype)
        self._term = LOSSES[kind](*bounds)
        self._target = np.ascontiguousarray(data.target).reshape(-1).view()
        self._target.flags.writeable = False  # one compiled version, whatever the caller passed
        self._known = None if data.known is None else data.known.reshape(-1).view(np.uint8)
        space = problem.shape[1:]
        weights = np.broadcast_to(norm.weight, (1, 1, *space))[0, 0]
        self._radii = np.array(weights if weights.strides[0] else weights[:1], dtype, order="C")
        self._radii = self._radii.reshape(-1, s.row)

        self._ahead: Array | None = None
        self.x = self._padded(start.x)
        self._y = np.zeros((len(self._factors), s.channels, s.rows + 2 * _MARGIN, s.row), dtype)
        dual = self._y[:, :, _MARGIN:-_MARGIN]
        self.y: Sequence[Array] = [dual.reshape(hessian.output_shape)]
        if any(start.y[0].strides) or start.y[0].flat[0]:  # a cold start's is a view of one zero
            given = start.y[0].reshape(dual.shape)
            for e, (first, stop) in enumerate(s.limits):
                dual[e, :, first:stop] = given[e, :, first:stop] * (s.scales[e] != 0)
        values = 2 * self.x.size + dual.size
        self._depth = wavefront_depth(2 * values * dtype.itemsize // s.rows)
        self.stride = max(1, UPDATES_PER_STRIDE // values // 2)

    def _padded(self, image: Array) -> Array:
        return padded_copy(image, self._target.dtype, 2 * self._stencils.row)

    def run(self, steps: Array) -> None:
        """One iteration for each line (dual step, primal step, theta) of ``steps``."""
        if self._ahead is None and steps[:, 2].any():
            self._ahead = self._padded(self.x).reshape(-1)
        s, table = self._stencils, np.ascontiguousarray(steps, self.x.dtype)
        for first, stop in split(len(table), -(-len(table) // self._depth)):
            sweep = partial(self._sweep, table[first:stop])
            run_wavefront(sweep, -(-s.rows // 2), 4 * s.channels * s.row, stop - first)

    def _sweep(self, steps: Array, band: Band) -> None:
        hessian_sweep(
            self._stencils, self._factors, self.x.reshape(-1), self._ahead, self._y.reshape(-1),
            self._radii, self._term, self._target, self._known, steps, band,
            np.empty(self._stencils.row, self.x.dtype),
        )  # fmt: skip

    def measure(self) -> Measure:
        return self._problem.measure(self.x, self.y)


def _stencils(hessian: Hessian, dtype: np.dtype[Any]) -> Stencils:
    channels, *space = hessian.input_shape
    strides = [math.prod(space[axis + 1 :]) for axis in range(len(space))]
    steps = np.array([each.steps for each in hessian.stencils])
    starts, stops = -steps.min(axis=1), np.maximum(space - steps.max(axis=1), 0)
    scales = np.zeros((len(steps), *space[1:]), dtype)
    for out, each, first, stop in zip(scales, hessian.stencils, starts, stops, strict=True):
        out[tuple(map(slice, first[1:], stop[1:]))] = each.scale
    limits = np.stack([starts[:, 0], stops[:, 0]], axis=1)
    return Stencils(
        channels, space[0], strides[0], steps @ strides, limits, scales.reshape(len(steps), -1)
    )
