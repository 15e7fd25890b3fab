"""The one thread pool on which serial kernels run side by side."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import TypeVar

from napari_variational._errors import InputError
from napari_variational._stopping import checkpoint, current_watchers, watched

_T = TypeVar("_T")
_R = TypeVar("_R")

THREADS_VARIABLE = "NAPARI_VARIATIONAL_THREADS"
_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def thread_count() -> int:
    """The threads that a solve may use here."""
    if (limit := _limit.get()) is not None:
        return limit
    if setting := os.environ.get(THREADS_VARIABLE, "").strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"{THREADS_VARIABLE} must be 1 or more, but found {setting!r}.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Within the block, solves started from this thread use ``count`` threads."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


@cache
def _pool() -> ThreadPoolExecutor:
    # Pool threads do not split their own work again: waiting on the pool from inside it can hang.
    return ThreadPoolExecutor(os.cpu_count(), "variational", _limit.set, (1,))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def split(count: int, parts: int) -> list[tuple[int, int]]:
    """Cut ``range(count)`` into at most ``parts`` runs of nearly equal length."""
    parts = max(1, min(parts, count))
    return list(pairwise(count * part // parts for part in range(parts + 1)))


def parallel_map(function: Callable[[_T], _R], items: Sequence[_T]) -> list[_R]:
    """``[function(item) for item in items]`` on the pool, with this thread taking part."""
    results: dict[int, _R] = {}
    pending, watchers = enumerate(items), current_watchers()  # next() is atomic

    def work() -> None:
        with watched(*watchers):
            for index, item in pending:
                checkpoint()
                results[index] = function(item)

    if (helpers := min(thread_count(), len(items)) - 1) < 1:
        work()
        return list(results.values())
    # The pool holds a task for a moment after its end, and must not keep the caller's arrays alive.
    held, futures = [work], []
    with suppress(RuntimeError):  # at exit the pool takes no more, and this thread does it all
        for _ in range(helpers):
            futures.append(_pool().submit(_call_first, held))
    try:
        with limit_threads(1):
            work()
    finally:
        started = [future for future in futures if not future.cancel()]
        wait(started)  # all of them, as they may write to arrays that an error would free
        held.clear()
        for future in started:
            future.result()
    return [results[index] for index in range(len(items))]


def _call_first(functions: list[Callable[[], None]]) -> None:
    functions[0]()
