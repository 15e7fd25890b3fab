"""Small matrix products on one thread. BLAS's own would spin for longer than the work takes."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_turn = threading.RLock()  # the limit is the process's, so two threads must not interleave it


@contextmanager
def serial_blas() -> Iterator[None]:
    with _turn, _controller().limit(limits=1, user_api="blas"):
        yield
