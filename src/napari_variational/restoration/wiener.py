"""The weight of the Hessian prior, from the Wiener filter of least estimated error.

With a quadratic prior ``stiffness * |H u|^2 / 2`` the result is a linear filter of the image, and
its SURE is a sum over the spectrum. The norm ``weight * |H u|`` pulls as hard as that prior does
where ``|H u| = weight / stiffness``, which is matched to the root mean square of ``|H u|``.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import fft

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.arrays.values import fill_from_nearest
from napari_variational.estimation.noise import Noise
from napari_variational.psf.spectrum import noise_power, stretched_transfer

_BANDS = 24  # along each axis
_STIFFNESSES = np.geomspace(1e-6, 1e3, 64)


def wiener_weight(
    windows: Sequence[Array], kernels: Array, noise: Noise, spacing: tuple[float, ...]
) -> float:
    """For windows ``(channels, *space)`` of one shape, and kernels ``(1 or channels, *space)``."""
    channels, *space = windows[0].shape
    edges = [np.unique((n * (np.arange(_BANDS) / _BANDS) ** 1.5).astype(int)) for n in space]
    sizes = [np.diff([*starts, n]) for starts, n in zip(edges, space, strict=True)]
    frequencies = [(a + (k - 1) / 2) / (2 * n) for a, k, n in zip(edges, sizes, space, strict=True)]
    power, variances = np.zeros(()), np.zeros(channels)
    for window in windows:
        checkpoint()
        known = ~np.isnan(window)
        values = window - np.nanmean(window)
        fill_from_nearest(values, known, spacing)
        size = np.abs(values).max() or 1.0
        squares = np.square(
            fft.dctn((values / size).astype(np.float32), axes=range(1, window.ndim), norm="ortho")
        )
        for axis, starts in enumerate(edges, 1):
            squares = np.add.reduceat(squares, starts, axis)
        power = power + size**2 * squares.astype(np.float64)
        for n, (variance, own, mask) in enumerate(zip(noise.variances, window, known, strict=True)):
            variances[n] += np.sum(variance.at(own), where=mask) / own.size
    counts = reduce(np.multiply.outer, sizes)
    colour = reduce(np.multiply.outer, map(noise_power, frequencies, noise.correlation))
    floor = np.multiply.outer(variances, counts * colour)
    passed = np.array([stretched_transfer(k)(frequencies, np.ones(len(space))) for k in kernels])
    lines = zip(np.ix_(*frequencies), spacing, strict=True)
    bend = np.square(sum(np.square(2 * np.sin(np.pi * f) * min(spacing) / s) for f, s in lines))
    # As in the trials, the error counts after a damped inverse of the blur.
    counted = 1 / (passed + np.mean(np.square(kernels).reshape(len(kernels), -1).sum(axis=1)))

    def risk(stiffness: float) -> float:
        kept = passed / (passed + stiffness * bend + 1e-300)
        return float(np.sum(counted * (np.square(1 - kept) * power + 2 * kept * floor)))

    stiffness = float(min(_STIFFNESSES, key=risk))
    bent = np.sum(bend * power * passed / (np.square(passed + stiffness * bend) + 1e-300))
    return stiffness * math.sqrt(bent / (len(windows) * math.prod(space)))
