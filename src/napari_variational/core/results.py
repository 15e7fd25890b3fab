"""What jobs return and yield, and the tracker that makes it from their solves."""

import inspect
import math
import weakref
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar

from napari_variational._errors import Caution, of_kind
from napari_variational._types import Array
from napari_variational.algorithms import Algorithm, Method, Record, Solution, iterate
from napari_variational.algorithms.catalogue import find_algorithm
from napari_variational.arrays.checks import FLOAT32_TOLERANCE
from napari_variational.arrays.devices import Device
from napari_variational.convex import Problem, State
from napari_variational.convex.placing import moved
from napari_variational.convex.problem import Criterion
from napari_variational.core.offloading import offloaded

_T = TypeVar("_T")
NOT_CONVERGED = Caution("Not converged: the iteration limit was reached. Raise max_iter.")
_SINGLE_PRECISION = Caution(
    "Not converged: this device has no float64, which so small a tolerance needs. Raise tol, or "
    "use the CPU."
)
_Y = TypeVar("_Y")
_Z = TypeVar("_Z")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """What every job reports.

    Attributes
    ----------
    converged : bool
        Whether every solve of the job met ``tol``.
    iterations : int
        The most iterations that one solve took.
    gap : float
        The largest final relative duality gap, or residual.
    criterion : {"gap", "residual"}
        Which of the two ``gap`` is.
    history : tuple of Record
        Every check of convergence.
    parameters : dict
        The job's keyword arguments, with the automatic choices filled in.
    notes : tuple of str
        All that the job has to say, its warnings first.
    warnings : tuple of str
        Those of the notes that the user should act on. An ordinary image gets none.
    methods : str
        A paragraph for a paper: the method, the chosen values, the release and the references.
    """

    converged: bool
    iterations: int
    gap: float
    criterion: Criterion
    history: tuple[Record, ...]
    parameters: dict[str, Any]
    notes: tuple[str, ...] = ()
    methods: str = ""
    _warm: Any = None  # what the job needs to carry on from here
    _unusable: tuple[Array | None, ...] = ()  # the kinds of pixel in each image that was surveyed

    @property
    def warnings(self) -> tuple[str, ...]:
        return of_kind(Caution, self.notes)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(converged={self.converged}, iterations={self.iterations}, "
            f"{self.criterion}={self.gap:.2g})"
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ImageResult(Result):
    """The `Result` of a job that gives an image.

    Attributes
    ----------
    image : ndarray
        In the input's own units and axis order.
    """

    image: Array


_R_co = TypeVar("_R_co", bound=Result, covariant=True)


@dataclass(frozen=True, kw_only=True, eq=False)
class Progress(Generic[_R_co]):
    """A job under way: what its generator form yields, and its callback receives.

    Attributes
    ----------
    stage : str
        What the job is doing, in words.
    fraction : float
        An estimate of the share that is done, from 0 to 1.
    done : bool
        True for the last item, whose `result` is the job's.
    iterations, gap, criterion
        As in `Result`, for the solve that is running.
    history : sequence of Record
        The checks so far. It grows as the job goes on.
    """

    stage: str
    fraction: float
    done: bool
    iterations: int
    gap: float
    criterion: Criterion
    history: Sequence[Record] = field(repr=False)
    _snapshot: Callable[[], _R_co] = field(repr=False)

    def result(self) -> _R_co:
        """The job's result as it stands now, which later iterations leave unchanged.

        Making it costs a copy of the iterate, so nothing is copied until this is called.
        """
        return self._snapshot()


def bare_progress(
    stage: str = "",
    fraction: float = 0.0,
    done: bool = False,
    result: Callable[[], Any] = lambda: None,
) -> Progress[Any]:
    """That of work which does not iterate."""
    return Progress(
        stage=stage,
        fraction=fraction,
        done=done,
        iterations=0,
        gap=math.inf,
        criterion="gap",
        history=(),
        _snapshot=result,
    )


_R = TypeVar("_R", bound=Result)


@dataclass(frozen=True)
class Solver:
    """The checked ``algorithm``, ``tol``, ``max_iter`` and ``device`` of a job."""

    algorithm: Algorithm
    tol: float
    max_iter: int
    device: Device = Device()

    @classmethod
    def of(cls, arguments: Any, usual_tol: float) -> "Solver":
        """From a job's checked arguments."""
        tol = usual_tol if arguments.tol is None else arguments.tol
        algorithm = find_algorithm(getattr(arguments, "algorithm", "auto"))
        device = Device.named(getattr(arguments, "device", "cpu"))
        return cls(algorithm, tol, arguments.max_iter, device)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"algorithm": self.algorithm.name, "tol": self.tol, "max_iter": self.max_iter}

    @property
    def is_automatic(self) -> bool:
        return self.algorithm.name == "auto"

    @property
    def lacks_precision(self) -> bool:
        """Whether ``tol`` needs the float64 that the device does not have."""
        return self.tol < FLOAT32_TOLERANCE and not self.device.place.has_float64

    def tuned(self, method: Callable[[Problem, State], Method]) -> "Solver":
        """With a job's own method in the place of "auto"."""
        if not self.is_automatic:
            return self
        return replace(self, algorithm=Algorithm("auto", method, exact_count=False))

    def require_fit(self, miniature: Callable[[], Problem]) -> None:
        """Refuse, before any work, a named algorithm that cannot solve problems of this kind."""
        if not self.is_automatic:
            find_algorithm(self.algorithm, moved(miniature(), self.device.place))

    def iterate(self, problem: Problem, start: Array | State) -> Iterator[Solution]:
        """On the device. The solutions' arrays lie where those of the problem do."""
        run = partial(iterate, algorithm=self.algorithm, tol=self.tol, max_iter=self.max_iter)
        if self.device.is_host:
            return run(problem, start)
        return offloaded(self.device, run, problem, start)


