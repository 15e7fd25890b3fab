"""The transform domains of `reconstruct`, and simulated measurements in them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array, Index, Shape
from napari_variational.arrays import checks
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

PATTERNS = ("random", "low-frequency", "radial")
_LOWEST = 0.1  # the part of a random sample that goes to the lowest frequencies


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


def sampling_mask(domain: Domain, pattern: str, share: float) -> Array:
    """A mask of about this share of the coefficients, with the mean; the same for every item."""
    checks.choice("pattern", pattern, PATTERNS)
    layout, transform = domain.layout, domain.transform()
    space = layout.space
    if pattern == "radial":
        if domain.name != "fourier" or len(space) < 2:
            raise InputError("Radial lines need the Fourier domain and at least two axes of space.")
        lines = 1
        while (plane := radial_lines(space[-2:], lines)).mean() < share and lines < 4 * max(space):
            lines += 1 + lines // 32
        mask = np.broadcast_to(plane, space)
    else:
        ranks = _frequencies(space, domain.name == "fourier")
        if isinstance(transform, UndecimatedHaar):  # coarse bands first
            ranks = np.add.outer(np.arange(len(transform.band_levels)), np.zeros(space))
        chance = np.random.default_rng(0).random(ranks.shape)
        ranks = ranks + 1e-9 * chance
        if pattern == "random":
            # Without the lowest frequencies nothing can be recovered. Bands repeat them anyway.
            is_lowest = ranks < np.quantile(ranks, 0 if domain.has_bands else _LOWEST * share)
            ranks = chance * ~is_lowest
        mask = ranks <= np.quantile(ranks, min(share, 1.0))
        mask.flat[0] = True
    if domain.centred:
        mask = np.fft.fftshift(mask)
    lengths = (n if axis in layout.spatial_axes else 1 for axis, n in enumerate(layout.shape))
    return mask.reshape(*mask.shape[: mask.ndim - len(space)], *lengths)


def _frequencies(space: Shape, is_signed: bool) -> Array:
    lines = (np.fft.fftfreq(n) if is_signed else np.arange(n) / n for n in space)
    return np.sqrt(sum(np.square(line) for line in np.ix_(*lines)))


def radial_lines(shape: Shape, count: int) -> Array:
    """A mask of ``count`` evenly rotated lines through the zero frequency, in the FFT's order."""
    mask = np.zeros(shape, bool)
    steps = np.linspace(-0.5, 0.5, max(shape) // 2 * 2 + 1)
    for angle in np.arange(count) * math.pi / count:
        direction = np.array([math.sin(angle), math.cos(angle)])
        points = np.rint(np.outer(steps, direction / np.abs(direction).max() * shape))
        mask[tuple((points.astype(int) % shape).T)] = True
    return mask
