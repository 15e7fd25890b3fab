"""How much freedom the images can support, by cross-validation of the linearised fit.

Each rival is fitted to stripes of the lattice and scored on others. A gap between the two keeps
what they share, such as one unmatched cell, from vouching for itself.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.motion.lattice import UNIT_WEIGHT, Plate
from napari_variational.motion.linear import LinearSteps
from napari_variational.motion.matching import LONGEST_STEP, Matching, Quadratic

UNBENT = 1e6  # the weight from which on nothing deforms
WEIGHTS = (1000.0, 100.0, 30.0, 10.0, 3.0, 1.0, 0.3)
_PERIOD = 6  # nodes: two to fit, a gap, two to score, a gap
_TILE = 3  # nodes along each side of the parts whose scores count as independent
_SIGNIFICANT = 3.0  # standard errors, for a freer kind of map
_PROBABLE = 2.0  # for a plate that has been bent already
_LIKELY = 1.0  # for a softer plate
_LEAST_MOTION = 0.03  # pixels
_EVEN_ODDS, _LIMITS = 4.0, (0.3, 100.0)  # weights; see benchmarks/register_trust.py


def softest_weight(correlation: float) -> float:
    """For images whose descriptions correlate this well.

    What only one image shows, such as another stain's blobs, spans the gaps between the folds,
    so cross-validation takes it for motion. Its strength is about the odds against the match.
    """
    odds = (1 - correlation) / max(correlation, 1e-3)
    return float(np.clip(_EVEN_ODDS * odds**2, *_LIMITS))


class Sample(NamedTuple):
    """The data of one pair, taken at a field whose bent part is ``bend`` at the nodes."""

    matching: Matching
    quadratic: Quadratic
    bend: Array


class Folds:
    """One choice for all of the samples, whose lattices are alike."""

    def __init__(self, samples: Sequence[Sample]) -> None:
        self._samples = samples
        shape = samples[0].matching.lattice.shape
        grid = np.indices(shape, sparse=True)
        stripes = [grid[axis] % _PERIOD for axis in np.argsort(shape)[-2:]]
        halves = [(phase < 2, (phase == 3) | (phase == 4)) for phase in stripes]
        self._folds = halves + [pair[::-1] for pair in halves]
        counts = [-(-n // _TILE) for n in shape]
        self._tiles = np.ravel_multi_index(tuple(np.indices(shape) // _TILE), counts).ravel()

    def simplest_model(self, excesses: Mapping[str, Array | None]) -> str:
        """The first of the linear models that no later one clearly beats.

        Each comes with the excess of the field over its nearest map, if that is not the bend.
        """
        *simpler, freest = excesses
        length = self._samples[0].quadratic.length
        near = [m for m in simpler if (e := excesses[m]) is None or length(e) < LONGEST_STEP]
        chosen, best = freest, None
        for model in (*near, freest):
            scores = self._linear(model, excesses[model])
            if best is None or self._beats(scores, best, _SIGNIFICANT):
                chosen, best = model, scores
        return chosen

    def weight(self, near: float, softest: float, model: str, excess: Array | None = None) -> float:
        """The best of `WEIGHTS`, from two rungs above ``near``; `UNBENT` if ``model`` serves."""
        plate, scored, misses = Plate(self._samples[0].matching.lattice, 1.0), {}, 0

        def fit(sample: Sample, curvature: Array, force: Array) -> Array:
            return plate.solve(curvature, force - plate.gradient(sample.bend))

        first = max(sum(weight > near for weight in WEIGHTS) - 2, 0)
        for weight in WEIGHTS[first:]:
            plate.weight = UNIT_WEIGHT * weight
            parts = []
            for sample in self._samples:
                checkpoint()
                parts.append(self._scores(sample, fit))
            scored[weight] = np.concatenate(parts)
            best = max(scored, key=lambda w: scored[w].sum())
            misses = 0 if best == weight else misses + 1
            if weight <= softest or (misses >= 2 and weight <= min(near, 10)):
                break
        needed = _SIGNIFICANT if near >= UNBENT else _PROBABLE
        if not self._beats(scored[best], self._linear(model, excess), needed):
            return UNBENT
        return next(w for w, scores in scored.items() if _lead(scored[best], scores) < _LIKELY)

    def _beats(self, freer: Array, simpler: Array, errors: float) -> bool:
        """By so many standard errors, and by more than interpolation can account for."""
        seen = sum(np.trace(s.quadratic.curvature).sum() / len(s.bend) for s in self._samples)
        is_real = (freer - simpler).sum() > seen * _LEAST_MOTION**2 / 2
        return bool(is_real and _lead(freer, simpler) > errors)

    def _linear(self, model: str, excess: Array | None = None) -> Array:
        steps = LinearSteps(self._samples[0].matching, model)

        def fit(sample: Sample, curvature: Array, force: Array) -> Array:
            bend = sample.bend if excess is None else excess
            unbent = force + np.einsum("ab...,b...->a...", curvature, bend)
            step: Array = steps.at_nodes(steps.solve(curvature, unbent), force) - bend
            return step

        return np.concatenate([self._scores(sample, fit) for sample in self._samples])

    def _scores(self, sample: Sample, fit: Callable[[Sample, Array, Array], Array]) -> Array:
        """What a rival's step gains on the nodes that it has not seen, tile by tile."""
        data, gains = sample.quadratic, np.zeros(sample.bend.shape[1:])
        for seen, unseen in self._folds:
            step = fit(sample, data.curvature * seen, data.force * seen)
            gains += unseen * np.sum(step * (data.force - data.response(step) / 2), axis=0)
        return np.bincount(self._tiles, gains.ravel())


def _lead(first: Array, second: Array) -> float:
    """By how many standard errors the first scores are the higher."""
    gains = first - second
    return float(gains.sum()) / (math.sqrt(gains.size) * float(gains.std()) + 1e-30)
