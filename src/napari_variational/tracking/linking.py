"""Links from each frame to the next, by expectation-maximisation from rest and from optical flow.

Optical flow brings an object onto some other one even in unrelated frames. So a proposal only
starts the fit. Each is then judged by one model, which predicts an object's step from the steps of
its neighbours and from its own last step, and each pair of frames takes the likeliest.
"""

from collections import Counter
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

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
    log_partition,
    marginals,
    regress,
)
from napari_variational.tracking.objects import Objects, Proposal, Search

# Frames are linked in blocks, which bounds the memory and lets the model change over time.
_BLOCK_OBJECTS, _BLOCK_PAIRS = 1000, 8
_TRIAL_ROUNDS, _ROUNDS = 4, 5


@dataclass
class Links:
    """For each object, the link that leads to it. Odds and rates are logarithms."""

    source: Array  # a row, or -1
    odds: Array
    probability: Array
    predicted: Array  # its step to the next frame
    ending: Array  # the chance that it has no successor
    arising: Array  # the density of new objects around it
    starts: Counter[str] = field(default_factory=Counter)  # pairs of frames, by their proposal
    unrelated: list[int] = field(default_factory=list)  # frames that do not lead to the next
    mended: int = 0  # faults of the segmentation

    def successors(self) -> Array:
        """With a further last entry, so that -1 leads to -1."""
        found, linked = np.full(len(self.source) + 1, -1), np.flatnonzero(self.source >= 0)
        found[self.source[linked]] = linked
        return found

    def put(self, first: Any, second: Any, odds: Any, sure: Any) -> None:
        second = np.asarray(second)
        self.source[second], self.odds[second], self.probability[second] = first, odds, sure


class _Block:
    """Consecutive frames. A pair is numbered by its first frame, among those that have objects."""

    def __init__(self, objects: Objects, max_gap: int, max_distance: float) -> None:
        self.objects, self.max_distance = objects, max_distance
        self.frames, self.pair = np.unique(objects.frame, return_inverse=True)
        lags = np.diff(self.frames, append=self.frames[-1] + max_gap + 2)
        self.lag, self.leads = lags[self.pair], (lags <= max_gap + 1)[self.pair]
        self.follows = np.roll(lags <= max_gap + 1, 1)[self.pair]
        self.search = Search(objects, np.arange(len(objects)))
        self.neighbours = Neighbours(objects, self.search, np.arange(len(objects)))

    def by_pair(self, values: Array) -> Array:
        return np.bincount(self.pair, values, len(self.frames))

    def joined(self, proposals: Mapping[int, Proposal]) -> Proposal:
        size, offsets = len(self.objects), np.searchsorted(self.objects.frame, self.frames)
        steps, parts = np.zeros_like(self.objects.position), []
        for frame, start, stop in zip(self.frames, offsets, offsets[1:], strict=False):
            if frame in proposals:
                steps[start:stop], shared = proposals[frame].steps, proposals[frame].overlap.tocoo()
                parts.append((shared.data, shared.row + start, shared.col + stop))
        volumes, *pairs = map(np.concatenate, zip(*parts, strict=True))
        return Proposal(steps, sparse.csr_array((volumes, tuple(pairs)), (size, size)))


