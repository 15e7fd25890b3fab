"""What the driver asks of an algorithm."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from napari_variational._types import Array
from napari_variational.convex import Measure, Problem, State


class Method(ABC):
    """An algorithm at work on one problem: its state, and how to advance it.

    Attributes
    ----------
    x, y
        The current primal point, and a dual point for each term. The arrays of the starting
        state are never written to.
    stride : int
        How many iterations may run before the driver must be able to stop.
    name : str
        The algorithm that is running, if it differs from the one that was asked for.
    exhausted : bool
        Set by a finite method that has no step left.
    """

    stride: int = 1
    name: str = ""
    exhausted: bool = False
    _will_be_measured = True  # after the next `advance`; if not, its sums may be left out

    def __init__(self, problem: Problem, start: State) -> None:
        self.problem = problem
        self.x: Array = start.x
        self.y: Sequence[Array] = start.y

    @abstractmethod
    def step(self) -> None:
        """Run one iteration."""

    def advance(self, count: int) -> None:
        """Run ``count`` iterations."""
        for _ in range(count):
            self.step()

    def measure(self) -> Measure:
        """The gap or residual of the current state, and its energy."""
        return self.problem.measure(self.x, self.y)


def _fits_all(problem: Problem) -> str | None:
    return None


@dataclass(frozen=True)
class Algorithm:
    """A named way to solve problems.

    Attributes
    ----------
    name : str
    start : callable
        Makes the `Method` from a problem and a starting state.
    obstacle : callable
        Says in words what a problem lacks for this algorithm, or None if it fits.
    exact_count : bool
        Measure after every iteration, so that the count is the first that met the tolerance.
        Otherwise the driver spaces its checks to save time.
    summary : str
        One line for a menu.
    """

    name: str
    start: Callable[[Problem, State], Method]
    obstacle: Callable[[Problem], str | None] = _fits_all
    exact_count: bool = True
    summary: str = ""
