"""The loop of every job: solve item after item, and show the whole result at any time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

from napari_variational._types import Array, Index
from napari_variational.algorithms import Solution
from napari_variational.arrays.layout import Layout
from napari_variational.engine.results import ImageResult, Progress, Result
from napari_variational.engine.tracking import Solver, Tracker
from napari_variational.engine.warm import WarmStart

_R = TypeVar("_R", bound=Result)

Steps: TypeAlias = Iterator[Progress[Any]]
Outputs: TypeAlias = dict[str, Array]


class ItemLoop(ABC, Generic[_R]):
    """One call of a job. `steps` runs `prepare`, `solve_item` for each item, and `conclude`.

    Attributes
    ----------
    outputs : dict of arrays
        What the items are written into.
    start : array or None
        The array of ``warm_start``.
    earlier, warm : WarmStart
        What ``warm_start`` has kept, and what this call keeps.
    """

    # The kinds of kept value that do not depend on the iterate. An unfinished result passes on
    # those that it was given.
    lasting: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self, layout: Layout, solver: Solver, warm_start: object, solves_per_item: int = 1
    ) -> None:
        self.layout = layout
        self.outputs: Outputs = {}
        self.start: Array | None = None
        self.earlier, self.warm = WarmStart.of(warm_start), WarmStart()
        self.tracker = Tracker(solver, solves_per_item * layout.item_count, self._snapshot)
        self._pending = self.order()[::-1]

    def order(self) -> list[Index]:
        return list(self.layout.indices())

    def prepare(self) -> Iterable[Progress[Any]]:
        """Choose what all items share."""
        return ()

    @abstractmethod
    def solve_item(self, index: Index) -> Steps:
        """Write one item into the outputs."""

    @abstractmethod
    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        """Write an item that is being solved, or is still waiting, into a copy of the outputs."""

    def conclude(self) -> None:
        """Report what is known only at the end."""

    @abstractmethod
    def result(self, outputs: Outputs, summary: dict[str, Any]) -> _R:
        """``summary`` has the fields of `Result`."""

    def steps(self) -> Iterator[Progress[_R]]:
        yield from self.prepare()
        yield from self.solve_items()
        self.conclude()
        self.start, self.earlier = None, WarmStart()
        yield self.tracker.finish()

    def solve_items(self) -> Steps:
        self._pending = self.order()[::-1]
        while self._pending:
            yield from self.solve_item(self._pending[-1])
            self._pending.pop()

    def _snapshot(self) -> _R:
        outputs = self.outputs
        if not self.tracker.done:
            outputs = {name: array.copy() for name, array in outputs.items()}
            for index in self._pending:
                self.draw(outputs, index, index == self._pending[-1])
        warm = self.warm.merged(self.earlier, self.lasting)
        return self.result(outputs, {**self.tracker.summary(), "_warm": warm})


class ImageLoop(ItemLoop[ImageResult]):
    """For a job that gets each item of its image from one solve."""

    _write: Callable[[Array, Array], object] | None = None

    def item_of(self, outputs: Outputs, index: Index) -> Array:
        return self.layout.items(outputs["image"])[index]

    def follow(
        self,
        index: Index,
        solutions: Iterator[Solution],
        write: Callable[[Array, Array], object],
        stage: str,
        energy_scale: float,
    ) -> Generator[Progress[Any], None, Solution]:
        """Run an item's solve. ``write(x, out)`` turns an iterate into its image."""
        self._write = write
        solution = yield from self.tracker.follow(solutions, stage, energy_scale=energy_scale)
        write(solution.x, self.item_of(self.outputs, index))
        self._write = None
        return solution

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        now = self.tracker.current
        if is_current and now is not None and self._write is not None:
            self._write(now.x, self.item_of(outputs, index))
        else:
            self.draw_waiting(index, self.item_of(outputs, index))

    def draw_waiting(self, index: Index, out: Array) -> None:
        """What an item shows until its solve begins; by default, what the output began with."""

    def result(self, outputs: Outputs, summary: dict[str, Any]) -> ImageResult:
        return ImageResult(image=outputs["image"], **summary)
