"""Checks of the arrays and axes that the functions on fields take."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from napari_variational import _checks
from napari_variational._types import Array

Axes: TypeAlias = int | Sequence[int] | None


def read_array(name: str, value: object) -> Array:
    """A real array without infinities. Masked elements become NaN."""
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        found = f"dtype {array.dtype}" if array.ndim else type(value).__name__
        raise TypeError(f"{name} must be an array of real numbers, but found {found}.")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array.astype(float_type(array)))
    if array.dtype.kind == "f" and np.isinf(array).any():
        raise ValueError(f"{name} contains infinite values. Set them to NaN to mark them unknown.")
    return array


def float_type(array: Array) -> type[np.floating]:
    """float64 for float64, float32 for everything else."""
    return np.float64 if array.dtype.kind == "f" and array.dtype.itemsize == 8 else np.float32


def read_displacement(value: object, name: str = "displacement") -> Array:
    """A floating-point array with one to three components on its first axis."""
    array = read_array(name, value)
    if array.size == 0 or array.ndim < 2 or not len(array) <= min(3, array.ndim - 1):
        raise ValueError(
            f"{name} must have shape (ndim, *reference.shape) with ndim 1, 2 or 3, but found "
            f"{array.shape}. If the components are last, use np.moveaxis({name}, -1, 0)."
        )
    return array.astype(float_type(array), copy=False)


def read_axes(name: str, axes: Axes, ndim: int) -> tuple[int, ...]:
    """Distinct axes of an array with ``ndim`` axes, counted from the front and sorted."""
    listed = () if axes is None else axes if isinstance(axes, Iterable) else [axes]
    found = [_checks.whole_number(name, axis) for axis in listed]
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
    return tuple(_checks.whole_number(name, length, at_least=1) for length in shape)
