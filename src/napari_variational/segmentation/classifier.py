"""A pixel classifier: the mean of a forest and a logistic regression.

The forest finds classes with several looks, and the regression carries on sensibly beyond what the
strokes have shown. It is trained again after every stroke and asked about every pixel, so its trees
are oblivious: each level compares one whole row of bytes, which is what a processor does fastest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

from napari_variational._types import Array
from napari_variational.convex.sums import serial_blas
from napari_variational.kernels.pixel_features import from_bytes, grow_tree, project, vote
from napari_variational.kernels.threads import parallel_map, split, thread_count
from napari_variational.segmentation.features import (
    FEATURE_SCALES,
    INTENSITY,
    KINDS,
    PER_CHANNEL,
    features_of,
)

_TREES, _DEPTH, _TRIALS = 32, 6, 8
_RIDGE = 0.002  # for each example
_TRUST = {"value": 0.5, "relative": 3.0, "ridge": 2.0}  # 1 for other kinds of feature
_FEW_CHANNELS = 4  # so many are all kept, as their differences may tell what none does alone
_TELLING = 0.3  # of the best channel's score
_ALIKE = 0.6  # standard deviations
_RUN = 1 << 16  # pixels to a task


@dataclass(frozen=True)
class Constants:
    """Of the self-training. A stored appearance is trained on loading, so they are part of it."""

    rare: float = 0.25  # of the image
    unmarked: float = 0.5  # the weight of all unmarked examples, against that of the marked
    common_lead: float = 0.9  # a value is the commonest class's if so much nearer to it
    rare_lead: float = 0.2  # and another's if so much nearer to that
    between: float = 3.0  # a value is between two classes unless it is so much nearer to one
    rims: float = 2.0  # rims have at most so many such values to one of an object


CONSTANTS = Constants()


class Classifier(NamedTuple):
    channels: Array  # those that tell the classes apart
    used: Array  # their features
    asked: Array  # (trees, depth): a feature
    cuts: Array  # (trees, depth)
    leaves: Array  # (trees, classes - 1, 2 ** depth)
    slopes: Array  # (classes, used), each against the rest; one row for two classes
    offsets: Array
    is_alike: Array  # (classes, classes): pairs that no fine feature tells apart

    def predict(self, table: Array, out: Array) -> None:
        """The probabilities ``(classes, pixels)`` for a table of ``(features, pixels)``."""
        pixels, table = table.shape[1], np.ascontiguousarray(table)
        votes = np.empty((len(out) - 1, pixels), np.float32)
        scores = np.empty((len(self.slopes), pixels), np.float32)

        def run(ends: tuple[int, int]) -> None:
            part = np.s_[:, ends[0] : ends[1]]
            vote(table, *ends, self.asked, self.cuts, self.leaves, votes)
            scores[part] = self.offsets[:, None]
            project(table, *ends, self.used, self.slopes, scores)
            linear = _chances(scores[part])[1:]
            out[1:][part] = (votes[part] / len(self.asked) + linear) / 2
            out[:1][part] = 1 - out[1:][part].sum(axis=0)

        parallel_map(run, split(pixels, max(pixels // _RUN, thread_count() * (pixels > _RUN))))


@serial_blas()
def train(table: Array, labels: Array, count: int) -> Classifier:
    """From examples ``(features, examples)`` with labels up to ``count - 1``, or -1 if unmarked.

    Strokes on the background seldom show what lies near an object, such as its halo. So where
    objects are rare, unmarked pixels that a first regression is unsure of become weak examples
    (self-training): of the commonest class if their value is nearer to it, and of another only if
    they clearly have its value, as the rim of an object does.
    """
    is_marked = labels >= 0
    channels = telling_channels(table[:, is_marked], labels[is_marked])
    used = features_of(channels)
    trust, is_fine = (np.tile(each, len(channels)) for each in (_trust(), FEATURE_SCALES < 2))
    table, others, labels = table[used][:, is_marked], table[used][:, ~is_marked], labels[is_marked]
    is_alike = are_alike(table[is_fine], others[is_fine], labels, count)
    weights = (1.0 / np.maximum(np.bincount(labels, minlength=count), 1))[labels]
    weights /= weights.mean()
    slopes, offsets = _regression(table, labels, weights, count, trust)
    chances = _chances(slopes @ others + offsets[:, None])
    common = int(chances.sum(axis=1).argmax())
    rest = max(1 - chances[common].mean(), 0.003) if others.size else 1.0
    if rest < CONSTANTS.rare:
        is_unsure = np.abs(chances[common] - 0.5) < 0.45
        guesses = _nearest(table, others, labels, common)
        weight = (
            CONSTANTS.unmarked * len(labels) / others.shape[1] * (1 / rest - 1 / CONSTANTS.rare)
        )
        # A value that the commonest class's strokes also show says nothing.
        shared = _nearest(table, table[:, labels == common], labels, common)
        ambiguous = [
            k for k in range(count) if k != common and (shared == k).sum() > 0.01 * len(shared)
        ]
        is_unsure &= ~np.isin(guesses, [-1, *ambiguous])
        guesses = guesses[is_unsure]
        table, labels = np.hstack([table, others[:, is_unsure]]), np.append(labels, guesses)
        weights = np.append(weights, np.full(len(guesses), weight))
        slopes, offsets = _regression(table, labels, weights, count, trust)
    asked, cuts, leaves = _forest(table, labels, weights, count, trust)
    return Classifier(channels, used, used[asked], cuts, leaves, slopes, offsets, is_alike)


def _nearest(table: Array, others: Array, labels: Array, label: int) -> Array:
    """The class of each of the ``others`` by value alone, or -1. ``label`` is the commonest."""
    marked, asked = (from_bytes(each[INTENSITY::PER_CHANNEL]) for each in (table, others))
    present = np.unique(labels)
    means = np.array([marked[:, labels == k].mean(axis=1) for k in present])
    distances = cdist(means, asked.T)
    distances[present == label] *= CONSTANTS.common_lead
    nearest = present[distances.argmin(axis=0)]
    lead = distances.min(axis=0) / (distances[present == label][0] + 1e-9)
    # Few values in between are rims. Many are a further kind of background, such as cytoplasm.
    is_between = (distances.max(axis=0) < CONSTANTS.between * distances.min(axis=0)) & (
        len(present) == 2
    )
    has_rims = is_between.sum() < CONSTANTS.rims * np.sum(~is_between & (nearest != label))
    is_clear = lead < (1 if has_rims else CONSTANTS.rare_lead)
    return np.where((nearest == label) | is_clear, nearest, -1)


def _trust() -> Array:
    """A prior weight for each feature of a channel.

    Neighbouring pixels share their coarse features, so strokes hold few independent examples of
    those. A ridge shows only at a scale as wide as itself, and a plain value changes most from
    one object to the next.
    """
    knee = np.where(KINDS == "ridge", 6.0, 1.5)
    by_kind = np.array([_TRUST.get(kind, 1.0) for kind in KINDS])
    return by_kind * np.maximum(FEATURE_SCALES / knee, 1) ** -2


def _chances(scores: Array) -> Array:
    each = 1 / (1 + np.exp(-scores.clip(-30, 30)))
    return np.vstack([1 - each, each]) if len(each) == 1 else each / each.sum(axis=0)


def _regression(
    table: Array, labels: Array, weights: Array, count: int, trust: Array
) -> tuple[Array, Array]:
    lines = [_logistic(table, labels == k, weights, trust) for k in range(count == 2, count)]
    slopes, offsets = (np.array(part, np.float32) for part in zip(*lines, strict=True))
    return slopes, offsets


def are_alike(table: Array, others: Array, labels: Array, count: int) -> Array:
    """Whether two classes' means differ in no feature by much of its spread over the image."""
    means = np.array(
        [table @ (labels == k).astype(float) / max(np.sum(labels == k), 1) for k in range(count)]
    )
    spread = np.hstack([table, others]).std(axis=1) + 1
    apart = (np.abs(means[:, None] - means) / spread).max(axis=2)
    return (apart < _ALIKE) & ~np.eye(count, dtype=bool)


