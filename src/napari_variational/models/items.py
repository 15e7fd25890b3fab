"""The loop of a job that turns each item of its input into an item of one output image."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from napari_variational._types import Array, Index, Shape
from napari_variational.algorithms import Solution
from napari_variational.convex import State
from napari_variational.models.inputs import real_array
from napari_variational.models.layout import Layout
from napari_variational.models.results import ImageResult, Progress, Result
from napari_variational.models.tracking import Solver, Tracker
from napari_variational.models.warm import KEPT_BYTES, kept_by

Steps = Iterator[Progress[ImageResult]]


class Kept(NamedTuple):
    """An item's last state, the weight that its dual belongs to, and what kind of model it was."""

    state: State
    weight: float
    model: object


@dataclass
class Warm:
    """What a result keeps for a warm start: its automatic choices, and each item's state."""

    choice: Any = None
    states: dict[Index, Kept] = field(default_factory=dict)


class ItemLoop(ABC):
    """Solves item after item into ``output``, and can show the whole at any time."""

    def __init__(
        self,
        layout: Layout,
        output: Array,
        solver: Solver,
        start: tuple[Array | None, Warm],
    ) -> None:
        self.layout, self.output = layout, output
        self.start_image, self.earlier = start
        self.warm = Warm()
        self.tracker = Tracker(solver, layout.item_count, self._snapshot)
        self.pending = list(layout.indices())[::-1]
        self._write: Callable[[Array, Array], object] | None = None

    @abstractmethod
    def solve_item(self, index: Index, out: Array) -> Steps:
        """Fill ``out``, by `follow` or else with a call of ``tracker.skip``."""

    @abstractmethod
    def placeholder(self, index: Index) -> Array:
        """What an item shows until its solve begins."""

    def solve_items(self) -> Steps:
        while self.pending:
            index = self.pending[-1]
            yield from self.solve_item(index, self.layout.items(self.output)[index])
            self.pending.pop()
        self.start_image, self.earlier = None, Warm()

    def follow(
        self,
        solutions: Iterator[Solution],
        write: Callable[[Array, Array], object],
        stage: str,
        energy_scale: float,
    ) -> Generator[Progress[ImageResult], None, Solution]:
        """Run the present item's solve. ``write(x, out)`` turns an iterate into its image."""
        self._write = write
        solution = yield from self.tracker.follow(solutions, stage, energy_scale=energy_scale)
        write(solution.x, self.layout.items(self.output)[self.pending[-1]])
        self._write = None
        return solution

    def keep(self, index: Index, kept: Kept) -> None:
        size = kept.state.x.nbytes + sum(part.nbytes for part in kept.state.y)
        if size * len(self.warm.states) < KEPT_BYTES:
            self.warm.states[index] = kept

    def _snapshot(self) -> ImageResult:
        output, now = self.output, self.tracker.current
        if not self.tracker.done:
            output = output.copy()
            items = self.layout.items(output)
            for index in self.pending:
                if now is not None and self._write is not None and index == self.pending[-1]:
                    self._write(now.x, items[index])
                else:
                    items[index] = self.placeholder(index)
        warm = Warm(self.warm.choice, dict(self.warm.states))
        return ImageResult(image=output, _warm=warm, **self.tracker.summary())


def read_warm_start(
    warm_start: object, shape: Shape, read: Callable[[str, object], Array] = real_array
) -> tuple[Array | None, Warm]:
    """The image to start from, which must have the result's ``shape``, and what came with it."""
    if warm_start is None:
        return None, Warm()
    if isinstance(warm_start, Result) and not isinstance(warm_start, ImageResult):
        raise TypeError(f"warm_start must hold an image, but found {type(warm_start).__name__}.")
    start = read(
        "warm_start", warm_start.image if isinstance(warm_start, ImageResult) else warm_start
    )
    if start.shape != shape:
        raise ValueError(
            f"warm_start has shape {start.shape}, but the result has shape {shape}. "
            "Pass a result of the same shape, or leave it out."
        )
    return start, kept_by(warm_start, Warm)
