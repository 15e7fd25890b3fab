"""Reductions accumulated in float64. They avoid BLAS, whose sums depend on its thread count."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from napari_variational._types import Array

_controller = cache(ThreadpoolController)
_turn = threading.RLock()  # the limit is the process's, so two threads must not interleave it


@contextmanager
def serial_blas() -> Iterator[None]:
    """For small products, whose threads would also wait for each other on a busy machine."""
    with _turn, _controller().limit(limits=1, user_api="blas"):
        yield


def total(values: Array) -> float:
    return float(np.sum(values, dtype=np.float64))


def inner(a: Array, b: Array) -> float:
    return float(np.einsum("i,i->", np.ravel(a), np.ravel(b), dtype=np.float64))


def length(values: Array) -> float:
    return math.sqrt(inner(values, values))
