"""A job: its declaration, its plan and its run, and the public function that is made of them."""

import functools
import inspect
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from typing import Any, Generic, ParamSpec, Protocol, TypeAlias, TypeVar, cast, get_args

from napari_variational._errors import InputTypeError
from napari_variational._stopping import Stopped, watched
from napari_variational._types import Array
from napari_variational.algorithms.driver import asks_to_stop, warn_unconverged
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_array
from napari_variational.core.declaration import Argument, Arguments, Description
from napari_variational.core.plan import Plan
from napari_variational.core.results import Progress, Result
from napari_variational.core.run import Run

_P = ParamSpec("_P")
_R = TypeVar("_R", bound=Result)
_R_co = TypeVar("_R_co", bound=Result, covariant=True)
Callback: TypeAlias = Callable[[Progress[Any]], object] | None
_CALLBACK_SECONDS = 0.1


class JobFunction(Protocol[_P, _R_co]):
    """``job(...)`` returns the result; ``job.iterate(...)`` yields `Progress` instead."""

    __name__: str

    def __call__(self, *args: _P.args, **kwargs: _P.kwargs) -> _R_co: ...

    def iterate(self, *args: _P.args, **kwargs: _P.kwargs) -> Iterator[Progress[_R_co]]: ...


@dataclass(frozen=True)
class Job(Generic[_P, _R]):
    """A call goes from ``declaration`` to ``draft``, and then through ``resolve`` to ``run``.

    Attributes
    ----------
    draft : callable
        The `Plan` of the checked arguments, with None for what must be estimated.
    run : callable
        The `Run` of a plan and the arguments' arrays.
    resolve : callable, optional
        Fills in a draft, from the surveys and the warm start of its run.
    read : callable
        Checks an image argument, and gives it as an array.
    streams : bool
        Whether the run reads its arrays frame by frame, so that lazy ones need no tiles.
    copies : callable
        For the options and the number of spatial axes: about how many arrays of the result's
        size a solve holds, and how many pixels of the result one of the image becomes.
    learn : callable, optional
        For tiles: further options, from marks anywhere in the lazy arrays.
    resolve_lazily : callable, optional
        For tiles: the plan, from the arguments with the lazy arrays and those with a part of
        them. By default it is resolved on that part.
    unpiloted : tuple of str
        Marks that the pilot run of tiles does without, because they change no shared choice.
    tabulate, load : callable, optional
        Measures a result, if the job has a table; reads the file of what it has learned.
    """

    description: Description
    declaration: Callable[_P, Arguments]
    result: type[_R]
    _: KW_ONLY
    draft: Callable[[Any], Plan]
    run: Callable[[Any, Any], Run[Any, _R]]
    resolve: Callable[[Any, Any], Plan] | None = None
    read: Callable[[str, object], Array] = real_array
    streams: bool = False
    copies: Callable[[Mapping[str, Any], int], tuple[int, int]] = lambda *_: (24, 1)
    learn: Callable[..., dict[str, Any]] | None = None
    resolve_lazily: Callable[[Any, Any], Plan] | None = None
    unpiloted: tuple[str, ...] = ()
    tabulate: Callable[..., dict[str, Array]] | None = None
    load: Callable[[Any], object] | None = None

    @cached_property
    def signature(self) -> inspect.Signature:
        return self.description.signature(self.result)

    def bind(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Every argument by its name."""
        try:
            bound = self.signature.bind(*args, **kwargs)
        except TypeError as error:
            raise InputTypeError(f"{self.description.name}() {error}") from None
        bound.apply_defaults()
        return dict(bound.arguments)

    def checked(self, given: Mapping[str, Any], *, is_lazy: bool = False) -> Any:
        """The `Arguments`, with plain values for single ones, and the images loaded."""
        about, values = self.description, dict(given)
        for name, argument in about.arguments.items():
            value = values.get(name, argument.default)
            if name in (about.arrays[0], about.main) and not is_lazy:
                is_left_out = value is None and not argument.is_required
                values[name] = None if is_left_out else self.read(name, value)
            else:
                values[name] = checked_value(argument, value)
        own = {each.name for each in fields(about.declaration)}
        plugins = {name: values.pop(name) for name in list(values) if name not in own}
        return about.declaration(**values, plugin_values=plugins)

    def begin(self, given: Mapping[str, Any]) -> Run[Any, _R]:
        """Check all that can be checked at once. Nothing is estimated or solved yet."""
        arguments = self.checked(given, is_lazy=self.streams)
        return self.run(self.draft(arguments), arguments)

    def steps(self, *args: Any, **kwargs: Any) -> Iterator[Progress[_R]]:
        """Dask and Zarr arrays are solved tile by tile."""
        given, about = self.bind(*args, **kwargs), self.description
        if not self.streams and any(_is_chunked(given[n]) for n in (about.arrays[0], about.main)):
            from napari_variational.core.tiles.result import begin_tiled  # Dask is slow to import

            return begin_tiled(about, given)
        return self.begin(given).steps(self.resolve)

    def function(self) -> JobFunction[_P, _R]:
        """The public function, which the job's module must hold under the job's name."""

        def begin(*args: Any, **kwargs: Any) -> Iterator[Progress[_R]]:
            return self.steps(*args, **kwargs)

        begin.__name__ = begin.__qualname__ = self.description.name
        begin.__module__ = f"napari_variational.jobs.{self.description.name}"
        begin.__doc__ = self.description.docstring()
        steps = Iterator[Progress[self.result]]  # type: ignore[name-defined]
        vars(begin)["__signature__"] = self.signature.replace(return_annotation=steps)
        return both_forms(begin)


def checked_value(argument: Argument, value: object) -> Any:
    """A single value, as its declaration allows it. The job checks arrays and lists."""
    name, kinds = argument.name, argument.kinds
    is_absent = value is None and "null" in kinds
    if is_absent or not argument.is_checked or kinds & {"list", "array", "table"}:
        return value
    if "switch" in kinds:
        return checks.flag(name, value)
    if "number" in kinds:
        return checks.number(name, value, at_least=argument.at_least, above=argument.above)
    if "whole" in kinds:
        return checks.whole_number(name, value, at_least=argument.at_least)
    return str(checks.choice(name, value, argument.choices)) if argument.choices else value


def both_forms(begin: Callable[_P, Iterator[Progress[_R]]]) -> JobFunction[_P, _R]:
    """Make a public job of a function that checks its arguments and then returns a generator.

    The function takes a keyword ``callback`` and ignores it: it is called here.
    """

    @functools.wraps(begin)
    def iterate(*args: _P.args, **kwargs: _P.kwargs) -> Iterator[Progress[_R]]:
        callback = _checked_callback(kwargs.get("callback"))
        return _with_callback(begin(*args, **kwargs), callback)

    @functools.wraps(begin)
    def run(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        callback = _checked_callback(kwargs.get("callback"))
        last = _last_of(begin(*args, **kwargs), callback)
        result = last.result()
        if last.done and isinstance(result, Result) and not result.converged:  # else it is lazy
            warn_unconverged(result.criterion, result.gap, result.iterations)
        return result

    signature = inspect.signature(begin)
    (result_type,) = get_args(get_args(signature.return_annotation)[0])
    iterate.__qualname__ += ".iterate"
    vars(run).update(
        iterate=iterate, __signature__=signature.replace(return_annotation=result_type)
    )
    return cast("JobFunction[_P, _R]", run)


def _last_of(steps: Iterator[Progress[_R]], callback: Callback) -> Progress[_R]:
    """Work between solves has no reports, so there the callback is asked at checkpoints."""
    if callback is None:
        return deque(steps, maxlen=1)[0]
    last: Progress[_R] | None = None
    thread, due, has_stopped = threading.get_ident(), math.inf, False

    def ask() -> bool:
        nonlocal due, has_stopped
        assert last is not None
        due = math.inf  # the callback may itself pass a checkpoint
        has_stopped = asks_to_stop(callback(last))
        due = math.inf if last.iterations else time.monotonic() + _CALLBACK_SECONDS
        return has_stopped

    def watcher() -> None:
        if threading.get_ident() == thread and time.monotonic() > due and ask():
            raise Stopped

    try:
        with watched(watcher):
            for last in steps:  # noqa: B007
                if ask():
                    break
    except Stopped:
        if not has_stopped:
            raise
    assert last is not None
    return last


def _is_chunked(value: object) -> bool:
    """Whether this is a Dask or a Zarr array, found without importing either."""
    return type(value).__module__.partition(".")[0] in ("dask", "zarr") and hasattr(value, "shape")


def _checked_callback(callback: object) -> Callback:
    if callback is not None and not callable(callback):
        raise InputTypeError(f"callback must be a function or None, but found {callback!r}.")
    return callback


def _with_callback(steps: Iterator[Progress[_R]], callback: Callback) -> Iterator[Progress[_R]]:
    for progress in steps:
        stop = callback is not None and asks_to_stop(callback(progress))
        yield progress
        if stop:
            return
