"""The two forms of a job, both made from the one function that yields its progress."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, Protocol, TypeAlias, TypeVar, cast, get_args

from napari_variational.algorithms.driver import asks_to_stop, warn_unconverged
from napari_variational.core.declaration import Description
from napari_variational.core.results import Progress, Result

_P = ParamSpec("_P")
_R = TypeVar("_R", bound=Result)
_R_co = TypeVar("_R_co", bound=Result, covariant=True)

Callback: TypeAlias = Callable[[Progress[Any]], object] | None


class Job(Protocol[_P, _R_co]):
    """``job(...)`` returns the result; ``job.iterate(...)`` yields `Progress` instead."""

    __name__: str

    def __call__(self, *args: _P.args, **kwargs: _P.kwargs) -> _R_co: ...

    def iterate(self, *args: _P.args, **kwargs: _P.kwargs) -> Iterator[Progress[_R_co]]: ...


def job(
    description: Description | None = None,
) -> Callable[[Callable[_P, Iterator[Progress[_R]]]], Job[_P, _R]]:
    """Make a public job of a function that checks its arguments and then returns a generator.

    The function declares a keyword ``callback`` and ignores it: it is called here. With a
    ``description`` it is given only arrays in memory: Dask and Zarr arrays come tile by tile.
    """
    return lambda begin: _both_forms(begin, description)


def _both_forms(
    begin: Callable[_P, Iterator[Progress[_R]]], description: Description | None
) -> Job[_P, _R]:
    def beginning(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Callable[..., Any]:
        given = dict(zip(signature.parameters, args, strict=False)) | kwargs
        if description is None or not any(
            _is_chunked(given.get(n)) for n in (description.arrays[0], description.main)
        ):
            return begin
        from napari_variational.core.tiles.result import begin_tiled

        return lambda *args, **kwargs: begin_tiled(
            description, signature.bind(*args, **kwargs).arguments
        )

    @functools.wraps(begin)
    def iterate(*args: _P.args, **kwargs: _P.kwargs) -> Iterator[Progress[_R]]:
        callback = _checked_callback(kwargs.get("callback"))
        return _with_callback(beginning(args, kwargs)(*args, **kwargs), callback)

    @functools.wraps(begin)
    def run(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        callback = _checked_callback(kwargs.get("callback"))
        for last in _with_callback(beginning(args, kwargs)(*args, **kwargs), callback):  # noqa: B007
            pass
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
    return cast("Job[_P, _R]", run)


def _is_chunked(value: object) -> bool:
    """Whether this is a Dask or a Zarr array, found without importing either."""
    return type(value).__module__.partition(".")[0] in ("dask", "zarr") and hasattr(value, "shape")


def _checked_callback(callback: object) -> Callback:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function or None, but found {callback!r}.")
    return callback


def _with_callback(steps: Iterator[Progress[_R]], callback: Callback) -> Iterator[Progress[_R]]:
    for progress in steps:
        stop = callback is not None and asks_to_stop(callback(progress))
        yield progress
        if stop:
            return
