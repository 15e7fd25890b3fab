"""The run of a plan: solve item after item, and show the whole result at any time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from functools import partial
from typing import Any, ClassVar, Generic, Self, TypeAlias, TypeVar

from napari_variational._errors import Doubt, gravest_first
from napari_variational._types import Array, Index, Window
from napari_variational.algorithms.driver import Solution
from napari_variational.arrays.layout import Layout
from napari_variational.core.plan import Plan, WarmStart, fingerprint
from napari_variational.core.results import ImageResult, Progress, Result, Solver, Tracker
from napari_variational.estimation import bad_pixels
from napari_variational.estimation.survey import Survey, find

_P = TypeVar("_P", bound=Plan)
_R = TypeVar("_R", bound=Result)
Steps: TypeAlias = Iterator[Progress[Any]]
Outputs: TypeAlias = dict[str, Array]


def read_masking(mask_unusable: bool | None, solver: Solver, *stated: object) -> bool | None:
    """A `Plan`'s ``masking``. ``stated`` are the arguments that state the energy, if given."""
    if mask_unusable is not None:
        return mask_unusable
    return True if solver.is_automatic and all(value is None for value in stated) else None


class Run(ABC, Generic[_P, _R]):
    """One call of a job, or one tile of it. `steps` shows the order of its parts.

    Attributes
    ----------
    outputs : dict of arrays
        What the items are written into.
    start : array or None
        The array of ``warm_start``.
    surveys : list of Survey
        Of the images, once they have been looked at.
    earlier, warm : WarmStart
        What ``warm_start`` has kept, and what this call keeps.
    """

    # The kinds of kept value that do not depend on the iterate. An unfinished result passes on
    # those that it was given.
    lasting: ClassVar[tuple[str, ...]] = ()
    resolving: ClassVar[str] = "Estimating the noise"  # the stage in which the plan is filled in

    def __init__(self, plan: _P, warm_start: object, solves_per_item: int = 1) -> None:
        self.plan, self.layout = plan, plan.layout
        self.surveys: list[Survey] = []
        self.outputs: Outputs = {}
        self.start: Array | None = None
        self.earlier, self.warm = WarmStart.of(warm_start), WarmStart()
        parts = solves_per_item * self.layout.item_count
        self.tracker = Tracker(plan.solver, parts, self._snapshot)
        self._bad_pixels: tuple[Array | None, ...] = ()
        self._pending = self.order()[::-1]

    def steps(self, resolve: Callable[[_P, Self], _P] | None = None) -> Iterator[Progress[_R]]:
        yield self.tracker.report("Looking at the image")
        yield from self.look()
        with self.plan.solver.device.explaining():
            if resolve is not None:
                yield self.tracker.report(self.resolving)
                self.plan = resolve(self.plan, self)
            yield from self.prepare()
            yield from self.solve_items()
            self.conclude()
        self.start, self.earlier = None, WarmStart()
        yield self.tracker.finish()

    # What a job provides.

    def order(self) -> list[Index]:
        return list(self.layout.indices())

    def images(self) -> Iterable[tuple[Array, Layout]]:
        """Those to survey."""
        return ()

    def look(self) -> Iterable[Progress[Any]]:
        """Find out what the plan will be resolved from."""
        if self.plan.masking or self.plan.needs_estimates:
            self.survey(*self.images())
        return ()

    def prepare(self) -> Iterable[Progress[Any]]:
        """What all items need, once the plan is resolved."""
        return ()

    @abstractmethod
    def solve_item(self, index: Index) -> Steps:
        """Write one item into the outputs."""

    @abstractmethod
    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        """Write an item that is being solved, or is still waiting, into a copy of the outputs."""

    def conclude(self) -> None:
        """Report what is known only at the end."""

    def doubts(self) -> Iterable[str]:
        """Why the result so far cannot be trusted."""
        return ()

    @abstractmethod
    def result(self, outputs: Outputs, summary: dict[str, Any]) -> _R:
        """``summary`` has the fields of `Result`."""

    # What a job calls.

    def recall(self, kind: str, place: Hashable, key: object, make: Callable[[], Any]) -> Any:
        """What this call or its warm start has kept under an equal key; or else what is made."""
        return self.warm.recall(self.earlier, kind, place, key, make)

    def survey(
        self, *images: tuple[Array, Layout], ignored: Array | None = None, window: Window = ()
    ) -> None:
        search = self.plan.masking is not False
        for place, (image, layout) in enumerate(images):
            key = layout, search, window, fingerprint(image, ignored)
            look = partial(find, image, layout, search=search, ignored=ignored, window=window)
            findings = self.recall("findings", place, key, look)
            self.surveys.append(Survey(image, layout, findings, key))
        self._bad_pixels = tuple(survey.kinds for survey in self.surveys)

    def disregard(self, kind: int) -> None:
        """Take back what was found of a kind of pixel that has turned out to be data."""
        self._bad_pixels = tuple(None if k is None else k * (k != kind) for k in self._bad_pixels)

    def solve_items(self) -> Steps:
        self._pending = self.order()[::-1]
        while self._pending:
            yield from self.solve_item(self._pending[-1])
            self._pending.pop()

    def _snapshot(self) -> _R:
        outputs, plan, summary = self.outputs, self.plan, self.tracker.summary()
        if not self.tracker.done:
            outputs = {name: array.copy() for name, array in outputs.items()}
            for index in self._pending:
                self.draw(outputs, index, index == self._pending[-1])
        notes = [*map(Doubt, self.doubts()), *plan.notes, *summary["notes"]]
        if what := bad_pixels.listing(self._bad_pixels):
            notes.append(bad_pixels.note(what, bool(plan.masking)))
        summary |= {
            "parameters": plan.parameters,
            "notes": gravest_first(notes),
            "methods": plan.methods(),
            "_warm": self.warm.merged(self.earlier, ("findings", *self.lasting)),
            "_unusable": self._bad_pixels,
        }
        return self.result(outputs, summary)


class ImageRun(Run[_P, ImageResult]):
    """For a job whose one output is an image, which shows what it began with until it is solved."""

    _drawing: tuple[Callable[[Array, Array], object], tuple[Any, ...]] | None = None

    def follow(
        self,
        place: tuple[Any, ...],
        solutions: Iterator[Solution],
        write: Callable[[Array, Array], object],
        stage: str,
        energy_scale: float,
    ) -> Generator[Progress[Any], None, Solution]:
        """Run one solve. ``write(x, out)`` turns an iterate into the ``place`` of the items."""
        self._drawing = write, place
        solution = yield from self.tracker.follow(solutions, stage, energy_scale=energy_scale)
        write(solution.x, self.layout.items(self.outputs["image"])[place])
        self._drawing = None
        return solution

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        now = self.tracker.current
        if is_current and now is not None and self._drawing is not None:
            write, place = self._drawing
            write(now.x, self.layout.items(outputs["image"])[place])

    def result(self, outputs: Outputs, summary: dict[str, Any]) -> ImageResult:
        return ImageResult(image=outputs["image"], **summary)
