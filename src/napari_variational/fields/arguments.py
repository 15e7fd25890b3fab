"""Checks of the arrays and axes that the functions on fields take."""

from collections.abc import Sequence

import numpy as np

from napari_variational._types import Array, Axes
from napari_variational.arrays import checks
from napari_variational.arrays.values import real_numbers, result_dtype


def read_displacement(value: object, name: str = "displacement") -> Array:
    """A floating-point array with one to three components on its first axis."""
    array = real_numbers(name, value)
    if array.size == 0 or array.ndim < 2 or not len(array) <= min(3, array.ndim - 1):
        raise ValueError(
            f"{name} must have shape (ndim, *reference.shape) with ndim 1, 2 or 3, but found "
            f"{array.shape}. If the components are last, use np.moveaxis({name}, -1, 0)."
        )
    return array.astype(result_dtype(array), copy=False)


def read_axes(name: str, axes: Axes, ndim: int) -> tuple[int, ...]:
    """Distinct axes of an array with ``ndim`` axes, counted from the front and sorted."""
    found = [checks.whole_number(name, axis) for axis in checks.listed(axes)]
    if any(not -ndim <= axis < ndim for axis in found):
        raise ValueError(f"{name} is {axes!r}, but there are only axes 0 to {ndim - 1}.")
    distinct = sorted({axis % ndim for axis in found})
    if len(distinct) < len(found):
        raise ValueError(f"{name}={axes!r} names an axis twice.")
    return tuple(distinct)


def read_batch_axes(displacement: Array, batch_axes: Axes) -> tuple[int, ...]:
    """The axes of ``displacement[0]`` that are not space. By default they are the first ones."""
    count = displacement.ndim - 1 - len(displacement)
    if batch_axes is None:
        return tuple(range(count))
    axes = read_axes("batch_axes", batch_axes, displacement.ndim - 1)
    if len(axes) != count:
        raise ValueError(
            f"A displacement of shape {displacement.shape} has {count} batch axes, "
            f"but found batch_axes={batch_axes!r}."
        )
    return axes


def batch_first(displacement: Array, batch_axes: tuple[int, ...]) -> Array:
    """A view of shape ``(*batch, ndim, *space)``."""
    return np.moveaxis(displacement, [axis + 1 for axis in batch_axes], range(len(batch_axes)))


def read_shape(name: str, shape: Sequence[int], ndim: int) -> tuple[int, ...]:
    if np.ndim(shape) != 1 or len(shape) != ndim:
        raise ValueError(f"{name} needs {ndim} lengths, one a spatial axis, but found {shape!r}.")
    return tuple(checks.whole_number(name, length, at_least=1) for length in shape)
