"""The algorithms by name."""

from collections.abc import Iterator
from dataclasses import replace

from napari_variational.algorithms.base import Algorithm
from napari_variational.algorithms.catalogue import ALIASES, FAMILIES
from napari_variational.convex import Problem


class MisfitError(ValueError):
    """An algorithm cannot solve a model. ``obstacle`` is the reason alone."""

    def __init__(self, message: str, obstacle: str = "") -> None:
        super().__init__(message)
        self.obstacle = obstacle


def by_family() -> Iterator[tuple[str, Algorithm]]:
    """Each algorithm with its family, followed by its aliases."""
    for family, members in FAMILIES.items():
        for member in members:
            yield family, member
            for alias in (alias for alias, name in ALIASES.items() if name == member.name):
                summary = f"The same method as {member.name}. {member.summary}"
                yield family, replace(member, name=alias, summary=summary)


_ALGORITHMS = {algorithm.name: algorithm for _, algorithm in by_family()}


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
        raise MisfitError(
            f"algorithm {algorithm.name!r} does not fit this model: {obstacle}. "
            f"These fit: {', '.join(list_algorithms(problem))}.",
            obstacle,
        )
    return algorithm
