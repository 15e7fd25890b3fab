"""Where the reference lies in the moving image, and whether the images bear that out.

The search proposes maps on a small level. Each is refined, then judged on a finer level, whose
detail has had no part in choosing it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Index
from napari_variational.fields.warping import shape_at
from napari_variational.motion import rotations
from napari_variational.motion.deformation import fit_linear
from napari_variational.motion.images import Level, Pyramid
from napari_variational.motion.linear import displacement_of, is_mirrored, mapped, on_level
from napari_variational.motion.matching import BLUR, Matching
from napari_variational.motion.metrics import Agreement, agreement, describe

_CHANCE = 5.0  # the evidence that a search finds in any pair
_BEYOND_DOUBT = 14.0  # evidence that spares a closer look
_SEARCH_PIXELS = {1: 256, 2: 64**2, 3: 24**3}
_MOST_PIXELS = 16  # times as many, in the larger image
_RIVALS, _LATER_RIVALS = 4, 2
_WORTH_A_TRY = 0.6  # of the best score
_AS_PROMISING = 0.75  # of the best score, for a mirror image
_MOSTLY_ALIKE = 0.7  # a correlation
_FREER = 1.05  # times the evidence, for a freer model
_TIED = 0.9  # of the best score; of such maps the nearest is always tried
AS_GOOD = 0.85  # of the best evidence
_APART = 3.0  # pixels of the search's level
_SCALES = (0.84, 1.19, 0.71, 1.41, 0.59, 1.68, 0.5, 2.0)
_SPACE_ROTATIONS = 600
_MOST_NAMED = 8
BLANK = "An image that is constant or wholly missing cannot be registered."


@dataclass(frozen=True)
class Constants:
    """The weights of `Placement.terms` in the log odds (benchmarks/register_trust.py)."""

    base: float = 1.0
    evidence: float = 6.8
    runner_up: float = -4.1


CONSTANTS = Constants()


class Placement(NamedTuple):
    matrix: Array
    agreement: Agreement
    rival: float = 0.0  # how many pixels away another map does as well, if one does
    runner_up: float = 0.0  # the evidence of the best map that lies elsewhere
    twin: str = ""  # "rotated" or "mirrored", if such a map does as well and was passed over

    @property
    def terms(self) -> tuple[float, ...]:
        """The widest searches find weak matches in any pair, but then several of them."""
        evidence = max(self.agreement.evidence, 1)
        return 1.0, math.log(evidence / 10), math.log(max(self.runner_up / _CHANCE, 1))

    @property
    def odds(self) -> float:
        """The log odds that this is the right place."""
        return float(np.dot(astuple(CONSTANTS), self.terms))

    @property
    def is_convincing(self) -> bool:
        return self.odds >= 0


def _evidence(placement: Placement) -> float:
    return placement.agreement.evidence


def agreement_of(matching: Matching, displacement: Array) -> Agreement:
    warped, trust = matching.warp(displacement)
    level = matching.level
    return agreement(*(describe(x, trust, level.sides) for x in (level.reference.values, warped)))


def _agreement_under(matching: Matching, matrix: Array) -> Agreement:
    level = matching.level
    return agreement_of(
        matching, displacement_of(on_level(matrix, level), level.shape, matching.dtype)
    )


def pooled(fine: Agreement, coarse: Agreement) -> Agreement:
    """In noisy images the coarser of two levels tells more, and then it counts half."""
    return fine._replace(evidence=max(fine.evidence, (fine.evidence + coarse.evidence) / 2))


def search_shrink(pyramid: Pyramid, share: float = 1.0) -> float:
    """By how much the images are shrunk for the search."""
    spaces = pyramid.space, pyramid.moving.values.shape[1:]
    most, shrink = share * _SEARCH_PIXELS[len(pyramid.space)], 1.0
    while True:
        pixel = shrink * min(pyramid.spacing)
        small, large = sorted(math.prod(shape_at(s, pyramid.spacing, pixel)) for s in spaces)
        if small <= most and (large <= _MOST_PIXELS * most or small <= most / 8):
            return shrink
        shrink *= 2**0.125


def level_at(pyramid: Pyramid, shrink: float) -> Level:
    pixel = max(shrink, 1) * min(pyramid.spacing)
    return pyramid.level(shape_at(pyramid.space, pyramid.spacing, pixel)).blurred(BLUR)


def judge_of(pyramid: Pyramid) -> Matching:
    """The images on the level that is twice as fine as the search's."""
    return Matching(level_at(pyramid, search_shrink(pyramid) / 2), "correlation")


