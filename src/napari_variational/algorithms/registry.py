"""The algorithms by name."""

from collections.abc import Callable

from napari_variational.algorithms import step_rules
from napari_variational.algorithms.automatic import Automatic
from napari_variational.algorithms.base import Algorithm, Method
from napari_variational.algorithms.primal_dual import PrimalDual, Steps
from napari_variational.convex import Problem, State


def _with_rule(rule: Callable[[Problem], Steps]) -> Callable[[Problem, State], Method]:
    return lambda problem, start: PrimalDual(problem, start, rule(problem))


_ALGORITHMS = {
    algorithm.name: algorithm
    for algorithm in (
        Algorithm("auto", Automatic, exact_count=False),
        Algorithm("chambolle-pock-1", _with_rule(step_rules.fixed_steps)),
        Algorithm(
            "chambolle-pock-2",
            _with_rule(step_rules.accelerated_steps),
            step_rules.needs_strong_convexity,
        ),
        Algorithm(
            "chambolle-pock-3",
            _with_rule(step_rules.linear_rate_steps),
            step_rules.needs_strong_convexity_and_smoothness,
        ),
        Algorithm(
            "pdhg-adaptive",
            _with_rule(step_rules.adaptive_steps),
            step_rules.needs_strong_convexity,
        ),
    )
}


def list_algorithms(problem: Problem | None = None) -> list[str]:
    """The names that ``algorithm=`` accepts; given a problem, those that can solve it."""
    return [
        name
        for name, algorithm in _ALGORITHMS.items()
        if problem is None or algorithm.obstacle(problem) is None
    ]


def find_algorithm(algorithm: str | Algorithm, problem: Problem | None = None) -> Algorithm:
    """Look up a name, and refuse an algorithm that does not fit the problem."""
    if not isinstance(algorithm, Algorithm):
        if not isinstance(algorithm, str) or algorithm not in _ALGORITHMS:
            raise ValueError(
                f"algorithm {algorithm!r} is unknown. "
                f"Choose one of: {', '.join(list_algorithms(problem))}."
            )
        algorithm = _ALGORITHMS[algorithm]
    if problem is not None and (obstacle := algorithm.obstacle(problem)):
        raise ValueError(
            f"algorithm {algorithm.name!r} does not fit this model: {obstacle}. "
            f"These fit: {', '.join(list_algorithms(problem))}."
        )
    return algorithm
