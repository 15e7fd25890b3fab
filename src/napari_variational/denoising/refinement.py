"""The second stage of denoising: several denoisers, mixed region by region by their SURE.

A first mix is the pilot estimate of the filters in a second one. Whatever stands out of the noise
in what that has removed is then put back.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape, Window
from napari_variational.algorithms.primal_dual import Automatic
from napari_variational.arrays.crops import Crops
from napari_variational.convex import GroupNorm, Problem, SquaredDistance
from napari_variational.convex.operators.derivatives import Hessian
from napari_variational.denoising.patches import (
    BlockFilter,
    block_sides,
    group_ridge,
    has_groups,
)
from napari_variational.estimation.correlation import is_white, noise_width
from napari_variational.estimation.local_risk import LocalRisk, unit_probe
from napari_variational.estimation.noise import Variance
from napari_variational.fields.warping import gaussian_taps, smooth
from napari_variational.kernels.filters import correlate_axis
from napari_variational.kernels.threads import parallel_map
from napari_variational.restoration.model import Model


@dataclass(frozen=True)
class Constants:
    """Scored on drawn scenes (benchmarks/constants.py). Lengths are in the finest pixels."""

    caution: float = (
        1.1  # how many times passed noise counts in the pilot, which must invent nothing
    )
    window: float = 2.0  # cells, in a plane; half as many in a volume
    blur: float = 6.0  # the widest, in a plane; half as wide in a volume
    hessian: float = 1.0  # its weight, in noise levels for a line
    variation: float = 2.9  # its weight where SURE gives none, in noise levels for a perimeter
    iterations: int = 24  # of that solve
    threshold: float = 2.9  # noise levels, for the cosine coefficients
    fine: float = 0.7  # of the variance, for filters of small detail, which the pilot underrates
    significant: float = 4.6  # noise levels, from which on a small object is taken for real
    missed: float = 0.44  # the share of that which must have been removed, to be put back
    shown: float = 1.6  # an object's height under a blur of its width, over its band's


CONSTANTS = Constants()

_CELL = {1: 256, 2: 16, 3: 8}
_BLOCKS = {1: (8, 16, 32), 2: (8, 16, 32), 3: (4, 8, 16)}
_AROUND = 2.0  # the blur that shows the brightness, and with it the noise's variance
_SCALES = (8.0, 4.0, 2.0, 1.0)  # of the objects that are looked for; in a volume, the last three


class ChannelNoise(NamedTuple):
    """``factors`` multiply the variance, and broadcast against the channel."""

    variance: Variance
    correlation: tuple[Array, ...]
    factors: Array | float = 1.0

    def at(self, values: Array) -> Array:
        return (self.variance.at(values) * self.factors).astype(np.float32, copy=False)

    def padded(self, before: Array) -> "ChannelNoise":
        if not isinstance(self.factors, np.ndarray):
            return self
        margins = [
            (n * (length > 1), 0) for n, length in zip(before, self.factors.shape, strict=True)
        ]
        return self._replace(factors=np.pad(self.factors, margins, "symmetric"))

    def within(self, window: Window) -> "ChannelNoise":
        if not isinstance(self.factors, np.ndarray):
            return self
        sides = zip(window, self.factors.shape, strict=True)
        return self._replace(
            factors=self.factors[tuple(s if n > 1 else slice(None) for s, n in sides)]
        )


class Channel:
    """One channel in float32, with no missing pixel, and what estimates of it are judged by.

    ``measured`` is false where values were filled in. ``origin`` is its place in a larger image.
    An estimate is a pair, as `LocalRisk` describes.
    """

    def __init__(
        self,
        noisy: Array,
        noise: ChannelNoise,
        spacing: tuple[float, ...],
        origin: Shape,
        measured: Array | None = None,
    ) -> None:
        self.noisy, self.noise, self.spacing, self.measured = noisy, noise, spacing, measured
        self.scales = np.round(min(spacing) / np.array(spacing), 9)
        # A less blurred image would let each pixel's noise raise its own variance.
        self.variance = noise.at(self.blurred(noisy, _AROUND))
        probe = unit_probe(noisy.shape, origin, noise.correlation) * np.sqrt(self.variance)
        importance = 1 / np.sqrt(self.variance)  # half way between the plain and the relative error
        if measured is not None:
            importance *= measured
        cell = 2 ** np.round(np.log2(np.maximum(_CELL[noisy.ndim] * self.scales, 1))).astype(int)
        self.risk = LocalRisk(noisy, probe, importance, tuple(cell.tolist()))
        self.window = CONSTANTS.window / (2 if noisy.ndim == 3 else 1)

    @property
    def has_white_noise(self) -> bool:
        """Another spectrum is known only roughly, so a threshold would pass ripples."""
        return is_white(self.noise.correlation)

    def blurred(self, image: Array, width: float) -> Array:
        return blurred(image, width * self.scales)

    def blocks(self, size: int, variance: Array | None = None) -> BlockFilter:
        """The filter on small (0), middling (1) or large (2) blocks."""
        shape, correlation = self.noisy.shape, self.noise.correlation
        sides = block_sides(shape, self.spacing, correlation, _BLOCKS[len(shape)][size])
        return BlockFilter(self.variance if variance is None else variance, correlation, sides)

    def ridge(self, trials: Array, pilot: Array, variance: Array) -> Array:
        """The estimate from similar patches. It takes the noise for white within a patch."""
        variance = np.float32(CONSTANTS.fine * noise_width(self.noise.correlation) ** 2) * variance
        return estimates_of([partial(group_ridge, variance=variance)], trials, pilot)[0]

    def result(self, estimate: Array) -> Array:
        """The estimate, with what is significant in the rest put back.

        A window is too large to heed one small object in a quiet scene.
        """
        image, widths = (estimate[0] + estimate[1]) / 2, _SCALES[self.noisy.ndim // 3 :]
        coarse, wider = self.blurred(image, 2 * widths[0]), np.zeros_like(image)
        finest = self.passed(widths[-1]).min()
        for width in widths:
            rest = self.noisy - image
            if self.measured is not None:
                rest *= self.measured
            mean, fine = parallel_map(partial(self.blurred, width=width), [rest, image])
            band, passed = np.subtract(fine, coarse, out=coarse), self.passed(width)
            # There are fewer places for a wide object, so chance explains less of it.
            passed *= CONSTANTS.significant**2 - 2 * math.log(finest / passed.min())
            rate = partial(self._significance, image, mean, band, wider, passed)
            score = np.concatenate(parallel_map(rate, self.risk.slabs))
            coarse, wider = fine, band
            del mean, passed, rate
            if score.any():
                share, detail = parallel_map(
                    lambda each: self.blurred(*each), [(score, width), (rest, width / 2)]
                )
                image += np.minimum(8 * share, 1) * detail
        return image

    def _significance(
        self, image: Array, mean: Array, band: Array, wider: Array, bound: Array, rows: slice
    ) -> Array:
        """From 0 to 1, where the ``mean`` of the rest exceeds ``bound`` times the variance."""
        image, mean, band, wider, bound = (each[rows] for each in (image, mean, band, wider, bound))
        # What the estimate already shows of an object is evidence for it too, unless that is
        # the top of a wider one.
        sign, score = np.sign(mean), np.abs(mean)
        shown = np.maximum(band * sign - np.maximum(wider * sign, 0) / 2, 0)
        # The variance is taken half way to the data, since few photons have a long tail.
        noise = self.noise.within((rows, *[slice(None)] * (image.ndim - 1)))
        least = np.sqrt(bound * noise.at(image + mean / 2))
        score = np.minimum(score + CONSTANTS.shown * shown, score / CONSTANTS.missed) / least
        return np.clip(4 * (score - 1), 0, 1)

    def passed(self, width: float) -> Array:
        """The share of the noise's variance that a blur leaves at each pixel."""
        shares = np.ones((), np.float32)
        for length, scale, lags in zip(
            self.noisy.shape, self.scales, self.noise.correlation, strict=True
        ):
            shares = np.multiply.outer(shares, _passed_along(length, width * scale, lags))
        return shares


