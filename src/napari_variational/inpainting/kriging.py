"""Kriging: the fill of least expected error under the covariance of a hole's surroundings.

The power spectrum ``S`` is a sum of white noise and of round and elongated Matérn spectra, fitted
to the variogram of the known pixels. The fill minimises ``sum(abs(fft(u))**2 / S)``.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import fft, ndimage, optimize

from napari_variational._types import Array, Shape
from napari_variational.algorithms import Algorithm
from napari_variational.convex import FixedValues, Operator, Problem, SquaredDistance
from napari_variational.inpainting.sparsity import ConjugateGradients
from napari_variational.inpainting.window import Monitor, Steps, Window, fitted_ramp, smooth_guess

# By the number of axes: the longest lag of the variogram, and the longest of the spectra's scales.
_LAG, _SCALE = {1: 24, 2: 24, 3: 8}, {1: 32, 2: 32, 3: 8}
_DENSE_LAGS = 6  # beyond it, every other lag is used
_SMOOTHNESS = 2.0  # Matérn's nu
_ELONGATION = 3.0
_RIDGE = 0.1  # on elongated spectra, which would otherwise fit the chance of a small sample
_LEAST_NOISE = 1e-6  # of the variance; it bounds the condition number
_WRAP_GAP = 8  # free pixels between the ends of the periodic grid


def _angles(shape: Shape) -> tuple[Array, ...]:
    """The angular frequencies of `rfftn` along each axis, as arrays that broadcast."""
    lines = [*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1])]
    return np.ix_(*(2 * np.pi * line for line in lines))


def _power(metric: Array, shape: Shape) -> Array:
    """A Matérn spectrum on the grid of `rfftn`. ``metric`` holds the squared lengths."""
    angles = _angles(shape)
    # With sines in place of the angles, the spectrum is periodic and its filter is short.
    form = sum(
        metric[i, j] * (4 * np.sin(a / 2) ** 2 if i == j else np.sin(a) * np.sin(b))
        for (i, a), (j, b) in itertools.product(enumerate(angles), repeat=2)
    )
    exponent = _SMOOTHNESS + len(shape) / 2
    return (1 + form / (2 * exponent)) ** -exponent


@dataclass(frozen=True)
class _Dictionary:
    """The spectra to choose from, and their variograms at ``lags``."""

    metrics: list[Array]
    round_count: int  # the first ones; the very first is white noise
    variances: Array
    lags: Array  # the shortest first
    variograms: Array  # (lags, spectra), for a variance of one


@cache
def _dictionary(axes: int) -> _Dictionary:
    def half_space(reach: int) -> Array:
        points = itertools.product(range(-reach, reach + 1), repeat=axes)
        return np.array([point for point in points if point > (0,) * axes])

    eye, scales = np.eye(axes), 2.0 ** np.arange(math.log2(_SCALE[axes]) + 1)
    metrics = [eye * scale**2 for scale in (0, *scales)]
    steps = half_space(2 if axes == 2 else 1)
    shapes = [
        eye + (_ELONGATION**2 - 1) * np.outer(step, step) / (step @ step)
        for step in steps[np.gcd.reduce(steps, axis=1) == 1]
        if axes > 1
    ]
    if axes == 3:  # planes that lie far apart have little in common
        shapes += [4 * np.diag(1 - (1 - thin) * row) for row in eye for thin in (0, 0.1)]
    metrics += [shape * scale**2 for shape in shapes for scale in scales[:4]]
    lags = half_space(_LAG[axes])
    lags = lags[np.argsort(np.linalg.norm(lags, axis=1), kind="stable")]
    lengths = np.linalg.norm(lags, axis=1)
    lags = lags[(lengths <= _LAG[axes]) & ((lengths < _DENSE_LAGS) | (lags % 2 == 0).all(axis=1))]
    grid = (4 * _SCALE[axes],) * axes
    covariances = np.array(
        [fft.irfftn(_power(metric, grid), grid)[*np.c_[[0] * axes, lags.T]] for metric in metrics]
    )
    variances = covariances[:, 0]
    return _Dictionary(metrics, len(scales) + 1, variances, lags, 1 - covariances.T[1:] / variances)


class Spectrum:
    """The power spectrum of ``values`` ``(channels, *space)``, which all channels share.

    A pair of pixels counts with the product of their ``weights``, which are zero where unknown.
    """

    def __init__(self, values: Array, weights: Array) -> None:
        self._known = known = _dictionary(values.ndim - 1)
        variogram = _variogram(values, weights, known.lags)
        lengths, is_seen = np.linalg.norm(known.lags, axis=1), variogram > 0
        self.shares, self._precisions = np.zeros(len(known.metrics)), dict[Shape, Array]()
        if is_seen.any():
            # Relative misfits, with the same say for each doubling of the lag.
            say = np.where(lengths < _DENSE_LAGS, 1, 2) ** (len(values.shape[1:]) / 2)
            say = (say / lengths ** (len(values.shape[1:]) / 2))[is_seen]
            variogram = variogram[is_seen]
            ends = np.searchsorted(lengths[is_seen], lengths[is_seen], "right")
            # Along stripes it is zero, which must not count without bound.
            scales = variogram + 0.1 * np.cumsum(variogram)[ends - 1] / ends
            design = known.variograms[is_seen] * (say / scales)[:, None]
            ridge = _RIDGE * np.linalg.norm(design, axis=0)
            ridge[: known.round_count] /= 100
            matrix, target = (
                np.vstack([design, np.diag(ridge)]),
                np.r_[say * variogram / scales, 0 * ridge],
            )
            self.shares = optimize.nnls(matrix, target, maxiter=100 * len(ridge))[0]
        self.shares[0] += _LEAST_NOISE * self.shares.sum() or 1.0

    def precision(self, shape: Shape) -> Array:
        """The inverse of the power, at most one, on the grid of `rfftn`. The mean is free."""
        if shape not in self._precisions:  # a hole's trials have the same shape
            parts = zip(self.shares / self._known.variances, self._known.metrics, strict=True)
            power = np.sum([share * _power(metric, shape) for share, metric in parts if share], 0)
            self._precisions[shape] = power.min() / power
            self._precisions[shape].flat[0] = 0
        return self._precisions[shape]


def _variogram(values: Array, weights: Array, lags: Array) -> Array:
    """Half the mean squared difference at each lag, summed over the standardised channels."""
    space = values.shape[1:]
    grid = [fft.next_fast_len(n + int(lags.max()), real=True) for n in space]
    total = np.zeros(len(lags))
    for channel, weight in zip(values.astype(np.float64), weights, strict=True):
        if weight.any() and np.ptp(known := channel[weight > 0]):
            channel = (channel - known.mean()) / known.std()
            a, b, c = (fft.rfftn(weight * channel**power, grid) for power in range(3))
            sums, counts = (
                fft.irfftn(part, grid)[*lags.T]
                for part in ((a.conj() * c).real - abs(b) ** 2, abs(a) ** 2)
            )
            is_seen = counts > 1e-6 * np.square(weight).sum()
            total[is_seen] += np.maximum(sums[is_seen] / counts[is_seen], 1e-9)
    return total


class Filter(Operator):
    """Multiplies the spectrum of each channel by real, even ``gains``."""

    def __init__(self, shape: Shape, gains: Array) -> None:
        super().__init__(shape, shape, gains.max())
        self._gains = gains

    def apply(self, x: Array) -> Array:
        axes = range(1, x.ndim)
        return fft.irfftn(self._gains * fft.rfftn(x, axes=axes), x.shape[1:], axes)

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)


class KrigingModel:
    """The unknown is the window, padded with free pixels so that its ends do not meet."""

    def __init__(self, window: Window, spectrum: Spectrum) -> None:
        own, self._ramp = window.own, fitted_ramp(window.values, window.unknown)
        depth = int(ndimage.distance_transform_cdt(own).max()) if not own.all() else max(own.shape)
        grid = tuple(
            fft.next_fast_len(n + _WRAP_GAP + 2 * depth * own.take([0, -1], axis).any(), real=True)
            for axis, n in enumerate(own.shape)
        )
        pad = [(0, 0), *((0, full - n) for full, n in zip(grid, own.shape, strict=True))]
        self._inside = (slice(None), *map(slice, own.shape))
        self._free = np.pad(window.unknown, pad, constant_values=True)
        rest = window.values if self._ramp is None else window.values - self._ramp
        # In float32, rounding at this condition number steers the conjugate gradients.
        self.start = smooth_guess(np.pad(rest, pad), self._free).astype(np.float64)
        precision = spectrum.precision(grid)
        self._whiten = Filter(self.start.shape, np.sqrt(precision))
        # The inverse filter, but for the waves that are longer than the hole is wide.
        frequencies = np.sqrt(sum(np.square(angle) for angle in _angles(grid)))
        damping = precision[frequencies <= max(np.pi / depth / 2, 7 / max(grid))].mean()
        self._colour = Filter(self.start.shape, 1 / (precision + damping))

    def problem(self) -> Problem:
        misfit = SquaredDistance(np.zeros_like(self.start))
        known = FixedValues(self.start, known=~self._free)
        return Problem(known, [(misfit, self._whiten)], balance=5)

    def picture(self, x: Array) -> Array:
        return x[self._inside] if self._ramp is None else x[self._inside] + self._ramp

    def fill(self, monitor: Monitor) -> Steps[Array]:
        method = partial(ConjugateGradients, inverse=self._colour.apply)
        default = Algorithm("conjugate-gradients", method)
        solution = yield from monitor.solve(
            self.problem(), self.start, self.picture, default=default
        )
        return self.picture(solution.x)
