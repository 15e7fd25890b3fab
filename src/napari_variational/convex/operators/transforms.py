"""Transforms of the last axes that keep lengths, and a selection of their coefficients."""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.arrays.portable import (
    Constant,
    contiguous,
    copy,
    empty,
    namespace,
    on_device,
    to_host,
    zeros,
)
from napari_variational.convex import fft
from napari_variational.convex.operators.base import Operator
from napari_variational.convex.operators.derivatives import along

_HALF_ROOT = math.sqrt(0.5)


class Cosine(Operator):
    """The orthonormal DCT of type 2, over the last ``axes`` axes."""

    def __init__(self, shape: Shape, axes: int) -> None:
        super().__init__(shape, shape, 1.0)
        self.axes = tuple(range(-axes, 0))

    def apply(self, x: Array) -> Array:
        checkpoint()
        return fft.dctn(x, self.axes)

    def adjoint(self, y: Array) -> Array:
        checkpoint()
        return fft.idctn(y, self.axes)


class Fourier(Operator):
    """The orthonormal FFT over the last ``axes`` axes; real and imaginary parts are stacked.

    With ``complex_input``, the first axis of the input holds real parts and then imaginary ones.
    """

    def __init__(self, shape: Shape, axes: int, *, complex_input: bool = False) -> None:
        first = shape[0] // 2 if complex_input else shape[0]
        super().__init__(shape, (2, first, *shape[1:]), 1.0)
        self.axes, self.complex_input = tuple(range(-axes, 0)), complex_input

    def apply(self, x: Array) -> Array:
        if self.complex_input:
            x = to_complex(namespace(x).reshape(x, self.output_shape))
        return to_parts(fft.fftn(x, self.axes, ortho=True))

    def adjoint(self, y: Array) -> Array:
        xp, values = namespace(y), fft.ifftn(to_complex(y), self.axes, ortho=True, overwrite=True)
        if self.complex_input:
            return xp.reshape(to_parts(values), self.input_shape)
        return contiguous(xp.real(values))


def to_parts(values: Array) -> Array:
    xp = namespace(values)
    return xp.stack([xp.real(values), xp.imag(values)])


def to_complex(parts: Array) -> Array:
    return fft.joined(parts[0, ...], parts[1, ...])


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
        result = copy(x)
        for corner, axis in itertools.product(self._corners, self.axes):
            _rotate_pairs(result[corner], axis, forward=True)
        return result

    def adjoint(self, y: Array) -> Array:
        result = copy(y)
        for corner, axis in itertools.product(self._corners[::-1], self.axes):
            _rotate_pairs(result[corner], axis, forward=False)
        return result


def _rotate_pairs(values: Array, axis: int, *, forward: bool) -> None:
    """Between neighbours and their sums and differences, along an axis and in place."""
    count, pairs = values.shape[axis], values.shape[axis] // 2
    neighbours = slice(0, 2 * pairs, 2), slice(1, None, 2), slice(2 * pairs, None)
    bands = slice(pairs), slice(count - pairs, None), slice(pairs, count - pairs)
    source, target = (neighbours, bands) if forward else (bands, neighbours)
    a, b, single = (values[along(axis, part)] for part in source)
    results = _HALF_ROOT * (a + b), _HALF_ROOT * (a - b), copy(single)
    for part, result in zip(target, results, strict=True):
        values[along(axis, part)] = result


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
        xp, result = namespace(x), empty(self.output_shape, x)
        for level in range(self.levels):
            bands = result[self._bands(level), ...]
            bands[0, ...] = x * (1 / bands.shape[0])
            for done, axis in enumerate(reversed(self.axes)):
                means, details = bands[: 1 << done, ...], bands[1 << done : 2 << done, ...]
                ahead = xp.roll(means, -(1 << level), axis=axis)
                details[...] = means
                details -= ahead
                means += ahead
            x = bands[0, ...]
        return result

    def adjoint(self, y: Array) -> Array:
        xp, x = namespace(y), y[0, ...]
        for level in reversed(range(self.levels)):
            bands = xp.concat([x[None, ...], y[self._bands(level), ...][1:, ...]])
            for axis in self.axes:
                half = bands.shape[0] // 2
                means, details = bands[:half, ...], bands[half:, ...]
                bands = xp.roll(means - details, 1 << level, axis=axis)
                bands += means
                bands += details
            x = bands[0, ...] / (self._details + 1)
        return x


class Selection(Operator):
    """The coefficients of ``transform`` at which ``known`` is True, times ``gains``, as a vector.

    ``norm`` is a bound on the norm of the whole, if one is known that is tighter.
    """

    def __init__(
        self, transform: Operator, known: Array, gains: Array | float = 1.0, norm: float = math.inf
    ) -> None:
        self.transform = transform
        whole = transform.output_shape
        known = np.broadcast_to(to_host(known), whole)
        self._places, gains = np.flatnonzero(known), to_host(gains)
        self._picks, self._ranks = Constant(self._places), Constant(partial(_ranks, known))
        picked = np.broadcast_to(gains, whole).ravel()[self._places] if gains.ndim else gains
        self._gains = None if np.all(gains == 1) else Constant.typed(picked)
        norm = min(norm, transform.norm * float(np.max(gains)))
        super().__init__(transform.input_shape, self._places.shape, norm)

    def _scaled(self, values: Array) -> Array:
        return values if self._gains is None else values * self._gains.beside(values)

    def measured(self, coefficients: Array) -> Array:
        """What `apply` gives for an image that has these coefficients."""
        xp = namespace(coefficients)
        flat = xp.reshape(xp.broadcast_to(coefficients, self.transform.output_shape), (-1,))
        return self._scaled(xp.take(flat, self._picks.beside(flat)))

    def apply(self, x: Array) -> Array:
        return self.measured(self.transform.apply(x))

    def adjoint(self, y: Array) -> Array:
        xp, shape = namespace(y), self.transform.output_shape
        if on_device(y):  # the array API can gather, but not scatter
            flat = xp.take(xp.concat([zeros((1,), y), self._scaled(y)]), self._ranks.beside(y))
        else:
            flat = np.zeros(math.prod(shape), y.dtype)
            flat[self._places] = self._scaled(y)
        return self.transform.adjoint(xp.reshape(flat, shape))


def _ranks(known: Array, _: Array) -> Array:
    """The known elements are numbered from 1, and the others get 0."""
    return np.cumsum(known != 0) * (known != 0).ravel()
