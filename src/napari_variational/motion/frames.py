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

_REDUNDANT = 0.85  # of the variance, with each channel at one contrast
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

    def principal(self) -> "Frame | None":
        """The channels' first principal component from 0 to 1, if it shows nearly all they do."""
        sample = self.values.reshape(len(self.values), -1)
        sample = sample[:, :: 1 + sample.shape[1] // 20_000]
        detail = np.diff(sample, axis=1).astype(np.float64)
        spreads = np.sqrt(np.mean(detail * detail, axis=1, keepdims=True)) + 1e-12
        variances, directions = np.linalg.eigh((detail / spreads) @ (detail / spreads).T)
        if variances[-1] <= _REDUNDANT * variances.sum():
            return None
        mix = directions[:, -1] / spreads[:, 0]
        mix = (mix / np.abs(mix).sum() * np.sign(mix.sum() or 1)).astype(self.values.dtype)
        values = np.einsum("c,c...->...", mix, self.values)[None] - mix[mix < 0].sum()
        return Frame(values, None if self.known is None else self.known.min(axis=0, keepdims=True))

    def shrunk(self, steps: list[float]) -> "Frame":
        sides = zip(self.values.shape[1:], steps, strict=True)
        shape = tuple(max(round(n / step), 1) for n, step in sides)
        known = None if self.known is None else resize(self.known, shape, steps)
        return Frame(resize(self.values, shape, steps), known)


def has_blank(*images: Array) -> bool:
    """Whether an image is constant or wholly missing, and so shows no motion."""
    return not all(low < high for low, high in map(value_range, images))
