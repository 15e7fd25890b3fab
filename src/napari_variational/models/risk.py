"""Choose a weight for least error without the truth, by Stein's unbiased risk estimate."""

import math
from collections.abc import Callable

import numpy as np

from napari_variational._types import Array, Work
from napari_variational.kernels.threads import parallel_map

_LADDER = 1.3  # ratio of neighbouring trial weights
_RUNGS = 6  # the most steps from the first guess
_ONE_IN = 8  # pixels that lose a photon
_PROBE = 0.1  # size of the perturbation, in noise levels


def stein_risk(estimate: Callable[[Array], Array], noisy: Array, deviation: Array | float) -> float:
    """The squared error of ``estimate(noisy)``, up to a constant, summed over known elements.

    The estimator's divergence is measured with one fixed random probe (Ramani, Blu and Unser,
    2008). The difference is central, so that ``-noisy`` has the same risk.
    """
    probe = deviation * (2.0 * np.random.default_rng(0).integers(0, 2, noisy.shape) - 1)
    above, below = parallel_map(lambda size: estimate(noisy + size * probe), (_PROBE, -_PROBE))
    residual = (above + below) / 2 - noisy
    return float(np.nansum(residual * residual + probe * (above - below) / _PROBE))


def photon_risk(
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


def least_risk(risk: Callable[[float], float], guess: float) -> Work[float]:
    """Walk downhill from ``guess``, then interpolate. Yields after each trial."""
    risks: dict[int, float] = {}
    centre = 0
    while abs(centre) < _RUNGS:
        for rung in (centre, centre - 1, centre + 1):
            if rung not in risks:
                risks[rung] = risk(guess * _LADDER**rung)
                yield
        lower, here, upper = (risks[centre + step] for step in (-1, 0, 1))
        if here <= min(lower, upper):
            bend = lower - 2 * here + upper
            return guess * _LADDER ** (centre + ((lower - upper) / (2 * bend) if bend else 0))
        centre += -1 if lower < upper else 1
    return guess * math.pow(_LADDER, centre)
