"""Whether the noise changes along a series or with depth, and what frames show of it together."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_variational._types import Array
from napari_variational.arrays.crops import Crops, spread_indices, spread_sample
from napari_variational.estimation.bad_pixels import as_planes, depth_axis
from napari_variational.estimation.correlation import LOW, ORDER, SIDE
from napari_variational.estimation.noise import Noise, Variance, flattest, noise_band

_LEAST_BLOCKS, _MOST_BLOCKS = 8, 1024
_EDGE = 2.5  # times the lower quartile; a flat block with more holds an edge all the same
_LEAST_CHANGE = 0.08  # of the variance; texture alone makes it seem to differ by this much
_ERRORS = 3.0  # standard errors that a change must exceed besides
_MOST_PARTS = 32
_ODD_PARTS = 0.25  # the share of a sample's parts that may differ from the rest
_SLAB = 4  # planes in a part
_DEPTH_WINDOW = 1.0  # planes


class Excess(NamedTuple):
    """The variance that flat blocks show over that of a model, from ``size`` coefficients."""

    ratio: float = 1.0
    size: int = 0

    def differs(self, usual: float) -> bool:
        """Whether chance and texture cannot explain its distance from the ``usual`` ratio."""
        chance = _ERRORS * math.sqrt(2 / self.size) if self.size else math.inf
        return abs(math.log(self.ratio / usual)) > _LEAST_CHANGE + chance


def excess(planes: Array, variance: Variance, correlation: Sequence[Array]) -> Excess:
    """For ``(planes, rows, columns)`` with the ``correlation`` along rows and columns."""
    depth, rows, columns = counts = len(planes), planes.shape[1] // SIDE, planes.shape[2] // SIDE
    if not variance.floor or math.prod(counts) < _LEAST_BLOCKS:
        return Excess()
    z, y, x = np.unravel_index(spread_indices(math.prod(counts), _MOST_BLOCKS), counts)
    grid = planes[:, : rows * SIDE, : columns * SIDE].reshape(depth, rows, SIDE, columns, SIDE)
    blocks = grid[z, y, :, x].astype(np.float64)
    blocks = blocks[np.ptp(blocks, axis=(1, 2)) > 0]  # not padding, and not NaN
    if len(blocks) < _LEAST_BLOCKS:
        return Excess()
    means = blocks.mean(axis=(1, 2), keepdims=True)
    powers = np.square(fft.dctn(blocks - means, axes=(1, 2), norm="ortho")) / variance.at(means)
    band, share = noise_band(ORDER, correlation)
    chosen = powers[flattest(powers[:, LOW].sum(axis=1))][:, band]
    energies = chosen.mean(axis=1)
    chosen = chosen[energies <= _EDGE * np.sort(energies)[len(energies) // 4]]
    return Excess(max(float(chosen.mean()) / share, 1e-9), chosen.size)


class UsualNoise(NamedTuple):
    """The noise of a sample of all frames and planes, and each channel's excess over it there.

    It ``is_uniform`` unless the sample's own parts disagree. It then describes none of them.
    """

    noise: Noise
    ratios: tuple[float, ...]
    is_uniform: bool

    @classmethod
    def of(cls, crops: Crops, noise: Noise) -> "UsualNoise | None":
        """None for signals, and if nothing was measured."""
        if len(crops.spacing) < 2 or not crops.values.size:
            return None
        correlation = [noise.correlation[axis] for axis in crops.axes[-2:]]
        depth = math.prod(crops.values.shape[2:-2])
        ratios, odd = [], []
        for values, variance in zip(crops.values.swapaxes(0, 1), noise.variances, strict=True):
            planes = values.reshape(-1, *values.shape[-2:])
            ratios.append(excess(planes, variance, correlation).ratio)
            # A slab of small planes needs more of them.
            slab = min(_SLAB * -(-4096 // (_SLAB * planes[0].size)), -(-depth // 2))
            starts = spread_sample(np.arange(0, len(planes), slab), _MOST_PARTS)
            parts = (excess(planes[at : at + slab], variance, correlation) for at in starts)
            odd.append(np.mean([part.differs(ratios[-1]) for part in parts]))
        return cls(noise, tuple(ratios), bool(max(odd) <= _ODD_PARTS))

    def fits(self, item: Array, spacing: tuple[float, ...]) -> bool:
        """Whether no channel of ``(channels, *space)`` has a clearly different noise."""
        return self.is_uniform and not any(
            self._excess(item, n, spacing, slice(None)).differs(ratio)
            for n, ratio in enumerate(self.ratios)
        )

    def depth_factors(self, item: Array, channel: int, spacing: tuple[float, ...]) -> Array | float:
        """What each plane's variance is multiplied by, in a shape that broadcasts."""
        if item.ndim < 4 or self.is_uniform:
            return 1.0
        depth = depth_axis(item.shape[1:], spacing)
        planes = (slice(z, z + 1) for z in range(item.shape[1 + depth]))
        ratios, counts = np.transpose([self._excess(item, channel, spacing, z) for z in planes])
        sums, counts = ndimage.gaussian_filter1d([counts * np.log(ratios), counts], _DEPTH_WINDOW)
        factors = np.exp(sums / np.maximum(counts, 1e-9))
        return factors.reshape([-1 if axis == depth else 1 for axis in range(3)])

    def _excess(self, item: Array, channel: int, spacing: tuple[float, ...], z: slice) -> Excess:
        correlation = list(self.noise.correlation)
        if len(correlation) == 3:
            del correlation[depth_axis(item.shape[1:], spacing)]
        planes = as_planes(item[channel], spacing)[z]
        return excess(planes, self.noise.variances[channel], correlation)


def without_still_texture(first: Crops, later: Array) -> Crops:
    """Crops with the brightness of two frames, and only the noise in which they differ.

    ``later`` has the same crops of a later frame. Texture that stays then cannot pass for noise.
    """
    mean = (first.values + later) / 2
    known, axes = ~np.isnan(mean), range(2, mean.ndim)[-2:]
    sums, counts = (
        ndimage.gaussian_filter(a, 2.0, axes=axes) for a in (np.where(known, mean, 0), 1.0 * known)
    )
    change = (first.values - later) / math.sqrt(2)
    # Padding, a blank frame and one that was stored twice show no noise.
    steps = (np.diff(each, append=each[..., -1:]) != 0 for each in (first.values, later, change))
    is_still = ~np.all([ndimage.maximum_filter(each, SIDE - 1, axes=axes) for each in steps], 0)
    return first._replace(
        values=np.where(is_still, np.nan, sums / np.maximum(counts, 1e-9) + change)
    )
