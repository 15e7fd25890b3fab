"""The one thread pool on which serial kernels run side by side, and wavefronts of iterations.

A "row" is one index of the first spatial axis. The dual step of row ``i`` reads the primal rows
``i`` and ``i + 1``; the primal step of row ``i`` reads the dual rows ``i - 1`` and ``i``. So
iteration ``k`` may trail ``k`` rows behind the first, which keeps the rows in cache. Threads each
take a strip that narrows by a row at either side per iteration; the wedges left between the
strips are filled afterwards. Every row sees the same arithmetic whatever the number of threads.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import NamedTuple, TypeVar

from napari_variational._errors import InputError
from napari_variational._stopping import checkpoint, current_watchers, watched
from napari_variational.kernels.compilation import subroutine

_T = TypeVar("_T")
_R = TypeVar("_R")

THREADS_VARIABLE = "NAPARI_VARIATIONAL_THREADS"
_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)
# Below this many element updates, waking another thread costs more than it saves.
_WORK_PER_THREAD = 150_000
_WORK_PER_TURN = 10_000_000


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


class _Pool(ThreadPoolExecutor):
    """On Linux, its threads keep off the core of the thread that last gave them work.

    The scheduler often wakes a thread on its waker's core, above all in a virtual machine, and
    takes longer to move it than a task lasts. The two would then take turns beside an idle core.
    """

    def __init__(self, size: int | None) -> None:
        self._members: list[int] = []
        self._placed: object = None
        super().__init__(size, "variational", self._enrol)

    def _enrol(self) -> None:
        _limit.set(1)  # waiting on the pool from inside it can hang
        self._members.append(threading.get_native_id())

    def make_room(self) -> None:
        if sys.platform == "linux":
            with suppress(OSError, AttributeError):  # a sandbox or another C library may refuse
                cores, members = os.sched_getaffinity(0), self._members.copy()
                others = cores - {_c_library().sched_getcpu()} or cores
                if self._placed != (others, members):
                    self._placed = others, members
                    for member in members:
                        os.sched_setaffinity(member, others)


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.PyDLL(None)


@cache
def _pool() -> _Pool:
    return _Pool(os.cpu_count())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def split(count: int, parts: int) -> list[tuple[int, int]]:
    """Cut ``range(count)`` into at most ``parts`` runs of nearly equal length."""
    parts = max(1, min(parts, count))
    return list(pairwise(count * part // parts for part in range(parts + 1)))


def parallel_map(function: Callable[[_T], _R], items: Sequence[_T]) -> list[_R]:
    """``[function(item) for item in items]`` on the pool, with this thread taking part."""
    if len(items) == 1:  # most calls on small images, where the rest would cost more than the work
        checkpoint()
        return [function(items[0])]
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
    held, futures, pool = [work], [], _pool()
    pool.make_room()
    with suppress(RuntimeError):  # at exit the pool takes no more, and this thread does it all
        for _ in range(helpers):
            futures.append(pool.submit(_call_first, held))
    try:
        with limit_threads(1):
            work()
    finally:
        started = [future for future in futures if not future.cancel()]
        for future in started:
            future.exception()  # wait for all, as they may write to arrays that an error would free
        held.clear()
        for future in started:
            future.result()
    return [results[index] for index in range(len(items))]


def _call_first(functions: list[Callable[[], None]]) -> None:
    functions[0]()


class Band(NamedTuple):
    """The rows of the first iteration, and how far each end moves with every further one."""

    dual_start: int
    dual_stop: int
    primal_start: int
    primal_stop: int
    start_slope: int = 0
    stop_slope: int = 0


@subroutine
def front_range(band: Band, depth: int) -> tuple[int, int]:
    """The values of ``row + iteration`` that occur in the band."""
    stop = max(band.dual_stop, band.primal_stop) + (depth - 1) * (1 + band.stop_slope)
    return min(band.dual_start, band.primal_start), stop


@subroutine
def steps_due(band: Band, row: int, iteration: int) -> tuple[bool, bool]:
    """Whether the band holds the dual step, and the primal step, of this row and iteration."""
    low, high = row - iteration * band.start_slope, row - iteration * band.stop_slope
    return (
        band.dual_start <= low and high < band.dual_stop,
        band.primal_start <= low and high < band.primal_stop,
    )


def row_strips(rows: int, work: int, least_rows: int = 1) -> list[tuple[int, int]]:
    """One run of rows for each thread that ``work`` element updates can keep busy.

    Much work is cut into several runs for each, so that it can be stopped between them.
    """
    if work < 2 * _WORK_PER_THREAD:
        return [(0, rows)]
    turns = 1 + work // (_WORK_PER_TURN * thread_count())
    return split(rows, min(turns * thread_count(), work // _WORK_PER_THREAD, rows // least_rows))


def run_wavefront(sweep: Callable[[Band], None], rows: int, row_size: int, depth: int) -> None:
    """Call ``sweep`` on bands that together make ``depth`` iterations of every row."""
    strips = row_strips(rows, rows * row_size * depth, least_rows=2 * depth + 1)
    bands = []
    for start, stop in strips:
        above, below = int(start > 0), int(stop < rows)
        bands.append(Band(start, stop - below, start + above, stop - below, above, -below))
    parallel_map(sweep, bands)
    parallel_map(sweep, [Band(seam - 1, seam, seam - 1, seam + 1, -1, 1) for seam, _ in strips[1:]])
