"""One call of `segment`: state each item's energy, solve it, and round the solution."""

import math
from collections.abc import Generator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from napari_variational._errors import Caution
from napari_variational._types import Array, Index
from napari_variational.algorithms import Solution
from napari_variational.arrays.checks import result_dtype
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.memory import require_memory
from napari_variational.convex import State
from napari_variational.core.offloading import state_in_place
from napari_variational.core.plan import fingerprint
from napari_variational.core.results import Progress
from napari_variational.core.run import Outputs, Run
from napari_variational.estimation.bad_pixels import PADDING
from napari_variational.segmentation import numerics
from napari_variational.segmentation.labelling import (
    read_boundary_costs,
    read_labelling,
    read_start,
)
from napari_variational.segmentation.learned import LearnedCosts
from napari_variational.segmentation.numerics import by_item, slabs
from napari_variational.segmentation.plan import Reading, SegmentationPlan
from napari_variational.segmentation.potts import Item, Means, Potts, constrain
from napari_variational.segmentation.regions import contrast_weights
from napari_variational.segmentation.result import SegmentationResult

_Steps = Generator[Progress[SegmentationResult], None, None]
_MOST_REFITS = 30
_FLOAT32_TOLERANCE = 1e-5
_LEAST_EDGE_WEIGHT = 1e-6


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


