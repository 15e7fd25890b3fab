"""The data terms, one element at a time. The type of the term picks the code at compile time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from numba.extending import overload

from napari_variational.kernels.compilation import OPTIONS, subroutine
from napari_variational.kernels.pointers import like


class Square(NamedTuple):
    low: Any
    high: Any


class Absolute(NamedTuple):
    low: Any
    high: Any


class Counts(NamedTuple):
    low: Any
    high: Any


class Fixed(NamedTuple):
    low: Any
    high: Any


class Within(NamedTuple):
    low: Any
    high: Any


@subroutine
def clip(value: Any, low: Any, high: Any) -> Any:
    value = value if value > low else low
    return value if value < high else high


def _square_prox(term: Any, x: Any, target: Any, step: Any) -> Any:
    one = like(x, 1)
    return target + (x - target) * (one / (one + step))


def _absolute_prox(term: Any, x: Any, target: Any, step: Any) -> Any:
    return x - clip(x - target, -step, step)


def _counts_prox(term: Any, x: Any, target: Any, step: Any) -> Any:
    half, product = (x - step) * like(x, 0.5), step * target
    larger = abs(half) + math.sqrt(half * half + product)
    return larger if half >= 0 else product / larger


def _fixed_prox(term: Any, x: Any, target: Any, step: Any) -> Any:
    return target


def _within_prox(term: Any, x: Any, target: Any, step: Any) -> Any:
    return clip(x, term.low, term.high)


def _square_loss(term: Any, x: Any, target: Any) -> Any:
    return like(x, 0.5) * (x - target) * (x - target)


def _absolute_loss(term: Any, x: Any, target: Any) -> Any:
    return abs(x - target)


def _counts_loss(term: Any, x: Any, target: Any) -> Any:
    # In float64: with many counts, the loss is a small difference of large terms.
    value, counts = like(1.0, x), like(1.0, target)
    return value - counts + counts * math.log(max(counts, 1e-100) / max(value, 1e-100))


def _fixed_loss(term: Any, x: Any, target: Any) -> Any:
    return like(x, 0)


def _square_maximiser(term: Any, y: Any, target: Any) -> Any:
    return target + y


def _absolute_maximiser(term: Any, y: Any, target: Any) -> Any:
    one = like(y, 1)
    return term.high if y > one else (term.low if y < -one else target)


def _counts_maximiser(term: Any, y: Any, target: Any) -> Any:
    room = like(y, 1) - y
    return target / room if room > 0 else term.high


def _fixed_maximiser(term: Any, y: Any, target: Any) -> Any:
    return target


def _by_term(*versions: Callable[..., Any]) -> Callable[..., Any]:
    """A function that runs the version which belongs to the type of its first argument."""
    table = dict(zip((Square, Absolute, Counts, Fixed, Within), versions, strict=False))

    def dispatch(*arguments: Any) -> Any:
        return table[type(arguments[0])](*arguments)

    def select(*arguments: Any) -> Any:
        return table[arguments[0].instance_class]

    overload(dispatch, jit_options=OPTIONS, strict=False)(select)
    return dispatch


prox = _by_term(_square_prox, _absolute_prox, _counts_prox, _fixed_prox, _within_prox)
loss = _by_term(_square_loss, _absolute_loss, _counts_loss, _fixed_loss)
maximiser = _by_term(_square_maximiser, _absolute_maximiser, _counts_maximiser, _fixed_maximiser)
