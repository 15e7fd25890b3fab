"""The convex registration model of Esser (2010), (4.7) and (4.5.1), and its search windows.

Each pixel has weights ``c`` on the simplex over its search window. The weighted mean of the
window's values has to match the reference, and that of its positions is the displacement.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.algorithms import Method
from napari_variational.arrays.values import padded_copy
from napari_variational.convex import (
    Function,
    Gradient,
    GroupNorm,
    Measure,
    Operator,
    Problem,
    State,
)
from napari_variational.convex.functions.norms import WeightedBall
from napari_variational.convex.functions.partitions import Simplex
from napari_variational.convex.functions.simple import Translated
from napari_variational.convex.functions.spectral import SquaredGradient
from napari_variational.convex.operators.motion import GradientOfAverage, WindowAverage
from napari_variational.convex.problem import relative_residual
from napari_variational.convex.sums import inner, length, total
from napari_variational.fields.warping import sample_at
from napari_variational.kernels.threads import parallel_map, split, thread_count
from napari_variational.kernels.window_weights import BLOCK, dual_pass, primal_pass
from napari_variational.motion.images import Level, per_component

_SAMPLES_A_STEP = 1 << 20
_DETAIL_SHARE = 0.15  # of the finest detail, that the overall bound gives up
_ROOM = 1.2  # a bound that can only just be met makes the solve crawl
# The local bound of Esser 4.4.1: a share of the local range, and half a grey level.
_RANGE_SHARE = 0.75
_HALF_GREY_LEVEL = 0.5 / 255
_HULL_STEPS = 12
_SMALL_WINDOW = 9  # positions, each of which has a dual of unit length
_LEAST_SCALE = 0.1  # of the largest; flatter windows are not magnified further
_PATIENCE, _PERIOD = 300, 100
_WEIGHTS_A_THREAD = 250_000
_WEIGHTS_A_STRIDE = 4_000_000


def window_size(radii: Shape) -> int:
    return math.prod(2 * radius + 1 for radius in radii)


@dataclass(frozen=True)
class Windows:
    """The search windows of one level. Lengths are in units of its finest pixel side.

    Attributes
    ----------
    errors : array
        ``(channels, window, *space)``: the moving image over each window, less the reference.
    offsets : array
        ``(axes, window)``: where each position lies, from the window's centre.
    guess : array
        ``(axes, *space)``: the displacement to each window's centre.
    spacing : tuple of float
    """

    errors: Array
    offsets: Array
    guess: Array
    spacing: tuple[float, ...]

    def displacement(self, weights: Array) -> Array:
        mean: Array = np.einsum("aw,w...->a...", self.offsets, weights)
        return self.guess + mean


def read_windows(level: Level, guess: Array, radii: Shape) -> Windows:
    """The windows that reach ``radii`` about the displacement ``guess``, both in level pixels."""
    dtype, axes = guess.dtype, len(radii)
    corners = np.indices([2 * radius + 1 for radius in radii]).reshape(axes, -1)
    offsets = (corners - np.array(radii)[:, None]).astype(dtype)
    centres = (np.indices(level.shape, dtype) + guess).reshape(axes, 1, -1)
    errors = np.empty((len(level.reference.values), offsets.shape[1], centres.shape[2]), dtype)
    count, border = max(_SAMPLES_A_STEP // centres.shape[2], 1), _border_range(level)
    for first in range(0, offsets.shape[1], count):
        part = slice(first, first + count)
        errors[:, part] = _errors(level, centres + offsets[:, part, None], border)
        checkpoint()
    sides = per_component(level.sides, dtype)
    errors = errors.reshape(len(errors), -1, *level.shape)
    return Windows(errors, offsets * sides.reshape(-1, 1), guess * sides, level.spacing)


def _errors(level: Level, positions: Array, border: tuple[Array, Array]) -> Array:
    """Moving less reference, for positions ``(axes, window, pixels)``. Unknowns cost nothing."""
    moving, channels = level.moving, len(level.moving.values)

    def sample(image: Array) -> Array:
        values = sample_at(image, positions.reshape(len(positions), -1))
        return values.reshape(channels, *positions.shape[1:])

    reference = level.reference.values.reshape(channels, 1, -1)
    errors = sample(moving.values) - reference
    if moving.known is not None:
        errors *= sample(moving.known)
    # Beyond the frame the scene could hold whatever its border holds. So a texture may leave the
    # frame, but an object on a plain background cannot vanish there.
    lengths = np.reshape(moving.values.shape[1:], (-1, 1, 1))
    outside = ((positions < -0.5) | (positions > lengths - 0.5)).any(axis=0)
    errors = np.where(outside, np.clip(reference, *border) - reference, errors)
    if level.reference.known is not None:
        errors *= level.reference.known.reshape(reference.shape)
    return errors


def _border_range(level: Level) -> tuple[Array, Array]:
    image = level.moving.values
    faces = [image.take([0, -1], axis).reshape(len(image), 1, -1) for axis in range(1, image.ndim)]
    border = np.concatenate(faces, axis=2)
    return border.min(axis=2, keepdims=True), border.max(axis=2, keepdims=True)


class Tolerances(NamedTuple):
    """Bounds on the error: on its norm (Esser's epsilon), and on each element (his tau).

    The TV-L1 variant has no local bound, and its norm is the sum of absolute values.
    """

    overall: float
    local: Array | None


class Loosening(NamedTuple):
    """The factor by which the overall bound grew, and the share of local bounds that grew."""

    growth: float = 1.0
    share: float = 0.0


def _norm(errors: Array, tv: bool) -> float:
    return total(np.abs(errors)) if tv else length(errors)


def wanted_tolerances(reference: Array, mismatch: float | None, tv: bool) -> Tolerances:
    """The bounds for a ``(channels, *space)`` reference.

    ``mismatch`` is the error allowed per element. By default it follows the reference's finest
    detail, which is what noise and interpolation cannot reproduce.
    """
    axes = tuple(range(1, reference.ndim))
    half_grey = _HALF_GREY_LEVEL * (float(np.ptp(reference)) or 1.0)
    if mismatch is None:
        detail = reference - ndimage.uniform_filter(reference, 3, axes=axes, mode="nearest")
        least = _norm(np.full_like(reference, half_grey), tv)
        overall = max(_DETAIL_SHARE * _norm(detail, tv), least)
    else:
        overall = _norm(np.full_like(reference, mismatch), tv)
    if tv:
        return Tolerances(overall, None)
    highest = ndimage.maximum_filter(reference, 3, axes=axes)
    lowest = ndimage.minimum_filter(reference, 3, axes=axes)
    return Tolerances(overall, _RANGE_SHARE * (highest - lowest) + half_grey)


def least_errors(errors: Array) -> Array:
    """For each pixel, the point nearest zero in the convex hull of its window's errors.

    Gilbert's algorithm (1966) finds it exactly for one channel. For more it stops near it, but
    at a point that some weights do reach.
    """

    def corner(scores: Array) -> Array:
        return np.take_along_axis(errors, scores.argmin(axis=0)[None, None], axis=1)[:, 0]

    point = corner(np.einsum("kw...,kw...->w...", errors, errors))
    for _ in range(1 if len(errors) == 1 else _HULL_STEPS):
        way = corner(np.einsum("kw...,k...->w...", errors, point)) - point
        square = np.maximum(np.sum(way * way, axis=0), np.finfo(way.dtype).tiny)
        point += way * (np.clip(-np.sum(point * way, axis=0), 0, square) / square)
    return point


def attainable(wanted: Tolerances, errors: Array) -> tuple[Tolerances, Loosening]:
    """Loosen the bounds until some weights meet them with room to spare."""
    needed = _ROOM * np.abs(least_errors(errors))
    overall = max(wanted.overall, _norm(needed, tv=wanted.local is None))
    growth = overall / wanted.overall
    if wanted.local is None:
        return Tolerances(overall, None), Loosening(growth)
    share = float(np.mean(needed > wanted.local))
    return Tolerances(overall, np.maximum(wanted.local, needed)), Loosening(growth, share)


class WeightsProblem(Problem):
    """The model as a `Problem`. Its terms: smooth weights, data constraints, smooth displacement.

    Every operator is scaled to about the norm of the gradient, the data's pixel by pixel, and its
    function is scaled back. That changes the speed and never the solution (Esser 4.3.2).
    """

    def __init__(self, windows: Windows, tolerances: Tolerances, weight: float, tv: bool) -> None:
        shape = windows.errors.shape[1:]
        self.gradient, self.tv = Gradient(shape, windows.spacing), tv
        groups = (0,) if tv else (0, *range(2, len(shape) + 1))
        constraints = self._constraints(windows.errors, tolerances)
        terms = [
            (GroupNorm(1.0, groups), self.gradient),
            *((constraint, self.data) for constraint in constraints),
            self._smoothness(windows, weight),
        ]
        pixels = math.prod(shape[1:])
        balance = math.sqrt((1 if tv else pixels) / shape[0])
        super().__init__(Simplex(), terms, balance=balance)

    def _constraints(self, errors: Array, tolerances: Tolerances) -> list[Function]:
        # The weights sum to one, so each window's mean can move from the operator to the bound.
        mean = errors.mean(axis=1)
        values = errors - mean[:, None]
        scale = np.sqrt(np.einsum("kw...,kw...->k...", values, values))
        scale = np.maximum(scale, _LEAST_SCALE * float(scale.max()) or 1.0)
        scale *= math.sqrt(len(errors)) / self.gradient.norm
        values /= scale[:, None]
        self.data, centre = WindowAverage(values, errors.shape[2:]), -mean / scale
        overall = WeightedBall(centre, scale, tolerances.overall, 1 if self.tv else 2)
        if tolerances.local is None:
            return [overall]
        return [overall, WeightedBall(centre, scale / tolerances.local, 1.0, math.inf)]

    def _smoothness(self, windows: Windows, weight: float) -> tuple[Function, Operator]:
        offsets, spacing, space = windows.offsets, windows.spacing, windows.guess.shape[1:]
        scale = float(np.linalg.norm(offsets, axis=1).max()) or 1.0
        if not self.tv:
            scale /= self.gradient.norm
        values = (offsets / scale).reshape(*offsets.shape, *[1] * len(space))
        self.positions, guess = WindowAverage(values, space), windows.guess / scale
        if not self.tv:
            return SquaredGradient(weight * scale**2, guess, spacing), self.positions
        slopes = GradientOfAverage(self.positions, spacing)
        return Translated(GroupNorm(weight * scale), slopes.gradient.apply(guess)), slopes

    def measure(self, x: Array, y: Sequence[Array]) -> Measure:
        next_y = self.dual_step(x, y, self.steps[0])
        next_x = self.primal_step(x, next_y, self.steps[1])
        return self.measure_step(State(x, y), State(next_x, next_y))

    def measure_step(self, before: State, after: State) -> Measure:
        """The residual, from one dual and one primal step.

        The dual vanishes when one shift fits everywhere. So its size counts as no less than that
        of a small window otherwise.
        """
        pairs = zip([after.x, *after.y], [before.x, *before.y], strict=True)
        primal, *duals = (length(new - old) ** 2 for new, old in pairs)
        dual_size = max(
            sum(inner(part, part) for part in before.y), min(self.shape[0], _SMALL_WINDOW)
        )
        size = inner(before.x, before.x), dual_size
        residual = relative_residual((primal, sum(duals)), size, self.balance)
        return Measure(residual, self.energy(before.x))

    def energy(self, x: Array) -> float:
        """The energy without the constraints, which iterates meet only in the limit."""
        return sum(f(operator.apply(x)) for f, operator in (self.terms[0], self.terms[-1]))


class FusedWeights(Method):
    """The iterates of "chambolle-pock-1", with two passes over the weights for each."""

    problem: WeightsProblem

    def __init__(self, problem: Problem, start: State) -> None:
        super().__init__(problem, start)
        window, *space = problem.shape
        dtype, gradient = start.x.dtype, self.problem.gradient
        self._strides = np.array([math.prod(space[a + 1 :]) for a in range(len(space))])
        self._scales = np.array(gradient.scales, dtype)
        self._slopes = Gradient(self.problem.positions.output_shape, 1 / self._scales)
        self.x, self._ahead, dual = (
            self._padded(array) for array in (start.x, start.x, start.y[0])
        )
        self.y = [dual, *start.y[1:]]
        self._steps = np.zeros((len(space), *space), dtype)
        for axis, scale in enumerate(gradient.scales):
            np.moveaxis(self._steps[axis], axis, 0)[:-1] = scale * problem.steps[0]
        parts = self.problem.data, self.problem.positions
        self._averages = np.concatenate([part.apply(start.x) for part in parts])
        self._thresholds = np.zeros(math.prod(space), dtype)
        self._threads = min(thread_count(), self.x.size // _WEIGHTS_A_THREAD)
        self.stride = max(1, min(_WEIGHTS_A_STRIDE // (max(window, 50) * math.prod(space)), 32))

    def _padded(self, array: Array) -> Array:
        return padded_copy(array, self.x.dtype, int(self._strides[0]))

    def _flat(self, array: Array) -> Array:
        return array.reshape(*array.shape[: -len(self._strides)], -1)

    def step(self) -> None:
        problem, tau = self.problem, self.problem.steps[1]
        weights, ahead, dual, steps = map(self._flat, (self.x, self._ahead, self.y[0], self._steps))
        parallel_map(
            lambda run: dual_pass(ahead, dual, self._strides, steps, problem.tv, *run),
            split(len(weights), self._threads),
        )
        values, offsets = self._flat(problem.data.values), self._flat(problem.positions.values)
        arrays = (weights, ahead, dual, self._strides, self._scales, values, offsets[..., 0])
        per_pixel = self._flat(self._step_small_duals()), self._flat(self._averages)
        parallel_map(
            lambda run: primal_pass(*arrays, *per_pixel, self._thresholds, tau, *run),
            split(math.ceil(weights.shape[1] / BLOCK), self._threads),
        )

    def measure(self) -> Measure:
        """As `Problem.measure`, with the trial step on the kernels too."""
        trial = FusedWeights(self.problem, State(self.x, self.y))
        trial.step()
        return self.problem.measure_step(State(self.x, self.y), State(trial.x, trial.y))

    def _step_small_duals(self) -> Array:
        """Step the duals that have no window axis, and return their pull on each average."""
        problem, sigma = self.problem, self.problem.steps[0]
        channels = len(problem.data.values)
        data, positions = self._averages[:channels], self._averages[channels:]
        arguments = [data] * (len(self.y) - 2)
        arguments.append(self._slopes.apply(positions) if problem.tv else positions)
        duals = [
            term.function.conjugate_prox(part + sigma * argument, sigma)
            for term, part, argument in zip(problem.terms[1:], self.y[1:], arguments, strict=True)
        ]
        self.y = [self.y[0], *duals]
        on_positions = self._slopes.adjoint(duals[-1]) if problem.tv else duals[-1]
        return np.concatenate([sum(duals[1:-1], duals[0]), on_positions])


class Restarted(FusedWeights):
    """After a slow start, begins again and again from the mean of the latest iterates.

    Where one shift fits nearly everywhere, the weights swing about the solution with hardly any
    damping, and their mean lies far nearer to it.
    """

    def __init__(self, problem: Problem, start: State) -> None:
        super().__init__(problem, start)
        self._count = 0
        self._sums: list[Array] = []

    def step(self) -> None:
        super().step()
        self._count += 1
        if self._count <= _PATIENCE:
            return
        if not self._sums:
            self._sums = [np.zeros_like(part) for part in (self.x, *self.y)]
        for running, part in zip(self._sums, (self.x, *self.y), strict=True):
            running += part
        if (self._count - _PATIENCE) % _PERIOD == 0:
            x, *y = (running / _PERIOD for running in self._sums)
            self._sums = []
            super().__init__(self.problem, State(x, y))
