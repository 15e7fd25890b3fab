"""Images with missing pixels, in working units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.inputs import known_mask
from napari_variational.arrays.missing import fill_from_nearest
from napari_variational.arrays.units import Units
from napari_variational.arrays.values import value_range
from napari_variational.fields.pyramids import resize

DERIVATIVE = np.array([1, -8, 0, 8, -1]) / 12  # fourth order


@dataclass(frozen=True)
class Frame:
    """An image ``(channels, *space)`` without NaN, and what share of each pixel was known."""

    values: Array
    known: Array | None

    @classmethod
    def of(
        cls, image: Array, units: Units, spacing: tuple[float, ...], dtype: np.dtype[Any]
    ) -> "Frame":
        """An item in working units. Its NaN take the nearest known values."""
        values, known = units.to_working(image, dtype), known_mask(image)
        if known is None:
            return cls(values, None)
        fill_from_nearest(values, known, spacing)
        return cls(values, known.astype(dtype))

    def shrunk(self, steps: list[float]) -> "Frame":
        sides = zip(self.values.shape[1:], steps, strict=True)
        shape = tuple(max(round(n / step), 1) for n, step in sides)
        known = None if self.known is None else resize(self.known, shape, steps)
        return Frame(resize(self.values, shape, steps), known)


def has_blank(*images: Array) -> bool:
    """Whether an image is constant or wholly missing, and so shows no motion."""
    return not all(low < high for low, high in map(value_range, images))