def blurred(image: Array, widths: Array) -> Array:
    """A Gaussian blur whose border is a mirror, as a repeated edge would repeat its noise."""
    for axis, width in enumerate(widths):
        if reach := math.ceil(3 * width):
            margins = [(reach * (other == axis),) * 2 for other in range(image.ndim)]
            taps = gaussian_taps(float(width))
            image = correlate_axis(np.pad(image, margins, "symmetric"), taps, axis, -reach)
    return image


def _passed_along(length: int, sigma: float, lags: Array) -> Array:
    """More is left near the ends, where the mirror counts pixels twice."""
    reach = math.ceil(3 * sigma)
    short = min(length, 2 * reach + 1)
    taps = smooth(np.pad(np.eye(short), ((0, 0), (reach, reach)), "symmetric"), [sigma])
    taps = taps[:, reach : reach + short]
    matrix = linalg.toeplitz(lags[np.minimum(np.arange(short), len(lags) - 1)])
    line = np.sum(taps * (matrix @ taps), axis=0).astype(np.float32)
    return np.insert(line, short // 2, np.full(length - short, line[short // 2]))


def weight_by_rule(model: Model, crops: Crops, correlation: tuple[Array, ...]) -> float:
    """A weight for total variation on an image like the ``crops``, from the noise alone."""
    specks = noise_width(correlation) ** 2 * math.sqrt(crops.values.shape[1])
    return CONSTANTS.variation * (model.noise_level or 0.0) * specks / model.prior.perimeter(crops)


def estimates_of(denoisers: Sequence[Callable[..., Array]], *pairs: Array) -> list[Array]:
    """Each denoiser's estimate. Its arguments are one image of each pair."""
    found = [np.empty_like(pairs[0]) for _ in denoisers]

    def run(task: int) -> None:
        number, side = divmod(task, 2)
        found[number][side] = denoisers[number](*(pair[side] for pair in pairs))

    parallel_map(run, range(2 * len(denoisers)))
    return found


def refine(channel: Channel, total_variation: Array) -> Array:
    """The best estimate of the channel, given that of ``total_variation``."""
    trials, axes = channel.risk.trials, channel.noisy.ndim
    blur = CONSTANTS.blur * (0.5 if axes == 3 else 1)
    denoisers: list[Callable[..., Array]] = [
        partial(channel.blurred, width=blur),
        partial(channel.blurred, width=blur / 2),
        # In a volume a narrow blur scores as well, and the solve would double the cost.
        partial(channel.blurred, width=blur / 4) if axes == 3 else partial(_hessian, channel),
    ]
    if channel.has_white_noise:
        denoisers.append(partial(channel.blocks(1).threshold, levels=CONSTANTS.threshold))
    first = [*estimates_of(denoisers, trials), total_variation]
    pilot = channel.risk.mix(first, channel.window, CONSTANTS.caution)
    del first, total_variation
    fine = np.float32(CONSTANTS.fine) * channel.variance
    second = estimates_of([channel.blocks(2).wiener, channel.blocks(0, fine).wiener], trials, pilot)
    del fine
    if has_groups(channel.noisy.shape):
        second.append(channel.ridge(trials, (second[0] + second[1]) / 2, channel.variance))
    return channel.risk.mix([pilot, *second], channel.window)


def _hessian(channel: Channel, noisy: Array) -> Array:
    """A fixed number of steps towards the minimiser, with a weight that follows the noise."""
    weight = (
        CONSTANTS.hessian * noise_width(channel.noise.correlation) ** 2 / np.sum(channel.scales**2)
    )
    norm = GroupNorm(np.float32(weight) * np.sqrt(channel.variance), (0, 1))
    problem = Problem(
        SquaredDistance(noisy[None]), [(norm, Hessian((1, *noisy.shape), channel.spacing))]
    )
    method = Automatic(problem, problem.start(noisy[None]))
    for done in range(0, CONSTANTS.iterations, method.stride):
        checkpoint()
        method.advance(min(method.stride, CONSTANTS.iterations - done))
    return method.x[0]
