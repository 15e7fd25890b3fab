"""Unbiased estimates of a denoiser's squared error, and the search for the least."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.kernels.threads import parallel_map

PROBE = 0.1  # the perturbation that measures an estimator's response, in noise levels
_BRIGHT = 20  # times the median
_AROUND = 15  # pixels
_ONE_IN = 8  # pixels that lose a photon


class Ladder(NamedTuple):
    """The ratio of neighbouring trial weights, and the most steps from the first guess."""

    ratio: float
    down: int
    up: int


class Least(NamedTuple):
    """A minimum of the risk. ``bend`` is its second difference over the ladder, if it has one."""

    weight: float
    risk: float
    bend: float = 0.0


def least_risk(risk: Callable[[float], float], guess: float, ladder: Ladder) -> Least:
    """Step from ``guess`` while the risk falls, then fit a parabola."""

    def weight(rung: float) -> float:
        return guess * math.pow(ladder.ratio, rung)

    risks = {}
    for rung in (0, 1):
        risks[rung] = risk(weight(rung))
    best, direction = (1, 1) if risks[1] < risks[0] else (0, -1)
    while -ladder.down < best < ladder.up:
        risks[best + direction] = risk(weight(best + direction))
        if not risks[best + direction] < risks[best]:
            lower, here, upper = (risks[best + step] for step in (-1, 0, 1))
            bend = lower - 2 * here + upper
            shift = (lower - upper) / (2 * bend) if bend else 0
            return Least(weight(best + shift), here - bend * shift**2 / 2, bend)
        best += direction
    return Least(weight(best), risks[best])


def sure(estimate: Callable[[Array], Array], noisy: Array, probe: Array) -> float:
    """SURE: the squared error of ``estimate(noisy)``, up to a constant, over known elements.

    The estimator's divergence is measured with a random ``probe`` of the noise's covariance
    (Ramani, Blu and Unser, 2008). The difference is central, so that ``-noisy`` has the same risk.
    """
    above, below = parallel_map(lambda size: estimate(noisy + size * probe), (PROBE, -PROBE))
    residual = (above + below) / 2 - noisy
    return float(np.nansum(residual * residual + probe * (above - below) / PROBE))


def poisson_risk(
    estimate: Callable[[Array], Array], noisy: Array, gain: float, offset: float
) -> float:
    """As `sure`, for ``noisy = gain * Poisson counts + offset`` (Luisier, Blu and Unser).

    It needs each pixel's estimate with one photon fewer there. A sparse random subset of the
    pixels loses one at once, and stands for all.
    """
    light = np.maximum(noisy - offset, 0)
    chosen = np.random.default_rng(0).integers(0, _ONE_IN, noisy.shape) == 0
    taken = np.minimum(light, gain) * chosen
    whole = estimate(noisy)
    response = (
        (whole - estimate(noisy - np.nan_to_num(taken))) * gain / np.where(taken > 0, taken, np.inf)
    )
    # One very bright object would choose the weight for all, so its errors count less.
    around = ndimage.uniform_filter(np.nan_to_num(light), (1, *[_AROUND] * (noisy.ndim - 1)))
    excess = np.maximum(around / (_BRIGHT * max(float(np.median(around)), gain)), 1)
    return float(np.nansum(((whole - noisy) ** 2 + 2 * _ONE_IN * light * response) / excess**2))
