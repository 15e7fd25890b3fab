"""Checks of array arguments, and the floating-point types that follow from them."""

import numpy as np

from napari_variational._types import Array
from napari_variational.models.memory import require_memory

# Below this tolerance the rounding of float32 shows in the gap.
_FLOAT32_TOLERANCE = 1e-6


def real_array(name: str, value: object) -> Array:
    """A non-empty array of real numbers without infinities. Masked elements become NaN."""
    if not isinstance(value, np.ndarray) and isinstance(size := getattr(value, "nbytes", 0), int):
        require_memory(size, f"Loading {name}")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from error
    if array.dtype.kind not in "biuf":
        found = f"dtype {array.dtype}" if array.ndim else type(value).__name__
        advice = " Pass its real part or its magnitude." if array.dtype.kind == "c" else ""
        raise TypeError(f"{name} must be an array of real numbers, but found {found}.{advice}")
    if array.ndim == 0 or array.size == 0:
        raise ValueError(
            f"{name} has shape {array.shape}, so it is empty or has no axes. "
            "Pass an array with at least one axis and one element."
        )
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array.astype(result_dtype(array)))
    if array.dtype.kind == "f" and np.isinf(value_range(array)).any():
        raise ValueError(
            f"{name} contains infinite values ({np.count_nonzero(np.isinf(array))} of them). "
            "Set them to NaN to have them treated as missing."
        )
    return array


def value_range(array: Array) -> tuple[float, float]:
    """The least and the greatest value that is not NaN; both NaN if there is none."""
    low, high = float(array.min()), float(array.max())
    if np.isnan(low):
        return float(np.fmin.reduce(array, axis=None)), float(np.fmax.reduce(array, axis=None))
    return low, high


def known_mask(array: Array) -> Array | None:
    """Where the array is not NaN, or None if that is everywhere."""
    if array.dtype.kind != "f" or not np.isnan(array.min()):
        return None
    return ~np.isnan(array)


def result_dtype(array: Array) -> np.dtype[np.floating]:
    """float64 for float64 input, float32 for everything else."""
    is_double = array.dtype.kind == "f" and array.dtype.itemsize == 8
    return np.dtype(np.float64 if is_double else np.float32)


def working_dtype(array: Array, tol: float) -> np.dtype[np.floating]:
    """The type to solve in: that of the result, unless the tolerance is beyond float32."""
    return np.dtype(np.float64) if 0 < tol < _FLOAT32_TOLERANCE else result_dtype(array)
