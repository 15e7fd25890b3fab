"""The evidence that two images hold for a motion, and the motion without what has none."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_variational._types import Array
from napari_variational.fields.filtering import Spline
from napari_variational.fields.warping import gaussian_taps, resize, resize_displacement, smooth
from napari_variational.motion.images import Level


@dataclass(frozen=True)
class Constants:
    """Fitted to generated pairs (benchmarks/constants.py). Lengths are in level pixels."""

    detail: float = 1.0  # the blur whose residue is compared
    near: float = 1.2  # over which the strength of that detail is taken
    pixels: float = 100.0  # in a window
    inflated: float = 3.0  # the z-score that a motion fitted to noise reaches
    certain: float = 2.0  # above that, the z-score at which the evidence counts in full
    stray: float = 0.4  # the share of a window in which noise may pass for signal


CONSTANTS = Constants()
STEPS, HASTY_STEPS = (2, 4), (3,)  # the pixel sizes at which the images are compared
_FLAT = 1e-4  # of the mean power; weaker detail is a tail or a rounding error


class Evidence:
    """The local correlation of two images' detail under a displacement, tested against chance.

    ``levels`` hold the images at the pixel sizes of `STEPS`.

    Attributes
    ----------
    confidence : ndarray
        From 0 to 1, on the grid of the first level.
    """

    def __init__(self, levels: Sequence[Level], displacement: Array) -> None:
        self._displacement, shape = displacement, levels[0].shape
        side = CONSTANTS.pixels ** (1 / max(sum(n > 1 for n in shape), 1))
        self._window = (side / math.sqrt(4 * math.pi) / levels[0].sides).tolist()
        products = [_products(level, displacement) for level in levels]
        self._scores = np.max([resize(self._z_scores(each), shape) for each in products], axis=0)
        self.confidence = _belief(self._scores)
        # Scaled so that each counts its own pixels when it is pooled on the first grid.
        self._products = [resize(p, shape) * math.sqrt(p.size / math.prod(shape)) for p in products]

    def supported(self, signal: Array) -> Array:
        """The displacement, filled in where it has no evidence and the images have no ``signal``.

        Where they have, a mismatch means that something was covered up or has changed.
        """
        field, shape = self._displacement, self._scores.shape
        shown = smooth(resize(signal, shape), self._window)
        kept = np.clip(2 * (shown - CONSTANTS.stray), self.confidence, 1)
        if kept.min() == 1:
            return field
        votes = np.square(np.square(self._scores.clip(0.1)))[None]
        sums = np.concatenate([votes * resize(field, shape), votes, self._products])
        fill = resize(self._pooled(sums), field.shape[1:])
        return np.asarray(fill + resize(kept, field.shape[1:]) * (field - fill))

    def _pooled(self, sums: Array) -> Array:
        """The mean motion in the smallest wider window that holds evidence; zero if none does."""
        shape, axes = sums.shape[1:], sums.ndim - 1
        if math.prod(shape) < 2 * CONSTANTS.pixels:  # the window is the whole image
            totals = sums.mean(axis=tuple(range(1, sums.ndim)), keepdims=True)
            wider, scores = np.zeros_like(totals[:axes]), totals[axes + 1 :]
        else:
            sums = resize(sums, tuple((n + 1) // 2 for n in shape))
            wider, totals = self._pooled(sums), self._summed(sums[: axes + 1])
            scores = self._z_scores(sums[axes + 1 :])
        belief = _belief(scores.max(axis=0) * math.sqrt(self._scores.size / scores[0].size))
        return resize(wider + belief * (totals[:axes] / totals[axes] - wider), shape)

    def _summed(self, values: Array) -> Array:
        """Under the window, with nothing beyond the border."""
        axes = len(self._window)
        inner: tuple[Any, ...] = (..., *[slice(1, -1)] * axes)
        padded = np.zeros(
            (*values.shape[:-axes], *(n + 2 for n in values.shape[-axes:])), values.dtype
        )
        padded[inner] = values
        return smooth(padded, self._window)[inner]

    def _z_scores(self, products: Array) -> Array:
        """Of the window's mean, if the products were independent and of unit variance."""
        scores = self._summed(products)
        for axis, width in enumerate(self._window, -len(self._window)):
            taps = gaussian_taps(width)
            reach = len(taps) // 2
            variance = np.convolve(np.ones(scores.shape[axis]), taps**2)[reach:-reach]
            scores /= np.sqrt(variance).astype(scores.dtype).reshape(-1, *[1] * (-1 - axis))
        return scores


def _belief(scores: Array) -> Array:
    return np.asarray(np.clip((scores - CONSTANTS.inflated) / CONSTANTS.certain, 0, 1))


def _products(level: Level, displacement: Array) -> Array:
    """Of the details over their local strength, so that a bright object vouches only for itself."""
    first, second = (
        (f.values - smooth(f.values, (CONSTANTS.detail / level.sides).tolist()))
        * (1 if f.known is None else f.known > 0.9)
        for f in (level.reference, level.moving)
    )
    second, outside = Spline(second).warp(resize_displacement(displacement, level.shape))
    powers = np.array([first * first, second * second]).sum(axis=1)
    powers = smooth(powers, (CONSTANTS.near / level.sides).tolist())
    before, after = (power + _FLAT * power.mean() + 1e-13 for power in powers)
    return np.asarray((first * second).sum(axis=0) * (outside < 1) / np.sqrt(before * after))
