"""The power spectrum of a blurred image, and the blur under which it is most likely.

The model is ``scene(f) * |transfer(f)|^2 + noise(f)``. The scene's spectrum is a power law that
levels off at low frequencies, with a scale of its own along each axis. A blur shows as the part of
the fall that is steeper than any such law.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.arrays.crops import spread_indices
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.values import fill_from_nearest
from napari_variational.convex.sums import inner
from napari_variational.estimation.noise import Noise

LEAST_LENGTH = 8  # a shorter axis shows no blur
_SIDES = {1: 1024, 2: 192, 3: 64}  # of a window
_BANDS = {1: 48, 2: 20, 3: 11}  # along each axis
_BUDGET = 1 << 20  # pixels in all windows
_SHORT = 32  # along a shorter axis, the taper's leakage is part of the model
_LOBE = 2  # the lowest frequencies of a window, which its taper mixes with the mean
_DEPTH = 1e-7
_REFUTED = 4.0
_STEPS = 40
_FREEDOM = 4
_BLUR = 4  # the place of the blur's scales among the unknowns

# |transfer|^2 at the frequencies along each axis, for a scale along each axis.
Transfer = Callable[[Sequence[Array], Array], Array]


@dataclass(frozen=True)
class Constants:
    """What is expected of a scene. Fitted to drawn cases (benchmarks/constants.py)."""

    misfit: float = 0.25  # of the log power in a band, however many frequencies it has
    exponent: float = 2.55  # of the power law in a plane
    per_axis: float = 0.5  # what a further axis adds to it
    exponent_spread: float = 0.3
    knee: float = 0.02  # cycles per pixel, below which the spectrum levels off
    knee_spread: float = 0.35  # of its logarithm
    anisotropy: float = 0.3  # the spread of the logarithm of an axis's scale
    depth: float = 0.7  # the same along the first axis of a volume
    louder: float = 0.1  # that of the noise's log power above the measured one
    tint: float = 0.3  # that of the noise's log power, about what its correlation gives
    roundness: float = 0.05  # that of the log ratio of the blur's scales along like axes


CONSTANTS = Constants()


class Spectrum(NamedTuple):
    """The mean periodogram of tapered windows, in bands of the frequency along each axis."""

    power: Array  # (*bands), with a median of one
    counts: Array  # (*bands): the independent values in each; zero if it is not to be used
    noise: Array  # (*bands): the power of the noise that was measured in flat places
    tints: Array  # (count, *bands): the ways in which its logarithm may differ from that
    frequencies: list[Array]  # for each axis, those at which a model is evaluated
    mixing: list[Array | None]  # for each axis (bands, frequencies); None if they are the same
    spacing: tuple[float, ...]


class Expected(NamedTuple):
    """What is believed of a blur and its scene before the image is seen."""

    scales: Array
    below: float  # by how much their logarithms may lie below that
    above: float
    exponent: tuple[float, float] | None = None  # the scene's and its spread, if not the usual


class Fit(NamedTuple):
    scales: Array  # of the blur, along each axis
    errors: Array  # the standard errors of their logarithms
    cost: float  # the negative log posterior, up to a constant of the spectrum
    exponent: tuple[float, float] = (0.0, 0.0)  # of the scene's power law, and its standard error


def _mixed(matrices: Sequence[Array | None], values: Array) -> Array:
    """With each matrix applied along one of the last axes."""
    for axis, matrix in enumerate(matrices, -len(matrices)):
        if matrix is not None:
            values = np.moveaxis(np.moveaxis(values, axis, -1) @ matrix.T, -1, axis)
    return values


def _outer(lines: Iterable[Array]) -> Array:
    return reduce(np.multiply.outer, lines)


def _taper(length: int) -> Array:
    return np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2


def measure_spectrum(image: Array, layout: Layout, noise: Noise) -> Spectrum | None:
    """Of all items and channels together; None if they are flat, or too small. NaN is missing."""
    is_long = [n >= LEAST_LENGTH for n in layout.space]
    if not any(is_long):
        return None
    shape = tuple(min(n, _SIDES[sum(is_long)]) for n in layout.space)
    total, floor, count = _periodograms(layout.items(image), shape, noise)
    axes = [_Bands.of(n, _BANDS[sum(is_long)]) for n in shape]
    held = (axis.members[:, :n] for axis, n in zip(axes, total.shape, strict=True))
    power = _mixed([each / each.sum(axis=1, keepdims=True) for each in held], total)
    # Half of the frequencies mirror the others, and the taper couples neighbours along each axis.
    counts = count * _outer(a.members.sum(axis=1) for a in axes) / 2 ** (1 + sum(is_long))
    # Stripes, flicker and what the taper spreads of the mean lie on the axes of the spectrum.
    away = reduce(np.add.outer, (1 * (a.is_high & ok) for a, ok in zip(axes, is_long, strict=True)))
    counts *= (away >= min(2, sum(is_long))) & (power > 0)
    if not counts.any():
        return None
    frequencies, mixing = [a.frequencies for a in axes], [a.mixing for a in axes]
    colour = _mixed(mixing, _outer(map(noise_power, frequencies, noise.correlation)))
    # A pattern that is fixed along an axis, as the camera's is along z, adds to its lowest bands.
    tints = [
        *np.meshgrid(*(a.wave for a in axes), indexing="ij"),
        *np.meshgrid(*(3.0 * ~a.is_high for a in axes), indexing="ij"),
    ]
    # In a very clean image the blurred scene can pass for correlated noise. The spectrum then
    # falls far below it somewhere, and shows the true floor.
    if np.mean(_REFUTED * power < floor * colour, where=counts > 0) > 0.1:
        floor, colour = float(np.quantile(power[counts > 0], 0.2)), np.ones(power.shape)
    unit = np.median(power[counts > 0])
    # Far below the peak there is only what the taper leaks, so exact data get a floor too.
    least = _DEPTH * power[counts > 0].max()
    power, floor = (power + least) / unit, (floor * colour + least) / unit
    return Spectrum(power, counts, floor, np.array(tints), frequencies, mixing, layout.spacing)


class _Bands(NamedTuple):
    """Along one axis of a window. They are narrow at low frequencies, where a wide blur shows."""

    members: Array  # (bands, the FFT's frequencies)
    is_high: Array  # whether each is clear of the taper's lobe about zero
    wave: Array  # each one's mean of cos(2 pi f)
    frequencies: Array
    mixing: Array | None

    @classmethod
    def of(cls, length: int, most: int) -> "_Bands":
        places = np.arange(length)
        index = np.minimum(places, length - places)
        edges = np.unique(np.ceil(length // 2 * (np.arange(most) / most) ** 1.5))
        members = np.searchsorted(edges, index, "right") - 1 == np.arange(len(edges))[:, None]
        means = members / members.sum(axis=1, keepdims=True)
        bands = members, edges >= _LOBE, means @ np.cos(2 * np.pi * index / length)
        if not 1 < length <= _SHORT:
            return cls(*bands, means @ index / length, None)
        fine = (np.arange(max(length, 4)) + 0.5) / (2 * max(length, 4))
        waves = np.subtract.outer(places / length, fine)[..., None] * places
        leakage = means @ np.square(np.abs(np.exp(2j * np.pi * waves) @ _taper(length)))
        return cls(*bands, fine, leakage / leakage.sum(axis=1, keepdims=True))


def _periodograms(items: Array, shape: Shape, noise: Noise) -> tuple[Array, float, int]:
    """The sum of those of evenly spread windows, the noise's mean part in it, and their number."""
    taper, space = _outer(map(_taper, shape)), items.shape[-len(shape) :]
    starts = [
        np.linspace(0, n - side, 1 + round(1.5 * (n - side) / side + 0.3)).astype(int)
        for n, side in zip(space, shape, strict=True)
    ]
    grid = (*items.shape[: -len(shape)], *map(len, starts))
    total, floor, count = np.zeros((*shape[:-1], shape[-1] // 2 + 1)), 0.0, 0
    squared = np.square(taper)
    for number in spread_indices(math.prod(grid), max(_BUDGET // taper.size, 1)):
        checkpoint()
        place = np.unravel_index(number, grid)
        index, corner = place[: -len(shape)], zip(starts, place[-len(shape) :], shape, strict=True)
        part = (slice(line[n], line[n] + side) for line, n, side in corner)
        values = _filled(items[(*index, *part)], taper)
        if values is not None and (size := np.ptp(values)):
            floor += inner(noise.variances[index[-1]].at(values), squared)
            values -= inner(values, taper) / taper.sum()
            spectrum = fft.rfftn((values * taper / size).astype(np.float32))
            total += size**2 * np.square(np.abs(spectrum), dtype=np.float64)
            count += 1
    return total, floor, count


def _filled(window: Array, taper: Array) -> Array | None:
    """A copy with smooth values in place of NaN; None if most of it is missing."""
    values = window.astype(np.float64)
    known = ~np.isnan(values)
    if known.all():
        return values
    if np.average(known, weights=taper) < 0.2:
        return None
    fill_from_nearest(values[None], known[None], (1.0,) * values.ndim)
    for width in (2.0, 1.0, 0.7, 0.7):
        values = np.where(known, values, ndimage.gaussian_filter(values, width))
    return values


def gaussian_transfer(frequencies: Sequence[Array], widths: Array) -> Array:
    """Of sampled Gaussians, whose spectra overlap their own copies."""
    lines = []
    for f, width in zip(frequencies, widths, strict=True):
        places = np.arange(-(reach := int(6 * width) + 1), reach + 1)
        line = np.exp(-0.5 * (places / max(width, 1e-3)) ** 2)
        lines.append(np.square(np.cos(2 * np.pi * np.outer(f, places)) @ line / line.sum()))
    return _outer(lines)


def stretched_transfer(kernel: Array) -> Transfer:
    """Of a kernel that is stretched along each axis. It is the mean over the signs of f."""
    grid = [fft.next_fast_len(2 * n - 1, True) for n in kernel.shape]
    folded = fft.irfftn(np.square(np.abs(fft.rfftn(kernel / kernel.sum(), grid))), grid)
    for axis, n in enumerate(kernel.shape):
        lags = np.moveaxis(folded, axis, 0)
        lags[1:n] += lags[:-n:-1]
        folded = np.moveaxis(lags[:n], 0, axis)
    folded = np.ascontiguousarray(folded)

    def transfer(frequencies: Sequence[Array], stretch: Array) -> Array:
        power = folded
        for f, factor, n in zip(frequencies, stretch, kernel.shape, strict=True):
            # The kernel says nothing of what lies beyond its Nyquist frequency.
            fade = np.exp(-np.square(np.maximum(factor * f - 0.5, 0) / 0.15))
            waves = np.cos(2 * np.pi * np.outer(np.arange(n), np.minimum(factor * f, 0.5)))
            power = np.tensordot(power, waves * fade, (0, 0))
        return np.maximum(power, 0)

    return transfer


def usual_exponent(spectrum: Spectrum) -> float:
    """That of a scene with edges and fine texture."""
    axes = sum(f.size > 1 for f in spectrum.frequencies)
    return CONSTANTS.exponent + CONSTANTS.per_axis * (axes - 2)


def fit_blur(spectrum: Spectrum, transfer: Transfer, expected: Expected) -> Fit:
    """The scales of greatest posterior probability."""
    posterior = _Posterior(spectrum, transfer, expected)
    x, cost = _minimise(posterior, posterior.first_guess())
    # Most blurs are round in the plane, which helps where fibres leave one axis without detail.
    # Assumed from the start, it would hide a blur that is not.
    if len(steps := spectrum.spacing[-2:]) == 2 and math.isclose(*steps, rel_tol=0.05):
        posterior.tie[_BLUR + len(spectrum.spacing) - 2 :][:2] = np.divide(
            (1, -1), CONSTANTS.roundness
        )
        x, cost = _minimise(posterior, x)
    errors = np.sqrt(np.diag(np.linalg.inv(posterior.derivatives(x)[1])))
    return Fit(np.exp(x[posterior.blur]), errors[posterior.blur], cost, (x[3], errors[3]))


def _minimise(posterior: "_Posterior", x: Array) -> tuple[Array, float]:
    """By Levenberg-Marquardt."""
    cost, damping = posterior.cost(x), 1e-4
    for _ in range(_STEPS):
        checkpoint()
        gradient, curvature = posterior.derivatives(x)
        before = cost
        while cost == before and damping < 1e3:
            step = np.linalg.solve(curvature + damping * np.diag(np.diag(curvature)), gradient)
            trial = x - step / max(1, np.abs(step[2:]).max() / 0.7, np.abs(step).max() / 5)
            if (lower := posterior.cost(trial)) < cost:
                x, cost, damping = trial, lower, damping / 10
            else:
                damping = max(10 * damping, 1e-4)
        if before - cost < 0.02:
            break
    return x, cost


class _Posterior:
    """Of the model's unknowns, given the log power in the bands.

    The unknowns are the noise's level, the scene's power, its knee and its exponent; the blur's
    scales and the scene's; and the noise's tints. All but the exponent are logarithms.
    """

    def __init__(self, spectrum: Spectrum, transfer: Transfer, expected: Expected) -> None:
        c, axes = CONSTANTS, len(spectrum.spacing)
        self.spectrum, self.transfer, self.expected = spectrum, transfer, expected
        self.used = used = spectrum.counts > 0
        lines = zip(np.ix_(*spectrum.frequencies), spectrum.spacing, strict=True)
        self.squares = [np.square(f * min(spectrum.spacing) / step) for f, step in lines]
        self.noise, self.tints = spectrum.noise[used], spectrum.tints[:, used]
        self.seen = np.log(spectrum.power[used])
        self.trust = 1 / np.sqrt(c.misfit**2 + 1 / spectrum.counts[used])
        self.blur = slice(_BLUR, _BLUR + axes)
        exponent = expected.exponent or (usual_exponent(spectrum), c.exponent_spread)
        priors = [
            *[(0, 2.0), (0, 1e2), (math.log(c.knee), c.knee_spread), exponent],
            *((math.log(scale), expected.below) for scale in expected.scales),
            *((0, spread) for spread in (c.depth, c.anisotropy, c.anisotropy)[-axes:]),
            *[(0, c.tint)] * len(self.tints),
        ]
        self.usual, self.spreads = np.transpose(priors)
        self.tie = np.zeros(len(priors))  # a combination that is likely to be near zero

    def first_guess(self) -> Array:
        def guess(factor: float) -> Array:
            x = self.usual.copy()
            x[0] = min(np.quantile(self.seen - np.log(self.noise), 0.15), 0)
            x[self.blur] += factor * (self.expected.above if factor > 0 else self.expected.below)
            signal = self._bands(x)[1]
            strong = self.seen >= np.quantile(self.seen, 0.95)
            x[1] += np.median((self.seen - np.log(signal + 1e-300))[strong]).clip(-30, 60)
            return x

        return min(map(guess, (0, -0.8, -0.35, 0.4, 0.8, 1.3)), key=self.cost)

    def cost(self, x: Array) -> float:
        """The bands' errors follow Student's t, as a periodic pattern makes some stand out."""
        errors = (np.log(self._bands(x).sum(axis=0)) - self.seen) * self.trust
        moved = x - self.usual
        prior = self._firmness(x) @ moved**2 / 2 + math.log1p((self.tie @ moved) ** 2)
        return float((_FREEDOM + 1) / 2 * np.log1p(errors**2 / _FREEDOM).sum() + prior)

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """The gradient of the cost, and the Gauss-Newton approximation of its Hessian."""
        bands, moved = self._bands(x, with_slopes=True), x - self.usual
        total = bands[0] + bands[1]
        slopes, errors = (
            np.vstack([bands, bands[0] * self.tints]) / total,
            np.log(total) - self.seen,
        )
        weights = self.trust**2 * (_FREEDOM + 1) / (_FREEDOM + (errors * self.trust) ** 2)
        tied = np.outer(self.tie, self.tie) * 2 / (1 + (self.tie @ moved) ** 2)
        prior = np.diag(self._firmness(x)) + tied
        return slopes @ (weights * errors) + prior @ moved, (slopes * weights) @ slopes.T + prior

    def _firmness(self, x: Array) -> Array:
        spreads = self.spreads.copy()
        spreads[self.blur][x[self.blur] > self.usual[self.blur]] = self.expected.above
        spreads[0] = CONSTANTS.louder if x[0] > 0 else spreads[0]  # texture can only raise it
        return spreads**-2.0

    def _bands(self, x: Array, with_slopes: bool = False) -> Array:
        """The noise and the signal; ``with_slopes``, the signal's further derivatives too."""
        f, (level, power, knee, exponent) = self.spectrum.frequencies, x[:_BLUR]
        scales, own, tints = np.split(x[_BLUR:], (len(f), 2 * len(f)))
        parts = [square * math.exp(2 * a) for square, a in zip(self.squares, own, strict=True)]
        radius = sum(parts, np.exp(2 * knee))
        logs = np.log(100 * radius) / 2
        scene, passed = np.exp(power - exponent * logs), self.transfer(f, np.exp(scales))
        rows = [signal := scene * passed]
        if with_slopes:
            falling = -exponent * signal / radius
            moved = (self.transfer(f, np.exp(scales + 1e-3 * step)) for step in np.eye(len(f)))
            rows += [falling * math.exp(2 * knee), -signal * logs]
            rows += [scene * (each - passed) / 1e-3 for each in moved]
            rows += [falling * part for part in parts]
        bands = _mixed(self.spectrum.mixing, np.array(rows))[:, self.used]
        return np.vstack([np.exp(level + tints @ self.tints) * self.noise, bands])


def noise_power(frequencies: Array, lags: Array) -> Array:
    """The spectrum of noise with this correlation. Offsets of whole lines are left out."""
    falling = lags[1:] - lags[-1]
    waves = np.cos(2 * np.pi * np.outer(frequencies, np.arange(1, len(lags))))
    return np.maximum(1 - lags[-1] + 2 * waves @ falling, 1e-3)
