"""What a batch reports: on the way, and for each file."""

from collections import Counter
from collections.abc import Callable, Collection, Generator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

from napari_variational._errors import Caution, Doubt, gravest_first, marked, of_kind

_R = TypeVar("_R")
_Y = TypeVar("_Y")
_Z = TypeVar("_Z")


class Step(NamedTuple):
    fraction: float
    stage: str


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """How one file of a batch went.

    Attributes
    ----------
    input : Path
    scene : int or None
        Which image of the file it is, counted from 0, if all of several were solved.
    outputs : tuple of Path
    status : {"solved", "skipped", "failed"}
        "skipped" means that an earlier run made these outputs from the same input and recipe.
    error : str
        Why it failed.
    converged, iterations, gap, criterion, parameters, notes
        As in the job's result; for a file solved in tiles, those of the worst tile. For a
        chain, those of the worst step, the notes of all and the parameters of the last.
    warnings : tuple of str
        Those of ``notes`` that the user should act on.
    doubts : tuple of str
        Those of ``warnings`` that say why the result cannot be trusted, even if it has converged.
    methods : str
        A paragraph for a paper, with every step of a chain.
    steps : tuple of dict
        For each step of a chain its "job", "converged", "iterations", "gap", "criterion" and
        "parameters". Empty for a single job.
    seconds : float
        For reading, solving and writing.
    """

    input: Path
    scene: int | None = None
    outputs: tuple[Path, ...] = ()
    status: Literal["solved", "skipped", "failed"]
    error: str = ""
    converged: bool = False
    iterations: int = 0
    gap: float | None = None
    criterion: str = "gap"
    parameters: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    methods: str = ""
    steps: tuple[dict[str, Any], ...] = ()
    seconds: float = 0.0

    def __post_init__(self) -> None:
        """The three lists agree, whether the notes come from a job or from a stored record."""
        notes = gravest_first(marked(self.notes, self.warnings, self.doubts))
        kinds = {"warnings": of_kind(Caution, notes), "doubts": of_kind(Doubt, notes)}
        vars(self).update(notes=notes, **kinds)


def totals(outcomes: Collection[Outcome]) -> str:
    """Such as "3 solved, 1 failed, 1 doubtful."."""
    counts = Counter[str](outcome.status for outcome in outcomes)
    counts["not converged"] = sum(o.status != "failed" and not o.converged for o in outcomes)
    counts["doubtful"] = sum(bool(outcome.doubts) for outcome in outcomes)
    return ", ".join(f"{count} {word}" for word, count in counts.items() if count) + "."


def relayed(work: Generator[_Y, None, _R], change: Callable[[_Y], _Z]) -> Generator[_Z, None, _R]:
    """Like ``yield from work``, but each item is changed on the way."""
    with closing(work):
        while True:
            try:
                item = next(work)
            except StopIteration as end:
                return end.value
            yield change(item)
