"""Reductions accumulated in float64. They avoid BLAS, whose sums depend on its thread count."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from napari_variational._types import Array
from napari_variational.arrays.portable import (
    namespace,
    on_device,
    widened,
)

_controller = cache(ThreadpoolController)
_turn = threading.RLock()  # the limit is the process's, so two threads must not interleave it


@contextmanager
def serial_blas() -> Iterator[None]:
    """For small products, whose threads would also wait for each other on a busy machine."""
    with _turn, _controller().limit(limits=1, user_api="blas"):
        yield


def total(values: Array) -> float:
    return float(lazy_total(values))


def lazy_total(values: Array) -> Any:
    """The sum as a scalar that stays on the device, so that nothing waits for it."""
    xp = namespace(values)
    if xp is np:
        return float(np.sum(values, dtype=np.float64))
    # Rows are summed in the array's own type, as a device would first copy all into float64.
    return xp.sum(widened(xp.sum(values, axis=-1) if values.ndim else values))


def inner(a: Array, b: Array) -> float:
    return float(lazy_inner(a, b))


def lazy_inner(a: Array, b: Array) -> Any:
    if on_device(a):
        return lazy_total(a * (b if a.shape == b.shape else namespace(b).reshape(b, a.shape)))
    return float(np.einsum("i,i->", np.ravel(a), np.ravel(b), dtype=np.float64))


def length(values: Array) -> float:
    return math.sqrt(inner(values, values))
