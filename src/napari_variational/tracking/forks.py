"""Where one object becomes two, or two one: divisions, and faults of the segmentation.

A fork is taken if its log odds exceed those of the links that it replaces.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.tracking import likelihood
from napari_variational.tracking.gaps import NEAR, SETTLED, StepModel
from napari_variational.tracking.likelihood import (
    FINEST_STEP,
    Spread,
    length,
)
from napari_variational.tracking.objects import Search

_PIECE = 0.5  # the probability given to a link with a piece or a joined pair, so that it is listed
_HIDDEN = 2  # the most frames for which a mother may be missing before her daughters appear
_FAR = 6  # typical misses, and distances of contact, beyond which a fork is no candidate


class _Candidates(NamedTuple):
    """An object in one frame and two in the next, or in the one before."""

    whole: Array
    parts: Array  # of shape (2, forks)
    lag: Array  # in frames
    misses: Array  # of the parts' common centre
    distance: Array  # between the parts
    contact: Array  # that at which they would touch


def _heavy(deviation: Array, spread: Array | float) -> Array:
    """The log density of Student's t with four degrees of freedom."""
    return np.log(0.375 / spread) - 2.5 * np.log1p((deviation / spread) ** 2 / 4)


class Forks:
    """Changes the model's links in place. Only a division gives two objects the same source."""

    def __init__(self, model: StepModel) -> None:
        self.model, self.objects, self.links = model, model.objects, model.links
        self._is_part = np.zeros(len(self.objects), bool)  # of a fault, and so no daughter
        # The log density of each log size among all objects. A tenth is kept for outliers.
        unusual = np.abs(np.log(self.objects.volume / np.median(self.objects.volume)))
        usual = Spread(0.05, 0.4).fit(unusual)(unusual)
        self._chance = np.log(0.9 * usual + 0.1 / (np.pi * (1 + unusual**2)))

    def _candidates(self, sign: int, lag: int = 1) -> _Candidates:
        """Forwards or backwards in time. One part has no link to that frame."""
        objects, links = self.objects, self.links
        frame, moved = objects.frame, objects.position + lag * links.predicted
        linked = (links.source, links.successors()[:-1])[::sign]
        is_free = (linked[0] < 0) | (frame[linked[0]] != frame - sign)
        free = np.flatnonzero(is_free & ~self.model.is_cut_off(frame, frame - sign * lag))
        # Both frames are compared at the time of the later one.
        wholes, parts = (moved, objects.position)[::sign]
        near = Search(objects, np.arange(len(objects)), wholes).nearest(
            frame[free] - sign * lag, parts[free], NEAR
        )
        one, whole = free[np.nonzero(near >= 0)[0]], near[near >= 0]
        opposite = 2 * wholes[whole] - parts[one]
        near = Search(objects, np.arange(len(objects)), parts).nearest(frame[one], opposite, 2)
        near = np.column_stack([near, linked[1][whole]])
        which, other = np.nonzero(near >= 0)[0], near[near >= 0]
        triples = np.column_stack([whole[which], np.sort([one[which], other], axis=0).T])
        is_sound = (other != one[which]) & (frame[other] == frame[one[which]])
        whole, one, other = np.unique(triples[is_sound], axis=0).T
        pair = np.array([one, other])
        volumes, between = objects.volume[pair][..., None], parts[pair[0]] - parts[pair[1]]
        misses = length((volumes * parts[pair]).sum(0) / volumes.sum(0) - wholes[whole])
        distance = length(between).clip(FINEST_STEP)
        contact = sum(objects.reach(part, between / distance[:, None]) for part in pair)
        contact, usual = np.maximum(contact, FINEST_STEP), self.model.centre.typical * lag**0.5
        steps = length(objects.position[pair] - objects.position[whole]).max(0)
        kept = (steps <= lag * self.model.max_distance) & (misses < contact + _FAR * usual)
        kept &= distance < _FAR * (contact + usual)
        if lag > 1:  # only a track that has ended can be the mother
            kept &= (linked[1][whole] < 0) | (frame[linked[1][whole]] >= frame[one])
        found = whole, pair, np.full(len(whole), lag), misses, distance, contact
        return _Candidates(*(each[..., kept] for each in found))

    def _split_odds(self, forks: _Candidates, ratio: float, spread: float) -> Array:
        """From the positions, if the parts lie ``ratio`` times as far apart as touching ones."""
        ndim, links = self.objects.ndim, self.links
        usual = np.hypot(ratio * forks.contact, self.model.spread.typical * ndim**0.5)
        sphere = (2, 2 * np.pi, 4 * np.pi)[ndim - 1] * forks.distance**ndim
        apart = _heavy(np.log(forks.distance / usual), spread) + np.log(2 / sphere)
        against = links.ending[forks.whole] + (links.arising + self._chance)[forks.parts].sum(0)
        centre = self.model.centre(forks.misses / np.sqrt(forks.lag)) / forks.lag ** (ndim / 2)
        return np.log(centre) + apart - against

    def _sizes(self, forks: _Candidates) -> tuple[Array, Array]:
        """The logarithms of the parts' sum over the whole, and of one part over the other."""
        one, other = self.objects.volume[forks.parts]
        return np.log((one + other) / self.objects.volume[forks.whole]), np.log(one / other)

    def _gains(self, forks: _Candidates, odds: Array, sign: int) -> Array:
        """Over the links that each fork would replace."""
        links, following = self.links, self.links.successors()
        entering = np.append(np.where(links.source >= 0, links.odds, 0), 0)
        if sign > 0:
            own, others = following[forks.whole], forks.parts
        else:
            own, others = forks.whole, following[forks.parts]
        return odds - entering[others].sum(0) - entering[own] * (own != others).all(0)

    def _best(self, forks: _Candidates, gains: Array) -> Iterator[tuple[int, Array, float]]:
        """Those that gain, and share no object with a better one; and their probabilities."""
        weights, wholes, parts = np.exp(gains.clip(-60, 60)), set[int](), set[int]()
        size = len(self.objects)
        rivals = np.bincount(forks.parts.ravel(), np.tile(weights, 2), size)[forks.parts].max(0)
        rivals = np.maximum(rivals, np.bincount(forks.whole, weights, size)[forks.whole])
        for at in np.argsort(-gains)[: np.count_nonzero(gains > 0)]:
            if forks.whole[at] not in wholes and parts.isdisjoint(forks.parts[:, at]):
                wholes.add(forks.whole[at])
                parts.update(forks.parts[:, at])
                yield forks.whole[at], forks.parts[:, at], weights[at] / (1 + rivals[at])

    def _division_odds(self, forks: _Candidates, size: float, distance: float) -> Array:
        """If daughters have this ``size`` and ``distance``. Without the rate of divisions."""
        constants, (total, ratio) = likelihood.CONSTANTS, self._sizes(forks)
        odds = self._split_odds(forks, distance, constants.distance_spread)
        odds += _heavy(total - np.log(2 * size), constants.daughter_spread)
        odds += sum(self.model.likeness.of_intensity(forks.whole, part) for part in forks.parts)
        return odds + _heavy(ratio, constants.sister_spread)

    def _cut_odds(self, forks: _Candidates) -> Array:
        """That the parts are pieces of one object. Without the rate of such faults."""
        constants, (total, ratio) = likelihood.CONSTANTS, self._sizes(forks)
        odds = self._split_odds(forks, 1.0, constants.fault_spread)
        return odds + _heavy(total, constants.fault_spread) + _heavy(ratio, constants.piece_spread)

    def mend(self) -> None:
        """Follow objects that are joined and part again, or are cut in two and join again."""
        links, constants = self.links, likelihood.CONSTANTS
        merges = self._faults(forks := self._candidates(-1), self._merge_odds(forks), -1)
        for whole, parts in merges.items():  # its own last step was no true one
            links.predicted[whole] = links.predicted[parts].mean(axis=0)
        forks = self._candidates(1)
        dividing = self._division_odds(forks, constants.daughter_size, constants.sister_distance)
        self._pair_up(self._faults(forks, np.logaddexp(self._cut_odds(forks), dividing), 1), merges)

    def _merge_odds(self, forks: _Candidates) -> Array:
        """That the whole is the two parts, which have come to touch. Without the rate of that."""
        apart = (forks.distance - forks.contact).clip(0) / (2 * self.model.centre.typical)
        odds = np.log(self.model.centre(forks.misses)) - apart**2 / 2
        odds += _heavy(self._sizes(forks)[0], likelihood.CONSTANTS.fault_spread)
        against = (self.links.arising + self._chance)[forks.whole]
        return odds - against - self.links.ending[forks.parts].sum(0)

    def _faults(self, forks: _Candidates, odds: Array, sign: int) -> dict[int, Array]:
        gains = self._gains(forks, odds + np.log(likelihood.CONSTANTS.fault_rate), sign)
        return {whole: parts for whole, parts, _ in self._best(forks, gains)}

    def _pair_up(self, splits: dict[int, Array], merges: dict[int, Array]) -> None:
        """Each maps a whole object to its parts. A fault is one of each, along a track."""
        links, frame, following = self.links, self.objects.frame, self.links.successors()
        merged_into = {frozenset(parts): whole for whole, parts in merges.items()}
        joined: dict[int, list[tuple[int, ...]]] = {}  # by the frames from before to after
        for whole in sorted({*splits, *merges}):
            if whole in merges:
                last = whole
                while last not in splits and following[last] >= 0 and following[last] not in merges:
                    last = following[last]
                if last in splits:
                    self._is_part[after := splits.pop(last)] = True
                    links.probability[after] = np.minimum(links.probability[after], _PIECE)
                    if (lag := frame[after[0]] - frame[whole] + 1) <= self.model.max_gap + 1:
                        joined.setdefault(lag, []).append((whole, last, *merges[whole], *after))
            if whole in splits:
                parts = ends = splits[whole]
                for _ in range(max(self.model.max_gap, 1)):
                    if (again := merged_into.get(frozenset(ends), -1)) in merges:
                        del merges[again]
                        self._is_part[parts], larger = True, self.objects.volume[parts].argmax()
                        links.source[parts] = -1
                        links.put([whole, ends[larger]], [parts[larger], again], SETTLED, _PIECE)
                        links.mended += 1
                        break
                    ends = following[ends]
        for lag, rows in joined.items():
            self._part_again(lag, *np.transpose(rows))
        # An object that has got a second successor keeps the better.
        order = np.lexsort([-links.odds, links.source])
        links.source[order[1:][np.diff(links.source[order]) == 0]] = -1

    def _part_again(self, lag: int, whole: Array, last: Array, *rows: Array) -> None:
        """Tell which of two joined objects is which. The larger goes on through the joined one."""
        before, after = np.array(rows[:2]), np.array(rows[2:])
        volume = self.objects.volume
        before = np.where(volume[before[0]] < volume[before[1]], before[::-1], before)
        places, spread = self.model.across(before.ravel(), lag)
        straight, crossed = (
            self.model.fits(before.ravel(), order.ravel(), places, spread).reshape(2, -1).sum(0)
            for order in (after, after[::-1])
        )
        after = np.where(straight > crossed, after, after[::-1])
        self.links.put([before[0], last], [whole, after[0]], SETTLED, _PIECE)
        self.links.put(before[1], after[1], SETTLED, expit(np.abs(straight - crossed)))
        self.links.mended += len(whole)

    def divide(self) -> None:
        """Find divisions, and from them how common they are and what daughters are like."""
        objects, links, following = self.objects, self.links, self.links.successors()
        constants, frame = likelihood.CONSTANTS, objects.frame
        by_lag = [
            self._candidates(1, lag) for lag in range(1, min(self.model.max_gap, _HIDDEN) + 2)
        ]
        forks = _Candidates(*(np.concatenate(each, axis=-1) for each in zip(*by_lag, strict=True)))
        # Daughters last. Parts that do not may be a speck beside a cell, or pieces of it.
        is_lost, is_last = following[forks.parts] < 0, frame[forks.parts] == frame[-1]
        exposure = len(objects) + 1 / constants.division_rate
        faults = np.where(is_last[0], (links.mended + 1) / exposure, 1)
        pieces = self._gains(forks, self._cut_odds(forks) + np.log(faults), 1)
        against = is_lost.any(0) * np.logaddexp(0, pieces) + 1e3 * self._is_part[forks.parts].any(0)
        against -= (is_lost * ~is_last * links.ending[forks.parts]).sum(0)
        against -= (forks.lag - 1) * np.log(constants.hidden_rate)
        seen = np.array([self._sizes(forks)[0] - np.log(2), np.log(forks.distance / forks.contact)])
        usual = prior = np.log([constants.daughter_size, constants.sister_distance])
        rate = constants.first_rate
        for _ in range(4):
            checkpoint()
            gains = self._gains(forks, self._division_odds(forks, *np.exp(usual)) - against, 1)
            weights = rate * np.exp(gains.clip(-60, 60))
            rivals = 1 + np.bincount(forks.whole, weights, len(objects))
            shares = weights / rivals[forks.whole]
            usual = prior + (seen.T - prior).T @ shares / (shares.sum() + constants.prior_links)
            rate = (shares.sum() + 1) / exposure
            self.model.learn(1 / rivals)  # a link from a mother to one daughter is no ordinary step
        links.probability /= np.append(rivals, 1)[links.source]
        for mother, daughters, sure in self._best(forks, gains + np.log(rate)):
            if following[mother] >= 0 and links.source[following[mother]] == mother:
                links.source[following[mother]] = -1
            links.put(mother, daughters, 0.0, sure)
