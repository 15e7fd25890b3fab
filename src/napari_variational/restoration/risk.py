"""Unbiased estimates of a denoiser's squared error, and the search for the least."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from napari_variational._types import Array, Work
from napari_variational.kernels.threads import parallel_map

PROBE = 0.1  # the perturbation that measures an estimator's response, in noise levels
_ONE_IN = 8  # pixels that lose a photon


class Ladder(NamedTuple):
    """The ratio of neighbouring trial weights, and the most steps from the first guess."""

    ratio: float
    down: int
    up: int


def least_risk(risk: Callable[[float], Work[float]], guess: float, ladder: Ladder) -> Work[float]:
    """Step from ``guess`` while the risk falls, then take the vertex of a parabola."""

    def weight(rung: float) -> float:
        return guess * math.pow(ladder.ratio, rung)

    risks = {}
    for rung in (0, 1):
        risks[rung] = yield from risk(weight(rung))
    best, direction = (1, 1) if risks[1] < risks[0] else (0, -1)
    while -ladder.down < best < ladder.up:
        risks[best + direction] = yield from risk(weight(best + direction))
        if not risks[best + direction] < risks[best]:
            lower, here, upper = (risks[best + step] for step in (-1, 0, 1))
            bend = lower - 2 * here + upper
            return weight(best + ((lower - upper) / (2 * bend) if bend else 0))
        best += direction
    return weight(best)


def stein_risk(estimate: Callable[[Array], Array], noisy: Array, deviation: Array | float) -> float:
    """The squared error of ``estimate(noisy)``, up to a constant, summed over known elements.

    The estimator's divergence is measured with one fixed random probe (Ramani, Blu and Unser,
    2008). The difference is central, so that ``-noisy`` has the same risk.
    """
    probe = deviation * (2.0 * np.random.default_rng(0).integers(0, 2, noisy.shape) - 1)
    above, below = parallel_map(lambda size: estimate(noisy + size * probe), (PROBE, -PROBE))
    residual = (above + below) / 2 - noisy
    return float(np.nansum(residual * residual + probe * (above - below) / PROBE))


def poisson_risk(
    estimate: Callable[[Array], Array], noisy: Array, gain: float, offset: float
) -> float:
    """As `stein_risk`, for ``noisy = gain * Poisson counts + offset`` (Luisier, Blu and Unser).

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
    return float(np.nansum((whole - noisy) ** 2 + 2 * _ONE_IN * light * response))
