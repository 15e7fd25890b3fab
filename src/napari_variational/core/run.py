"""The loop of every job: solve item after item, and show the whole result at any time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

from napari_variational._types import Array, Index, Window
from napari_variational.algorithms import Solution
from napari_variational.arrays import checks
from napari_variational.arrays.layout import Layout
from napari_variational.core.results import ImageResult, Progress, Result
from napari_variational.core.tracking import Solver, Tracker
from napari_variational.core.warm import WarmStart, fingerprint
from napari_variational.estimation import bad_pixels
from napari_variational.estimation.bad_pixels import Treatment
from napari_variational.estimation.survey import Survey, find

_R = TypeVar("_R", bound=Result)

Steps: TypeAlias = Iterator[Progress[Any]]
Outputs: TypeAlias = dict[str, Array]


def read_masking(mask_unusable: object, solver: Solver, *stated: object) -> bool | None:
    """An `ItemLoop`'s ``masking``. ``stated`` are the arguments that state the energy, if given."""
    if mask_unusable is not None:
        return checks.flag("mask_unusable", mask_unusable)
    return True if solver.is_automatic and all(value is None for value in stated) else None


class ItemLoop(ABC, Generic[_R]):
    """One call of a job. `steps` runs `prepare`, `solve_item` for each item, and `conclude`.

    Attributes
    ----------
    outputs : dict of arrays
        What the items are written into.
    start : array or None
        The array of ``warm_start``.
    masking : bool or None
        True sets unusable pixels aside, None keeps them out of the estimates only, and with False
        they are not looked for.
    earlier, warm : WarmStart
        What ``warm_start`` has kept, and what this call keeps.
    """

    # The kinds of kept value that do not depend on the iterate. An unfinished result passes on
    # those that it was given.
    lasting: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        layout: Layout,
        solver: Solver,
        warm_start: object,
        solves_per_item: int = 1,
        masking: bool | None = False,
    ) -> None:
        self.layout, self.masking = layout, masking
        self._unusable: list[Array | None] = []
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

    def survey(
        self, *inputs: tuple[Array, Layout], ignored: Array | None = None, window: Window = ()
    ) -> Generator[Progress[Any], None, list[Survey]]:
        """Look at the job's images, or recall that, and tell the user in one note."""
        surveys, search = [], self.masking is not False
        for place, (image, layout) in enumerate(inputs):
            key = layout, search, window, fingerprint(image, ignored)
            if (findings := self.earlier.get("findings", place, key)) is None:
                finding = find(image, layout, search=search, ignored=ignored, window=window)
                findings = yield from self.tracker.busy(finding, "Looking at the image")
            self.warm.put("findings", place, key, findings)
            surveys.append(Survey(image, layout, findings, key))
        self._unusable = [survey.kinds for survey in surveys]
        self._tell_unusable()
        return surveys

    def disregard(self, kind: int) -> None:
        """Take back what was said of a kind of pixel that has turned out to be data."""
        self._unusable = [None if k is None else k * (k != kind) for k in self._unusable]
        self._tell_unusable()

    def _tell_unusable(self) -> None:
        notes = self.tracker.notes
        notes[:] = [note for note in notes if not note.startswith(bad_pixels.NOTE_START)]
        if what := bad_pixels.listing(self._unusable):
            notes.append(bad_pixels.note(what, bool(self.masking)))

    def treatment(self, wanted: Treatment) -> Treatment:
        """That of the data. A stated energy gets them as they are."""
        return wanted if self.masking else Treatment()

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
        warm = self.warm.merged(self.earlier, ("findings", *self.lasting))
        private = {"_warm": warm, "_unusable": tuple(self._unusable)}
        return self.result(outputs, self.tracker.summary() | private)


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
