"""Work is a generator that yields now and then, so that it can be stopped."""

from collections.abc import Callable, Generator
from contextlib import closing
from typing import TypeVar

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
