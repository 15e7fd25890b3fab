"""The one way to pause or stop work: it calls `checkpoint` now and then."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Watcher = Callable[[], object]
_watchers: ContextVar[tuple[Watcher, ...]] = ContextVar("watchers", default=())


class Stopped(BaseException):
    """Like KeyboardInterrupt it is no error. Within a solve it leaves the iterate half updated."""


def checkpoint() -> None:
    for watcher in _watchers.get():
        watcher()


def current_watchers() -> tuple[Watcher, ...]:
    """For `watched`, in a thread that takes over a part of this one's work."""
    return _watchers.get()


@contextmanager
def watched(*watchers: Watcher) -> Iterator[None]:
    """Within the block, `checkpoint` calls these. They may wait, or raise `Stopped`."""
    token = _watchers.set(tuple(dict.fromkeys((*_watchers.get(), *watchers))))
    try:
        yield
    finally:
        _watchers.reset(token)


def stoppable(stop: threading.Event) -> AbstractContextManager[None]:
    """Within the block, `checkpoint` raises `Stopped` once ``stop`` is set."""

    def watcher() -> None:
        if stop.is_set():
            raise Stopped

    return watched(watcher)
