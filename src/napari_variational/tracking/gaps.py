"""One model of a step over any number of frames, learned from the links, and the gaps it closes."""

import numpy as np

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

_SAMPLE = 1000  # objects from whose links the motion over several frames is learned
SETTLED = 100.0  # the odds of a link that nothing may replace
NEAR = 4  # candidates for each object


class StepModel:
    """Judges any link. It changes ``links`` in place.

    Attributes
    ----------
    spread, centre : Spread
        Of the miss of a predicted step: for one object, and for the common centre of two parts.
    """

    def __init__(self, objects: Objects, links: Links, max_gap: int, max_distance: float) -> None:
        self.objects, self.links, self.max_distance = objects, links, max_distance
        self.max_gap = min(max_gap, int(objects.frame[-1] - objects.frame[0]))
        self.search = Search(objects, np.arange(len(objects)))
        linked = np.flatnonzero(links.source >= 0)
        self._sample = links.source[np.random.default_rng(0).permutation(linked)[:_SAMPLE]]
        self.learn(np.ones(len(objects)))

    def learn(self, weights: Array) -> None:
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
        self.spread, self.centre = (
            Spread(FINEST_STEP, objects.radius, objects.ndim).fit(length(each), weights)
            for each in (misses, np.random.default_rng(0).normal(misses, blur))
        )
        odds = self.fits(first, second, places, self.spread)
        odds -= links.ending[first] + links.arising[second]
        links.odds[second] = np.where(links.odds[second] < SETTLED, odds, SETTLED)

    def across(self, rows: Array, lag: int) -> tuple[Array, Spread]:
        """Where these objects are expected ``lag`` frames later, by the tracks that last."""
        objects, source, following = self.objects, self.links.source, self.links.successors()
        later, frame = np.arange(len(objects)), np.append(objects.frame, -1)
        for _ in range(lag):
            later = np.where(frame[later] < objects.frame + lag, following[later], later)
        sure = (frame[later] == objects.frame + lag).astype(float)
        steps, asked = objects.position[later] - objects.position, np.append(rows, self._sample)
        mean, local, has_others = Neighbours(objects, self.search, asked)(steps, sure)
        before, steps, sure = source[asked], steps[asked], sure[asked]
        kinds = ([mean, local], has_others), ([self._step(before, asked)], before >= 0)
        predicted = regress(steps, sure, *kinds)
        spread = Spread(FINEST_STEP, self.spread.typical * lag, objects.ndim)
        spread.fit(length(steps - predicted), sure)
        return objects.position[rows] + predicted[: len(rows)], spread

    def fits(self, first: Array, second: Array, places: Array, spread: Spread) -> Array:
        """The log density of ``second`` as the successor of ``first``, expected at ``places``."""
        objects = self.objects
        reach = self.max_distance * (objects.frame[second] - objects.frame[first])
        is_far = length(objects.position[second] - objects.position[first]) > reach
        density = spread(length(objects.position[second] - places))
        if (skips := objects.frame[second] - objects.frame[first] > 1).any():
            share = likelihood.CONSTANTS.straight * skips
            density = (1 - share) * density + share * self._straight(first, second)
        return np.log(density) + self.likeness(first, second) - 1e3 * is_far

    def _straight(self, first: Array, second: Array) -> Array:
        """That density by its steps before and after the gap, for an object unlike the rest."""
        objects, links = self.objects, self.links
        before, after = links.source[first], links.successors()[second]
        steps = np.array([self._step(before, first), self._step(second, after)])
        known = np.maximum(1, np.int64(before >= 0) + (after >= 0))
        lag = objects.frame[second] - objects.frame[first]
        misses = length(self._step(first, second) - steps.sum(0) / known[:, None]) * lag
        variance = lag * (self.spread.typical + length(steps).sum(0) / known / 2) ** 2
        return np.exp(-(misses**2) / variance / 2) / (2 * np.pi * variance) ** (objects.ndim / 2)

    def _step(self, first: Array, second: Array) -> Array:
        """For each frame between these objects. Zero where one of them is -1."""
        position, frame = self.objects.position, self.objects.frame
        share = ((first >= 0) & (second >= 0)) / np.maximum(frame[second] - frame[first], 1)
        return (position[second] - position[first]) * share[:, None]

    def close_gaps(self) -> None:
        """Link the ends of tracks to later starts."""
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
            places, spread = self.across(ends, lag)
            near = search.nearest(objects.frame[ends] + lag, places, NEAR)
            which, second = np.nonzero(near >= 0)[0], near[near >= 0]
            found.append(
                (ends[which], second, self.fits(ends[which], second, places[which], spread))
            )
        first, second, fits = map(np.concatenate, zip(*found, strict=True))
        skipped = objects.frame[second] - objects.frame[first] - 2
        # The shares of ends that are gaps, by their length. Half are, before any is seen.
        rates = usual = np.full(self.max_gap, 0.5 / self.max_gap)
        prior = likelihood.CONSTANTS.prior_links
        for _ in range(5):
            rest = 1 - rates.sum()
            odds = fits + np.log(rates[skipped] / rest**2) - links.arising[second]
            shares = marginals(first, second, odds)
            counts = np.bincount(skipped, shares, self.max_gap)
            rates = (counts + prior * usual) / (len(ends) + prior)
        shares *= self._may_bridge(first, second, shares)
        chosen, sure = assign(first, second, odds, shares)
        links.put(first[chosen], second[chosen], odds[chosen], sure)

    def is_cut_off(self, one: Array, other: Array) -> Array:
        """Whether unrelated frames lie between these."""
        cuts = self.links.unrelated
        return np.searchsorted(cuts, one) != np.searchsorted(cuts, other)

    def _may_bridge(self, first: Array, second: Array, shares: Array) -> Array:
        """Across unrelated frames, most objects must be found again, as after a spoilt frame."""
        frame = self.objects.frame
        crosses = self.is_cut_off(frame[first], frame[second])
        _, span = np.unique(frame[first] * (frame[-1] + 1) + frame[second], return_inverse=True)
        return ~crosses | (np.bincount(span, shares)[span] > np.bincount(frame)[frame[first]] / 2)
