"""A fused solve: recognising a problem that fits, its buffers, and the calls that advance it."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from napari_variational._types import Array
from napari_variational.arrays.values import padded_copy, padded_zeros
from napari_variational.convex import (
    AbsoluteDistance,
    FixedValues,
    Gradient,
    GradientMinusSlope,
    GroupNorm,
    KullbackLeibler,
    Measure,
    NoiseBall,
    OnFirst,
    Problem,
    SquaredDistance,
    State,
    SymmetricGradient,
)
from napari_variational.convex.operators.derivatives import axis_pairs
from napari_variational.convex.problem import relative_gap, relative_residual
from napari_variational.kernels.energies import move_and_size, row_distances, row_energies
from napari_variational.kernels.losses import Absolute, Counts, Fixed, Square
from napari_variational.kernels.pointers import CHUNK, Grid, make_grid
from napari_variational.kernels.sweep import Regularizer, sweep
from napari_variational.kernels.threads import Band, parallel_map, row_strips, run_wavefront, split

DataTerm = SquaredDistance | AbsoluteDistance | KullbackLeibler | FixedValues | NoiseBall

# Exact types: a user's subclass may compute something else.
LOSSES = {
    SquaredDistance: Square,
    AbsoluteDistance: Absolute,
    KullbackLeibler: Counts,
    FixedValues: Fixed,
    NoiseBall: Square,
}
HUGE = 1e30  # stands for infinity, which fastmath does not allow
_MAX_DEPTH = 32
_SLAB = 1 << 16  # elements
_CACHE_BYTES = 1 << 20  # what the rows of one wavefront should fit in
UPDATES_PER_STRIDE = 150_000_000  # about 30 ms, so that a solve can be stopped promptly


class Structure(NamedTuple):
    data: DataTerm
    gradient: Gradient
    regularizer: Regularizer
    separate: bool  # each axis has its own norm
    second_order: bool


def recognise(problem: Problem) -> Structure | None:
    """The parts of a pointwise data term plus TV, Huber or TGV; None for any other problem."""
    norms = [f for f, _ in problem.terms if type(f) is GroupNorm and isinstance(f.weight, float)]
    if len(norms) != len(problem.terms) or not all(norm.weight > 0 for norm in norms):
        return None
    data, first, last = problem.g, problem.terms[0].operator, problem.terms[-1].operator
    weight = float(norms[0].weight)
    if len(norms) == 1 and type(first) is Gradient:
        gradient, regularizer = first, Regularizer(weight, norms[0].huber, 0.0, 0.0)
    elif (
        len(norms) == 2
        and type(data) is OnFirst
        and type(first) is GradientMinusSlope
        and type(last) is SymmetricGradient
        and first.gradient.scales == last.gradient.scales
        and norms[0].axes == norms[1].axes
        and 0 in norms[0].axes
        and not (norms[0].huber or norms[1].huber)
    ):
        data, gradient = data.function, first.gradient
        regularizer = Regularizer(weight, 0.0, norms[1].weight, first.coupling)
    else:
        return None
    if not isinstance(data, DataTerm) or type(data) not in LOSSES or len(gradient.axes) > 3:
        return None
    leading = gradient.input_shape[: -len(gradient.axes)]
    channel_axes = set(range(1, len(leading) + 1))
    grouped = set(norms[0].axes) - {0}
    fits = (
        grouped <= channel_axes
        and (grouped == channel_axes or math.prod(leading) == 1)
        and data.target.shape == gradient.input_shape
        and data.target.dtype in (np.float32, np.float64)
    )
    separate = 0 not in norms[0].axes
    return Structure(data, gradient, regularizer, separate, len(norms) == 2) if fits else None


def wavefront_depth(row_bytes: int) -> int:
    """How many iterations to run at once, so that their rows stay in the cache."""
    return min(max(_CACHE_BYTES // row_bytes, 4), _MAX_DEPTH)


def zeros(grid: Grid, components: int, dtype: DTypeLike) -> Array:
    return padded_zeros((components * grid.block,), dtype, grid.row)


def _by_row(buffer: Array, grid: Grid) -> Array:
    return buffer.reshape(-1, grid.rows, grid.row)


def copy_rows(buffer: Array, grid: Grid, start: int, stop: int) -> Array:
    copy = padded_copy(_by_row(buffer, grid)[:, start:stop], buffer.dtype, grid.row)
    copy.flags.writeable = buffer.flags.writeable  # or the kernels would compile again
    return copy.reshape(-1)


class Buffers(NamedTuple):
    grid: Grid
    x: Array
    ahead: Array | None  # the extrapolated x, once a step has needed one
    p: Array
    q: Array | None  # the second-order dual of TGV
    target: Array
    known: Array | None

    def state(self, rows: slice) -> list[Array]:
        """Some rows of the primal and of each dual, as (components, elements)."""
        parts = [_by_row(b, self.grid)[:, rows] for b in (self.x, self.p, self.q) if b is not None]
        return [part.reshape(len(part), -1) for part in parts]

    def slab(self, start: int, stop: int) -> tuple["Buffers", slice]:
        """A copy on which one step is right for these rows, and where they lie in it."""
        grid = self.grid
        first, last = max(start - 1, 0), min(stop + 1, grid.rows)

        def cut(buffer: Array) -> Array:
            return copy_rows(buffer, grid, first, last)

        slab = Buffers(
            grid._replace(rows=last - first, block=grid.channels * (last - first) * grid.row),
            cut(self.x),
            None if self.ahead is None else cut(self.x),
            cut(self.p),
            None if self.q is None else cut(self.q),
            cut(self.target),
            None if self.known is None else cut(self.known),
        )
        if last > stop:  # the added row now ends the grid
            for dual in slab.state(slice(-1, None))[1:]:
                dual[...] = 0
        return slab, slice(start - first, stop - first)

    def clear_borders(self, inside: Array) -> None:
        """Zero the duals of differences that leave the grid, as the row loops assume."""
        grid, axes = self.grid, len(self.grid.strides)
        groups: list[tuple[Array, Sequence[tuple[int, ...]]]]
        groups = [(self.p, [(axis,) for axis in range(axes)])]
        if self.q is not None:
            groups.append((self.q, axis_pairs(axes)))
        for buffer, entries in groups:
            parts = buffer.reshape(-1, grid.channels, grid.rows, grid.row)
            for part, entry in zip(parts, entries, strict=True):
                for axis in entry:
                    if axis == 0:
                        part[:, -1] = 0
                    else:
                        part[..., np.flatnonzero(inside[axis] == 0)] = 0


class FusedEngine:
    """Primal-dual steps on compiled kernels; the same iterates as the NumPy engine."""

    def __init__(self, problem: Problem, structure: Structure, start: State) -> None:
        data, gradient, regularizer, separate, second_order = structure
        self._problem = problem
        self._dtype = dtype = data.target.dtype
        grid, self._inside = make_grid(gradient.input_shape, gradient.scales, dtype)
        self._regularizer = Regularizer(*map(dtype.type, regularizer))
        self._separate = separate or None
        self._coupled = (second_order or grid.channels > 1) or None
        self._radius = data.radius if isinstance(data, NoiseBall) else None
        target = np.ascontiguousarray(data.target).reshape(-1).view()
        target.flags.writeable = False  # one compiled version, whatever the caller passed
        known = None if data.known is None else data.known.reshape(-1).view(np.uint8)
        self._bounds = self._finite(data.box.low, data.box.high)
        known_bounds = self._bounds if self._radius is None else self._finite(-HUGE, HUGE)
        self._term = LOSSES[type(data)](*known_bounds)

        axes, shape = len(grid.strides), gradient.input_shape
        x, p = zeros(grid, 1 + axes * second_order, dtype), zeros(grid, axes, dtype)
        q = zeros(grid, axes * (axes + 1) // 2, dtype) if second_order else None
        self._buffers = Buffers(grid, x, None, p, q, target, known)
        # One spatial axis runs as two; the components of the added axis stay zero and hidden.
        line = len(gradient.axes) == 1
        blocks = x.reshape(-1, *shape)
        self.x: Array = blocks[:: 1 + line] if second_order else blocks[0]
        duals = [p.reshape(-1, *shape)[int(line) :]]
        self.y: Sequence[Array] = (
            duals if q is None else [*duals, q.reshape(-1, *shape)[2 * line :]]
        )
        self._load(start)

        values = x.size + p.size + target.size + (0 if q is None else q.size)
        self._depth = wavefront_depth(values * dtype.itemsize // grid.rows)
        self.stride = max(1, UPDATES_PER_STRIDE // values // (2 if self._coupled else 1))

    def _finite(self, low: float, high: float) -> tuple[Any, Any]:
        return self._dtype.type(max(low, -HUGE)), self._dtype.type(min(high, HUGE))

    def _load(self, start: State) -> None:
        self.x[...] = start.x
        # The zero dual of a cold start is a view of one number.
        if any(any(part.strides) or part.flat[0] for part in start.y):
            for mine, given in zip(self.y, start.y, strict=True):
                mine[...] = given
            self._buffers.clear_borders(self._inside)

    def run(self, steps: Array) -> None:
        """One iteration for each line (dual step, primal step, theta) of ``steps``."""
        now = self._buffers
        if now.ahead is None and steps[:, 2].any():
            now = self._buffers = now._replace(ahead=copy_rows(now.x, now.grid, 0, now.grid.rows))
        table, grid = self._table(steps), now.grid
        if self._radius is None:
            for first, stop in split(len(table), -(-len(table) // self._depth)):
                sweep_band = partial(self._sweep, now, table[first:stop])
                run_wavefront(sweep_band, grid.rows, grid.block // grid.rows, stop - first)
            return
        # Projecting onto the ball is the squared distance's prox, with a step that depends on
        # the whole image. So the half steps cannot overlap.
        strips = row_strips(grid.rows, grid.block)
        for line in table[:, None]:
            parallel_map(partial(self._sweep, now, line), [Band(a, b, a, a) for a, b in strips])
            line[0, 3] = self._ball_step(self._distance(now, 1.0, line[0, 2]).sum())
            parallel_map(partial(self._sweep, now, line), [Band(a, a, a, b) for a, b in strips])

    def _table(self, steps: Array) -> Array:
        table = np.empty((len(steps), 5), self._dtype)
        table[:, [0, 2, 3, 4]] = steps[:, [0, 1, 1, 2]]
        table[:, 1] = 1 / (1 + steps[:, 0] * (self._regularizer.huber / self._regularizer.radius))
        return table

    def _sweep(self, buffers: Buffers, table: Array, band: Band) -> None:
        grid, x, ahead, p, q, target, known = buffers
        grey = None if self._coupled else True
        sweep(
            grid, self._inside, x, ahead, p, q, self._regularizer, self._separate, grey,
            self._coupled, self._term, target, known, self._bounds, table, band,
            np.empty(CHUNK, self._dtype),
        )  # fmt: skip

    def _ball_step(self, squared_distance: float) -> float:
        if not self._radius:
            return HUGE
        return min(max(math.sqrt(squared_distance) / self._radius - 1, 0), HUGE)

    def _distance(self, buffers: Buffers, share: float, step: float) -> Array:
        grid, x, _, p, _, target, known = buffers
        sums, real = np.empty(grid.rows), self._dtype.type
        fixed = (grid, x, p, target, known, real(share), real(step), sums)
        parallel_map(lambda rows: row_distances(*fixed, rows), row_strips(grid.rows, grid.block))
        return sums

    def measure(self) -> Measure:
        """What `Problem.measure` gives for the current state."""
        grid, x, _, p, q, target, known = self._buffers
        sums = np.empty((grid.rows, 2))
        term = self._term if self._radius is None else Fixed(*self._term)
        state = (grid, self._inside, x, p, q, self._regularizer, self._separate)
        data = (term, target, known, self._bounds, sums)
        parallel_map(
            lambda rows: row_energies(*state, *data, rows, np.empty(CHUNK, self._dtype)),
            row_strips(grid.rows, 2 * grid.block),
        )
        primal, dual = map(float, sums.sum(axis=0))
        if self._problem.criterion == "residual":
            return Measure(self._residual(), primal)
        if self._radius is not None:
            dual -= self._radius * math.sqrt(self._distance(self._buffers, 0.0, 1.0).sum())
        return Measure(relative_gap(primal, dual), primal)

    def _residual(self) -> float:
        """Take one step on copies of a few rows at a time, and see how far it moves them."""
        now = self._buffers
        slabs = split(now.grid.rows, min(now.grid.block // _SLAB, now.grid.rows // 6))
        line = self._table(np.array([[*self._problem.steps, 0.0]]))

        def squared_distance(rows: tuple[int, int]) -> float:
            slab, own = now.slab(*rows)
            self._sweep(slab, line, Band(0, slab.grid.rows, 0, 0))
            return float(self._distance(slab, 1.0, line[0, 2])[own].sum())

        def moves(rows: tuple[int, int]) -> list[tuple[float, float]]:
            slab, own = now.slab(*rows)
            self._sweep(slab, line, Band(0, slab.grid.rows, 0, slab.grid.rows))
            before, after = now.state(slice(*rows)), slab.state(own)
            return [move_and_size(*pair) for pair in zip(before, after, strict=True)]

        if self._radius is not None:
            line[0, 3] = self._ball_step(sum(parallel_map(squared_distance, slabs)))
        sums = np.sum(parallel_map(moves, slabs), axis=0)
        moved, size = zip(sums[0], sums[1:].sum(axis=0), strict=True)
        return relative_residual(moved, size, self._problem.balance)