class Segmentation(Run[SegmentationPlan, SegmentationResult]):
    lasting = ("noise", "features", "scene", "dual")
    resolving = "Weighing the labels"

    def __init__(self, plan: SegmentationPlan, arguments: Any) -> None:
        image, layout, solver, warm_start = (
            arguments.image,
            plan.layout,
            plan.solver,
            arguments.warm_start,
        )
        given = replace(arguments, means=plan.means, appearance=plan.appearance)
        labelling = read_labelling(given, layout, plan.choices)
        self.ids, self.data = labelling.ids, labelling.data
        self.marks = labelling.marks
        check_memory(image, layout, len(self.ids), solver.tol)
        self.image: Array = image
        self.boundary_costs = read_boundary_costs(arguments.boundary_costs, layout)
        self._boundary_key = fingerprint(self.boundary_costs)
        self.dtype = _dtype(solver.tol)
        super().__init__(plan, warm_start, 1 + (plan.relaxation == "tight") + 4 * plan.refine_means)
        corner = np.zeros((len(self.ids), *[2] * len(layout.space)), self.dtype)
        solver.require_fit(lambda: self._problem(corner, corner[0] + 1, plan.relaxation))

        shape = layout.pixel_shape
        self.assignment = np.zeros((len(self.ids), *shape), result_dtype(image))
        self.uncertainty = np.zeros(shape, self.assignment.dtype)
        self.certificates: dict[Index, tuple[float, float]] = {}
        self.outputs = {"assignment": self.assignment, "uncertainty": self.uncertainty}
        read_start(warm_start, layout, self.ids, self.assignment)
        self._solving: Potts | None = None
        self._first: tuple[Item, Array] | None = None  # weighed already, to choose the weight
        self._is_decisive = False

    def order(self) -> list[Index]:
        """Items with marks come first, because the weight is chosen on the first; then the
        others by their distance from that one, so that a series that fades is followed.
        """
        indices = super().order()
        if len(indices) > 1 and (marked := self.marks.items(self.layout)):
            indices.sort(key=lambda i: (i not in marked, np.abs(np.subtract(i, marked[0])).sum()))
        return indices

    def look(self) -> _Steps:
        self.survey((self.image, self.layout))
        yield self.tracker.report("Finding the classes")
        # Not the method `recall`: holding that would leave this run's buffers to the collector.
        recall = partial(self.warm.recall, self.earlier)
        self._reading = Reading(self.surveys[0], self.data, self.plan.masking, recall)
        if self._reading.padding_is_label:
            self.disregard(PADDING)
        original, self.image = self.layout.items(self.image), self._reading.image
        if isinstance(self.data, LearnedCosts):
            yield self.tracker.report("Learning from the strokes")
            self.data.learn(original, self._reading)

    @cached_property
    def natural_weight(self) -> float:
        """The automatic weight on the first item, in multiples of the data term's unit."""
        self._first = self._weighed(self.order()[0])
        return self.data.natural_weight(*self._first)

    def prepare(self) -> _Steps:
        data, shares = self.data, by_item(self.layout, self.assignment)
        self._temperature = 1.0 if data.is_log_probability else self.natural_weight
        if self.plan.refine_means and isinstance(data, Means):
            for _ in range(_MOST_REFITS):
                yield from self.solve_items()
                if data.refit(shares):
                    break
            else:
                self.tracker.note(Caution(f"The means still moved after {_MOST_REFITS} rounds."))
            self.plan = replace(self.plan, refine_means=False, **data.parameters)
        self._is_decisive = True

    def solve_item(self, index: Index) -> _Steps:
        yield self.tracker.report(self.resolving)
        (item, costs), self._first = self._first or self._weighed(index), None
        yield from self._solve(item, costs, self._is_decisive)

    def _weighed(self, index: Index) -> tuple[Item, Array]:
        """An item, and the costs of its labels."""
        plan, data, values = self.plan, self.data, self._reading.item(index)
        is_regional, channels = False, np.arange(len(values))
        if isinstance(data, LearnedCosts):
            is_regional, channels = data.classify(index, self._reading), data.channels
            places, seeds = data.seeded(index)
        else:
            places, seeds = self.marks.seeded(index, self.ids)
        edge_weights, scene = np.ones(self.layout.space, self.dtype), None
        if is_regional or plan.edges:
            contrast, scene = self._reading.outline(index, channels, is_regional)
        if plan.edges:
            edge_weights *= contrast_weights(contrast, plan.edges)
        if self.boundary_costs is not None:
            edge_weights *= self.boundary_costs[index]
        edges = plan.edges and (plan.edges, self._reading.key, channels.tolist())
        model = plan.relaxation, plan.label_weights, self.ids.tolist()
        self._dual_key = self.layout, model, edges, self._boundary_key
        item = Item(index, values, places, seeds, edge_weights, scene)
        costs = np.empty((len(self.ids), *self.layout.space), self.dtype)
        data.costs(item, costs)
        return item, costs

    def _problem(self, costs: Array, edge_weights: Array, relaxation: str) -> Potts:
        weights = np.array(self.plan.label_weights)
        return Potts(costs, edge_weights, weights / weights.max(), self.layout.spacing, relaxation)

    def _solve(self, item: Item, costs: Array, decisive: bool) -> _Steps:
        shares = by_item(self.layout, self.assignment)[item.index]
        heaviest = float(item.edge_weights.max())
        scale = (self.plan.weight or 0.0) * max(self.plan.label_weights) * heaviest
        # Without a boundary term every pixel takes its cheapest label, at no cost.
        factor = min(self.data.unit / scale, 1e20) if scale else 1.0
        constrain(costs, factor, item.places, item.seeds)
        yield self.tracker.report("Segmenting")
        certificate = 0.0, 0.0
        if scale:
            edge_weights = item.edge_weights  # in place, as a volume's arrays are large
            edge_weights /= heaviest
            np.maximum(edge_weights, _LEAST_EDGE_WEIGHT, out=edge_weights)
            problem = self._problem(costs, edge_weights, self.plan.relaxation)
            start = yield from self._start(item.index, problem, costs, shares, scale)
            solution = yield from self._follow(problem, start, scale, decisive)
            for slab in slabs(self.layout.space):
                shares[slab] = problem.assignment(solution.x[slab])
            rounded = numerics.one_hot(numerics.largest(shares), len(shares))
            if not self.plan.solver.device.is_host:  # the kernels certify the rounded labels
                problem.start_engine(solution.state, self.plan.solver.tol)
            energy, bound = problem.certificate(rounded, solution.y)
            certificate = scale * energy, scale * min(max(bound, 0.0), energy)
            if problem.is_fused:
                dual = solution.y[0]
                self.warm.put("dual", item.index, self._dual_key, dual, dual.nbytes)
        else:
            shares[...] = numerics.complete(np.zeros_like(costs), costs)
            self.tracker.skip()
        self.certificates[item.index] = certificate
        yield self.tracker.report("Segmenting")
        doubt, temperature = by_item(self.layout, self.uncertainty), self._temperature * factor
        for slab in slabs(self.layout.space):
            doubt[item.index][slab] = numerics.uncertainty(shares[slab], costs[slab], temperature)

    def _start(
        self, index: Index, problem: Potts, costs: Array, shares: Array, scale: float
    ) -> Generator[Progress[SegmentationResult], None, State]:
        start = problem.start(problem.variable(numerics.complete(shares, costs)))
        yield self.tracker.report("Segmenting")
        kept = (source.get("dual", index, self._dual_key) for source in (self.warm, self.earlier))
        if (dual := next((each for each in kept if each is not None), None)) is not None:
            return State(start.x, [dual.astype(self.dtype, copy=False)])
        if problem.relaxation != "tight" or not self.tracker.solver.is_automatic:
            return start
        # The simple relaxation is far cheaper, differs only at junctions, and its dual is feasible.
        simple = self._problem(costs, problem.arrays.edges, "simple")
        return state_in_place((yield from self._follow(simple, start, scale, decisive=False)))

    def _follow(
        self, problem: Potts, start: State, scale: float, decisive: bool
    ) -> Generator[Progress[SegmentationResult], None, Solution]:
        self._solving, tracker = problem, self.tracker
        solutions = tracker.solver.iterate(problem, start)
        solution = yield from tracker.follow(
            solutions, "Segmenting", energy_scale=scale, decisive=decisive
        )
        self._solving = None
        return solution

    def conclude(self) -> None:
        for note in self.data.notes:
            self.tracker.note(note)

    def draw(self, outputs: Outputs, index: Index, is_current: bool) -> None:
        if is_current and (now := self.tracker.current) is not None and self._solving is not None:
            by_item(self.layout, outputs["assignment"])[index] = self._solving.assignment(now.x)

    def result(self, outputs: Outputs, summary: dict[str, Any]) -> SegmentationResult:
        assignment, energy, bound = outputs["assignment"], math.inf, 0.0
        labels = self.ids.take(numerics.largest(assignment))
        if self.tracker.done:
            energy, bound = map(math.fsum, zip(*self.certificates.values(), strict=True))
        else:
            labels[~assignment.any(axis=0)] = 0  # not reached yet
        learned = self.data if isinstance(self.data, LearnedCosts) else None
        kept = assignment.dtype if self.image.dtype.kind == "f" else self.image.dtype
        taught: dict[str, Any] = {}
        if learned is not None:
            taught = {"appearance": learned.appearance, "scope": learned.scope}
        if learned is not None and self.tracker.done:
            examples = self.marks.examples
            taught |= {
                "_ranges": tuple(learned.exposure.contrasts),
                "_unlike": tuple(learned.exposure.notes(learned.channels)),
                "_depths": learned.depths,
                "_examples": None if examples is None else examples.copy(),
            }
        return SegmentationResult(
            labels=labels,
            ids=tuple(self.ids.tolist()),
            assignment=assignment,
            uncertainty=outputs["uncertainty"],
            energy=energy,
            lower_bound=bound,
            _layout=self.layout,
            # The caller may write into their array afterwards.
            _image=self.image.astype(kept, copy=self.tracker.done),
            **taught,
            **summary,
        )
