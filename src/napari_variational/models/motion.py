"""What optical flow and registration share: images with gaps, and displacements as arguments."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_variational._arrays import value_range
from napari_variational._types import Array
from napari_variational.fields.pyramids import resize
from napari_variational.models.inputs import known_mask, real_array
from napari_variational.models.missing import fill_from_nearest
from napari_variational.models.results import Result
from napari_variational.models.units import Units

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


def displacement_of(name: str, value: object) -> Array:
    """An array, or the displacement of a result."""
    if isinstance(value, Result) and not hasattr(value, "displacement"):
        raise TypeError(f"{name} must hold a displacement, but found {type(value).__name__}.")
    return real_array(name, getattr(value, "displacement", value))
