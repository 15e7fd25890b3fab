"""`compare_algorithms`: several algorithms race on one model."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._errors import Caution, InputError, InputTypeError
from napari_variational._types import Array
from napari_variational.algorithms import Algorithm, Record
from napari_variational.algorithms.catalogue import MisfitError, find_algorithm
from napari_variational.arrays import checks
from napari_variational.arrays.checks import number_array
from napari_variational.arrays.portable import to_host
from napari_variational.comparison.minimizer import (
    EXACT,
    MARGIN,
    Minimizer,
    distance,
    find_minimizer,
    is_at_check,
    point_of,
)
from napari_variational.comparison.result import Comparison, Run
from napari_variational.convex import Problem, State
from napari_variational.convex.problem import Criterion
from napari_variational.core.job import Callback, JobFunction, both_forms
from napari_variational.core.results import ImageResult, Progress, Solver, Tracker, relayed
from napari_variational.jobs.denoise import denoise

DEFAULT_ALGORITHMS = (
    *("auto", "chambolle-pock-1", "chambolle-pock-2", "admm", "fista", "gpbb-nm"),
    *("chambolle", "extragradient"),
)
_SPACING = 1.03  # of the iterations at which the distance is measured
NO_MINIMIZER = "No distances were measured: they need a convex model with a single solve."
_UNSURE = (
    "The minimiser is known only to {:.1g}, so distances under ten times that are left out. "
    "The model may have several minimisers, or need higher limits: compare the energies."
)


@both_forms
def solve_problem(
    problem: Problem,
    *,
    algorithm: str | Algorithm,
    tol: float,
    max_iter: int,
    start: Array | State | None = None,
    callback: Callback = None,
) -> Iterator[Progress[ImageResult]]:
    """A bare problem as a job, whose image is the primal point."""
    solver = Solver(find_algorithm(algorithm), tol, max_iter)
    solutions = solver.iterate(problem, np.zeros(problem.shape) if start is None else start)
    latest: list[Array] = []

    def snapshot() -> ImageResult:
        x = latest[0] if tracker.current is None else tracker.current.x
        return ImageResult(image=to_host(x).copy(), **tracker.summary())

    tracker: Tracker[ImageResult] = Tracker(solver, 1, snapshot)

    def steps() -> Iterator[Progress[ImageResult]]:
        latest.append((yield from tracker.follow(solutions)).x)
        yield tracker.finish()

    return steps()


@dataclass
class Race:
    model: JobFunction[..., Any]
    data: object
    options: dict[str, Any]
    entrants: dict[str, Algorithm]
    tolerances: tuple[float, ...]
    max_iter: int
    max_seconds: float
    wants_distances: bool
    minimizer: Minimizer | None = None
    notes: list[str] = field(default_factory=list)
    runs: dict[str, Run] = field(default_factory=dict)
    distances: dict[str, dict[int, float]] = field(default_factory=dict)
    criterion: Criterion = "gap"

    def _begin(self, name: str, max_iter: int, **changes: Any) -> Iterator[Progress[Any]]:
        solver = {"algorithm": self.entrants.get(name, name), "tol": self.tolerances[-1]}
        return self.model.iterate(self.data, **self.options | solver | changes, max_iter=max_iter)

    def check(self, report_misfits: bool) -> None:
        """A job checks its arguments before it is first advanced."""
        misfits = []
        for name in self.entrants:
            try:
                self._begin(name, 1)
                self.runs[name] = Run()
            except MisfitError as error:
                misfits.append(error)
                if report_misfits:
                    self.runs[name] = Run(failure=_words(error))
        if len(misfits) == len(self.entrants):
            raise misfits[0]

    def steps(self) -> Iterator[Progress[Comparison]]:
        names = [name for name, run in self.runs.items() if not run.failure]
        first = 0.3 * self.wants_distances  # the minimiser's share of the work
        each = (1 - first) / len(names)
        for index, name in enumerate(names):
            try:
                # This compiles and imports off the clock.
                for trial in self._begin(name, 1):  # noqa: B007
                    yield self._progress(f"{name}: preparing", index and first + index * each)
                self._keep_weight(trial)
                if self.wants_distances:
                    self.wants_distances = False
                    yield from self._find_minimizer(trial, first)
                for now in self._timed(name):
                    yield self._progress(name, first + (index + now.fraction) * each, now)
                self.runs[name] = self._run(name, now)
            except (MisfitError, FloatingPointError) as error:
                self.runs[name] = Run(failure=_words(error))
        yield self._progress("Done", 1.0, done=True)

    def _keep_weight(self, trial: Progress[Any]) -> None:
        """An automatic weight is chosen once, for every run."""
        is_automatic = self.options.get("weight") is None and self.options.get("sigma") is None
        if is_automatic and (weight := trial.result().parameters.get("weight")):
            self.options = {**self.options, "weight": weight}
            self.options.pop("strength", None)

    def _find_minimizer(self, trial: Progress[Any], share: float) -> Iterator[Progress[Comparison]]:
        def solve(max_iter: int, is_flat: bool) -> Iterator[Progress[Any]]:
            changes = self._flat_start(trial.result()) if is_flat else {}
            return self._begin("auto", max_iter, tol=EXACT, **changes)

        def report(done: float) -> Progress[Comparison]:
            return self._progress("Finding the minimiser", share * done)

        if len({record.part for record in trial.history}) != 1 or point_of(trial) is None:
            self.notes.append(NO_MINIMIZER)
            return
        is_unique = False
        with suppress(MisfitError):  # this algorithm needs strong convexity
            for _ in self._begin("chambolle-pock-2", 1):
                yield report(0)
            is_unique = True
        limits = self.tolerances[-1], self.max_iter, self.max_seconds
        search = find_minimizer(solve, *limits, is_unique=is_unique)
        self.minimizer = yield from relayed(search, report)

    def _flat_start(self, result: Any) -> dict[str, Array]:
        if not isinstance(result, ImageResult):
            return {"warm_start": np.full_like(result.labels, result.ids[-1])}
        # Not the mean, which may be the usual start.
        flat = np.full_like(result.image, np.nanmax(result.image))
        return {"start" if self.model is solve_problem else "warm_start": flat}

    def _timed(self, name: str) -> Iterator[Progress[Any]]:
        """The steps of one algorithm, up to the limit of time, with their distances measured."""
        found = self.distances[name] = {}
        due = 0.0
        for now in self._begin(name, self.max_iter):
            self.criterion = now.criterion
            is_late = bool(now.history) and now.history[-1].seconds >= self.max_seconds
            is_due = now.iterations >= due or now.done or is_late
            if self.minimizer is not None and is_due and is_at_check(now):
                due = _SPACING * now.iterations
                apart = distance(point_of(now), self.minimizer.point)
                if apart >= MARGIN * self.minimizer.error:
                    found[now.iterations] = apart
            yield now
            if is_late:
                return

    def _run(self, name: str, now: Progress[Any]) -> Run:
        last_solve = tuple(record for record in now.history if record.part == now.history[-1].part)
        return Run(last_solve, distances=dict(self.distances[name]))

    def _progress(
        self, stage: str, fraction: float, now: Progress[Any] | None = None, done: bool = False
    ) -> Progress[Comparison]:
        """With ``now``, the stage is the algorithm that is running."""

        def snapshot() -> Comparison:
            running = {} if now is None else {stage: self._run(stage, now)}
            return self._result(self.runs | running, done)

        return Progress(
            stage=stage,
            fraction=fraction,
            done=done,
            iterations=0 if now is None else now.iterations,
            gap=math.inf if now is None else now.gap,
            criterion=self.criterion,
            history=() if now is None else now.history,
            _snapshot=snapshot,
        )

    def _result(self, runs: dict[str, Run], done: bool) -> Comparison:
        tol = self.tolerances[-1]

        def end(name: str) -> Record:
            history = runs[name].history
            return history[-1] if history else Record(0, math.inf, math.inf, math.inf)

        winner = min(runs, key=lambda name: (max(end(name).gap, tol), end(name).seconds))
        notes = [f"{name}: {run.failure}." for name, run in runs.items() if run.failure]
        is_trivial = done and any(not (run.history or run.failure) for run in runs.values())
        if is_trivial:
            notes.append("There was nothing to solve.")
        else:
            notes += self.notes
        point, error, least = self.minimizer or (None, math.nan, math.inf)
        if point is not None and done and sum(map(_is_cut, runs.values())) > len(runs) / 2:
            notes.append(Caution(_UNSURE.format(error)))
        return Comparison(
            runs=runs,
            tolerances=self.tolerances,
            minimizer=point,
            minimizer_error=error,
            _least_energy=least,
            converged=is_trivial or (done and end(winner).gap <= tol),
            iterations=end(winner).iteration,
            gap=0.0 if is_trivial else end(winner).gap,
            criterion=self.criterion,
            history=runs[winner].history,
            parameters={"algorithm": winner, "tol": tol, "weight": self.options.get("weight")},
            notes=tuple(notes),
        )


def _is_cut(run: Run) -> bool:
    """Whether most of it was nearer to the minimiser than can be measured."""
    return bool(run.history) and 2 * max(run.distances, default=0) < run.history[-1].iteration


def _words(error: Exception) -> str:
    return error.obstacle if isinstance(error, MisfitError) else "it diverged"


@both_forms
def compare_algorithms(
    data: ArrayLike | Problem,
    algorithms: Sequence[str | Algorithm] | None = None,
    *,
    model: JobFunction[..., Any] | None = None,
    tolerances: Sequence[float] = (1e-2, 1e-3, 1e-4),
    max_iter: int = 2000,
    max_seconds: float | None = None,
    distances: bool = True,
    callback: Callback = None,
    **options: Any,
) -> Iterator[Progress[Comparison]]:
    """Solve one model with several algorithms, one after the other, from the same start.

    ``compare_algorithms.iterate`` takes the same arguments and yields `Progress`.

    Parameters
    ----------
    data : array or Problem
        The first argument of ``model``, or a problem of your own.
    algorithms : sequence of str or Algorithm, optional
        See `list_algorithms`. One that does not fit the model, or diverges, is reported in
        ``runs``. By default, those of a short list that fit.
    model : job, optional
        `denoise` by default; or `deconvolve`, `inpaint` or any other job.
    tolerances : sequence of float
        The gaps, or residuals, to time. Each run stops at the smallest.
    max_iter : int
        The limit for each algorithm.
    max_seconds : float, optional
        Another limit for each. Times leave out compilation and the checks of convergence.
    distances : bool
        Measure each algorithm's distance to the minimiser too. That is found first, by "auto" in
        40 times the iterations that it needs for the race, and within 10 times ``max_iter`` and 3
        times ``max_seconds``; twice, if the model is not strongly convex.
    callback : callable, optional
        Called with each `Progress`. If it returns True, the race stops.
    **options
        The other arguments of ``model``, such as ``weight`` or ``psf``. A problem takes ``start``.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import numpy as np
    >>> import napari_variational as nv
    >>> race = nv.compare_algorithms(np.eye(8), ["fista", "chambolle"], weight=0.1)
    >>> [row["algorithm"] for row in race.table()]
    ['fista', 'chambolle']
    """
    if isinstance(data, Problem):
        if model is not None:
            raise InputError("model was given, but data is a Problem already. Leave model out.")
        model = solve_problem
    else:
        data, model = number_array("data", data), denoise if model is None else model
    if not hasattr(model, "iterate"):
        raise InputTypeError(f"model must be a job, such as nv.deconvolve, but found {model!r}.")
    if taken := sorted({"algorithm", "tol"} & set(options)):
        raise InputTypeError(
            f"{taken[0]} is set by the race. Pass algorithms and tolerances instead."
        )
    entrants = _listed("algorithms", DEFAULT_ALGORITHMS if algorithms is None else algorithms)
    goals = {checks.number("tolerances", t, above=0) for t in _listed("tolerances", tolerances)}
    race = Race(
        model,
        data,
        options,
        {algorithm.name: algorithm for algorithm in map(find_algorithm, entrants)},
        tuple(sorted(goals, reverse=True)),
        checks.whole_number("max_iter", max_iter, at_least=1),
        checks.optional_number("max_seconds", max_seconds, above=0) or math.inf,
        checks.flag("distances", distances),
    )
    race.check(report_misfits=algorithms is not None)
    return race.steps()


def _listed(name: str, values: object) -> list[Any]:
    listed = checks.listed(values)
    if not listed:
        raise InputError(f"{name} is empty. Give at least one.")
    return listed
