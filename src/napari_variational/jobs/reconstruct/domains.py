"""The domains, and how the user's arrays of coefficients are laid out in them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_variational._types import Array, Index, Shape
from napari_variational.arrays.layout import Layout
from napari_variational.convex import Operator
from napari_variational.convex.operators.transforms import (
    Cosine,
    Fourier,
    Haar,
    UndecimatedHaar,
    most_levels,
    to_complex,
    to_parts,
)


@dataclass(frozen=True)
class Domain:
    """A transform of images that have this layout."""

    name: str
    layout: Layout
    levels: int | None = None
    centred: bool = False
    complex_image: bool = False

    @property
    def has_bands(self) -> bool:
        return self.name == "undecimated-haar"

    @property
    def item_shape(self) -> Shape:
        """The unknown's. The two parts of a complex image are channels, and so share edges."""
        channels, *space = self.layout.item_shape
        return (channels * (1 + self.complex_image), *space)

    def transform(self) -> Operator:
        shape, space = self.item_shape, self.layout.space
        if self.name == "dct":
            return Cosine(shape, len(space))
        if self.name == "fourier":
            return Fourier(shape, len(space), complex_input=self.complex_image)
        wavelets = UndecimatedHaar if self.has_bands else Haar
        return wavelets(shape, len(space), self.levels or most_levels(space))

    def item(self, coefficients: Array, index: Index) -> Array:
        """One item's coefficients, or its mask, in the order of the transform."""
        if self.has_bands:
            return np.stack([self.layout.items(band)[index] for band in coefficients])
        item = self.layout.items(coefficients)[index]
        return np.fft.ifftshift(item, range(1, item.ndim)) if self.centred else item

    def unknown(self, image: Array) -> Array:
        """An item of an image as the transform takes it."""
        return to_parts(image).reshape(self.item_shape) if self.complex_image else image.real

    def image(self, x: Array) -> Array:
        """The inverse of `unknown`."""
        return to_complex(x.reshape(2, *self.layout.item_shape)) if self.complex_image else x

    def coefficients(self, image: Array, dtype: np.dtype[Any]) -> Array:
        """All the coefficients of a real image, as `reconstruct` takes them."""
        transform, items = self.transform(), self.layout.items
        bands = transform.output_shape[0] if self.has_bands else 1
        is_complex = self.name == "fourier"
        result = np.empty((bands, *image.shape), np.result_type(dtype, 1j if is_complex else 1))
        for index in self.layout.indices():
            values = transform.apply(items(image)[index].astype(dtype))
            values = to_complex(values) if is_complex else values
            if self.centred:
                values = np.fft.fftshift(values, range(1, values.ndim))
            for band, part in zip(result, values if self.has_bands else [values], strict=True):
                items(band)[index] = part
        return result if self.has_bands else result[0]
