"""An argument that is one value for all axes, or one for each."""

from collections.abc import Iterable

import numpy as np


def per_axis(name: str, value: object, count: int) -> list[object]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, Iterable) or isinstance(value, str):
        return [value] * count
    values = list(value)
    if len(values) != count:
        raise ValueError(
            f"{name} needs one value, or one for each of the {count} spatial axes, "
            f"but found {value!r}."
        )
    return values
