"""The public call."""

from collections.abc import Iterator, Sequence
from typing import Any

from numpy.typing import ArrayLike

from napari_variational.algorithms import Algorithm
from napari_variational.algorithms.registry import find_algorithm
from napari_variational.arrays import checks
from napari_variational.arrays.inputs import real_array
from napari_variational.comparison.race import Race, solve_problem
from napari_variational.comparison.result import Comparison
from napari_variational.convex import Problem
from napari_variational.engine.job import Callback, Job, job
from napari_variational.engine.results import Progress
from napari_variational.jobs.denoise.job import denoise

DEFAULT_ALGORITHMS = (
    *("auto", "chambolle-pock-1", "chambolle-pock-2", "admm", "fista", "gpbb-nm"),
    *("chambolle", "extragradient"),
)


@job()
def compare_algorithms(
    data: ArrayLike | Problem,
    algorithms: Sequence[str | Algorithm] | None = None,
    *,
    model: Job[..., Any] | None = None,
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
            raise ValueError("model was given, but data is a Problem already. Leave model out.")
        model = solve_problem
    else:
        data, model = real_array("data", data), denoise if model is None else model
    if not hasattr(model, "iterate"):
        raise TypeError(f"model must be a job, such as nv.deconvolve, but found {model!r}.")
    if taken := sorted({"algorithm", "tol"} & set(options)):
        raise TypeError(f"{taken[0]} is set by the race. Pass algorithms and tolerances instead.")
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
        raise ValueError(f"{name} is empty. Give at least one.")
    return listed
