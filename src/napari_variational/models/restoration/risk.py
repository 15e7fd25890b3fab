"""The search for the weight whose estimated error is least."""

import math
from collections.abc import Callable
from typing import NamedTuple

from napari_variational._types import Work

PROBE = 0.1  # the perturbation that measures an estimator's response, in noise levels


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
