"""One call of `segment`: state each item's energy, solve it, and round the solution."""

import math
from collections.abc import Generator, Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np

from napari_variational._arrays import result_dtype
from napari_variational._types import Array, Index, Work
from napari_variational.algorithms import Solution
from napari_variational.convex import State
from napari_variational.models.layout import Layout
from napari_variational.models.memory import require_memory
from napari_variational.models.results import Progress
from napari_variational.models.segmentation import rounding
from napari_variational.models.segmentation.arguments import Labelling, by_item
from napari_variational.models.segmentation.data_terms import Item, LearnedCosts, Means
from napari_variational.models.segmentation.energy import Potts, constrain, on_kernels
from napari_variational.models.segmentation.features import edge_prices, find_features
from napari_variational.models.segmentation.result import SegmentationResult
from napari_variational.models.segmentation.scene import survey
from napari_variational.models.segmentation.warm import Survey, Warm, read_warm_start
from napari_variational.models.tracking import Solver, Tracker
from napari_variational.models.warm import fingerprint

_Steps = Iterator[Progress[SegmentationResult]]
_MOST_REFITS = 30
_FLOAT32_TOLERANCE = 1e-5
_LEAST_PRICE = 1e-6


@dataclass(frozen=True)
class Settings:
    weight: float | None
    strength: float
    relaxation: str
    edges: float
    locality: float
    label_weights: tuple[float, ...]
    refine_means: bool


def check_memory(image: Array, layout: Layout, count: int, tol: float) -> None:
    pixels, axes = math.prod(layout.space), len(layout.space)
    # For each label: costs, three primal arrays, and two duals while one starts from the other.
    solving = (count * (5 + 2 * axes) + 2 * layout.item_shape[0] + 6) * _dtype(tol).itemsize
    results = 2 * (count + 2) * layout.item_count * result_dtype(image).itemsize
    require_memory(
        pixels * (solving + results),
        f"Segmenting an image of shape {image.shape} into {count} labels",
        "Use fewer labels, work on a crop, or solve the slices one by one with batch_axes.",
    )


def _dtype(tol: float) -> np.dtype[np.floating]:
    return np.dtype(np.float64 if 0 < tol < _FLOAT32_TOLERANCE else np.float32)


