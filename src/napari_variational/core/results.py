"""What jobs return, and what they yield on the way."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from napari_variational._errors import Caution, of_kind
from napari_variational._types import Array
from napari_variational.algorithms import Record
from napari_variational.convex.problem import Criterion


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
