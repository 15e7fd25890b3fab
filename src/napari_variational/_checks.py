"""Checks of scalar arguments. Each error names the argument, what was found and what is allowed."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np


def number(
    name: str, value: object, *, at_least: float | None = None, above: float | None = None
) -> float:
    """A finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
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
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, but found {value!r}.")
    if at_least is not None and int(value) < at_least:
        raise ValueError(f"{name} must be {at_least} or more, but found {value}.")
    return int(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but found {value!r}.")
    return bool(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, but found {value!r}.")
    return value
