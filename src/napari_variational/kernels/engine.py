"""The buffers of a fused solve, and the calls that advance and measure them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_variational._types import Array
from napari_variational.convex import Measure, NoiseBall, Problem, State
from napari_variational.convex.operators.second_order import axis_pairs
from napari_variational.convex.problem import relative_gap, relative_residual
from napari_variational.kernels.energies import move_and_size, row_distances, row_energies
from napari_variational.kernels.grid import CHUNK, make_grid
from napari_variational.kernels.losses import Fixed
from napari_variational.kernels.pointers import padded_zeros
from napari_variational.kernels.structure import LOSSES, Structure
from napari_variational.kernels.sweep import Regularizer, sweep
from napari_variational.kernels.threads import parallel_map, split
from napari_variational.kernels.wavefront import Band, row_strips, run_wavefront

_HUGE = 1e30  # stands for infinity, which fastmath does not allow
_MAX_DEPTH = 32
_CACHE_BYTES = 1 << 20  # what the rows of one wavefront should fit in
_UPDATES_PER_STRIDE = 150_000_000  # about 30 ms, so that a solve can be stopped promptly


class FusedEngine:
    """Primal-dual steps on compiled kernels; the same iterates as the NumPy engine."""

    def __init__(self, problem: Problem, structure: Structure, start: State) -> None:
        data, gradient, regularizer, separate, second_order = structure
        self._problem = problem
        self._dtype = dtype = data.target.dtype
        self._grid, self._inside = make_grid(gradient.input_shape, gradient.scales, dtype)
        self._regularizer = Regularizer(*map(dtype.type, regularizer))
        self._separate = separate or None
        self._coupled = (second_order or self._grid.channels > 1) or None
        self._radius = data.radius if isinstance(data, NoiseBall) else None
        self._target = np.ascontiguousarray(data.target).reshape(-1).view()
        self._target.flags.writeable = False  # one compiled version, whatever the caller passed
        self._known = None if data.known is None else data.known.reshape(-1).view(np.uint8)
        self._bounds = self._finite(data.box.low, data.box.high)
        known_bounds = self._bounds if self._radius is None else self._finite(-_HUGE, _HUGE)
        self._term = LOSSES[type(data)](*known_bounds)

        axes, shape = len(self._grid.strides), gradient.input_shape
        self._x = self._zeros(1 + axes * second_order)
        self._p = self._zeros(axes)
        self._q = self._zeros(axes * (axes + 1) // 2) if second_order else None
        self._ahead: Array | None = None
        # One spatial axis runs as two; the components of the added axis stay zero and hidden.
        line = len(gradient.axes) == 1
        blocks = self._x.reshape(-1, *shape)
        self.x: Array = blocks[:: 1 + line] if second_order else blocks[0]
        duals = [self._p.reshape(-1, *shape)[int(line) :]]
        if self._q is not None:
            duals.append(self._q.reshape(-1, *shape)[2 * line :])
        self.y: Sequence[Array] = duals
        self._load(start)

        values = self._x.size + self._p.size + self._target.size
        values += 0 if self._q is None else self._q.size
        rows_in_cache = _CACHE_BYTES * self._grid.rows // (values * dtype.itemsize)
        self._depth = min(max(rows_in_cache, 4), _MAX_DEPTH)
        self.stride = max(1, _UPDATES_PER_STRIDE // values)

    def _finite(self, low: float, high: float) -> tuple[Any, Any]:
        return self._dtype.type(max(low, -_HUGE)), self._dtype.type(min(high, _HUGE))

    def _zeros(self, blocks: int) -> Array:
        return padded_zeros((blocks * self._grid.block,), self._dtype, self._grid.row)

    def _copy(self, buffer: Array) -> Array:
        result = self._zeros(buffer.size // self._grid.block)
        result[...] = buffer
        return result

    def _load(self, start: State) -> None:
        self.x[...] = start.x
        for mine, given in zip(self.y, start.y, strict=True):
            if any(given.strides) or given.flat[0]:  # skip the zero view of a cold start
                mine[...] = given
                self._clear_borders()

    def _clear_borders(self) -> None:
        """Zero the duals of differences that leave the grid, as the row loops assume."""
        grid, axes = self._grid, len(self._grid.strides)
        groups: list[tuple[Array, Sequence[tuple[int, ...]]]]
        groups = [(self._p, [(a,) for a in range(axes)])]
        if self._q is not None:
            groups.append((self._q, axis_pairs(axes)))
        for buffer, entries in groups:
            parts = buffer.reshape(-1, grid.channels, grid.rows, grid.row)
            for part, entry in zip(parts, entries, strict=True):
                for axis in entry:
                    part[:, -1 if axis == 0 else slice(None), self._inside[axis] * axis == 0] = 0

    def run(self, steps: Array) -> None:
        """One iteration for each line (dual step, primal step, theta) of ``steps``."""
        if self._ahead is None and steps[:, 2].any():
            self._ahead = self._copy(self._x)
        self._run(self._x, self._ahead, self._p, self._q, steps)

    def _run(self, x: Array, ahead: Array | None, p: Array, q: Array | None, steps: Array) -> None:
        grid, regularizer = self._grid, self._regularizer
        table = np.empty((len(steps), 5), self._dtype)
        table[:, [0, 2, 3, 4]] = steps[:, [0, 1, 1, 2]]
        table[:, 1] = 1 / (1 + steps[:, 0] * (regularizer.huber / regularizer.radius))
        grey = None if self._coupled else True
        fixed = (grid, self._inside, x, ahead, p, q, regularizer, self._separate, grey)
        data = (self._coupled, self._term, self._target, self._known, self._bounds)

        def run_band(band: Band) -> None:
            sweep(*fixed, *data, lines, band, np.empty(CHUNK, self._dtype))

        if self._radius is None:
            passes = -(-len(table) // self._depth)
            for first, stop in split(len(table), passes):
                lines = table[first:stop]
                run_wavefront(run_band, grid.rows, grid.block // grid.rows, len(lines))
            return
        # Projecting onto the ball is the squared distance's prox, with a step that depends on
        # the whole image. So the half steps cannot overlap.
        strips = row_strips(grid.rows, grid.block)
        for lines in table[:, None]:
            parallel_map(run_band, [Band(a, b, a, a) for a, b in strips])
            distance = self._distance(x, p, 1.0, lines[0, 2])
            lines[0, 3] = min(max(distance / self._radius - 1, 0), _HUGE) if self._radius else _HUGE
            parallel_map(run_band, [Band(a, a, a, b) for a, b in strips])

    def _distance(self, x: Array, p: Array, share: float, step: float) -> float:
        grid, real = self._grid, self._dtype.type
        sums = np.empty(grid.rows)
        fixed = (grid, x, p, self._target, self._known, real(share), real(step), sums)
        parallel_map(lambda rows: row_distances(*fixed, rows), row_strips(grid.rows, grid.block))
        return math.sqrt(sums.sum())

    def measure(self) -> Measure:
        """What `Problem.measure` gives for the current state."""
        grid = self._grid
        sums = np.empty((grid.rows, 2))
        term = self._term if self._radius is None else Fixed(*self._term)
        state = (grid, self._inside, self._x, self._p, self._q, self._regularizer, self._separate)
        data = (term, self._target, self._known, self._bounds, sums)
        parallel_map(
            lambda rows: row_energies(*state, *data, rows, np.empty(CHUNK, self._dtype)),
            row_strips(grid.rows, 2 * grid.block),
        )
        primal, dual = map(float, sums.sum(axis=0))
        if self._problem.criterion == "residual":
            return Measure(self._residual(), primal)
        if self._radius is not None:
            dual -= self._radius * self._distance(self._x, self._p, 0.0, 1.0)
        return Measure(relative_gap(primal, dual), primal)

    def _residual(self) -> float:
        before = [buffer for buffer in (self._x, self._p, self._q) if buffer is not None]
        after = parallel_map(self._copy, before)
        # Passing a buffer for the extrapolation reuses the kernel that the iterations run on.
        ahead = None if self._ahead is None else self._copy(self._x)
        q = None if self._q is None else after[2]
        self._run(after[0], ahead, after[1], q, np.array([[*self._problem.steps, 0.0]]))
        primal, *duals = parallel_map(
            lambda pair: move_and_size(*pair), list(zip(before, after, strict=True))
        )
        moved, size = np.sum(duals, axis=0)
        return relative_residual((primal[0], moved), (primal[1], size), self._problem.balance)