class _Fit:
    """The model of a block, and the probabilities of its candidate links."""

    def __init__(self, block: _Block, start: Proposal, *, trusts_start: bool) -> None:
        self.block, self.start, self._trusts_start = block, start, trusts_start
        objects = block.objects
        self.likeness = Likeness(objects)
        # Steps are grouped by the miss of the one before: unknown, short or long. Where it is
        # unknown, the step after may stand in.
        self.spread = Spread(FINEST_STEP, objects.radius, objects.ndim, groups=4)
        self.group, self.stretch = np.zeros(len(objects), int), np.ones(objects.ndim)
        self.overlapping, self.predicted = 0.1, start.steps.astype(float)
        self.onward = np.zeros_like(self.predicted)  # what its next step says of that to an object
        self.ending, self.arising = np.full((2, len(objects)), 0.1)

    def run(self, rounds: int) -> "_Fit":
        for index in range(rounds):
            checkpoint()
            if index:
                self._learn()
            self._weigh()
        return self

    def evidence(self) -> Array:
        """For each pair of frames, the log of its likelihood over that of unrelated frames."""
        block, size = self.block, len(self.ending)
        terms = log_partition(self.first, self.second, self.odds, self.shares, size)
        new = block.by_pair(block.follows * (np.log(self.arising) + 1 - self.arising))
        return block.by_pair(terms + block.leads * np.log(self.ending)) + np.roll(new, -1)

    def steps(self) -> tuple[Array, Array]:
        """Each object's expected step, and how sure that is."""
        size, weights = len(self.ending), self.shares**2
        sure = np.bincount(self.first, weights, size)
        sums = [np.bincount(self.first, weights * part, size) for part in self.moves.T]
        return np.column_stack(sums) / (sure[:, None] + 1e-12), sure

    def _weigh(self) -> None:
        block, objects = self.block, self.block.objects
        rows, count = np.flatnonzero(block.leads), likelihood.CONSTANTS.candidates
        places = (objects.position + self.predicted)[rows]
        near = block.search.nearest((objects.frame + block.lag)[rows], places, count)
        pairs = np.repeat(rows, count)[near.ravel() >= 0], near[near >= 0]
        nearby = sparse.csr_array((np.full(len(pairs[0]), 1e-30), pairs), self.start.overlap.shape)
        shared = (nearby + self.start.overlap).tocoo()
        moves = objects.position[shared.col] - objects.position[shared.row]
        kept = length(moves) <= block.max_distance * block.lag[shared.row]
        self.first, self.second = first, second = shared.row[kept], shared.col[kept]
        self.moves = moves[kept]
        by_distance = self.spread(*self._distances())
        by_distance *= (1 - self.overlapping) / block.lag[first] ** (objects.ndim / 2)
        # Over all shifts, the overlap of two objects sums to the product of their volumes.
        by_overlap = (
            self.overlapping * shared.data[kept] / objects.volume[first] / objects.volume[second]
        )
        # It was measured after the proposed motion, so it counts only where the model expects that.
        by_overlap *= length(self.predicted - self.start.steps)[first] < objects.radius
        self._by_overlap = by_overlap / (by_distance + by_overlap)
        against = (self.ending / (1 - self.ending))[first] * (self.arising * objects.density)[
            second
        ]
        self.odds = np.log((by_distance + by_overlap) / against) + self.likeness(first, second)
        self.shares = marginals(first, second, self.odds)

    def _misses(self) -> Array:
        is_new = self.group[self.first, None] == 0
        return self.moves - self.predicted[self.first] - is_new * self.onward[self.second]

    def _distances(self) -> tuple[Array, Array]:
        """The scaled length of each miss, and its group."""
        group = self.group[self.first]
        group[(group == 0) & (length(self.onward) > 0)[self.second]] = 3
        return length(self._misses() / self.stretch) / np.sqrt(self.block.lag[self.first]), group

    def _learn(self) -> None:
        block, size = self.block, len(self.ending)
        kept = self.shares > 1e-3
        self.first, self.second, self.moves, self.shares = (
            each[kept] for each in (self.first, self.second, self.moves, self.shares)
        )
        first, second, shares = self.first, self.second, self.shares
        self.overlapping = (shares @ self._by_overlap[kept] + 0.5) / (shares.sum() + 5)
        self.likeness.fit(first, second, shares)
        self._predict()
        misses = np.abs(self._misses())
        widths = (shares @ misses + 10 * self.spread.typical) / (shares.sum() + 10) + FINEST_STEP
        self.stretch = widths / np.exp(np.log(widths).mean())
        distances, group = self._distances()
        self.spread.fit(distances, shares, group)
        steps = np.column_stack([block.by_pair(np.abs(part)) for part in self.predicted.T])
        reach = length(steps) / block.by_pair(np.ones(size)) + 2 * self.spread.typical
        for name, ends, among, lag in (
            ("ending", first, block.leads, 0),
            ("arising", second, block.follows, 1),
        ):
            is_near = block.objects.margin < reach[block.pair - lag]
            setattr(self, name, self._rate(1 - np.bincount(ends, shares, size), among, is_near))

    def _predict(self) -> None:
        steps, sure = self.steps()
        mean, local, has_others = self.block.neighbours(steps, sure)
        before, known = np.zeros(len(sure), int), np.zeros(len(sure), bool)
        likely = self.shares > 0.5
        before[self.second[likely]], known[self.second[likely]] = self.first[likely], True
        pace = (self.block.lag / self.block.lag[before])[:, None]
        own = [pace * each[before] for each in (steps, -mean, -local)]
        kinds = [([mean, local], has_others), (own, known)]
        if self._trusts_start:
            kinds.append(([self.start.steps], self.block.leads))
        self.predicted = regress(steps, sure, *kinds)
        own_part = (steps - regress(steps, sure, kinds[0])) * (sure > 0.5)[:, None]
        earlier, later = own_part[before[known]], own_part[known]
        self.onward = own_part * np.vdot(earlier, later) / (np.vdot(later, later) + 1)
        last = length(steps - self.predicted)[before]
        self.group = known * (1 + (last > self.spread.typical * steps.shape[1] ** 0.5))

    def _rate(self, unlinked: Array, among: Array, is_near: Array) -> Array:
        """One near the border and one for the rest, times a factor for the frame."""
        unlinked, prior = unlinked.clip(0) * among, likelihood.CONSTANTS.prior_links
        rates = (np.bincount(is_near, unlinked, 2) + prior * np.array([0.05, 0.2])) / (
            np.bincount(is_near, among, 2) + prior
        )
        rate, by_pair = rates[np.int64(is_near)], self.block.by_pair
        factors = (by_pair(unlinked) + prior) / (by_pair(rate * among) + prior)
        return np.clip(rate * factors[self.block.pair], likelihood.CONSTANTS.least_rate, 0.95)


