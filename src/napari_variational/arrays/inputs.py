"""Checks of the jobs' array arguments, and the type to solve in."""

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.memory import require_memory
from napari_variational.arrays.values import real_numbers, result_dtype, value_range

# Below this tolerance the rounding of float32 shows in the gap.
_FLOAT32_TOLERANCE = 1e-6
_MAGNITUDES = {4: (1e-35, 1e37), 8: (1e-70, 1e70)}  # for float32 and float64


def real_array(name: str, value: object) -> Array:
    """A non-empty array of real numbers without infinities. Masked elements become NaN."""
    if not isinstance(value, np.ndarray) and isinstance(size := getattr(value, "nbytes", 0), int):
        require_memory(size, f"Loading {name}")
    array = real_numbers(name, value)
    if array.ndim == 0 or array.size == 0:
        raise ValueError(
            f"{name} has shape {array.shape}, so it is empty or has no axes. "
            "Pass an array with at least one axis and one element."
        )
    return array


def require_usable(name: str, values: Array) -> Array:
    """Refuse an image of which nothing is known, or whose squares floating point cannot hold."""
    size = max(map(abs, value_range(values)))
    if np.isnan(size):
        raise ValueError(f"{name} holds only NaN. At least one pixel must be known.")
    least, most = _MAGNITUDES[result_dtype(values).itemsize]
    if size and not least <= size <= most:
        raise ValueError(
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
    return np.dtype(np.float64 if 0 < tol < _FLOAT32_TOLERANCE else np.float32)


def working_dtype(array: Array, tol: float) -> np.dtype[np.floating]:
    """The type to solve in: that of the result, unless the tolerance is beyond float32."""
    return np.promote_types(result_dtype(array), least_dtype(tol))
