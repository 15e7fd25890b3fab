"""Ending a job between two of its reports, which on a large volume can be seconds apart."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


class Stopped(BaseException):
    """Like KeyboardInterrupt it is no error, and it leaves the job's iterate unusable."""


@contextmanager
def stoppable(stop: threading.Event | None) -> Iterator[None]:
    """Within the block, `checkpoint` raises `Stopped` in this thread once ``stop`` is set."""
    token = _stop.set(stop)
    try:
        yield
    finally:
        _stop.reset(token)


def current_stop() -> threading.Event | None:
    return _stop.get()


def checkpoint() -> None:
    if (stop := _stop.get()) is not None and stop.is_set():
        raise Stopped
