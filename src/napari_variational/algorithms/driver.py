"""The one loop that advances any algorithm, records its progress and decides when to stop.

A residual is the length of one step. Where a few unknowns have far to go in many short steps, as
deep in a hole, it is small long before they arrive. How far they have moved since half the
iterations ago is of the order of how far they still have to go.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_variational._errors import InputError, warn_at_caller
from napari_variational._types import Array
from napari_variational.algorithms.base import Algorithm, Method
from napari_variational.algorithms.catalogue import find_algorithm
from napari_variational.arrays import checks
from napari_variational.arrays.portable import (
    HOST,
    Place,
    is_floating,
    size,
    to_place,
    wait_for,
)
from napari_variational.convex import Measure, Problem, State
from napari_variational.convex.placing import held_arrays, moved, moved_state, place_of_problem
from napari_variational.convex.problem import Criterion
from napari_variational.convex.sums import length

_FIRST_CHECK = 16


class ConvergenceWarning(UserWarning):
    """A solve reached ``max_iter`` before ``tol``."""


class Record(NamedTuple):
    """One check of convergence.

    Attributes
    ----------
    iteration : int
    gap : float
        The relative duality gap, or the relative residual.
    energy : float
    seconds : float
        The time spent on iterations so far, without checks, callbacks and pauses.
    part : int
        Which solve this belongs to, in a job made of several (slices, holes or levels).
    """

    iteration: int
    gap: float
    energy: float
    seconds: float
    part: int = 0


@dataclass(frozen=True, eq=False)
class Solution:
    """A solve, finished or under way.

    While it is under way, ``x``, ``y`` and ``history`` are the solver's own and change with
    the next step: copy what you keep.

    Attributes
    ----------
    x, y
        The primal point, and the dual point of each term.
    converged : bool
    iterations : int
    gap : float
        The latest measured value of the criterion.
    criterion : {"gap", "residual"}
    history : sequence of Record
    algorithm : str
        The algorithm that ran last.
    """

    x: Array
    y: Sequence[Array]
    converged: bool
    iterations: int
    gap: float
    criterion: Criterion
    history: Sequence[Record]
    algorithm: str

    @property
    def state(self) -> State:
        """A start for another solve."""
        return State(self.x, self.y)


def iterate(
    problem: Problem,
    start: Array | State | None = None,
    *,
    algorithm: str | Algorithm = "auto",
    tol: float = 1e-4,
    max_iter: int = 10_000,
) -> Iterator[Solution]:
    """Solve step by step. The last item is the outcome. See `solve` for the parameters."""
    tol = checks.number("tol", tol, at_least=0)
    max_iter = checks.whole_number("max_iter", max_iter, at_least=1)
    given = [start.x, *start.y] if isinstance(start, State) else [start]
    place = place_of_problem(problem, *given)
    problem = moved(problem, place)
    chosen = find_algorithm(algorithm, problem)
    return _run(problem, _checked_start(problem, start, place), chosen, tol, max_iter)


def solve(
    problem: Problem,
    start: Array | State | None = None,
    *,
    algorithm: str | Algorithm = "auto",
    tol: float = 1e-4,
    max_iter: int = 10_000,
    callback: Callable[[Solution], object] | None = None,
) -> Solution:
    """Minimise a problem.

    If it or its start holds arrays of PyTorch or CuPy, it is solved on their device, and the
    solution's arrays lie there too.

    Parameters
    ----------
    problem : Problem
    start : array or State, optional
        The first primal point, or the ``state`` of an earlier solution. Zero by default.
    algorithm : str or Algorithm
        See `list_algorithms`.
    tol : float
        The relative duality gap, or residual, at which to stop.
    max_iter : int
        Reaching it first gives ``converged=False`` and a `ConvergenceWarning`.
    callback : callable, optional
        Called with the solution so far. If it returns True, the solve stops.
    """
    for solution in iterate(problem, start, algorithm=algorithm, tol=tol, max_iter=max_iter):
        if callback is not None and asks_to_stop(callback(solution)):
            break
    else:
        if not solution.converged:
            warn_unconverged(solution.criterion, solution.gap, solution.iterations)
    return replace(solution, history=tuple(solution.history))


def asks_to_stop(answer: object) -> bool:
    return answer is True or answer is np.True_


def warn_unconverged(criterion: str, gap: float, iterations: int) -> None:
    warn_at_caller(
        f"The solve has not converged after {iterations} iterations: the relative {criterion} "
        f"is {gap:.2g}. Raise max_iter or tol.",
        ConvergenceWarning,
    )


def _checked_start(problem: Problem, start: Array | State | None, place: Place) -> State:
    xp = place.xp
    if start is None:  # a GPU is slow in float64, so it gets that only if the data have it
        is_wide = place is HOST or any(a.dtype == xp.float64 for a in held_arrays(problem))
        start = xp.zeros(
            problem.shape, dtype=xp.float64 if is_wide else xp.float32, device=place.device
        )
    if not isinstance(start, State):
        x = to_place(start, place)
        start = problem.start(x if is_floating(x) else xp.astype(x, xp.float32))
    expected = [problem.shape, *(term.operator.output_shape for term in problem.terms)]
    found = [tuple(part.shape) for part in (start.x, *start.y)]
    if found != expected:
        raise InputError(f"start must have the shapes {expected}, but found {found}.")
    return moved_state(start, place)


def _run(
    problem: Problem, start: State, algorithm: Algorithm, tol: float, max_iter: int
) -> Iterator[Solution]:
    method = algorithm.start(problem, start)
    del start
    criterion = problem.criterion
    history: list[Record] = []
    count, gap, seconds = 0, math.inf, 0.0
    due = min(1 if algorithm.exact_count else _FIRST_CHECK, max_iter)
    while True:
        if count == due or method.exhausted:
            gap, energy = method.measure()
            if math.isnan(gap) or math.isnan(energy):
                raise FloatingPointError(
                    f"algorithm {algorithm.name!r} diverged after {count} iterations."
                )
            history.append(Record(count, gap, energy, seconds))
            wait = 1 if algorithm.exact_count or gap <= tol else _next_wait(history, tol)
            due = min(count + wait, max_iter)
        converged = gap <= tol
        name = method.name or algorithm.name
        yield Solution(method.x, method.y, converged, count, gap, criterion, history, name)
        if converged or count == max_iter or method.exhausted:
            return
        steps, began = min(method.stride, due - count), time.perf_counter()
        method._will_be_measured = count + steps == due
        method.advance(steps)
        if method._will_be_measured:
            wait_for(method.x)
        seconds += time.perf_counter() - began
        count += steps


def _next_wait(history: Sequence[Record], tol: float) -> int:
    """Iterations until the next check: where the gap's power law predicts ``tol``, within reason.

    It depends on counts alone, never on the clock, so that results repeat.
    """
    now = history[-1]
    longest = max(_FIRST_CHECK, min(now.iteration, 32), now.iteration // 2)
    if len(history) < 2 or not tol:
        return longest
    before = history[-2]
    if not now.gap < before.gap < math.inf:
        return max(_FIRST_CHECK, longest // 2)
    power = math.log(before.gap / now.gap) / math.log(now.iteration / before.iteration)
    growth = math.exp(min(math.log(now.gap / tol) / power, 1.0))
    return min(max(math.ceil(now.iteration * (growth - 1)) + 1, 2, now.iteration // 16), longest)


class _Settling(Method):
    def __init__(self, method: Method, watch: Callable[[Array], Array]) -> None:
        self._method, self._watch = method, watch
        self.problem, self.stride, self._count = method.problem, method.stride, 0
        self._seen = [(0, watch(method.x))]
        self._follow()

    def _follow(self) -> None:
        method = self._method
        self.x, self.y, self.name, self.exhausted = (
            method.x,
            method.y,
            method.name,
            method.exhausted,
        )

    def step(self) -> None:
        self.advance(1)

    def advance(self, count: int) -> None:
        self._method.advance(count)
        self._count += count
        self._follow()

    def measure(self) -> Measure:
        residual, energy = self._method.measure()
        self._follow()
        now = self._watch(self.x)
        while len(self._seen) > 1 and 2 * self._seen[1][0] <= self._count:
            del self._seen[0]
        drift = length(now - self._seen[0][1]) / math.sqrt(size(now))
        if self._count >= 1.2 * self._seen[-1][0]:
            self._seen.append((self._count, now))
        return Measure(max(residual, drift), energy)


def settling(algorithm: Algorithm, watch: Callable[[Array], Array]) -> Algorithm:
    """With a residual that is at least the root-mean-square drift of ``watch(x)``, a new array."""
    return replace(
        algorithm, start=lambda problem, state: _Settling(algorithm.start(problem, state), watch)
    )
