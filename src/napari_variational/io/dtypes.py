"""Storing a result in another type, with a count of what that loses."""

from typing import Any

import numpy as np

from napari_variational._types import Array


def convert(values: Array, dtype: np.dtype[Any]) -> tuple[Array, int]:
    """Round to ``dtype``. Also gives the number of values that were clipped, or NaN and so 0."""
    if dtype.kind in "fc" or values.dtype == dtype:
        if dtype != np.float16:
            return values.astype(dtype, copy=False), 0
        limit = float(np.finfo(dtype).max)
        return np.clip(values, -limit, limit).astype(dtype), int(np.sum(abs(values) > limit))
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    rounded = np.rint(values, dtype=np.result_type(values.dtype, dtype, np.float32))
    top = float(high) if float(high) == high else np.nextafter(float(high), 0)  # for 64 bits
    lost = rounded.size - np.count_nonzero((rounded >= low) & (rounded <= top))
    np.clip(rounded, low, top, out=rounded)
    return np.nan_to_num(rounded, copy=False).astype(dtype), int(lost)


def loss_notes(lost: int, size: int, dtype: np.dtype[Any]) -> list[str]:
    if not lost:
        return []
    return [
        f"{lost} values ({100 * lost / size:.2g} %) did not fit {dtype} and were clipped "
        "(NaN becomes 0). --dtype float32 keeps them."
    ]