class Segmentation:
    def __init__(
        self,
        image: Array,
        layout: Layout,
        labelling: Labelling,
        boundary_costs: Array | None,
        settings: Settings,
        solver: Solver,
        warm_start: object,
    ) -> None:
        self.image, self.layout, self.settings = image, layout, settings
        self.ids, self.data, self.boundary_costs = labelling.ids, labelling.data, boundary_costs
        self.seeds = None if labelling.seeds is None else by_item(layout, labelling.seeds)
        self.dtype, self.weight = _dtype(solver.tol), settings.weight
        self.temperature = 1.0
        corner = np.zeros((len(self.ids), *[2] * len(layout.space)), self.dtype)
        solver.require_fit(lambda: self._problem(corner, corner[0] + 1, settings.relaxation))

        shape = layout.pixel_shape
        self.assignment = np.zeros((len(self.ids), *shape), result_dtype(image))
        self.uncertainty = np.zeros(shape, self.assignment.dtype)
        self.certificates: dict[Index, tuple[float, float]] = {}
        picture = (fingerprint(image), layout)
        prices = (settings.edges and picture, settings.edges, fingerprint(boundary_costs))
        model = (settings.relaxation, settings.label_weights, self.ids.tolist())
        self.warm = Warm(picture, (layout, model, prices))
        self.warm.inherit(read_warm_start(warm_start, layout, self.ids, self.assignment))
        self.solving: tuple[Index, Potts] | None = None

        solver = replace(solver, algorithm=on_kernels(solver.algorithm, solver.tol))
        stages = 1 + (settings.relaxation == "tight") + 4 * settings.refine_means
        self.tracker = Tracker(solver, layout.item_count * stages, self._snapshot)
        self.tracker.parameters = {**asdict(settings), **layout.parameters}

    def steps(self) -> _Steps:
        tracker, data = self.tracker, self.data
        yield from tracker.busy(data.prepare(), "Finding the classes")
        if self.settings.refine_means and isinstance(data, Means):
            for _ in range(_MOST_REFITS):
                yield from self._solve_items(decisive=False)
                shares = by_item(self.layout, self.assignment)
                if (yield from tracker.busy(data.refit(shares), "Refining the means")):
                    break
            else:
                tracker.note(f"The means were still moving after {_MOST_REFITS} rounds.")
        yield from self._solve_items(decisive=True)
        tracker.parameters["refine_means"] = False  # the means are now given
        yield tracker.finish()

    def _solve_items(self, decisive: bool) -> _Steps:
        self.tracker.parameters.update(self.data.parameters)
        indices = list(self.layout.indices())
        if (seeds := self.seeds) is not None and len(indices) > 1:
            indices.sort(key=lambda i: not seeds[i].any())  # the weight comes from the first
        for index in indices:
            item = yield from self.tracker.busy(self._read_item(index), "Reading the image")
            costs = np.empty((len(self.ids), *self.layout.space), self.dtype)
            yield from self.tracker.busy(self.data.costs(item, costs), "Weighing the labels")
            if not self.certificates:
                self._choose_weight(item, costs)
            yield from self._solve(item, costs, decisive)

    def _read_item(self, index: Index) -> Work[Item]:
        values, spacing = self.layout.items(self.image)[index], self.layout.spacing
        is_learned, edges = isinstance(self.data, LearnedCosts), self.settings.edges
        found = self.warm.surveys.get(index)
        if (is_learned or edges) and (found is None or (is_learned and found.scene is None)):
            features = yield from find_features(values, spacing)
            scene = (yield from survey(features, spacing)) if is_learned else None
            if values.dtype.kind == "f":  # the edges of a filled hole are not the picture's
                features.contrast[np.isnan(values).all(axis=0)] = 0
            self.warm.keep_survey(index, found := Survey(features.contrast, scene))
        prices = np.ones(self.layout.space, self.dtype)
        if found is not None and edges:
            prices *= edge_prices(found.contrast, edges)
        if self.boundary_costs is not None:
            prices *= self.boundary_costs[index]
        marks = np.empty(0, int) if self.seeds is None else self.seeds[index].ravel()
        places = np.flatnonzero(marks != 0)
        seeds = np.searchsorted(self.ids, marks[places])
        return Item(index, values, places, seeds, prices, None if found is None else found.scene)

    def _choose_weight(self, item: Item, costs: Array) -> None:
        data = self.data
        if self.weight is None or not data.is_log_probability:
            natural = data.natural_weight(item, costs)
            self.temperature = 1.0 if data.is_log_probability else natural
            self.weight = natural * data.unit if self.weight is None else self.weight
        self.weight *= self.settings.strength
        self.tracker.parameters.update(weight=self.weight, strength=1.0)

    def _problem(self, costs: Array, prices: Array, relaxation: str) -> Potts:
        weights = np.array(self.settings.label_weights)
        return Potts(costs, prices, weights / weights.max(), self.layout.spacing, relaxation)

    def _solve(self, item: Item, costs: Array, decisive: bool) -> _Steps:
        shares = by_item(self.layout, self.assignment)[item.index]
        dearest = float(item.prices.max())
        scale = (self.weight or 0.0) * max(self.settings.label_weights) * dearest
        # Without a boundary term every pixel takes its cheapest label, at no cost.
        factor = min(self.data.unit / scale, 1e20) if scale else 1.0
        constrain(costs, factor, item.places, item.seeds)
        yield self.tracker.report("Segmenting")
        certificate = 0.0, 0.0
        if scale:
            prices = np.maximum(item.prices / dearest, _LEAST_PRICE)
            problem = self._problem(costs, prices, self.settings.relaxation)
            start = yield from self._start(item.index, problem, costs, shares, scale)
            solution = yield from self._follow(item.index, problem, start, scale, decisive)
            shares[...] = problem.assignment(solution.x)
            rounded = rounding.one_hot(rounding.largest(shares), len(shares))
            energy, bound = problem.certificate(rounded, solution.y)
            certificate = scale * energy, scale * min(max(bound, 0.0), energy)
            if problem.is_fused:
                self.warm.keep_dual(item.index, solution.y[0])
        else:
            shares[...] = rounding.complete(np.zeros_like(costs), costs)
            self.tracker.skip()
        self.certificates[item.index] = certificate
        yield self.tracker.report("Segmenting")
        doubt = rounding.uncertainty(shares, costs, self.temperature * factor)
        by_item(self.layout, self.uncertainty)[item.index] = doubt

    def _start(
        self, index: Index, problem: Potts, costs: Array, shares: Array, scale: float
    ) -> Generator[Progress[SegmentationResult], None, State]:
        start = problem.start(problem.variable(rounding.complete(shares, costs)))
        yield self.tracker.report("Segmenting")
        if (dual := self.warm.duals.get(index)) is not None:
            return State(start.x, [dual.astype(self.dtype, copy=False)])
        if problem.relaxation != "tight" or not self.tracker.solver.is_automatic:
            return start
        # The simple relaxation is far cheaper, differs only at junctions, and its dual is feasible.
        simple = self._problem(costs, problem.arrays.edges, "simple")
        return (yield from self._follow(index, simple, start, scale, decisive=False)).state

    def _follow(
        self, index: Index, problem: Potts, start: State, scale: float, decisive: bool
    ) -> Generator[Progress[SegmentationResult], None, Solution]:
        self.solving, tracker = (index, problem), self.tracker
        solutions = tracker.solver.iterate(problem, start)
        solution = yield from tracker.follow(
            solutions, "Segmenting", energy_scale=scale, decisive=decisive
        )
        self.solving = None
        return solution

    def _snapshot(self) -> SegmentationResult:
        assignment, uncertainty, now = self.assignment, self.uncertainty, self.tracker.current
        warm = replace(self.warm, surveys=dict(self.warm.surveys), duals=dict(self.warm.duals))
        energy, bound = math.inf, 0.0
        if self.tracker.done:
            energy, bound = map(math.fsum, zip(*self.certificates.values(), strict=True))
        else:
            assignment, uncertainty = assignment.copy(), uncertainty.copy()
        if now is not None and self.solving is not None:
            index, problem = self.solving
            by_item(self.layout, assignment)[index] = problem.assignment(now.x)
        labels = self.ids.take(rounding.largest(assignment))
        if not self.tracker.done:
            labels[~assignment.any(axis=0)] = 0  # not reached yet
        return SegmentationResult(
            labels=labels,
            ids=tuple(self.ids.tolist()),
            assignment=assignment,
            uncertainty=uncertainty,
            energy=energy,
            lower_bound=bound,
            _warm=warm,
            **self.tracker.summary(),
        )
