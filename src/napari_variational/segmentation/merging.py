"""Fragments are merged into objects while a logistic model finds that more likely than not.

This is learned agglomeration. The model weighs the neck, the
seam and the shapes of two regions. Shapes are compared with those of the examples, or else with
those of the objects that a first round has found.
"""

from collections.abc import Callable

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.segmentation.fragments import Graph

_SPREAD = 0.25  # of the logarithms of radius and width, about those of a known shape
_KNOWN = 20  # shapes that stand for all
_RUN = 1 << 15  # contacts that are weighed together

# The log-odds of merging for each unit of a term: with no shapes, with those of a first round, and
# with examples. `python benchmarks/merge_weights.py` fits them on generated cells.
WEIGHTS: dict[str, tuple[float, float, float]] = {
    "constant": (4.23, 0.63, 1.53),
    "size": (1.21, 1.6, 1.07),
    "free": (0.36, 0.16, -0.43),
    "shared": (1.06, 0.0, 0.6),
    "neck": (2.62, 1.77, 1.0),
    "free neck": (0.95, 0.56, 0.8),
    "oval": (1.89, 0.83, 1.8),
    "fill": (1.36, 0.8, 1.7),
    "widening": (-0.44, -0.38, -0.14),
    "step": (-0.94, -0.93, -1.42),
    "clear seam": (-0.43, 0.0, 0.0),
    "seam": (-1.54, -1.45, -1.47),
    "long seam": (0.0, -0.54, -0.29),
    "free seam": (0.6, 1.6, 1.63),
    "valley": (-1.16, -2.49, -0.87),
    "long valley": (-1.95, -0.44, -0.3),
    "free valley": (-0.64, 0.7, 0.42),
    "learned step": (0.0, 0.0, -0.93),
    "learned clear seam": (0.0, 0.0, -0.75),
    "learned seam": (0.0, 0.0, -1.12),
    "learned long seam": (0.0, 0.0, -0.79),
    "learned free seam": (0.0, 0.0, -0.14),
    "learned valley": (0.0, 0.0, -0.88),
    "learned long valley": (0.0, 0.0, -0.34),
    "learned free valley": (0.0, 0.0, -0.54),
    "lone oval": (0.0, 1.29, 0.6),
    "oversize": (0.0, -0.91, -0.2),
    "ragged kind": (0.0, 4.85, 4.87),
    "neck of smooth kind": (0.0, 2.21, 1.61),
    "like union": (0.0, 1.09, 0.74),
    "like smaller": (0.0, -0.64, -0.47),
    "like larger": (0.0, -0.92, -0.89),
}

Scores = Callable[[Graph, Array], Array]


def terms(graph: Graph, contacts: Array, shapes: Array | None) -> dict[str, Array]:
    """What is known of these ``contacts``. ``shapes`` are as `Moments.shapes` gives them."""
    ends, area, moments = graph.ends[:, contacts], graph.area[contacts], graph.moments
    ends = np.take_along_axis(ends, graph.counts[ends].argsort(axis=0, kind="stable"), axis=0)
    counts = graph.counts[ends]
    small, large, union = (
        moments._replace(sums=sums).shapes()
        for sums in (*moments.sums[ends], moments.sums[ends].sum(axis=0))
    )
    touching = np.bincount(graph.ends.ravel(), np.tile(graph.area, 2), len(graph.counts))
    surface = (graph.outline + touching)[ends]
    free = graph.outline[ends].sum(axis=0) / (surface.sum(axis=0) - 2 * area + 1)
    neck = np.log((graph.necks[contacts] + 0.5) / (graph.peaks[ends, 0].min(axis=0) + 0.5))
    neck, size = neck.clip(-1, 0), (small[:, 0] - 1).clip(0, 1.5)
    fill = (counts[0] * small[:, 2] + counts[1] * large[:, 2]) / counts.sum(axis=0)
    found = {
        "constant": np.ones(len(area)),
        "size": size,  # of the smaller
        "free": free,  # the share of the union's surface that borders on the background
        "shared": area / surface[0],
        "neck": neck,
        "free neck": free * neck,
        "oval": free**2 * np.exp(union[:, 2].clip(max=0) / 0.04),
        "fill": (union[:, 2] - fill).clip(-0.3, 0.3),
        "widening": union[:, 1] - large[:, 1],
    }
    for number, name in enumerate(("", "learned ")[: graph.sums.shape[2]]):
        means, squares = np.moveaxis(graph.sums[ends, :, number], -1, 0) / counts
        spread = np.average(np.sqrt((squares - means**2).clip(0)), axis=0, weights=counts)
        level, valley = graph.seams[contacts, :, number].T / area
        seam = means.min(axis=0) - level
        found[f"{name}step"] = np.abs(means[0] - means[1]).clip(max=2)
        found[f"{name}clear seam"] = (seam / (spread + 0.1)).clip(-2, 3)
        for kind, value in (("seam", seam.clip(-1, 2)), ("valley", valley)):
            found[f"{name}{kind}"] = value
            found[f"{name}long {kind}"] = value * size
            found[f"{name}free {kind}"] = value * free
    if shapes is not None:
        radius, _, usual_fill = np.median(shapes, axis=0)
        clump = graph.clumps()[ends[0]]
        found |= {
            "lone oval": np.exp(
                clump[:, 2].clip(max=0) / 0.03 - (clump[:, 0] - radius).clip(0) ** 2 / 0.2
            ),
            "oversize": (union[:, 0] - radius).clip(0, 1),
            "ragged kind": np.full(len(area), np.sqrt(-min(usual_fill, 0))),
            "neck of smooth kind": neck * np.exp(usual_fill / 0.1),
            "like union": _likeness(union, shapes),
            "like smaller": _likeness(small, shapes),
            "like larger": _likeness(large, shapes),
        }
    return found


