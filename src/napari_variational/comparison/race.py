"""`compare_algorithms`: several algorithms race on one model."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._errors import InputError, InputTypeError
from napari_variational._types import Array
from napari_variational.algorithms import Algorithm, Record
from napari_variational.algorithms.catalogue import MisfitError, find_algorithm
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_array
from napari_variational.comparison.result import Comparison, Run
from napari_variational.convex import Problem, State
from napari_variational.convex.problem import Criterion
from napari_variational.core.job import Callback, JobFunction, both_forms
from napari_variational.core.results import Progress, Result, Solver, Tracker
from napari_variational.jobs.denoise import denoise

DEFAULT_ALGORITHMS = (
    *("auto", "chambolle-pock-1", "chambolle-pock-2", "admm", "fista", "gpbb-nm"),
    *("chambolle", "extragradient"),
)


@both_forms
def solve_problem(
    problem: Problem,
    *,
    algorithm: Algorithm,
    tol: float,
    max_iter: int,
    start: Array | State | None = None,
    callback: Callback = None,
) -> Iterator[Progress[Result]]:
    """A bare problem as a job."""
    solver = Solver(algorithm, tol, max_iter)
    solutions = solver.iterate(problem, np.zeros(problem.shape) if start is None else start)
    tracker: Tracker[Result] = Tracker(solver, 1, lambda: Result(**tracker.summary()))

    def steps() -> Iterator[Progress[Result]]:
        yield from tracker.follow(solutions)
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
    max_seconds: float | None
    runs: dict[str, Run] = field(default_factory=dict)
    criterion: Criterion = "gap"

    def _begin(self, name: str, max_iter: int) -> Iterator[Progress[Any]]:
        solver = {"algorithm": self.entrants[name], "tol": self.tolerances[-1]}
        return self.model.iterate(self.data, **self.options, **solver, max_iter=max_iter)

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
        for index, name in enumerate(names):
            try:
                for _ in self._warm_up(name):
                    yield self._progress(f"{name}: preparing", index / len(names))
                for now in self._begin(name, self.max_iter):
                    self.criterion = now.criterion
                    yield self._progress(name, (index + now.fraction) / len(names), now)
                    if now.history and now.history[-1].seconds >= (self.max_seconds or math.inf):
                        break
                self.runs[name] = _last_solve(now)
            except (MisfitError, FloatingPointError) as error:
                self.runs[name] = Run(failure=_words(error))
        yield self._progress("Done", 1.0, done=True)

    def _warm_up(self, name: str) -> Iterator[None]:
        """Compile and import off the clock. An automatic weight is then kept for every run."""
        for last in self._begin(name, 1):  # noqa: B007
            yield
        is_automatic = self.options.get("weight") is None and self.options.get("sigma") is None
        if is_automatic and (weight := last.result().parameters.get("weight")):
            self.options = {**self.options, "weight": weight}
            self.options.pop("strength", None)

    def _progress(
        self, stage: str, fraction: float, now: Progress[Any] | None = None, done: bool = False
    ) -> Progress[Comparison]:
        """With ``now``, the stage is the algorithm that is running."""

        def snapshot() -> Comparison:
            return self._result(
                self.runs | ({} if now is None else {stage: _last_solve(now)}), done
            )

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
        return Comparison(
            runs=runs,
            tolerances=self.tolerances,
            converged=is_trivial or (done and end(winner).gap <= tol),
            iterations=end(winner).iteration,
            gap=0.0 if is_trivial else end(winner).gap,
            criterion=self.criterion,
            history=runs[winner].history,
            parameters={"algorithm": winner, "tol": tol, "weight": self.options.get("weight")},
            notes=tuple(notes),
        )


def _last_solve(now: Progress[Any]) -> Run:
    return Run(tuple(record for record in now.history if record.part == now.history[-1].part))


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
        data, model = real_array("data", data), denoise if model is None else model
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
        checks.optional_number("max_seconds", max_seconds, above=0),
    )
    race.check(report_misfits=algorithms is not None)
    return race.steps()


def _listed(name: str, values: object) -> list[Any]:
    listed = checks.listed(values)
    if not listed:
        raise InputError(f"{name} is empty. Give at least one.")
    return listed
