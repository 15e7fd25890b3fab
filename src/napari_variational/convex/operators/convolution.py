"""Convolution with a point spread function, and subsampling by block means."""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from napari_variational._errors import InputError
from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.arrays import checks
from napari_variational.arrays.portable import (
    Constant,
    beside,
    contiguous,
    copy,
    dtype_name,
    namespace,
    on_device,
    to_host,
    zeros,
)
from napari_variational.convex import fft
from napari_variational.convex.operators.base import Operator
from napari_variational.convex.operators.derivatives import along

BOUNDARIES = ("unknown", "reflect", "periodic")


class FftBlur(Operator):
    """`Convolution`, with the half steps by which a solver shares its FFTs on ``grid``."""

    def __init__(
        self, kernel: Array, shape: Shape, boundary: str = "unknown", axes: int | None = None
    ) -> None:
        self.kernel = kernel = np.asarray(to_host(kernel), np.float64)
        self.boundary = checks.choice("boundary", boundary, BOUNDARIES)
        if kernel.ndim != len(shape):
            raise InputError(f"kernel needs {len(shape)} axes, but has shape {kernel.shape}.")
        count = len(shape) if axes is None else axes
        self.axes = tuple(range(-count, 0))
        space, sizes = tuple(shape[-count:]), kernel.shape[-count:]
        periodic = boundary == "periodic"
        self._margins = [(0, 0) if periodic else ((k - 1) // 2, k // 2) for k in sizes]
        reached = tuple(n + sum(pair) for n, pair in zip(space, self._margins, strict=True))
        self.grid = space if periodic else fast_shape(reached)
        self._seen: tuple[Any, ...] = (
            ...,
            *(slice(m, m + n) for (m, _), n in zip(self._margins, space, strict=True)),
        )
        self._reached = (..., *map(slice, reached))
        self.frame: tuple[Any, ...] = self._seen if boundary == "unknown" else (...,)
        self._transfers = Constant(partial(_transfer, kernel, self.grid))
        self._sources = [
            np.pad(np.arange(n), margins, "symmetric")
            for n, margins in zip(space, self._margins, strict=True)
        ]
        self._mirrors = [Constant(sources) for sources in self._sources]
        scene = (*shape[:-count], *reached) if boundary == "unknown" else shape
        norm = float(np.abs(kernel).sum(axis=self.axes).max())
        if boundary == "reflect":
            norm *= math.sqrt(len(self.mirror_images()))
        super().__init__(scene, shape, norm)

    def transfer(self, dtype: np.dtype[Any]) -> Array:
        """The kernel's real FFT on the `grid`, for arrays of this real type."""
        return self.transfer_beside(np.empty(0, dtype))

    def transfer_beside(self, x: Array) -> Array:
        """The same for the type and the place of the real array ``x``."""
        return self._transfers.beside(x)

    def mirror_images(self) -> list[Array]:
        """The kernel, flipped along each set of the axes along which it is not symmetric."""
        odd = [(0, 0)] * (self.kernel.ndim - len(self.axes))
        kernel = np.pad(self.kernel, odd + [(0, 1 - self.kernel.shape[a] % 2) for a in self.axes])
        slack = 1e-7 * np.abs(kernel).max()
        lopsided = [a for a in self.axes if np.abs(kernel - np.flip(kernel, a)).max() > slack]
        sets = (itertools.combinations(lopsided, n) for n in range(len(lopsided) + 1))
        return [np.flip(kernel, axes) for axes in itertools.chain(*sets)]

    def apply(self, x: Array) -> Array:
        if self.boundary == "reflect":
            x = self.extend(x)
        checkpoint()
        return self.image_of(fft.rfftn(x, self.axes, self.grid))

    def adjoint(self, y: Array) -> Array:
        scene = self.scene_of(self.adjoint_spectrum(y))
        return self._fold(scene) if self.boundary == "reflect" else contiguous(scene)

    def extend(self, image: Array) -> Array:
        """The image, mirrored as far as the kernel reaches."""
        for axis, mirror in zip(self.axes, self._mirrors, strict=True):
            image = namespace(image).take(image, mirror.beside(image), axis=axis)
        return image

    def image_of(self, spectrum: Array) -> Array:
        """The blurred image of the scene that has this spectrum, which is overwritten."""
        spectrum *= self.transfer_beside(namespace(spectrum).real(spectrum))
        return contiguous(self._inverse(spectrum, self._seen))

    def scene_of(self, spectrum: Array) -> Array:
        """The scene that has this spectrum, which is overwritten. It may be a strided view."""
        return self._inverse(spectrum, self._reached)

    def adjoint_spectrum(self, y: Array) -> Array:
        """The spectrum of the image ``y``, spread back over the grid."""
        if on_device(y):
            spread = zeros((*y.shape[: self.axes[0]], *self.grid), y)
            spread[self._seen] = y
            return fft.rfftn(spread, self.axes) * namespace(y).conj(self.transfer_beside(y))
        spectrum = y
        for axis in reversed(self.axes):  # one at a time, so that no empty line is transformed
            shape = list(spectrum.shape)
            shape[axis] = self.grid[axis]
            spread = zeros(tuple(shape), spectrum)
            spread[along(axis, self._seen[axis])] = spectrum
            transform = fft.rfftn if axis == -1 else partial(fft.fftn, overwrite=True)
            spectrum = transform(spread, [axis])
            checkpoint()
        np.conjugate(spectrum, out=spectrum)  # rather than hold a conjugate of the transfer
        spectrum *= self.transfer_beside(y)
        return np.conjugate(spectrum, out=spectrum)

    def _inverse(self, spectrum: Array, window: tuple[Any, ...]) -> Array:
        """The host takes one axis at a time, and leaves out the lines that the window drops."""
        checkpoint()
        if on_device(spectrum):
            return fft.irfftn(spectrum, self.axes, self.grid)[window]
        for axis in self.axes[:-1]:
            spectrum = fft.ifftn(spectrum, [axis], overwrite=True)[along(axis, window[axis])]
        return fft.irfftn(spectrum, [-1], self.grid[-1:])[..., window[-1]]

    def _fold(self, scene: Array) -> Array:
        """The adjoint of `extend`. Each mirror image is added in one piece."""
        xp = namespace(scene)
        for axis, sources in zip(self.axes, self._sources, strict=True):
            folded = copy(scene[along(axis, self._seen[axis])])
            cuts = [0, *(np.flatnonzero(np.diff(sources) == 0) + 1).tolist(), len(sources)]
            for start, stop in itertools.pairwise(cuts):
                if start != self._seen[axis].start:
                    first, last = int(sources[start]), int(sources[stop - 1])
                    piece = scene[along(axis, slice(start, stop))]
                    piece = xp.flip(piece, axis=axis) if first > last else piece
                    folded[along(axis, slice(min(first, last), max(first, last) + 1))] += piece
            scene = folded
        return scene


def _transfer(kernel: Array, grid: Shape, like: Array) -> Array:
    return kernel_spectrum(beside(kernel.astype(dtype_name(like)), like), grid)


def fast_shape(shape: Shape) -> Shape:
    return tuple(int(next_fast_len(n, real=True)) for n in shape)


def kernel_spectrum(kernel: Array, grid: Shape) -> Array:
    """The real FFT over the last axes of a kernel wrapped round the origin of the grid."""
    xp, axes = namespace(kernel), range(-len(grid), 0)
    for axis in axes:
        n, taps, shape = grid[axis], kernel.shape[axis], list(kernel.shape)
        shape[axis] = n
        wrapped = zeros(tuple(shape), kernel)
        for start in range(0, taps, n):  # more than once if the kernel is longer than the grid
            piece = kernel[along(axis, slice(start, min(start + n, taps)))]
            wrapped[along(axis, slice(piece.shape[axis]))] += piece
        kernel = xp.roll(wrapped, -(taps // 2), axis=axis)
        checkpoint()
    return fft.rfftn(kernel, axes)


class Convolution(Operator):
    """Blur a scene into an image. The centre of the kernel is its element ``shape // 2``.

    Parameters
    ----------
    kernel : array
        With as many axes as the image. Its first ``ndim - axes`` axes broadcast, so that each
        channel may have its own.
    shape : tuple of int
        The shape of the image, which is the output.
    boundary : {"unknown", "reflect", "periodic"}
        With "unknown" the input is larger than the image: it is all that the kernel reaches.
    axes : int, optional
        How many of the last axes are blurred. All by default.

    Attributes
    ----------
    frame : tuple
        The index of the part of the input that lies under the image.
    """

    def __init__(
        self, kernel: Array, shape: Shape, boundary: str = "unknown", axes: int | None = None
    ) -> None:
        self._blur = blur = FftBlur(kernel, shape, boundary, axes)
        self.frame = blur.frame
        super().__init__(blur.input_shape, blur.output_shape, blur.norm)

    def apply(self, x: Array) -> Array:
        return self._blur.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self._blur.adjoint(y)


def enlarge(values: Array, factors: Shape) -> Array:
    """A new array in which each element is repeated along the last axes."""
    for axis in reversed(range(-len(factors), 0)):
        values = namespace(values).repeat(values, factors[axis], axis=axis)
    return values


class BlockMean(Operator):
    """The mean of each block of ``factors`` elements along the last axes of ``inner(x)``.

    Parameters
    ----------
    inner : Operator
        Applied first: a `Convolution`, or the `Identity`.
    factors : tuple of int
        Each must divide its axis.
    """

    def __init__(self, inner: Operator, factors: Shape) -> None:
        self.inner, self.factors = inner, tuple(factors)
        fine = inner.output_shape
        every = (1,) * (len(fine) - len(factors)) + self.factors
        if len(every) != len(fine) or any(f < 1 or n % f for n, f in zip(fine, every, strict=True)):
            raise InputError(f"factors {self.factors} must divide the last axes of {fine}.")
        coarse = tuple(n // f for n, f in zip(fine, every, strict=True))
        self.count = math.prod(factors)
        super().__init__(inner.input_shape, coarse, inner.norm / math.sqrt(self.count))

    def apply(self, x: Array) -> Array:
        x = self.inner.apply(x)
        for axis, factor in enumerate(self.factors, -len(self.factors)):
            first, *others = (x[along(axis, slice(i, None, factor))] for i in range(factor))
            x = sum(others, first)
        return x / self.count

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(enlarge(y / self.count, self.factors))