@dataclass
class Placing:
    """The search about a ``guess``: everywhere, or within ``reach`` pixels along each axis."""

    pyramid: Pyramid
    model: str
    guess: Array
    reach: Array | None = None
    is_wide: bool = True  # whether to go on to finer levels and other scales if nothing is found
    mirrors: bool = False  # whether to try mirror images

    def __post_init__(self) -> None:
        self._shrink = search_shrink(self.pyramid)
        self._centre = (np.array(self.pyramid.space) - 1) / 2
        self._judged: list[Placement] = []
        self._unsure: list[Placement] = []  # not yet judged on the third level
        self._matchings: dict[float, Matching] = {}
        self._tops: dict[rotations.RotationSearch, float] = {}
        self._models = [self.model]
        if self.model not in ("translation", "rigid"):
            self._models.insert(0, "rigid")

    def run(self) -> Placement:
        self._judge(self.guess)
        for search, maps, peaks, enough in self._rounds():
            if enough < math.inf:
                self._look_closer()
            if (best := self._choose()).is_convincing and best.agreement.evidence >= enough:
                continue
            is_flipped = self._is_flipped(maps[0])
            most = _RIVALS if enough == math.inf and not is_flipped else _LATER_RIVALS
            found = search.run(maps, peaks)
            if self._best().agreement.correlation < _MOSTLY_ALIKE:
                # The images as they lie may owe their score to the camera: it sets no standard.
                found = [one for one in found if self._distance(one.matrix, self.guess) > 1]
            own = found[0].score if found else 0.0
            top = self._tops[search] = max(own, self._tops.get(search, 0.0))
            if is_flipped:
                least = _AS_PROMISING * top
            else:  # scores at other scales cannot be compared
                least = _WORTH_A_TRY * (top if enough == math.inf else own)
            self._try([one for one in found if one.score >= least], most)
        self._look_closer()
        return self._choose()

    def _try(self, found: Sequence[rotations.Candidate], most: int) -> None:
        """Judge the best distinct candidates, and the nearest of those that are tied."""
        ties = [one.matrix for one in found if one.score >= _TIED * found[0].score]
        nearest = sorted(ties, key=lambda matrix: self._distance(matrix, self.guess))[:1]
        tried: list[Array] = []
        for matrices, limit in (([one.matrix for one in found], most), (nearest, most + 1)):
            for matrix in matrices:
                if len(tried) < limit and all(
                    self._distance(matrix, x) > 2 * _APART for x in tried
                ):
                    tried.append(matrix)
                    self._judge(matrix)

    def among(self, starts: Sequence[Array]) -> Placement:
        """The best of some maps once they are refined, without a search."""
        for start in starts:
            self._judge(start)
        self._look_closer()
        return self._best()

    def _matching(self, depth: int) -> Matching:
        """On the search's level, or on one that is ``depth`` times twice as fine."""
        shrink = max(self._shrink / 2**depth, 1)
        if shrink not in self._matchings:
            self._matchings[shrink] = Matching(level_at(self.pyramid, shrink), "correlation")
        return self._matchings[shrink]

    def _rounds(self) -> Iterator[tuple[rotations.RotationSearch, Sequence[Array], int, float]]:
        """Ever wider searches, each with the evidence that makes it needless."""
        window = None if self.reach is None else (mapped(self.guess, self._centre), self.reach)
        search, axes = rotations.RotationSearch(self._matching(0).level, window), len(self._centre)
        spacing = np.array(self.pyramid.spacing)
        given = self.guess[:-1, :-1] * spacing[:, None] / spacing
        shifts, most = (search, [given], 3 * _RIVALS, math.inf), self._widest_rotation()
        if self.model == "translation" or axes == 1 or most < search.step / 2:
            yield shifts
            return

        def about_axis(search: rotations.RotationSearch, axis: int = 0) -> list[Array]:
            if axes == 2:
                return [
                    given @ rotation for rotation in rotations.plane_rotations(search.step, most)
                ]
            return [
                given @ rotation for rotation in rotations.axial_rotations(search.step, axis, most)
            ]

        # A plane is cheap to rotate, and the best score then spares a look at hopeless shifts.
        enough = math.inf if axes == 2 else 2 * _BEYOND_DOUBT
        yield from (shifts, (search, about_axis(search), 1, enough))[:: -1 if axes == 2 else 1]
        # A section may lie face down, and a stack may have been taken from the other side.
        flips = [np.diag(1 - 2 * np.eye(axes)[axis]) for axis in (-1, 0)[: axes - 1]]
        flips = flips if self.mirrors and most == math.pi else []
        for flip in flips:
            yield search, [rotation @ flip for rotation in about_axis(search)], 1, enough
        if axes == 2:
            if self._shrink > 1 and self.is_wide:
                finer = rotations.RotationSearch(self._matching(1).level, window)
                for flip in (np.eye(2), *flips):
                    yield finer, [rotation @ flip for rotation in about_axis(finer)], 1, 0.0
        elif self.is_wide:
            yield search, about_axis(search, 1) + about_axis(search, 2), 1, _BEYOND_DOUBT
            if most == math.pi:
                coarse = level_at(self.pyramid, search_shrink(self.pyramid, 0.3))
                everywhere = list(given @ rotations.all_rotations(_SPACE_ROTATIONS))
                yield rotations.RotationSearch(coarse, window), everywhere, 1, _BEYOND_DOUBT
        if self.model != "rigid" and self.reach is None and self.is_wide:
            for pair in zip(_SCALES[::2], _SCALES[1::2], strict=True):
                scaled = [scale * rotation for scale in pair for rotation in about_axis(search)]
                yield search, scaled, 1, 0.0

    def _widest_rotation(self) -> float:
        """That which moves the rim of the reference by the reach."""
        if self.reach is None:
            return math.pi
        spacing = self.pyramid.spacing
        ratio = np.max(self.reach * spacing) / np.max((self._centre + 0.5) * spacing)
        return math.pi if ratio >= 2 else 2 * math.asin(ratio / 2)

    def _judge(self, matrix: Array) -> None:
        if self._is_new(matrix):
            found = self._improve(matrix, 0)
            self._judged.append(found)
            self._unsure.append(found)

    def _is_new(self, matrix: Array) -> bool:
        return all(self._distance(matrix, other.matrix) >= 1 for other in self._judged)

    def _look_closer(self) -> None:
        """Unlike images may share only fine detail. So a weak match gets one more level."""
        if self._best().agreement.evidence >= _BEYOND_DOUBT or self._shrink <= 1:
            return
        unsure, self._unsure = self._unsure, []
        for one in sorted(unsure, key=_evidence, reverse=True)[:_LATER_RIVALS]:
            if _evidence(one) >= _WORTH_A_TRY * _evidence(self._best()):
                self._judged.append(self._improve(one.matrix, 1))

    def _improve(self, matrix: Array, depth: int) -> Placement:
        """Fit ever freer models on one level, and keep the map that the next one bears out best."""
        maps, finer, found = [matrix], self._matching(depth + 1), []
        for model in self._models:
            maps.append(fit_linear(self._matching(depth), maps[-1], model, 0.1, 6))
        for one in maps:
            checkpoint()
            found.append(Placement(one, _agreement_under(finer, one)))
        # The freest model must earn its place.
        odds = [1.0, 1.0, 1 / _FREER]
        best = max(zip(odds, found, strict=False), key=lambda x: x[0] * _evidence(x[1]))[1]
        coarse = _agreement_under(self._matching(depth), best.matrix)
        return best._replace(agreement=pooled(best.agreement, coarse))

    def _best(self) -> Placement:
        return max(self._judged, key=_evidence)

    def _choose(self) -> Placement:
        """The nearest to the guess among the best. A mirror image must be clearly the best."""
        chosen = self._nearest(self._judged)
        if self._is_flipped(chosen.matrix) and not chosen.is_convincing:
            return self._nearest([one for one in self._judged if not self._is_flipped(one.matrix)])
        return chosen

    def _nearest(self, judged: Sequence[Placement]) -> Placement:
        """Mirror images are no rivals of a map without one, nor are rotations."""
        least = AS_GOOD * max(map(_evidence, judged))
        good = [one for one in judged if one.agreement.evidence >= least]
        upright = [one for one in good if not self._is_flipped(one.matrix)]
        twin, good = "mirrored" * (0 < len(upright) < len(good)), upright or good
        nearest = min(good, key=lambda one: self._distance(one.matrix, self.guess))
        same = [one for one in good if self._distance(one.matrix, nearest.matrix) <= _APART]
        chosen = max(same, key=_evidence)
        if not self._is_rotated(chosen.matrix):
            plain = [one for one in good if not self._is_rotated(one.matrix)]
            twin, good = twin or "rotated" * (len(plain) < len(good)), plain
        distances = [self._distance(one.matrix, chosen.matrix) for one in good]
        rival = min((d for d in distances if d > _APART), default=0.0)
        far = (o for o in self._judged if self._distance(o.matrix, chosen.matrix) > 2 * _APART)
        runner_up = max(map(_evidence, far), default=0.0)
        return chosen._replace(rival=rival * self._shrink, runner_up=runner_up, twin=twin)

    def _is_flipped(self, matrix: Array) -> bool:
        return is_mirrored(matrix) != is_mirrored(self.guess)

    def _is_rotated(self, matrix: Array) -> bool:
        aligned = matrix.copy()
        aligned[:-1, -1] += mapped(self.guess - matrix, self._centre)
        return self._distance(aligned, self.guess) > 2 * _APART

    def _distance(self, first: Array, second: Array) -> float:
        """The root mean square between two maps over the reference, in pixels of the search."""
        sides = np.divide(self.pyramid.spacing, min(self.pyramid.spacing) * self._shrink)
        change = sides[:, None] * (first - second)[:-1]
        spread = np.sum((change[:, :-1] * self._centre) ** 2) / 3
        return math.sqrt(np.sum((change @ [*self._centre, 1]) ** 2) + spread)


def with_places(text: str, places: Sequence[Index]) -> str:
    """A doubt, with the slices of a batch that it is about."""
    names = [" ".join(map(str, index)) for index in places if index]
    return f"{text} Slices: {listing(names)}." if names else text


def listing(names: Sequence[object]) -> str:
    return ", ".join(map(str, names[:_MOST_NAMED])) + ", ..." * (len(names) > _MOST_NAMED)
