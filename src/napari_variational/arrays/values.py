"""What any array argument must be, and the floating-point type that follows from it."""

import numpy as np

from napari_variational._types import Array


def real_numbers(name: str, value: object) -> Array:
    """An array of real numbers without infinities. Masked elements become NaN."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from error
    if array.dtype.kind not in "biuf":
        found = f"dtype {array.dtype}" if array.ndim else type(value).__name__
        advice = " Pass its real part or its magnitude." if array.dtype.kind == "c" else ""
        if held := [part for part in ("displacement", "image", "labels") if hasattr(value, part)]:
            advice = f" Pass its .{held[0]}."
        raise TypeError(f"{name} must be an array of real numbers, but found {found}.{advice}")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array.astype(result_dtype(array)))
    if array.dtype.kind == "f" and array.size and np.isinf(value_range(array)).any():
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


def result_dtype(array: Array) -> np.dtype[np.floating]:
    """float64 for float64 input, float32 for everything else."""
    is_double = array.dtype.kind == "f" and array.dtype.itemsize == 8
    return np.dtype(np.float64 if is_double else np.float32)