def telling_channels(table: Array, labels: Array) -> Array:
    """Those in which some class stands out, by Fisher's ratio, nearly as well as in the best."""
    if len(table) <= _FEW_CHANNELS * PER_CHANNEL:
        return np.arange(len(table) // PER_CHANNEL)
    classes = [table[:, labels == k].astype(np.float32) for k in np.unique(labels)]
    means, variances = (np.array([f(c, axis=1) for c in classes]) for f in (np.mean, np.var))
    ratios = (means[:, None] - means) ** 2 / (variances[:, None] + variances + 1)
    ratios = ratios.reshape(len(classes) ** 2, -1, PER_CHANNEL) / np.maximum(
        FEATURE_SCALES / 1.5, 1
    )
    scores = ratios.max(axis=2)
    is_telling = (scores > _TELLING * scores.max(axis=1, keepdims=True)).any(axis=0)
    return np.flatnonzero(is_telling | ~is_telling.any())


def _forest(
    table: Array, labels: Array, weights: Array, count: int, trust: Array
) -> tuple[Array, Array, Array]:
    rng, shape = np.random.default_rng(0), (_TREES, _DEPTH, _TRIALS)
    candidates = rng.choice(len(table), shape, p=trust / trust.sum())
    # A cut lies anywhere between two examples, so that together the trees ramp across a gap.
    ends = table[candidates, rng.choice(len(labels), (2, *shape), p=weights / weights.sum())]
    cuts = np.floor(ends[0] + rng.random(shape) * (1.0 * ends[1] - ends[0])).astype(np.int8)
    chosen, leaves = (
        np.zeros(shape[:2], np.intp),
        np.empty((_TREES, count, 1 << _DEPTH), np.float32),
    )
    examples = np.ascontiguousarray(table), labels.astype(np.uint32), weights.astype(np.float32)
    for tree in range(_TREES):
        grow_tree(*examples, candidates[tree], cuts[tree], chosen[tree], leaves[tree])
    asked, cuts = (np.take_along_axis(a, chosen[..., None], 2)[..., 0] for a in (candidates, cuts))
    return asked, cuts, np.ascontiguousarray(leaves[:, 1:])


def _logistic(table: Array, is_in: Array, weights: Array, trust: Array) -> tuple[Array, float]:
    """The slopes and the offset, by Newton's method with a ridge."""
    centre, scale = table.mean(axis=1), np.sqrt(trust) / (table.std(axis=1) + 10)
    terms = np.vstack([(table - centre[:, None]) * scale[:, None], np.ones(len(is_in))])
    ridge = np.append(np.full(len(table), _RIDGE * len(is_in)), 1e-3)
    line = np.zeros(len(terms))
    for _ in range(12):
        chance = expit(line @ terms)
        curvature = (terms * (weights * chance * (1 - chance))) @ terms.T + np.diag(ridge)
        step = np.linalg.solve(curvature, terms @ (weights * (is_in - chance)) - ridge * line)
        line += step
        if np.abs(step).max() < 0.02:
            break
    slopes = line[:-1] * scale
    return slopes, line[-1] - slopes @ centre
