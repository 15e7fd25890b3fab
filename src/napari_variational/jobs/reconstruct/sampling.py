"""Simulated measurements, and the plain answer to compare a reconstruction with."""

import math

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.arrays import checks
from napari_variational.arrays.values import result_dtype
from napari_variational.convex.operators.transforms import UndecimatedHaar
from napari_variational.jobs.reconstruct.domains import Domain
from napari_variational.jobs.reconstruct.energy import Samples

PATTERNS = ("random", "low-frequency", "radial")

_LOWEST = 0.1  # the part of a random sample that goes to the lowest frequencies


def sampling_mask(domain: Domain, pattern: str, share: float) -> Array:
    """A mask of about this share of the coefficients, with the mean; the same for every item."""
    checks.choice("pattern", pattern, PATTERNS)
    layout, transform = domain.layout, domain.transform()
    space = layout.space
    if pattern == "radial":
        if domain.name != "fourier" or len(space) < 2:
            raise ValueError("Radial lines need the Fourier domain and at least two axes of space.")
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
    """A mask of ``count`` evenly turned lines through the zero frequency, in the FFT's order."""
    mask = np.zeros(shape, bool)
    steps = np.linspace(-0.5, 0.5, max(shape) // 2 * 2 + 1)
    for angle in np.arange(count) * math.pi / count:
        direction = np.array([math.sin(angle), math.cos(angle)])
        points = np.rint(np.outer(steps, direction / np.abs(direction).max() * shape))
        mask[tuple((points.astype(int) % shape).T)] = True
    return mask


def back_projection(domain: Domain, coefficients: Array, known: Array) -> Array:
    """The image whose coefficients that are not known are zero."""
    dtype = result_dtype(coefficients.real)
    known = np.not_equal(known, 0) & ~np.isnan(coefficients)
    image = np.empty(domain.layout.shape, np.result_type(dtype, 1j if domain.complex_image else 1))
    for index in domain.layout.indices():
        samples = Samples(
            domain, domain.item(coefficients, index), domain.item(known, index), 0, dtype
        )
        domain.layout.items(image)[index] = domain.image(samples.back_projection())
    return image
