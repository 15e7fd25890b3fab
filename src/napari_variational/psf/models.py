"""Point spread functions from formulas: simple blurs, and the focus of a microscope."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import signal, special

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape
from napari_variational.arrays import checks
from napari_variational.arrays.memory import require_memory
from napari_variational.arrays.values import gaussian_kernel

_AIRY_RADIUS = 0.61  # times wavelength / NA
_SUBPIXELS = 8
_SAME_UNIT = "Give the wavelength and the spacing in the same unit, or pass a smaller shape."


def gaussian(sigma: float | Sequence[float], ndim: int | None = None) -> Array:
    """A Gaussian blur.

    Parameters
    ----------
    sigma : float or sequence of float
        The standard deviation in pixels, for every axis or for each.
    ndim : int, optional
        The number of axes. By default the length of ``sigma``, or 2 for one number.
    """
    if ndim is None:
        ndim = (np.ndim(sigma) and np.size(sigma)) or 2
    sigmas = checks.per_axis("sigma", sigma, checks.whole_number("ndim", ndim, at_least=1))
    return gaussian_kernel([checks.number("sigma", value, at_least=0) for value in sigmas])


def disc(radius: float, ndim: int = 2) -> Array:
    """The blur of a lens out of focus: an even disc.

    Parameters
    ----------
    radius : float
        In pixels.
    ndim : int
        The number of axes. The disc lies in the last two.
    """
    radius = checks.number("radius", radius, above=0)
    reach = math.ceil(radius - 0.5)
    count = 2 * reach + 1
    require_memory(16 * (count * _SUBPIXELS) ** 2, "This disc", "Give its radius in pixels.")
    return _in_plane(_covered(radius, (reach, reach), (1.0, 1.0)), ndim)


def motion(length: float, angle: float = 0.0, ndim: int = 2) -> Array:
    """The blur of even motion along a straight line.

    Parameters
    ----------
    length : float
        The distance moved, in pixels.
    angle : float
        In degrees, anticlockwise from the horizontal, with the first row at the top.
    ndim : int
        The number of axes. The line lies in the last two.
    """
    length = checks.number("length", length, at_least=0)
    turn = math.radians(checks.number("angle", angle))
    require_memory(16 * length**2, "This line", "Give its length in pixels.")
    span = np.round(length * np.array([-math.sin(turn), math.cos(turn)]), 9)
    count = 64 * math.ceil(length) + 1
    points = np.outer((np.arange(count) + 0.5) / count - 0.5, span)
    # Each instant's light falls on a square of one pixel, which four pixels share.
    offsets = [np.arange(-reach, reach + 1) for reach in np.ceil(np.abs(span) / 2)]
    rows, columns = (np.maximum(1 - np.abs(points[:, [a]] - offsets[a]), 0) for a in (0, 1))
    return _in_plane(np.einsum("ti,tj->ij", rows, columns), ndim)


def widefield(
    numerical_aperture: float,
    wavelength: float,
    refractive_index: float,
    spacing: Sequence[float],
    shape: Sequence[int] | None = None,
) -> Array:
    """The PSF of a widefield fluorescence microscope, by scalar diffraction, without aberrations.

    Parameters
    ----------
    numerical_aperture : float
        The objective's.
    wavelength : float
        Of the emitted light in vacuum, in the unit of ``spacing``.
    refractive_index : float
        Of the immersion medium: 1 for air, 1.33 for water, 1.515 for oil.
    spacing : sequence of float
        The voxel size (z, y, x), or the pixel size (y, x) for the focal plane alone.
    shape : sequence of int, optional
        By default, large enough for the focus and the nearer part of its cones of haze.
    """
    lens = _Lens(numerical_aperture, wavelength, refractive_index, spacing, shape, depth=2.5)
    return lens.on_voxels(lens.intensity(lens.wavelength))


def confocal(
    numerical_aperture: float,
    wavelength: float,
    refractive_index: float,
    spacing: Sequence[float],
    shape: Sequence[int] | None = None,
    *,
    excitation: float | None = None,
    pinhole: float = 1.0,
) -> Array:
    """The PSF of a confocal microscope: the focus of the laser, as seen through the pinhole.

    Parameters
    ----------
    numerical_aperture, wavelength, refractive_index, spacing, shape
        As in `widefield`.
    excitation : float, optional
        The laser's wavelength. By default, 0.93 times that of the emitted light.
    pinhole : float
        The pinhole's diameter, in Airy units.
    """
    lens = _Lens(numerical_aperture, wavelength, refractive_index, spacing, shape, depth=1.5)
    laser = checks.optional_number("excitation", excitation, above=0) or 0.93 * lens.wavelength
    radius = checks.number("pinhole", pinhole, at_least=0) * lens.airy_radius
    radius = min(radius, 2 * float(lens.places[0][-1] + lens.places[1][-1]))  # wide open
    reach = tuple(math.ceil(radius / step) for step in lens.fine_steps)
    opening = _covered(radius, reach, lens.fine_steps)
    seen = signal.fftconvolve(lens.intensity(lens.wavelength, reach), opening[None], "valid")
    return lens.on_voxels(lens.intensity(laser) * np.maximum(seen, 0))


class _Lens:
    """An objective, and a grid that is fine enough for its focus and divides the voxels."""

    def __init__(
        self,
        aperture: float,
        wavelength: float,
        index: float,
        spacing: Sequence[float],
        shape: Sequence[int] | None,
        depth: float,
    ) -> None:
        aperture = checks.number("numerical_aperture", aperture, above=0)
        self.wavelength = checks.number("wavelength", wavelength, above=0)
        self.index = checks.number("refractive_index", index, at_least=1)
        if aperture >= self.index:
            raise InputError(
                f"numerical_aperture is {aperture:g}, but must be below the refractive_index "
                f"{self.index:g}. Check the immersion medium."
            )
        if np.shape(spacing) not in ((2,), (3,)):
            raise InputError(f"spacing must be (z, y, x) or (y, x), but found {spacing!r}.")
        steps = [checks.number("spacing", step, above=0) for step in spacing]
        self.angle = math.asin(aperture / self.index)
        self.airy_radius = _AIRY_RADIUS * self.wavelength / aperture
        if not 0.01 < min(steps[-2:]) / self.airy_radius <= max(steps[-2:]) / self.airy_radius < 20:
            raise InputError(
                f"spacing {tuple(steps)} is far from this lens's resolution of "
                f"{self.airy_radius:.3g}. Give the wavelength and the spacing in the same unit."
            )
        self.shape = self._shape(shape, steps, depth)
        self.parts = [2 * math.ceil(2 * step / self.airy_radius - 0.5) + 1 for step in steps[-2:]]
        self.fine_steps = tuple(step / n for step, n in zip(steps[-2:], self.parts, strict=True))
        require_memory(48 * math.prod((*self.shape, *self.parts)), "This PSF", _SAME_UNIT)
        self.places = [
            (np.arange(n * parts) - (n // 2 * parts + parts // 2)) * step
            for n, parts, step in zip(self.shape[-2:], self.parts, self.fine_steps, strict=True)
        ]
        planes = self.shape[0] if len(steps) == 3 else 1
        self.heights = (np.arange(planes) - planes // 2) * steps[0]

    def _shape(self, shape: Sequence[int] | None, steps: list[float], depth: float) -> Shape:
        if shape is not None:
            lengths = checks.per_axis("shape", shape, len(steps))
            return tuple(checks.whole_number("shape", n, at_least=1) for n in lengths)
        height = depth * self.wavelength / (self.index * (1 - math.cos(self.angle)))
        cone = height * math.tan(self.angle) * (depth > 2) * (len(steps) == 3)
        width = min(max(cone, 2 * depth * self.airy_radius), 12 * self.airy_radius)
        reaches = (height, width, width)[-len(steps) :]
        return tuple(2 * math.ceil(r / step) + 1 for r, step in zip(reaches, steps, strict=True))

    def intensity(self, wavelength: float, margins: Shape = (0, 0)) -> Array:
        """Debye's integral over the aperture, on the fine grid widened by ``margins``."""
        y, x = (
            line[0] + step * np.arange(-margin, len(line) + margin)
            for line, step, margin in zip(self.places, self.fine_steps, margins, strict=True)
        )
        distances = np.hypot.outer(y, x)
        radii = np.arange(0, distances.max() + self.airy_radius, self.airy_radius / 40)
        wave = 2 * np.pi * self.index / wavelength
        phase = wave * (radii[-1] + np.abs(self.heights).max()) * math.sin(self.angle)
        nodes, weights = special.roots_legendre(24 + int(phase / 2))
        angles = (nodes + 1) * self.angle / 2
        pupil = weights * np.sin(angles) * np.sqrt(np.cos(angles))
        defocus = pupil * np.exp(1j * wave * np.outer(self.heights, np.cos(angles)))
        field = np.einsum("za,ar->zr", defocus, special.j0(wave * np.outer(np.sin(angles), radii)))
        return np.array([np.interp(distances, radii, row) for row in np.abs(field) ** 2])

    def on_voxels(self, fine: Array) -> Array:
        rows, columns = self.shape[-2:]
        blocks = fine.reshape(-1, rows, self.parts[0], columns, self.parts[1])
        return _normalised(blocks.sum(axis=(2, 4)).reshape(self.shape))


def _covered(radius: float, reach: Shape, steps: tuple[float, ...]) -> Array:
    """How much of each pixel a central disc covers; the middle pixel, if the disc is tiny."""
    lines = [
        ((np.arange((2 * n + 1) * _SUBPIXELS) + 0.5) / _SUBPIXELS - n - 0.5) * step
        for n, step in zip(reach, steps, strict=True)
    ]
    distances = np.hypot.outer(*lines)
    inside = distances <= max(radius, distances.min() * (1 + 1e-9))
    return inside.reshape(2 * reach[0] + 1, _SUBPIXELS, -1, _SUBPIXELS).mean(axis=(1, 3))


def _in_plane(plane: Array, ndim: int) -> Array:
    return _normalised(plane)[(None,) * (checks.whole_number("ndim", ndim, at_least=2) - 2)]


def _normalised(values: Array) -> Array:
    return values / values.sum()
