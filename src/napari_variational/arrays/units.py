"""Solve on values of order one, whatever the camera's offset and the user's units."""

from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.aligned import padded_zeros


class Units(NamedTuple):
    """``user's value = shift + scale * working value``."""

    shift: float
    scale: float

    @classmethod
    def centred(cls, values: Array, low: float, high: float) -> "Units":
        """Mean zero and range one, for ``values`` without NaN that span ``low`` to ``high``."""
        if low == high:
            return cls(low, 1.0)
        mean = float(np.mean(values, dtype=np.float64))
        # A shift that the input's own type holds is subtracted without a further rounding.
        return cls(float(np.float32(mean)) if values.dtype == np.float32 else mean, high - low)

    @classmethod
    def spanning(cls, low: float, high: float) -> "Units":
        """From 0 at ``low`` to 1 at ``high``."""
        return cls(low, high - low or 1.0)

    def to_working(self, values: Array, dtype: np.dtype[Any]) -> Array:
        """A new C array."""
        result = padded_zeros(values.shape, dtype)
        if values.dtype.kind == "f" and values.itemsize > dtype.itemsize:
            result[...] = (values - self.shift) / self.scale  # they may be beyond float32's range
            return result
        exact = np.result_type(values.dtype, dtype)
        np.subtract(values, self.shift, out=result, dtype=exact, casting="same_kind")
        result /= self.scale
        return result

    def to_user(self, values: Array, out: Array) -> Array:
        np.multiply(values, self.scale, out=out, casting="same_kind")
        out += self.shift
        return out