class Tracker(Generic[_R]):
    """Follows a job's ``parts`` solves, one after the other.

    ``snapshot`` builds the job's result as it stands, from `summary` and, during a solve,
    `current`. It must copy whatever later iterations will change, unless the job is `done`.
    """

    def __init__(self, solver: Solver, parts: int, snapshot: Callable[[], _R]) -> None:
        self.solver, self.parts = solver, parts

        self.notes: list[str] = []
        self.current: Solution | None = None
        self.done = False
        # A job holds its tracker. Holding the job in turn would leave its buffers to the collector.
        self._snapshot: Callable[[], Any] = (
            weakref.WeakMethod(snapshot) if inspect.ismethod(snapshot) else lambda: snapshot
        )
        self._history: list[Record] = []
        self._finished = 0
        self._fraction = 0.0
        self._converged, self._iterations, self._gap = True, 0, 0.0
        self._criterion: Criterion = "gap"

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def report(self, stage: str) -> Progress[_R]:
        """Progress to yield before work that is not a solve."""
        now = self.current
        if self.done:
            iterations, gap = self._iterations, self._gap
        else:
            iterations, gap = (0, math.inf) if now is None else (now.iterations, now.gap)
        return Progress(
            stage=stage,
            fraction=self._fraction,
            done=self.done,
            iterations=iterations,
            gap=gap,
            criterion=self._criterion if now is None else now.criterion,
            history=self._history,
            _snapshot=self._snapshot(),
        )

    def follow(
        self,
        solutions: Iterable[Solution],
        stage: str = "Solving",
        *,
        energy_scale: float = 1.0,
        decisive: bool = True,
    ) -> Generator[Progress[_R], None, Solution]:
        """Yield the progress of one solve, and return its outcome.

        ``energy_scale`` converts energies to the user's units. A solve that is not ``decisive``
        only prepares a later one, and has no say in the summary.
        """
        seen = 0
        for now in solutions:
            self.current = now
            for record in now.history[seen:]:
                energy = record.energy * energy_scale
                self._history.append(record._replace(energy=energy, part=self._finished))
            seen = len(now.history)
            share = (self._finished + self._share_done(now)) / max(self.parts, 1)
            self._fraction = min(max(self._fraction, share), 1.0)
            yield self.report(stage)
        self.current = None
        self.skip()
        if decisive:
            self._converged &= now.converged
            self._iterations = max(self._iterations, now.iterations)
            self._gap = max(self._gap, now.gap)
            if now.criterion == "residual":
                self._criterion = "residual"
        return now

    def skip(self, parts: int = 1) -> None:
        """Count parts that need no solve."""
        self._finished += parts

    def finish(self) -> Progress[_R]:
        """The last progress of the job."""
        self.done, self._fraction = True, 1.0
        return self.report("Done")

    def summary(self) -> dict[str, Any]:
        """The fields that every `Result` has."""
        now = self.current
        running = math.inf if now is None else now.gap
        why = _SINGLE_PRECISION if self.solver.lacks_precision else NOT_CONVERGED
        notes = [why] * (self.done and not self._converged)
        return {
            "converged": self.done and self._converged,
            "iterations": max(self._iterations, 0 if now is None else now.iterations),
            "gap": self._gap if self.done else max(self._gap, running),
            "criterion": self._criterion if now is None else now.criterion,
            "history": tuple(self._history),
            "parameters": self.solver.parameters,
            "notes": (*notes, *self.notes),
        }

    def _share_done(self, now: Solution) -> float:
        # First-order methods need about gap^(-1/2) iterations.
        by_gap = math.sqrt(self.solver.tol / now.gap) if now.gap > self.solver.tol else 1.0
        return max(by_gap, now.iterations / self.solver.max_iter)


def finish(work: Generator[_Y, None, _T], watch: Callable[[_Y], object] = id) -> _T:
    """Run a generator to its end, and give what it returns."""
    with closing(work):
        while True:
            try:
                item = next(work)
            except StopIteration as end:
                return end.value
            watch(item)


def relayed(work: Generator[_Y, None, _T], change: Callable[[_Y], _Z]) -> Generator[_Z, None, _T]:
    """Like ``yield from work``, but each item is changed on the way."""
    with closing(work):
        while True:
            try:
                item = next(work)
            except StopIteration as end:
                return end.value
            yield change(item)