def _likeness(own: Array, shapes: Array) -> Array:
    """The log-density of radius and width, by Student's kernel round each known shape."""
    squares = sum((own[:, None, k] - shapes[:, k]) ** 2 for k in (0, 1)) / _SPREAD**2
    return np.log(np.mean((1 + squares / 3) ** -2.5, axis=1))


def model(shapes: Array | None, is_taught: bool) -> Scores:
    """The log-odds of merging, for a graph and some of its contacts."""
    column = 0 if shapes is None else 1 + is_taught
    if shapes is not None and len(shapes) > _KNOWN:
        shapes = _spread(shapes, np.ones(len(shapes)))

    def scores(graph: Graph, contacts: Array) -> Array:
        found = terms(graph, contacts, shapes)
        return np.sum([WEIGHTS[name][column] * value for name, value in found.items()], axis=0)

    return scores


def typical_shapes(graph: Graph) -> Array:
    """Those of the regions under pixels picked evenly, so that crumbs have little say."""
    return _spread(graph.moments.shapes()[1:], graph.counts[1:])


def _spread(shapes: Array, weights: Array) -> Array:
    order = np.argsort(shapes[:, 0], kind="stable")
    running = np.cumsum(weights[order])
    return shapes[order[np.searchsorted(running, running[-1] * (np.arange(_KNOWN) + 0.5) / _KNOWN)]]


def merge(graph: Graph, scores: Scores) -> tuple[Array, Graph]:
    """The object of each region, and the objects' graph.

    Each round merges all pairs whose contact is the best of both, and weighs theirs anew.
    """
    into, odds = np.arange(len(graph.counts)), np.zeros(len(graph.area))
    stale = np.arange(len(odds))
    while len(odds):
        for start in range(0, len(stale), _RUN):
            odds[stale[start : start + _RUN]] = scores(graph, stale[start : start + _RUN])
            checkpoint()
        likely = np.flatnonzero(odds > 0)
        if not len(likely):
            break
        ends = graph.ends[:, likely[np.argsort(odds[likely], kind="stable")]]
        best, ranks = np.zeros(len(graph.counts), np.intp), np.arange(ends.shape[1])
        for end in ends:
            np.maximum.at(best, end, ranks)
        first, second = ends[:, (best[ends] == ranks).all(axis=0)]
        step, is_changed = np.arange(len(best)), np.zeros(len(best), bool)
        step[second], is_changed[first], is_changed[second] = first, True, True
        step, kept = np.unique(step, return_inverse=True)[1], ~is_changed[graph.ends].any(axis=0)
        graph, into, before = graph.merged(step), step[into], odds[kept]
        is_stale = np.isin(graph.ends, step[first]).any(axis=0)
        odds, stale = np.zeros(len(graph.area)), np.flatnonzero(is_stale)
        odds[~is_stale] = before  # renumbering keeps the order
    return into, graph
