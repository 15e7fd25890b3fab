"""Fit the weights by which fragments are merged into objects, on generated cells.

    python benchmarks/merge_weights.py [--seed N] [--count N]

It prints the table ``WEIGHTS`` of ``segmentation/merging.py``. The first contacts come from merging
by the truth, and further ones from merging by the model so far, which so learns from its mistakes.
"""

import argparse

import drawn_cells
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

import napari_variational as nv
from napari_variational.segmentation import fragments, merging, objects

_RIDGE, _ROUNDS = 2e-4, 3
# Signs that follow from the meaning of a term. They keep a clump from growing without bound.
_FOR = (
    "shared",
    "neck",
    "free neck",
    "oval",
    "lone oval",
    "fill",
    "like union",
    "neck of smooth kind",
)
_AGAINST = ("step", "seam", "valley", "clear seam", "long seam", "long valley", "widening")
_AGAINST += ("oversize", "like smaller", "like larger")


class Case:
    """The mask that strokes or examples give, and the true objects."""

    def __init__(self, rng, kind, shape, is_taught):
        image, self.truth = kind(rng, shape)
        seeds, examples = drawn_cells.strokes(rng, self.truth), None
        if is_taught:
            seeds, examples = drawn_cells.examples(rng, self.truth)
        result = nv.segment(image, seeds, examples=examples, scope="similar")
        self.mask, self.depths, self.pitch = result.labels == 1, result._depths, np.ones(len(shape))
        self.grey = fragments.grey_image(image[None], self.mask, self.pitch, self.depths)
        self.shapes = result.appearance._lesson.shapes if is_taught else None
        self.cut()

    def cut(self):
        given = self.mask, self.grey, self.depths, self.pitch, self.shapes
        parts, graph = objects.fragments_of(*given)
        overlaps = np.zeros((len(graph.counts), self.truth.max() + 1))
        np.add.at(overlaps, (parts[self.mask], self.truth[self.mask]), 1)
        self.graph = Tracked(*graph)
        self.graph.overlaps = overlaps

    def contacts(self, weights):
        """The terms of the contacts that are merged or are left, the right answers, the stakes."""
        rows, sizes = [], np.bincount(self.truth.ravel()).clip(1)

        def table(graph, contacts):
            found = merging.terms(graph, contacts, self.shapes)
            overlaps = graph.overlaps[graph.ends[:, contacts]]
            owner, most = 1 + overlaps[..., 1:].argmax(axis=-1), overlaps[..., 1:].max(axis=-1)
            is_pure = (most > 0.4 * overlaps.sum(axis=-1)).all(axis=0)
            stake = is_pure * ((most / sizes[owner]).min(axis=0) + 0.03) / len(sizes)
            self.names = list(found)
            return np.array([*found.values(), owner[0] == owner[1], stake])

        def scores(graph, contacts):
            found = table(graph, contacts)
            if weights is None:
                return np.where(found[-2], np.exp(-found[self.names.index("valley")]), -1)
            return weights @ found[:-2]

        self.graph.watch = lambda graph, contacts: rows.append(table(graph, contacts))
        last = merging.merge(self.graph, scores)[1]
        return np.hstack([*rows, table(last, np.arange(len(last.area)))])


class Tracked(fragments.Graph):
    """A graph that knows how its regions overlap with the true objects, and reports merges."""

    def merged(self, into):
        self.watch(self, np.flatnonzero(np.equal(*into[self.ends])))
        graph = Tracked(*super().merged(into))
        graph.watch = self.watch
        graph.overlaps = np.zeros((len(graph.counts), self.overlaps.shape[1]))
        np.add.at(graph.overlaps, into, self.overlaps)
        return graph


def fit(cases):
    weights, tables = None, []
    for number in range(_ROUNDS):
        tables = tables if number > 1 else []  # the truth only gets the model started
        tables.append(np.hstack([case.contacts(weights) for case in cases]))
        table, names = np.hstack(tables), cases[0].names
        terms, is_one, stakes = table[:-2], table[-2], table[-1] / table[-1].sum()

        def loss(w, terms=terms, is_one=is_one, stakes=stakes):
            odds = w @ terms
            value = stakes @ (np.logaddexp(0, odds) - is_one * odds) + _RIDGE * w @ w
            return value, terms @ (stakes * (expit(odds) - is_one)) + 2 * _RIDGE * w

        kinds = [name.removeprefix("learned ") for name in names]
        bounds = [(0 if k in _FOR else None, 0 if k in _AGAINST else None) for k in kinds]
        weights = minimize(loss, np.zeros(len(names)), jac=True, bounds=bounds).x
    return dict(zip(names, weights.round(2).tolist(), strict=True))


def cases_of(seed, count, is_taught):
    rng = np.random.default_rng(seed)
    kinds = *drawn_cells.KINDS, drawn_cells.nuclei, drawn_cells.chromatin  # what most users count
    scenes = [(kind, (192, 192)) for kind in kinds] * count
    scenes += [(kind, (40, 72, 72)) for kind in drawn_cells.VOLUMES]
    return [Case(rng, kind, shape, is_taught) for kind, shape in scenes]


def fit_all(plain, taught):
    columns = [fit(plain), {}, {}]
    merging.WEIGHTS = {name: (weight, 0, 0) for name, weight in columns[0].items()}
    for case in plain:
        case.shapes = objects.first_shapes(case.mask, case.grey, case.pitch)
        case.cut()
    columns[1:] = fit(plain), fit(taught)
    return {name: tuple(each.get(name, 0.0) for each in columns) for name in columns[2]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=8, help="images of each kind")
    options = parser.parse_args()
    both = (cases_of(options.seed, options.count, is_taught) for is_taught in (False, True))
    for term, row in fit_all(*both).items():
        print(f'    "{term}": {row},')
