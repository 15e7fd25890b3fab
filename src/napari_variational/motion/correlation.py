"""How well two images agree whatever their brightness, and the shift at which they agree best."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_variational._types import Array
from napari_variational.fields.sampling import nearest_pixels, sample_displaced
from napari_variational.motion.frames import Frame
from napari_variational.motion.pyramid import Level

# Correlations nearer to 1 than this are equally good, and the larger overlap wins.
_GOOD_ENOUGH = 0.01
_LEAST_VARIANCE = 1e-3  # of the image's own; below it an overlap is blank


class Moments(NamedTuple):
    """Weighted means and deviations of each channel, and the correlation over all of them."""

    means: Array
    deviations: Array
    correlation: float

    @classmethod
    def of(cls, reference: Array, warped: Array, weights: Array) -> "Moments":
        axes = tuple(range(1, reference.ndim))

        def total(values: Array) -> Array:
            return np.asarray(values.sum(axis=axes, keepdims=True, dtype=np.float64))

        mass = np.maximum(total(weights), 1e-9)
        means = np.array([total(weights * x) / mass for x in (reference, warped)], warped.dtype)
        first, second = reference - means[0], warped - means[1]
        variances = np.array([total(weights * x * x) / mass for x in (first, second)])
        covariance = np.sum(total(weights * first * second) / mass)
        spread = np.sqrt(variances[0].sum() * variances[1].sum())
        return cls(means, np.sqrt(variances, dtype=np.float64), covariance / max(spread, 1e-30))

    @property
    def gains(self) -> Array:
        """What gives each channel of the moving image the reference's contrast."""
        wanted, found = self.deviations
        usable = (found > 1e-3 * wanted) & (wanted > 1e-6)
        gains: Array = np.divide(wanted, found, out=np.ones_like(found), where=usable)
        return gains.astype(self.means.dtype)

    def calibrate(self, moving: Array) -> Array:
        calibrated: Array = (moving - self.means[1]) * self.gains + self.means[0]
        return calibrated


def _known(frame: Frame) -> Array:
    return np.ones_like(frame.values) if frame.known is None else frame.known


def _cost(correlation: Array | float, overlap: Array | float) -> Array:
    return np.asarray((1 + _GOOD_ENOUGH - correlation) / np.maximum(overlap, 1e-6))


def compare(level: Level, displacement: Array) -> tuple[Moments, float]:
    """The moments where the images overlap, and a cost that is lower for a better match."""
    _, inside = nearest_pixels(displacement, level.moving.values.shape[1:])
    weights = (
        _known(level.reference) * sample_displaced(_known(level.moving), displacement) * inside
    )
    warped = sample_displaced(level.moving.values, displacement)
    moments = Moments.of(level.reference.values, warped, weights)
    return moments, float(_cost(moments.correlation, weights.mean()))


def best_shift(level: Level, centre: Array, reach: Array) -> Array:
    """The whole shift within ``reach`` of ``centre`` that costs least, all in level pixels.

    The sums over each overlap are correlations, which the FFT gives at once (Padfield, 2012).
    """
    sides = list(zip(level.shape, level.moving.values.shape[1:], strict=True))
    size = [fft.next_fast_len(a + b - 1, real=True) for a, b in sides]
    shifts = [
        np.unique(np.arange(np.floor(c - r), np.ceil(c + r) + 1).clip(1 - a, b - 1)).astype(int)
        for c, r, (a, b) in zip(centre, np.minimum(reach, size), sides, strict=True)
    ]

    def powers(frame: Frame) -> list[Array]:
        values = frame.values.astype(np.float64)
        return [fft.rfftn(_known(frame) * values**power, size) for power in range(3)]

    fixed, moved = powers(level.reference), powers(level.moving)

    def sums(first: int, second: int) -> Array:
        every: Array = fft.irfftn(fixed[first].conj() * moved[second], size)
        return every[np.ix_(np.arange(len(every)), *shifts)]

    count, first, second = np.maximum(sums(0, 0), 1e-3), sums(1, 0), sums(0, 1)
    covariance = np.sum(sums(1, 1) - first * second / count, axis=0)
    variances = [
        np.maximum(np.sum(square - plain**2 / count, axis=0), _least_variation(frame))
        for square, plain, frame in (
            (sums(2, 0), first, level.reference),
            (sums(0, 2), second, level.moving),
        )
    ]
    costs = _cost(covariance / np.sqrt(variances[0] * variances[1]), count.mean(axis=0))
    best = np.unravel_index(costs.argmin(), costs.shape)
    return np.array([options[index] for options, index in zip(shifts, best, strict=True)])


def _least_variation(frame: Frame) -> float:
    return max(_LEAST_VARIANCE * float(frame.values.var()), 1e-12)
