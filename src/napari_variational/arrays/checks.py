"""Checks of numbers and axes. Each error names the argument, what was found and what is allowed."""

import math
from collections.abc import Collection, Mapping, Set
from numbers import Integral, Real
from typing import Any

import numpy as np


def number(
    name: str, value: object, *, at_least: float | None = None, above: float | None = None
) -> float:
    """A finite real number."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, but found {value!r}.")
    result = float(value)
    if not math.isfinite(result):
        raise ValueError(f"{name} must be a finite number, but found {result}.")
    if at_least is not None and result < at_least:
        raise ValueError(f"{name} must be {at_least:g} or more, but found {result:g}.")
    if above is not None and result <= above:
        raise ValueError(f"{name} must be more than {above:g}, but found {result:g}.")
    return result


def optional_number(
    name: str, value: object, *, at_least: float | None = None, above: float | None = None
) -> float | None:
    return None if value is None else number(name, value, at_least=at_least, above=above)


def whole_number(name: str, value: object, *, at_least: int | None = None) -> int:
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, but found {value!r}.")
    if at_least is not None and int(value) < at_least:
        raise ValueError(f"{name} must be {at_least} or more, but found {value}.")
    return int(value)


def optional_whole_number(name: str, value: object, *, at_least: int | None = None) -> int | None:
    return None if value is None else whole_number(name, value, at_least=at_least)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but found {value!r}.")
    return bool(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, but found {value!r}.")
    return value


def is_many(value: object) -> bool:
    """Whether this is several values in an order, where one would do too."""
    return np.iterable(value) and not isinstance(value, str | bytes | Set | Mapping)


def listed(value: Any) -> list[Any]:
    """One value or several, as a list. None is no value."""
    if value is None:
        return []
    return list(value) if is_many(value) or isinstance(value, Set) else [value]


def per_axis(name: str, value: Any, count: int) -> list[Any]:
    """One value for all axes, or one for each."""
    values = list(value) if is_many(value) else [value] * count
    if len(values) != count:
        raise ValueError(
            f"{name} needs one number, or one for each of the {count} spatial axes, "
            f"but found {value!r}."
        )
    return values


def axis(name: str, value: object, shape: tuple[int, ...], owner: str) -> int:
    """An axis of the array ``owner``, counted from the front."""
    found = whole_number(name, value)
    if not -len(shape) <= found < len(shape):
        raise ValueError(
            f"{name} is {found}, but {owner} of shape {shape} has axes 0 to {len(shape) - 1}."
        )
    return found % len(shape)


def _unwrapped(value: object) -> object:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
