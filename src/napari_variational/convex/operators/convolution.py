"""Convolution with a point spread function, and subsampling by block means."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import fft

from napari_variational._errors import InputError
from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.arrays import checks
from napari_variational.convex.operators.base import Operator
from napari_variational.convex.operators.derivatives import along

BOUNDARIES = ("unknown", "reflect", "periodic")


class FftBlur(Operator):
    """`Convolution`, with the half steps by which a solver shares its FFTs on ``grid``."""

    def __init__(
        self, kernel: Array, shape: Shape, boundary: str = "unknown", axes: int | None = None
    ) -> None:
        self.kernel = kernel = np.asarray(kernel, np.float64)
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
        self._transfers: dict[np.dtype[Any], Array] = {}
        scene = (*shape[:-count], *reached) if boundary == "unknown" else shape
        norm = float(np.abs(kernel).sum(axis=self.axes).max())
        if boundary == "reflect":
            norm *= math.sqrt(len(self.mirror_images()))
        super().__init__(scene, shape, norm)

    def transfer(self, dtype: np.dtype[Any]) -> Array:
        """The kernel's real FFT on the `grid`, for arrays of this real type."""
        if dtype not in self._transfers:
            self._transfers[dtype] = kernel_spectrum(self.kernel.astype(dtype), self.grid)
        return self._transfers[dtype]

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
        return self.image_of(fft.rfftn(x, self.grid, self.axes))

    def adjoint(self, y: Array) -> Array:
        scene = self.scene_of(self.adjoint_spectrum(y))
        return self._fold(scene) if self.boundary == "reflect" else np.ascontiguousarray(scene)

    def extend(self, image: Array) -> Array:
        """The image, mirrored as far as the kernel reaches."""
        unblurred = [(0, 0)] * (image.ndim - len(self.axes))
        return np.pad(image, unblurred + self._margins, "symmetric")

    def image_of(self, spectrum: Array) -> Array:
        """The blurred image of the scene that has this spectrum, which is overwritten."""
        spectrum *= self.transfer(spectrum.real.dtype)
        return np.ascontiguousarray(self._inverse(spectrum, self._seen))

    def scene_of(self, spectrum: Array) -> Array:
        """The scene that has this spectrum, which is overwritten. It may be a strided view."""
        return self._inverse(spectrum, self._reached)

    def adjoint_spectrum(self, y: Array) -> Array:
        """The spectrum of the image ``y``, spread back over the grid."""
        spread = np.zeros((*y.shape[:-1], self.grid[-1]), y.dtype)
        spread[..., self._seen[-1]] = y
        spectrum: Array = fft.rfft(spread)
        for axis in reversed(self.axes[:-1]):  # one at a time, so that no empty line is transformed
            checkpoint()
            shape = list(spectrum.shape)
            shape[axis] = self.grid[axis]
            spread = np.zeros(shape, spectrum.dtype)
            spread[along(axis, self._seen[axis])] = spectrum
            spectrum = fft.fft(spread, axis=axis, overwrite_x=True)
        checkpoint()
        np.conjugate(spectrum, out=spectrum)  # rather than hold a conjugate of the transfer
        spectrum *= self.transfer(y.dtype)
        return np.conjugate(spectrum, out=spectrum)

    def _inverse(self, spectrum: Array, window: tuple[Any, ...]) -> Array:
        """One axis at a time and in place, leaving out the lines that the window drops."""
        checkpoint()
        for axis in self.axes[:-1]:
            spectrum = fft.ifft(spectrum, axis=axis, overwrite_x=True)[along(axis, window[axis])]
        return fft.irfft(spectrum, self.grid[-1])[..., window[-1]]

    def _fold(self, scene: Array) -> Array:
        """The adjoint of `extend`."""
        for axis, margins in zip(self.axes, self._margins, strict=True):
            length = self.output_shape[axis]
            sources = np.pad(np.arange(length), margins, "symmetric")
            folded = scene[along(axis, self._seen[axis])].copy()
            for index in (*range(margins[0]), *range(margins[0] + length, len(sources))):
                folded[along(axis, int(sources[index]))] += scene[along(axis, index)]
            scene = folded
        return scene


def fast_shape(shape: Shape) -> Shape:
    return tuple(int(fft.next_fast_len(n, real=True)) for n in shape)


def kernel_spectrum(kernel: Array, grid: Shape) -> Array:
    """The real FFT over the last axes of a kernel wrapped round the origin of the grid."""
    axes = range(-len(grid), 0)
    wrapped = np.zeros((*kernel.shape[: -len(grid)], *grid), kernel.dtype)
    places = ((np.arange(kernel.shape[a]) - kernel.shape[a] // 2) % grid[a] for a in axes)
    index: Any = (..., *np.ix_(*places))
    checkpoint()
    np.add.at(wrapped, index, kernel)
    return fft.rfftn(wrapped, axes=tuple(axes))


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
        values = np.repeat(values, factors[axis], axis)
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
