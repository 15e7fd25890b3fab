"""Work is a generator that yields now and then, so that it can be stopped."""

import time
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import TypeVar

from napari_variational._types import Work
from napari_variational.kernels.threads import parallel_map

_SLICE = 0.05  # seconds
_Y = TypeVar("_Y")
_R = TypeVar("_R")


def finish(work: Generator[_Y, None, _R], watch: Callable[[_Y], object] = id) -> _R:
    """Run a generator to its end, and give what it returns."""
    with closing(work):
        while True:
            try:
                item = next(work)
            except StopIteration as end:
                return end.value
            watch(item)


def side_by_side(works: Sequence[Work[_R]]) -> Work[list[_R]]:
    """Run pieces of work on all threads, and give what each returns."""
    results: dict[int, _R] = {}

    def advance(index: int) -> None:
        try:
            while time.perf_counter() < end:
                next(works[index])
        except StopIteration as stop:
            results[index] = stop.value

    while waiting := [index for index in range(len(works)) if index not in results]:
        yield
        end = time.perf_counter() + _SLICE
        parallel_map(advance, waiting)
    return [results[index] for index in range(len(works))]
