"""How much freedom the images can support, by cross-validation of the linearised fit.

Each rival is fitted to stripes of the lattice and scored on others. A gap between the two keeps
what they share, such as one unmatched cell, from vouching for itself.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from napari_variational._types import Array, Work
from napari_variational.motion.linear import LinearSteps
from napari_variational.motion.matching import LONGEST_STEP, Matching, Quadratic
from napari_variational.motion.thin_plate.lattice import UNIT_WEIGHT, Plate

UNBENT = 1e6  # the weight from which on nothing bends
WEIGHTS = (1000.0, 300.0, 100.0, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03)
_PERIOD = 6  # nodes: two to fit, a gap, two to score, a gap
_TILE = 3  # nodes along each side of the parts whose scores count as independent
_SIGNIFICANT = 3.0  # standard errors, for a freer kind of map
_LIKELY = 1.0  # for a softer plate
_EVEN_ODDS, _LIMITS = 4.0, (0.3, 100.0)  # weights; see benchmarks/register_trust.py

# The step that a rival takes, given the curvature and the force at each node.
Fit = Callable[[Array, Array], Array]


def softest_weight(correlation: float) -> float:
    """For images whose descriptions correlate this well.

    What only one image shows, such as another stain's blobs, spans the gaps between the folds,
    so cross-validation takes it for motion. Its strength is about the odds against the match.
    """
    odds = (1 - correlation) / max(correlation, 1e-3)
    return float(np.clip(_EVEN_ODDS * odds**2, *_LIMITS))


class Folds:
    """The data of a `Quadratic`, taken at a field whose bent part is ``bend`` at the nodes."""

    def __init__(self, matching: Matching, quadratic: Quadratic, bend: Array) -> None:
        self._matching, self._quadratic, self._bend = matching, quadratic, bend
        shape = matching.lattice.shape
        grid = np.indices(shape, sparse=True)
        stripes = [grid[axis] % _PERIOD for axis in np.argsort(shape)[-2:]]
        halves = [(phase < 2, (phase == 3) | (phase == 4)) for phase in stripes]
        self._folds = halves + [pair[::-1] for pair in halves]
        counts = [-(-n // _TILE) for n in shape]
        self._tiles = np.ravel_multi_index(tuple(np.indices(shape) // _TILE), counts).ravel()

    def simplest_model(self, excesses: dict[str, Array]) -> str:
        """The first of the linear models that no later one clearly beats.

        Each comes with the excess of the field over its nearest map, at the nodes.
        """
        *simpler, freest = excesses
        near = [m for m in simpler if self._quadratic.length(excesses[m]) < LONGEST_STEP]
        chosen, best = freest, None
        for model in (*near, freest):
            scores = self._linear(model, excesses[model])
            if best is None or _lead(scores, best) > _SIGNIFICANT:
                chosen, best = model, scores
        return chosen

    def weight(self, plate: Plate, near: float) -> Work[float]:
        """The best of `WEIGHTS`, looked for from two rungs above ``near``; or `UNBENT`."""
        held, scored, misses = plate.weight, {}, 0
        first = max(sum(weight > near for weight in WEIGHTS) - 2, 0)
        for weight in WEIGHTS[first:]:
            yield
            plate.weight = UNIT_WEIGHT * weight
            tension = plate.gradient(self._bend)
            scored[weight] = self._scores(lambda c, f, t=tension: plate.solve(c, f - t))  # type: ignore[misc]
            best = max(scored, key=lambda w: scored[w].sum())
            misses = 0 if best == weight else misses + 1
            if misses >= 2 and weight <= min(near, 10):
                break
        plate.weight = held
        if _lead(scored[best], self._linear("affine", self._bend)) < (
            _SIGNIFICANT if near >= UNBENT else _LIKELY
        ):
            return UNBENT
        return next(w for w, scores in scored.items() if _lead(scored[best], scores) < _LIKELY)

    def _linear(self, model: str, bend: Array) -> Array:
        steps = LinearSteps(self._matching, model)

        def fit(curvature: Array, force: Array) -> Array:
            unbent = force + np.einsum("ab...,b...->a...", curvature, bend)
            step: Array = steps.at_nodes(steps.solve(curvature, unbent), force) - bend
            return step

        return self._scores(fit)

    def _scores(self, fit: Fit) -> Array:
        """What a rival gains on the nodes that it has not seen, tile by tile."""
        return np.bincount(self._tiles, sum(self._gains(fit), np.zeros(1)).ravel())

    def _gains(self, fit: Fit) -> Iterator[Array]:
        data = self._quadratic
        for seen, unseen in self._folds:
            step = fit(data.curvature * seen, data.force * seen)
            yield unseen * np.sum(step * (data.force - data.response(step) / 2), axis=0)


def _lead(first: Array, second: Array) -> float:
    """By how many standard errors the first scores are the higher."""
    gains = first - second
    return float(gains.sum()) / (math.sqrt(gains.size) * float(gains.std()) + 1e-30)
