"""Whether a match can be trusted: the probability that the returned field is right.

It is a logistic model of a few signs, fitted to drawn pairs by benchmarks/register_trust.py.
"""

import itertools
import math
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.motion.correlation import CrossCorrelation
from napari_variational.motion.deformation import Deformation, Fitting
from napari_variational.motion.images import Pyramid
from napari_variational.motion.matching import Matching
from napari_variational.motion.metrics import Agreement, agreement, describe
from napari_variational.motion.placement import (
    Placement,
    agreement_of,
    judge_of,
    level_at,
    pooled,
    search_shrink,
)

_PARTS = 4  # along each side of a plane; they overlap by half
_TELLING = 5.5  # standard deviations, for the best of a part's shifts
_CLEARLY = 1.6  # times the score of the place where the part lies
_LIKELY = math.log(3)  # log odds; a wrong match is three times as bad as a needless doubt
_SURE = 3.0  # log odds from which on the search has no more to say
_SLACK = 1.5, 0.04  # how far a part may be off: in pixels, and under a linear model, of the side


@dataclass(frozen=True)
class Constants:
    """The weights of `Signs.terms` in the log odds."""

    base: float = 1.1
    search: float = 0.63
    evidence: float = 1.0
    dissent: float = -38.0


CONSTANTS = Constants()


class Signs(NamedTuple):
    """The search's log odds, and how the images agree under the field.

    ``fine`` is their agreement on one level; ``evidence`` also counts a coarser one.
    """

    search: float
    fine: Agreement
    evidence: float
    dissent: float

    @property
    def terms(self) -> tuple[float, ...]:
        return 1.0, min(self.search, _SURE), math.log(max(self.evidence, 1) / 10), self.dissent

    @property
    def odds(self) -> float:
        return float(np.dot(astuple(CONSTANTS), self.terms))

    @property
    def is_right(self) -> bool:
        return self.odds >= _LIKELY


def examine(pair: Pyramid, fit: Deformation, placement: Placement, is_rest: bool = False) -> Signs:
    """With ``is_rest``, the images have lost some of what the search saw, which must not count."""
    judge = judge_of(pair)
    level, coarse = judge.level, Matching(level_at(pair, search_shrink(pair)), "correlation")
    warped, trust = judge.warp(Fitting(judge, fit).displacement())
    first, second = (describe(x, trust, level.sides) for x in (level.reference.values, warped))
    fine = agreement(first, second)
    both = pooled(fine, agreement_of(coarse, Fitting(coarse, fit).displacement()))
    if is_rest and both.evidence < placement.agreement.evidence:
        placement = placement._replace(agreement=both)
    slack = max(_SLACK[0], _SLACK[1] * fit.is_linear * np.max(level.shape * level.sides))
    return Signs(placement.odds, fine, both.evidence, _dissent(first, second, level.sides, slack))


def _dissent(first: Array, second: Array, sides: Array, slack: float) -> float:
    """Of those parts of two descriptions that tell where they belong, the share that is misplaced.

    Each part is correlated with the other image at all shifts, as in block matching.
    """
    shape = first.shape[1:]
    reach = np.array(shape) // 3
    search = CrossCorrelation(shape, shape, -reach, reach)
    sign = np.ones((len(first), *[1] * len(shape)), first.dtype)
    sign[0] = np.sign(np.sum(first[0] * second[0]))
    spectrum = search.transform(sign * second)
    offsets = np.ix_(*(shift * side for shift, side in zip(search.shifts, sides, strict=True)))
    is_near = np.sqrt(sum(x * x for x in offsets)) <= slack
    longest = np.argsort(shape * sides)[-2:]
    cuts = [
        [slice(k * n // (_PARTS + 1), (k + 2) * n // (_PARTS + 1)) for k in range(_PARTS)]
        if axis in longest
        else [slice(None)]
        for axis, n in enumerate(shape)
    ]
    against = in_favour = 0
    for box in itertools.product(*cuts):
        checkpoint()
        part = np.zeros_like(first)
        part[:, *box] = first[:, *box]
        scores = search.sums(np.sum(search.transform(part).conj() * spectrum, axis=0))
        chance = math.sqrt(np.mean(scores * scores)) + 1e-20
        near, far = (scores.max(where=where, initial=0) / chance for where in (is_near, ~is_near))
        is_misplaced = far > max(_TELLING, _CLEARLY * near)
        against += is_misplaced
        in_favour += not is_misplaced and near > _TELLING - 1.5
    # The parts overlap, so a region that is misplaced shows in more than one.
    return float(max(against - 1, 0) / (against + in_favour + 1))
