"""The crop around a hole in working units, and the means to report on its solves."""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.algorithms import Algorithm, Solution
from napari_variational.algorithms.catalogue import find_algorithm
from napari_variational.arrays.crops import spread_sample
from napari_variational.arrays.devices import Device
from napari_variational.arrays.values import fill_from_nearest
from napari_variational.convex import Problem, State
from napari_variational.core.results import Progress, Solver, Tracker

_T = TypeVar("_T")
Steps: TypeAlias = Generator[Progress[Any], None, _T]
_ROUGH_TOL, _ROUGH_ITERATIONS = 2e-2, 200
_RAMP_PIXELS = 2000
_RAMP_MISFIT = 0.05  # of the variance


class Window:
    """A crop ``(channels, *space)`` whose known values have mean zero and variance one.

    Attributes
    ----------
    values : array
        Zero where they are ``unknown``.
    own : array of bool
        The pixels that this solve is for. Other holes may reach into the crop.
    """

    def __init__(
        self, crop: Array, unknown: Array, own: Array, dtype: np.dtype[Any], centred: bool = True
    ) -> None:
        self.unknown, self.own, self.dtype = unknown, own, dtype
        known = [channel[~gone] for channel, gone in zip(crop, unknown, strict=True)]
        # The clip makes the mean of a constant exact.
        means = [np.clip(np.mean(v, dtype=np.float64), v.min(), v.max()) for v in known]
        self.shift = np.reshape(means, (-1, *[1] * own.ndim)) * centred
        offsets = np.where(unknown, 0, crop - self.shift)
        largest = float(np.abs(offsets).max())
        self.is_constant = largest == 0
        offsets /= largest or 1.0
        spread = float(np.sqrt(np.square(offsets).sum() / sum(map(len, known)))) or 1.0
        self.scale = spread * (largest or 1.0)
        self.values = (offsets / spread).astype(dtype, order="C")

    def to_working(self, values: Array) -> Array:
        return ((values - self._shift_of(values)) / self.scale).astype(self.dtype)

    def to_user(self, values: Array) -> Array:
        return self._shift_of(values) + self.scale * values.astype(np.float64)

    def _shift_of(self, values: Array) -> Array:
        """``values`` are a picture, or a list of pixels for each channel."""
        return self.shift.reshape(-1, *[1] * (values.ndim - 1))


def smooth_guess(values: Array, unknown: Array) -> Array:
    """The nearest known values, with the creases between them smoothed out."""
    guess = values.copy()
    fill_from_nearest(guess, ~unknown, (1.0,) * (values.ndim - 1))
    return diffuse(guess, unknown, (9, 5, 3))


def fitted_ramp(values: Array, unknown: Array) -> Array | None:
    """Each channel's least-squares plane, if the planes explain nearly all that is known."""
    places = np.indices(values.shape[1:], sparse=True)
    ramp = np.empty_like(values)
    for channel, missing, plane in zip(values, unknown, ramp, strict=True):
        chosen = spread_sample(np.argwhere(~missing), _RAMP_PIXELS)
        design = np.column_stack([chosen, np.ones(len(chosen))])
        factors = np.linalg.lstsq(design, channel[*chosen.T].astype(np.float64))[0]
        plane[...] = sum(f * place for f, place in zip(factors, (*places, 1), strict=True))
    return ramp if np.mean(np.square(values - ramp), where=~unknown) < _RAMP_MISFIT else None


def diffuse(values: Array, free: Array, widths: tuple[int, ...]) -> Array:
    """Replace the free elements by their local mean, once for each width, in place."""
    for width in widths:
        blurred = ndimage.uniform_filter(values, (1, *[width] * (values.ndim - 1)))
        np.copyto(values, blurred, where=free)
    return values


def side_tracker() -> Tracker[Any]:
    solver = Solver(find_algorithm("auto"), _ROUGH_TOL, _ROUGH_ITERATIONS)
    return Tracker(solver, 1, cast(Any, None))


class Monitor:
    """Runs the solves of one hole under the job's tracker, and knows how the fill looks now."""

    def __init__(self, tracker: Tracker[Any], stage: str, *, is_rough: bool = False) -> None:
        self._tracker, self._stage, self.is_rough = tracker, stage, is_rough
        self._draw: Callable[[Array], Array] | None = None
        self._x: Array | None = None
        self.solves = 0
        self.outcome: Solution | None = None  # of the worst decisive solve, without its arrays

    def picture(self) -> Array | None:
        """The window in working units, once a solve has begun."""
        now = self._tracker.current
        x = self._x if now is None else now.x
        return None if self._draw is None or x is None else self._draw(x)

    def rough(self, *, is_shown: bool = False) -> "Monitor":
        """For quick solves that have no say in whether the job has converged."""
        return Monitor(self._tracker if is_shown else side_tracker(), self._stage, is_rough=True)

    def note(self, text: str) -> None:
        self._tracker.note(text)

    def report(self) -> Progress[Any]:
        return self._tracker.report(self._stage)

    def solve(
        self,
        problem: Problem,
        start: Array | State,
        draw: Callable[[Array], Array],
        *,
        budget: int | None = None,
        default: Algorithm | None = None,
        energy_scale: float = 1.0,
        is_portable: bool = False,
    ) -> Steps[Solution]:
        """Solve to the job's tolerance; or, given a ``budget``, only prepare a later solve.

        ``default`` stands in for the algorithm "auto". Only a portable problem goes to the device.
        """
        solver = side_tracker().solver if self.is_rough else self._tracker.solver
        is_decisive = budget is None and not self.is_rough
        if not (is_portable or solver.device.is_host):
            solver = replace(solver, device=Device())
        if default is not None and solver.is_automatic:
            solver = replace(solver, algorithm=default)
        elif budget is not None and default is not None:
            budget *= 10  # the budget was meant for a faster algorithm
        if budget is not None:
            solver = replace(solver, max_iter=min(budget, solver.max_iter))
        self._draw, self._x = draw, None
        solutions = solver.iterate(problem, start)
        solution = yield from self._tracker.follow(
            solutions, self._stage, energy_scale=energy_scale, decisive=is_decisive
        )
        self._x, self.solves = solution.x, self.solves + 1
        if is_decisive and (self.outcome is None or solution.gap > self.outcome.gap):
            self.outcome = replace(solution, x=np.empty(0), y=(), history=(), iterations=0)
        return solution
