"""Views of a file's pixels that read where they are sliced, and rounding for files."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_variational._errors import Caution
from napari_variational._types import Array, Shape


@dataclass(frozen=True, eq=False)
class LookedUp:
    """Stored numbers that stand for the entries of a table."""

    stored: Any
    table: Array

    @property
    def shape(self) -> Shape:
        return (*self.stored.shape, *self.table.shape[1:])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.table.dtype

    def __getitem__(self, window: Any) -> Array:
        cuts, count = window if isinstance(window, tuple) else (window,), len(self.stored.shape)
        return self.table.take(self.stored[cuts[:count]], axis=0)[..., *cuts[count:]]


@dataclass(frozen=True, eq=False)
class Subsampled:
    """Every n-th pixel along each axis. Unlike Dask's slices, it asks the file for no others."""

    whole: Any
    steps: Shape

    @property
    def shape(self) -> Shape:
        return tuple(-(-n // step) for n, step in zip(self.whole.shape, self.steps, strict=True))

    @property
    def ndim(self) -> int:
        return len(self.steps)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.whole.dtype)

    def __getitem__(self, window: Any) -> Array:
        cuts = (*(window if isinstance(window, tuple) else (window,)), *[slice(None)] * self.ndim)
        axes = zip(self.whole.shape, self.steps, cuts, strict=False)
        spans = (range(0, n, step)[cut] for n, step, cut in axes)
        wider = (s if isinstance(s, int) else slice(s.start, s.stop, s.step) for s in spans)
        return np.asarray(self.whole[tuple(wider)])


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
        Caution(
            f"{lost} values ({100 * lost / size:.2g} %) did not fit {dtype} and were clipped "
            "(NaN becomes 0). --dtype float32 keeps them."
        )
    ]
