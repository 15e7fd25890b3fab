"""Checks of numbers, axes and arrays. Each error names the argument and what is allowed."""

import math
from collections.abc import Collection, Mapping, Set
from numbers import Integral, Real
from typing import Any

import dask.array as da
import numpy as np

from napari_variational._errors import InputError, InputTypeError
from napari_variational._types import Array
from napari_variational.arrays.memory import require_memory
from napari_variational.arrays.portable import to_host

# Below this tolerance the rounding of float32 shows in the gap.
FLOAT32_TOLERANCE = 1e-6
_MAGNITUDES = {4: (1e-35, 1e37), 8: (1e-70, 1e70)}  # for float32 and float64
_CHUNK_BYTES = 1 << 23


def number(
    name: str, value: object, *, at_least: float | None = None, above: float | None = None
) -> float:
    """A finite real number."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputTypeError(f"{name} must be a number, but found {value!r}.")
    result = float(value)
    if not math.isfinite(result):
        raise InputError(f"{name} must be a finite number, but found {result}.")
    if at_least is not None and result < at_least:
        raise InputError(f"{name} must be {at_least:g} or more, but found {result:g}.")
    if above is not None and result <= above:
        raise InputError(f"{name} must be more than {above:g}, but found {result:g}.")
    return result


def optional_number(
    name: str, value: object, *, at_least: float | None = None, above: float | None = None
) -> float | None:
    return None if value is None else number(name, value, at_least=at_least, above=above)


def whole_number(name: str, value: object, *, at_least: float | None = None) -> int:
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(f"{name} must be a whole number, but found {value!r}.")
    if at_least is not None and int(value) < at_least:
        raise InputError(f"{name} must be {at_least:g} or more, but found {value}.")
    return int(value)


def optional_whole_number(name: str, value: object, *, at_least: int | None = None) -> int | None:
    return None if value is None else whole_number(name, value, at_least=at_least)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, but found {value!r}.")
    return bool(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise InputError(f"{name} must be one of {listed}, but found {value!r}.")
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
        raise InputError(
            f"{name} needs one number, or one for each of the {count} spatial axes, "
            f"but found {value!r}."
        )
    return values


def axis(name: str, value: object, shape: tuple[int, ...], owner: str) -> int:
    """An axis of the array ``owner``, counted from the front."""
    found = whole_number(name, value)
    if not -len(shape) <= found < len(shape):
        raise InputError(
            f"{name} is {found}, but {owner} of shape {shape} has axes 0 to {len(shape) - 1}."
        )
    return found % len(shape)


def index(name: str, value: int, count: int, what: str) -> int:
    """One of ``count`` frames or channels, counted from the front."""
    if not -count <= value < count:
        raise InputError(f"{name} is {value}, but the {what} are 0 to {count - 1}.")
    return value % count


def _unwrapped(value: object) -> object:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def real_numbers(name: str, value: object) -> Array:
    """An array of real numbers without infinities. Masked elements become NaN."""
    try:
        array = to_host(value)
    except ValueError as error:
        raise InputError(f"{name} must be a rectangular array: {error}") from error
    if array.dtype.kind not in "biuf":
        found = f"dtype {array.dtype}" if array.ndim else type(value).__name__
        advice = " Pass its real part or its magnitude." if array.dtype.kind == "c" else ""
        if held := [part for part in ("displacement", "image", "labels") if hasattr(value, part)]:
            advice = f" Pass its .{held[0]}."
        raise InputTypeError(f"{name} must be an array of real numbers, but found {found}.{advice}")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array.astype(result_dtype(array)))
    if array.dtype.kind == "f" and array.size and np.isinf(value_range(array)).any():
        raise InputError(
            f"{name} contains infinite values ({np.count_nonzero(np.isinf(array))} of them). "
            "Set them to NaN to have them treated as missing."
        )
    return array


def read_labels(name: str, value: object) -> Array:
    """Whole numbers from 0. ImageJ stores them as floats."""
    labels = real_numbers(name, value)
    if labels.dtype == bool:
        return labels.view(np.uint8)
    if labels.size and labels.dtype.kind == "f" and (labels % 1 != 0).any():
        raise InputError(f"{name} must be whole numbers, one for each object, but has others.")
    if labels.size and not 0 <= int(labels.min()) <= int(labels.max()) < 2**63:
        found = labels.min() if labels.min() < 0 else labels.max()
        raise InputError(f"{name} must be 0 for the background and from 1 up, but holds {found}.")
    return labels.astype(np.int64) if labels.dtype.kind == "f" else labels


def value_range(array: Array) -> tuple[float, float]:
    """The least and the greatest value that is not NaN; both NaN if there is none."""
    low, high = float(array.min()), float(array.max())
    if np.isnan(low):
        return float(np.fmin.reduce(array, axis=None)), float(np.fmax.reduce(array, axis=None))
    return low, high


def result_dtype(array: Array) -> np.dtype[np.floating]:
    """float64 for float64 input, float32 for everything else."""
    is_double = array.dtype.kind == "f" and array.dtype.itemsize == 8
    return np.dtype(np.float64 if is_double else np.float32)


def _require_loadable(name: str, value: object) -> None:
    if not isinstance(value, np.ndarray) and isinstance(size := getattr(value, "nbytes", 0), int):
        require_memory(size, f"Loading {name}")


def real_array(name: str, value: object) -> Array:
    """A non-empty array of real numbers without infinities. Masked elements become NaN."""
    _require_loadable(name, value)
    array = real_numbers(name, value)
    if array.ndim == 0 or array.size == 0:
        raise InputError(
            f"{name} has shape {array.shape}, so it is empty or has no axes. "
            "Pass an array with at least one axis and one element."
        )
    return array


def number_array(name: str, value: object) -> Array:
    """As `real_array`, but it may be complex."""
    _require_loadable(name, value)
    try:
        values = value if isinstance(value, np.ndarray) else to_host(value)
    except ValueError:  # ragged, which real_array puts into words
        return real_array(name, value)
    if values.dtype.kind != "c":
        return real_array(name, values if values.ndim else value)
    values = np.asarray(np.ma.filled(values, np.nan))
    for part in (values.real, values.imag):
        real_array(name, part)
    return values


def require_usable(name: str, values: Array) -> Array:
    """Refuse an image of which nothing is known, or whose squares floating point cannot hold."""
    size = max(map(abs, value_range(values)))
    if np.isnan(size):
        raise InputError(f"{name} holds only NaN. At least one pixel must be known.")
    least, most = _MAGNITUDES[result_dtype(values).itemsize]
    if size and not least <= size <= most:
        raise InputError(
            f"The values of {name} reach {size:.3g}, but their largest size must lie between "
            f"{least:g} and {most:g}. Rescale the image, or set its no-data values to NaN."
        )
    return values


def known_mask(array: Array) -> Array | None:
    """Where the array is not NaN, or None if that is everywhere."""
    if array.dtype.kind != "f" or not np.isnan(array.min()):
        return None
    return ~np.isnan(array)


def least_dtype(tol: float) -> np.dtype[np.floating]:
    """The smallest type in which a solve can reach ``tol``."""
    return np.dtype(np.float64 if 0 < tol < FLOAT32_TOLERANCE else np.float32)


def working_dtype(array: Array, tol: float) -> np.dtype[np.floating]:
    """The type to solve in: that of the result, unless the tolerance is beyond float32."""
    return np.promote_types(result_dtype(array), least_dtype(tol))


def is_all_nan(image: Array) -> bool:
    return image.dtype.kind == "f" and math.isnan(value_range(image)[0])


def is_dask(source: Any) -> bool:
    return isinstance(source, da.Array)


def as_dask(source: Any) -> Any:
    """A Dask array of anything that has a shape and a dtype and can be sliced."""
    if is_dask(source):
        return source
    chunks = getattr(source, "chunks", None) or da.core.normalize_chunks(
        "auto", source.shape, _CHUNK_BYTES, source.dtype
    )
    return da.from_array(source, chunks, name=False, fancy=False, meta=np.empty(0, source.dtype))