def _fit(block: _Block, proposals: Mapping[int, Mapping[str, Proposal]]) -> tuple[_Fit, list[str]]:
    """The model, and the name of the proposal that each pair of frames took."""
    names, results = list(next(iter(proposals.values()))), []
    for name in names:
        start = block.joined({frame: each[name] for frame, each in proposals.items()})
        # Any proposal makes some objects overlap, so that has no say in the choice.
        start = start._replace(overlap=sparse.csr_array(start.overlap.shape))
        trial = _Fit(block, start, trusts_start=len(names) == 1).run(_TRIAL_ROUNDS)
        results.append((trial.evidence(), trial.predicted))
    evidence, predicted = map(np.array, zip(*results, strict=True))
    # A later proposal has to be clearly better.
    best = (evidence - np.arange(len(names))[:, None]).argmax(axis=0)
    taken = dict(zip(block.frames.tolist(), np.take(names, best).tolist(), strict=True))
    start = block.joined({frame: each[taken[frame]] for frame, each in proposals.items()})
    fit = _Fit(block, start, trusts_start=len(names) == 1)
    fit.predicted = predicted[best[block.pair], np.arange(len(block.pair))]
    return fit.run(_ROUNDS), list(taken.values())


def link(
    objects: Objects,
    proposals: Mapping[int, Mapping[str, Proposal]],
    max_gap: int,
    max_distance: float,
) -> Generator[float, None, Links]:
    """Yields the share that is done."""
    size, constants = len(objects), likelihood.CONSTANTS
    links = Links(
        np.full(size, -1),
        np.zeros(size),
        np.zeros(size),
        np.zeros_like(objects.position),
        np.full(size, np.log(0.1)),
        np.log(0.1 * objects.density),
    )
    frames = np.array(sorted(proposals))
    count = max(min(size // _BLOCK_OBJECTS, len(frames) // _BLOCK_PAIRS), 1)
    for index, own in enumerate(np.array_split(frames, count) if len(frames) else ()):
        # With the pair before, which tells how the objects were moving.
        seen = frames[max(np.searchsorted(frames, own[0]) - 1, 0) :][: len(own) + bool(index)]
        low, last = np.searchsorted(objects.frame, [seen[0], own[-1] + 1])
        high = np.searchsorted(objects.frame, objects.frame[last], "right")
        block = _Block(objects[low:high], max_gap, max_distance)
        fit, taken = _fit(block, {frame: proposals[frame] for frame in seen})
        counts, is_own = block.by_pair(np.ones(high - low)), np.isin(block.frames, own)
        # Whoever states the longest step vouches for the frames.
        chance = constants.chance * np.isinf(max_distance)
        surplus = fit.evidence() - chance * np.minimum(counts, np.roll(counts, -1))
        is_series = surplus[is_own].clip(-constants.benefit).sum() > -constants.benefit / 2
        is_related = surplus > (-1 if is_series else 1) * constants.benefit
        links.unrelated += block.frames[is_own & ~is_related].tolist()
        links.starts.update(np.compress(is_own & is_related, taken).tolist())
        shares = fit.shares * (is_own & is_related)[block.pair[fit.first]]
        chosen, sure = assign(fit.first, fit.second, fit.odds, shares)
        links.put(low + fit.first[chosen], low + fit.second[chosen], fit.odds[chosen], sure)
        leads, follows = (np.flatnonzero(np.roll(is_own, lag)[block.pair]) for lag in (0, 1))
        links.predicted[low + leads] = fit.predicted[leads]
        links.ending[low + leads] = np.log(fit.ending[leads])
        links.arising[low + follows] = np.log(fit.arising * block.objects.density)[follows]
        yield (index + 1) / count
    return links
