"""Transforms of the last axes that keep lengths, and a selection of their coefficients."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import fft

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.convex.operators.base import Operator

_HALF_ROOT = math.sqrt(0.5)


class Cosine(Operator):
    """The orthonormal DCT of type 2, over the last ``axes`` axes."""

    def __init__(self, shape: Shape, axes: int) -> None:
        super().__init__(shape, shape, 1.0)
        self.axes = tuple(range(-axes, 0))

    def apply(self, x: Array) -> Array:
        checkpoint()
        return fft.dctn(x, axes=self.axes, norm="ortho")

    def adjoint(self, y: Array) -> Array:
        checkpoint()
        return fft.idctn(y, axes=self.axes, norm="ortho")


class Fourier(Operator):
    """The orthonormal FFT over the last ``axes`` axes; real and imaginary parts are stacked.

    With ``complex_input``, the first axis of the input holds real parts and then imaginary ones.
    """

    def __init__(self, shape: Shape, axes: int, *, complex_input: bool = False) -> None:
        first = shape[0] // 2 if complex_input else shape[0]
        super().__init__(shape, (2, first, *shape[1:]), 1.0)
        self.axes, self.complex_input = tuple(range(-axes, 0)), complex_input

    def apply(self, x: Array) -> Array:
        values = to_complex(x.reshape(self.output_shape)) if self.complex_input else x
        return to_parts(fft.fftn(values, axes=self.axes, norm="ortho"))

    def adjoint(self, y: Array) -> Array:
        values = fft.ifftn(to_complex(y), axes=self.axes, norm="ortho", overwrite_x=True)
        if self.complex_input:
            return to_parts(values).reshape(self.input_shape)
        return np.ascontiguousarray(values.real)


def to_parts(values: Array) -> Array:
    return np.stack([values.real, values.imag])


def to_complex(parts: Array) -> Array:
    values = np.empty(parts.shape[1:], np.result_type(parts.dtype, np.complex64))
    values.real, values.imag = parts
    return values


def most_levels(space: Shape) -> int:
    """How often the shortest axis that has any length can be halved."""
    return min((n for n in space if n > 1), default=2).bit_length() - 1


class Haar(Operator):
    """The orthonormal Haar transform of the last ``axes`` axes, coarse levels first on each.

    The layout is that of ``pywt.coeffs_to_array``. An element without a partner counts as a mean.
    """

    def __init__(self, shape: Shape, axes: int, levels: int) -> None:
        super().__init__(shape, shape, 1.0)
        self.axes = tuple(range(-axes, 0))
        self._corners: list[tuple[Any, ...]] = [
            (..., *(slice(-(-shape[axis] >> level)) for axis in self.axes))
            for level in range(levels)
        ]

    def apply(self, x: Array) -> Array:
        result = x.copy()
        for corner, axis in itertools.product(self._corners, self.axes):
            _rotate_pairs(np.moveaxis(result[corner], axis, 0), forward=True)
        return result

    def adjoint(self, y: Array) -> Array:
        result = y.copy()
        for corner, axis in itertools.product(self._corners[::-1], self.axes):
            _rotate_pairs(np.moveaxis(result[corner], axis, 0), forward=False)
        return result


def _rotate_pairs(values: Array, *, forward: bool) -> None:
    """Between neighbours and their sums and differences, along the first axis and in place."""
    count, pairs = len(values), len(values) // 2
    neighbours = slice(0, 2 * pairs, 2), slice(1, None, 2), slice(2 * pairs, None)
    bands = slice(pairs), slice(count - pairs, None), slice(pairs, count - pairs)
    source, target = (neighbours, bands) if forward else (bands, neighbours)
    a, b, single = (values[part] for part in source)
    results = _HALF_ROOT * (a + b), _HALF_ROOT * (a - b), single.copy()
    for part, result in zip(target, results, strict=True):
        values[part] = result


class UndecimatedHaar(Operator):
    """The Haar transform at every periodic shift: a tight frame, its bands on a new first axis.

    The mean comes first, then ``2**axes - 1`` details for each level from the coarsest, as in
    ``pywt.swtn(norm=True, trim_approx=True)``.

    Attributes
    ----------
    band_levels : ndarray
        The level of each band; 1 is the finest.
    """

    def __init__(self, shape: Shape, axes: int, levels: int) -> None:
        self.axes, self.levels, self._details = tuple(range(-axes, 0)), levels, 2**axes - 1
        self.band_levels = np.r_[levels, np.repeat(np.arange(levels, 0, -1), self._details)]
        super().__init__(shape, (len(self.band_levels), *shape), 1.0)

    def _bands(self, level: int) -> slice:
        """The details of a level, and before them the place where its mean is held for a time."""
        first = (self.levels - 1 - level) * self._details
        return slice(first, first + self._details + 1)

    def apply(self, x: Array) -> Array:
        result = np.empty(self.output_shape, x.dtype)
        for level in range(self.levels):
            bands = result[self._bands(level)]
            np.multiply(x, 1 / len(bands), out=bands[0])
            for done, axis in enumerate(reversed(self.axes)):
                means, details = bands[: 1 << done], bands[1 << done : 2 << done]
                ahead = np.roll(means, -(1 << level), axis)
                np.subtract(means, ahead, out=details)
                means += ahead
            x = bands[0]
        return result

    def adjoint(self, y: Array) -> Array:
        x = y[0]
        for level in reversed(range(self.levels)):
            bands = np.concatenate([x[None], y[self._bands(level)][1:]])
            for axis in self.axes:
                means, details = np.split(bands, 2)
                bands = np.roll(means - details, 1 << level, axis)
                bands += means
                bands += details
            x = bands[0] / (self._details + 1)
        return x


class Selection(Operator):
    """The coefficients of ``transform`` at which ``known`` is True, times ``gains``, as a vector.

    ``norm`` is a bound on the norm of the whole, if one is known that is tighter.
    """

    def __init__(
        self, transform: Operator, known: Array, gains: Array | float = 1.0, norm: float = math.inf
    ) -> None:
        self.transform = transform
        self._places = np.flatnonzero(np.broadcast_to(known, transform.output_shape))
        self._gains = self._pick(np.asarray(gains)) if np.ndim(gains) else gains
        norm = min(norm, transform.norm * float(np.max(gains)))
        super().__init__(transform.input_shape, self._places.shape, norm)

    def _pick(self, coefficients: Array) -> Array:
        return np.broadcast_to(coefficients, self.transform.output_shape).ravel()[self._places]

    def measured(self, coefficients: Array) -> Array:
        """What `apply` gives for an image that has these coefficients."""
        values = self._pick(coefficients)
        values *= self._gains
        return values

    def apply(self, x: Array) -> Array:
        return self.measured(self.transform.apply(x))

    def adjoint(self, y: Array) -> Array:
        coefficients = np.zeros(self.transform.output_shape, y.dtype)
        coefficients.reshape(-1)[self._places] = y * self._gains
        return self.transform.adjoint(coefficients)
