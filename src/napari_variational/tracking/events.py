"""What links between neighbouring frames cannot say: gaps, divisions and faults of segmentation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.tracking import likelihood
from napari_variational.tracking.likelihood import (
    FINEST_STEP,
    Likeness,
    Neighbours,
    Spread,
    assign,
    length,
    marginals,
    regress,
)
from napari_variational.tracking.linking import Links
from napari_variational.tracking.objects import Objects, Search

_SAMPLE = 2000  # objects from whose links the motion over several frames is learned
_SETTLED = 100.0  # the odds of a link that nothing may replace
_NEAR = 4  # candidates for a gap or a fork


class _Forks(NamedTuple):
    """An object in one frame and two in the next, or in the one before."""

    whole: Array
    parts: Array  # of shape (2, forks)
    misses: Array  # of the parts' common centre
    distance: Array  # between the parts
    contact: Array  # that at which they would touch


def _heavy(deviation: Array, spread: Array | float) -> Array:
    """The log density of Student's t with four degrees of freedom."""
    return np.log(0.375 / spread) - 2.5 * np.log1p((deviation / spread) ** 2 / 4)


class Events:
    """Changes ``links`` in place. Only a division gives two objects the same source."""

    def __init__(self, objects: Objects, links: Links, max_gap: int, max_distance: float) -> None:
        self.objects, self.links, self.max_distance = objects, links, max_distance
        self.max_gap = min(max_gap, int(objects.frame[-1] - objects.frame[0]))
        self.search = Search(objects, np.arange(len(objects)))
        self._is_part = np.zeros(len(objects), bool)  # of a fault, and so no daughter
        linked = np.flatnonzero(links.source >= 0)
        self._sample = links.source[np.random.default_rng(0).permutation(linked)[:_SAMPLE]]
        self._learn(np.ones(len(objects)))

    def _learn(self, weights: Array) -> None:
        """Fit one model of a step to the links that leave these objects, and judge all by it."""
        objects, links = self.objects, self.links
        first = links.source
        second = np.flatnonzero((first >= 0) & (objects.frame[first] + 1 == objects.frame))
        first = first[second]
        places = objects.position[first] + links.predicted[first]
        misses, weights = objects.position[second] - places, weights[first]
        self.likeness = Likeness(objects).fit(first, second, weights)
        # The centre of two parts is less certain than that of one object.
        blur = likelihood.CONSTANTS.centre_spread * objects.radius
        self.spread, self._centre = (
            Spread(FINEST_STEP, objects.radius, objects.ndim).fit(length(each), weights)
            for each in (misses, np.random.default_rng(0).normal(misses, blur))
        )
        odds = self._fits(first, second, places, self.spread)
        odds -= links.ending[first] + links.arising[second]
        links.odds[second] = np.where(links.odds[second] < _SETTLED, odds, _SETTLED)

    # Gaps.

    def _across(self, rows: Array, lag: int) -> tuple[Array, Spread]:
        """Where these objects are expected ``lag`` frames later, by the tracks that last."""
        objects, source, following = self.objects, self.links.source, self.links.successors()
        later, frame = np.arange(len(objects)), np.append(objects.frame, -1)
        for _ in range(lag):
            later = np.where(frame[later] < objects.frame + lag, following[later], later)
        sure = (frame[later] == objects.frame + lag).astype(float)
        steps, asked = objects.position[later] - objects.position, np.append(rows, self._sample)
        mean, local, has_others = Neighbours(objects, self.search, asked)(steps, sure)
        before, steps, sure = source[asked], steps[asked], sure[asked]
        frames = np.maximum(objects.frame[asked] - objects.frame[before], 1)[:, None]
        own = (objects.position[asked] - objects.position[before]) / frames
        kinds = ([mean, local], has_others), ([own], before >= 0)
        predicted = regress(steps, sure, *kinds)
        spread = Spread(FINEST_STEP, self.spread.typical * lag, objects.ndim)
        spread.fit(length(steps - predicted), sure)
        return objects.position[rows] + predicted[: len(rows)], spread

    def _fits(self, first: Array, second: Array, places: Array, spread: Spread) -> Array:
        """The log density of ``second`` as the successor of ``first``, expected at ``places``."""
        objects = self.objects
        reach = self.max_distance * (objects.frame[second] - objects.frame[first])
        is_far = length(objects.position[second] - objects.position[first]) > reach
        density = np.log(spread(length(objects.position[second] - places)))
        return density + self.likeness(first, second) - 1e3 * is_far

    def close_gaps(self) -> None:
        objects, links = self.objects, self.links
        ends = np.flatnonzero(
            (links.successors()[:-1] < 0) & (objects.frame < objects.frame[-1] - 1)
        )
        starts = np.flatnonzero((links.source < 0) & (objects.frame > objects.frame[0] + 1))
        if not (len(ends) and len(starts) and self.max_gap):
            return
        search, found = Search(objects, starts), []
        for lag in range(2, self.max_gap + 2):
            checkpoint()
            places, spread = self._across(ends, lag)
            near = search.nearest(objects.frame[ends] + lag, places, _NEAR)
            which, second = np.nonzero(near >= 0)[0], near[near >= 0]
            found.append(
                (ends[which], second, self._fits(ends[which], second, places[which], spread))
            )
        first, second, fits = map(np.concatenate, zip(*found, strict=True))
        skipped = objects.frame[second] - objects.frame[first] - 2
        rates = np.full(self.max_gap, 0.5 / self.max_gap)  # of ends, by the length of their gap
        for _ in range(5):
            rest = 1 - rates.sum()
            odds = fits + np.log(rates[skipped] / rest**2) - links.arising[second]
            shares = marginals(first, second, odds)
            rates = (np.bincount(skipped, shares, self.max_gap) + 2 / self.max_gap) / (
                len(ends) + 4
            )
        shares *= self._may_bridge(first, second, shares)
        chosen, sure = assign(first, second, odds, shares)
        links.put(first[chosen], second[chosen], odds[chosen], sure)

    def _may_bridge(self, first: Array, second: Array, shares: Array) -> Array:
        """Across unrelated frames, most objects must be found again, as after a spoilt frame."""
        frame, cuts = self.objects.frame, self.links.unrelated
        crosses = np.searchsorted(cuts, frame[first]) < np.searchsorted(cuts, frame[second])
        _, span = np.unique(frame[first] * (frame[-1] + 1) + frame[second], return_inverse=True)
        return ~crosses | (np.bincount(span, shares)[span] > np.bincount(frame)[frame[first]] / 2)

    # Forks.

    def _forks(self, sign: int) -> _Forks:
        """The candidates, forwards or backwards in time. One part has no link to that frame."""
        objects, links = self.objects, self.links
        frame, moved = objects.frame, objects.position + links.predicted
        linked = (links.source, links.successors()[:-1])[::sign]
        is_free = (linked[0] < 0) | (frame[linked[0]] != frame - sign)
        free = np.flatnonzero(is_free & ~np.isin(frame - (sign > 0), links.unrelated))
        # Both frames are compared at the time of the later one.
        wholes, parts = (moved, objects.position)[::sign]
        near = Search(objects, np.arange(len(objects)), wholes).nearest(
            frame[free] - sign, parts[free], _NEAR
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
        is_near = (
            length(objects.position[pair] - objects.position[whole]) <= self.max_distance
        ).all(0)
        whole, pair = whole[is_near], pair[:, is_near]
        volumes, between = objects.volume[pair][..., None], parts[pair[0]] - parts[pair[1]]
        misses = length((volumes * parts[pair]).sum(0) / volumes.sum(0) - wholes[whole])
        distance = length(between).clip(FINEST_STEP)
        contact = sum(objects.reach(part, between / distance[:, None]) for part in pair)
        return _Forks(whole, pair, misses, distance, np.maximum(contact, FINEST_STEP))

    def _split_odds(self, forks: _Forks, ratio: float, spread: float) -> Array:
        """From the positions, if the parts lie ``ratio`` times as far apart as touching ones."""
        ndim, links = self.objects.ndim, self.links
        usual = np.hypot(ratio * forks.contact, self.spread.typical * ndim**0.5)
        sphere = (2, 2 * np.pi, 4 * np.pi)[ndim - 1] * forks.distance**ndim
        apart = _heavy(np.log(forks.distance / usual), spread) + np.log(2 / sphere)
        against = links.ending[forks.whole] + links.arising[forks.parts].sum(0)
        sizes = np.log(self.objects.volume[forks.parts] / self.objects.volume[forks.whole])
        against += np.log(self.likeness.chance_of_size(sizes)).sum(0)
        return np.log(self._centre(forks.misses)) + apart - against

    def _sizes(self, forks: _Forks) -> tuple[Array, Array]:
        """The logarithms of the parts' sum over the whole, and of one part over the other."""
        one, other = self.objects.volume[forks.parts]
        return np.log((one + other) / self.objects.volume[forks.whole]), np.log(one / other)

    def _gains(self, forks: _Forks, odds: Array, sign: int) -> Array:
        """Over the links that each fork would replace."""
        links, following = self.links, self.links.successors()
        entering = np.append(np.where(links.source >= 0, links.odds, 0), 0)
        if sign > 0:
            own, others = following[forks.whole], forks.parts
        else:
            own, others = forks.whole, following[forks.parts]
        return odds - entering[others].sum(0) - entering[own] * (own != others).all(0)

    def _best(self, forks: _Forks, gains: Array) -> Iterator[tuple[int, Array, float]]:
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

    def _division_odds(self, forks: _Forks, size: float, distance: float) -> Array:
        """If daughters have this ``size`` and ``distance``. Without the rate of divisions."""
        constants, (total, ratio) = likelihood.CONSTANTS, self._sizes(forks)
        slack = 1 + (self.objects.margin[forks.parts] == 0).any(0)  # the border hides a part
        odds = self._split_odds(forks, distance, constants.distance_spread)
        odds += _heavy(total - np.log(2 * size), slack * constants.daughter_spread)
        odds += sum(self.likeness.of_intensity(forks.whole, part) for part in forks.parts)
        return odds + _heavy(ratio, slack * constants.sister_spread)

    def _cut_odds(self, forks: _Forks) -> Array:
        """That the parts are pieces of one object. Without the rate of such faults."""
        constants, (total, ratio) = likelihood.CONSTANTS, self._sizes(forks)
        odds = self._split_odds(forks, 1.0, constants.fault_spread)
        return odds + _heavy(total, constants.fault_spread) + _heavy(ratio, constants.piece_spread)

    def mend(self) -> None:
        """Follow objects that are joined and part again, or are cut in two and join again."""
        objects, links, constants = self.objects, self.links, likelihood.CONSTANTS
        forks = self._forks(1)
        dividing = self._division_odds(forks, constants.daughter_size, constants.sister_distance)
        odds = np.logaddexp(self._cut_odds(forks), dividing) + np.log(constants.error_rate)
        splits = {
            whole: parts for whole, parts, _ in self._best(forks, self._gains(forks, odds, 1))
        }
        forks = self._forks(-1)
        total, _ = self._sizes(forks)
        apart = (forks.distance - forks.contact).clip(0) / (
            self.spread.typical + objects.radius / 3
        )
        change = np.log(objects.volume[forks.whole] / objects.volume[forks.parts].max(0))
        odds = np.log(constants.contact_rate * self._centre(forks.misses)) - apart**2 / 2
        odds += _heavy(total, constants.fault_spread) - np.log(self.likeness.chance_of_size(change))
        odds -= links.ending[forks.parts].sum(0) + links.arising[forks.whole]
        merges = {
            whole: parts for whole, parts, _ in self._best(forks, self._gains(forks, odds, -1))
        }
        self._pair_up(splits, merges)

    def _pair_up(self, splits: dict[int, Array], merges: dict[int, Array]) -> None:
        frame, following = self.objects.frame, self.links.successors()
        merged_into = {frozenset(parts): whole for whole, parts in merges.items()}
        joined: dict[int, list[tuple[int, ...]]] = {}
        for whole in sorted({*splits, *merges}):
            if whole in merges:
                last = whole
                while last not in splits and following[last] >= 0:
                    last = following[last]
                if last in splits:
                    self._is_part[after := splits.pop(last)] = True
                    lag = frame[after[0]] - frame[whole] + 1
                    if lag <= self.max_gap + 1:
                        joined.setdefault(lag, []).append((whole, last, *merges[whole], *after))
            if whole in splits:
                parts = ends = splits[whole]
                for _ in range(max(self.max_gap, 1)):
                    if (again := merged_into.get(frozenset(ends))) in merges:
                        self._is_part[parts], larger = True, self.objects.volume[parts].argmax()
                        del merges[again]
                        self._reroute(
                            [whole, ends[larger]],
                            [parts[larger], again],
                            [*parts, *following[ends]],
                            0.9,
                        )
                        self.links.mended += 1
                        break
                    ends = following[ends]
        for lag, rows in joined.items():
            self._part_again(lag, *np.transpose(rows))

    def _part_again(self, lag: int, whole: Array, last: Array, *rows: Array) -> None:
        """Tell which of two joined objects is which. The larger goes on through the joined one."""
        before, after, following = np.array(rows[:2]), np.array(rows[2:]), self.links.successors()
        places, spread = self._across(before.ravel(), lag)
        straight, crossed = (
            self._fits(before.ravel(), order.ravel(), places, spread).reshape(2, -1).sum(0)
            for order in (after, after[::-1])
        )
        after = np.where(straight > crossed, after, after[::-1])
        sure = expit(np.abs(straight - crossed))
        swap = self.objects.volume[before[0]] < self.objects.volume[before[1]]
        before, after = (np.where(swap, each[::-1], each) for each in (before, after))
        freed = np.append(following[before], following[last])
        self._reroute([before[0], last], [whole, after[0]], freed, 0.5)
        self._reroute(before[1], after[1], [], sure)
        self.links.mended += len(whole)

    def _reroute(self, first: object, second: object, freed: object, sure: object) -> None:
        """Make links that nothing later replaces, in place of all that they conflict with."""
        links, freed = self.links, np.asarray(freed, int)
        links.source[freed[freed >= 0]] = -1
        links.source[np.isin(links.source, first)] = -1
        links.put(np.asarray(first), np.asarray(second), _SETTLED, sure)

    def divide(self) -> None:
        """Find divisions, and from them how common they are and what daughters are like."""
        objects, links, following = self.objects, self.links, self.links.successors()
        constants, forks = likelihood.CONSTANTS, self._forks(1)
        # Daughters last. Parts that do not may be a speck beside a cell, or pieces of it.
        is_lost, is_last = (
            following[forks.parts] < 0,
            objects.frame[forks.parts] == objects.frame[-1],
        )
        faults = np.where(
            is_last[0], (links.mended + 1) / (len(objects) + 1 / constants.division_rate), 1
        )
        pieces = self._gains(forks, self._cut_odds(forks) + np.log(faults), 1)
        against = is_lost.any(0) * np.logaddexp(0, pieces) + 1e3 * self._is_part[forks.parts].any(0)
        against -= (is_lost * ~is_last * links.ending[forks.parts]).sum(0)
        seen = np.array([self._sizes(forks)[0] - np.log(2), np.log(forks.distance / forks.contact)])
        usual = prior = np.log([constants.daughter_size, constants.sister_distance])
        rate = constants.first_rate
        for _ in range(4):
            checkpoint()
            gains = self._gains(forks, self._division_odds(forks, *np.exp(usual)) - against, 1)
            weights = rate * np.exp(gains.clip(-60, 60))
            rivals = 1 + np.bincount(forks.whole, weights, len(objects))
            shares = weights / rivals[forks.whole]
            usual = (seen @ shares + constants.prior_links * prior) / (
                shares.sum() + constants.prior_links
            )
            rate = (shares.sum() + 1) / (len(objects) + 1 / constants.division_rate)
            self._learn(1 / rivals)  # a link from a mother to one daughter is no ordinary step
        for mother, daughters, sure in self._best(forks, gains + np.log(rate)):
            if following[mother] >= 0 and links.source[following[mother]] == mother:
                links.source[following[mother]] = -1
            links.put(mother, daughters, 0.0, sure)
