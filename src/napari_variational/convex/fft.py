"""Fourier and cosine transforms of portable arrays: SciPy's on the host, the array API's elsewhere.

``axes`` are negative. With ``overwrite`` the host may use up the argument.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from napari_variational._types import Array
from napari_variational.arrays.portable import cast, namespace, on_device, place_of
from napari_variational.convex.operators.derivatives import along

Lengths = Sequence[int] | None


def _transform(
    name: str, x: Array, lengths: Lengths, axes: Sequence[int], ortho: bool, overwrite: bool
) -> Array:
    norm = "ortho" if ortho else "backward"
    if not on_device(x):
        return getattr(scipy.fft, name)(x, lengths, tuple(axes), norm, overwrite_x=overwrite)
    lengths = None if lengths is None else tuple(lengths)
    return getattr(namespace(x).fft, name)(x, s=lengths, axes=tuple(axes), norm=norm)


def rfftn(x: Array, axes: Sequence[int], lengths: Lengths = None, *, ortho: bool = False) -> Array:
    return _transform("rfftn", x, lengths, axes, ortho, False)


def irfftn(
    x: Array, axes: Sequence[int], lengths: Lengths, *, ortho: bool = False, overwrite: bool = False
) -> Array:
    return _transform("irfftn", x, lengths, axes, ortho, overwrite)


def fftn(x: Array, axes: Sequence[int], *, ortho: bool = False, overwrite: bool = False) -> Array:
    return _transform("fftn", _complex(x) if on_device(x) else x, None, axes, ortho, overwrite)


def ifftn(x: Array, axes: Sequence[int], *, ortho: bool = False, overwrite: bool = False) -> Array:
    return _transform("ifftn", x, None, axes, ortho, overwrite)


def dctn(x: Array, axes: Sequence[int], *, overwrite: bool = False) -> Array:
    """The orthonormal DCT of type 2. Devices have none, so they take Makhoul's FFT of it."""
    if not on_device(x):
        return scipy.fft.dctn(x, axes=tuple(axes), norm="ortho", overwrite_x=overwrite)
    xp = namespace(x)
    for axis in axes:
        n = x.shape[axis]
        evens, odds = x[along(axis, slice(0, None, 2))], x[along(axis, slice(1, None, 2))]
        half = rfftn(xp.concat([evens, xp.flip(odds, axis=axis)], axis=axis), [axis])
        half = half * _twiddles(x, axis)
        upper = -xp.imag(half[along(axis, slice(1, (n + 1) // 2))])
        x = xp.concat([xp.real(half), xp.flip(upper, axis=axis)], axis=axis)
    return x


def idctn(x: Array, axes: Sequence[int], *, overwrite: bool = False) -> Array:
    if not on_device(x):
        return scipy.fft.idctn(x, axes=tuple(axes), norm="ortho", overwrite_x=overwrite)
    xp = namespace(x)
    for axis in axes:
        n = x.shape[axis]
        upper = xp.flip(x[along(axis, slice(n - n // 2, None))], axis=axis)
        upper = xp.concat([xp.zeros_like(x[along(axis, slice(1))]), upper], axis=axis)
        half = joined(x[along(axis, slice(n // 2 + 1))], -upper) / _twiddles(x, axis)
        mixed = irfftn(half, [axis], [n])
        x = xp.empty_like(mixed)
        evens, odds = slice((n + 1) // 2), slice((n + 1) // 2, None)
        x[along(axis, slice(0, None, 2))] = mixed[along(axis, evens)]
        x[along(axis, slice(1, None, 2))] = xp.flip(mixed[along(axis, odds)], axis=axis)
    return x


def _twiddles(x: Array, axis: int) -> Array:
    """The shift by half a pixel, times the orthonormal scale. They are made on the device."""
    xp, n = namespace(x), x.shape[axis]
    k = xp.arange(n // 2 + 1, dtype=x.dtype, device=x.device)
    angles, scales = -math.pi / (2 * n) * k, xp.sqrt((1 + cast(k > 0, x)) / n)
    factors = joined(scales * xp.cos(angles), scales * xp.sin(angles))
    return xp.reshape(factors, (-1, *[1] * (-axis - 1)))


def _complex(x: Array) -> Array:
    xp = namespace(x)
    wide = x.dtype in (xp.float64, xp.complex128)
    return xp.astype(x, place_of(x).dtype("complex128" if wide else "complex64"), copy=False)


def joined(real: Array, imaginary: Array) -> Array:
    """The complex array that has these parts."""
    if on_device(real):
        return _complex(real) + 1j * _complex(imaginary)
    values = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    values.real, values.imag = real, imaginary
    return values
