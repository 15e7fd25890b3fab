"""One call of `segment`: state each item's energy, solve it, and round the solution."""

import math
from collections.abc import Generator, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array, Index, Work
from napari_variational.algorithms import Solution
from napari_variational.arrays.checks import result_dtype
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.memory import require_memory
from napari_variational.convex import State
from napari_variational.core.results import Progress
from napari_variational.core.run import ItemLoop, Outputs
from napari_variational.core.tracking import Solver
from napari_variational.core.warm import fingerprint
from napari_variational.estimation.bad_pixels import DEFECTS, GLARE, PADDING, Treatment
from napari_variational.segmentation import numerics
from napari_variational.segmentation.data_terms import Item, Means
from napari_variational.segmentation.features import Features, Levels, find_features
from napari_variational.segmentation.labelling import Labelling, read_start
from napari_variational.segmentation.learned import LearnedCosts
from napari_variational.segmentation.numerics import by_item
from napari_variational.segmentation.potts import Potts, constrain, on_kernels
from napari_variational.segmentation.regions import (
    Scene,
    contrast_weights,
    find_colours,
    slabs,
    summarise,
)
from napari_variational.segmentation.result import SegmentationResult

_Steps = Iterator[Progress[SegmentationResult]]
_MOST_REFITS = 30
_FLOAT32_TOLERANCE = 1e-5
_LEAST_EDGE_WEIGHT = 1e-6


@dataclass(frozen=True)
class Settings:
    weight: float | None
    strength: float
    relaxation: str
    edges: float
    locality: float
    label_weights: tuple[float, ...]
    refine_means: bool
    background: int | None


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


class _Reading(NamedTuple):
    """What does not depend on the seeds, so that the next stroke costs little."""

    contrast: Array
    scene: Scene | None


class Segmentation(ItemLoop[SegmentationResult]):
    lasting = ("noise", "features", "scene", "dual")

    def __init__(
        self,
        image: Array,
        layout: Layout,
        labelling: Labelling,
        boundary_costs: Array | None,
        settings: Settings,
        solver: Solver,
        warm_start: object,
        masking: bool | None,
    ) -> None:
        self.image, self.settings = image, settings
        self.ids, self.data, self.boundary_costs = labelling.ids, labelling.data, boundary_costs
        self.seeds = None if labelling.seeds is None else by_item(layout, labelling.seeds)
        self.dtype, self.weight = _dtype(solver.tol), settings.weight
        self.temperature = 1.0
        solver = replace(solver, algorithm=on_kernels(solver.algorithm, solver.tol))
        solves = 1 + (settings.relaxation == "tight") + 4 * settings.refine_means
        super().__init__(layout, solver, warm_start, solves, masking)
        self.tracker.parameters = {
            **asdict(settings),
            "mask_unusable": masking,
            **layout.parameters,
        }
        corner = np.zeros((len(self.ids), *[2] * len(layout.space)), self.dtype)
        solver.require_fit(lambda: self._problem(corner, corner[0] + 1, settings.relaxation))

        shape = layout.pixel_shape
        self.assignment = np.zeros((len(self.ids), *shape), result_dtype(image))
        self.uncertainty = np.zeros(shape, self.assignment.dtype)
        self.certificates: dict[Index, tuple[float, float]] = {}
        self.outputs = {"assignment": self.assignment, "uncertainty": self.uncertainty}
        read_start(warm_start, layout, self.ids, self.assignment)
        self._solving: Potts | None = None
        self._is_decisive = False

    def order(self) -> list[Index]:
        """Items with seeds come first, because the weight is chosen on the first."""
        indices = super().order()
        if (seeds := self.seeds) is not None and len(indices) > 1:
            indices.sort(key=lambda index: not seeds[index].any())
        return indices

    def prepare(self) -> _Steps:
        tracker, data = self.tracker, self.data
        (self._survey,) = yield from self.survey((self.image, self.layout))
        yield from tracker.busy(self._prepare_data(), "Finding the classes")
        if isinstance(data, LearnedCosts):
            learning = data.learn(self.layout.items(self._survey.image), self._features)
            yield from tracker.busy(learning, "Learning from the strokes")
        if self.settings.refine_means and isinstance(data, Means):
            for _ in range(_MOST_REFITS):
                yield from self.solve_items()
                shares = by_item(self.layout, self.assignment)
                if (yield from tracker.busy(data.refit(shares), "Refining the means")):
                    break
            else:
                tracker.note(f"The means were still moving after {_MOST_REFITS} rounds.")
        self._is_decisive = True

    def _prepare_data(self) -> Work[None]:
        """Saturated areas stay, as they belong to objects. Padding goes, unless it is a label."""
        survey, settings, batch = self._survey, self.settings, len(self.layout.batch_axes)
        sample = survey.sample(quick=not isinstance(self.data, Means))
        treatment = Treatment(missing=PADDING, repaired=DEFECTS, capped=GLARE)
        self.image = survey.treated(self.treatment(treatment))
        yield from self.data.prepare(self.image, sample, treatment)
        if (padding := survey.marked(PADDING)) is not None:
            padding = np.asarray(padding.all(axis=batch))
            values = np.moveaxis(self.layout.items(survey.image), batch, -1)[padding]
            if len(values) and self.data.claims(padding, np.median(values, axis=0)):
                treatment = treatment._replace(missing=0)
                self.image = survey.treated(self.treatment(treatment))
                yield from self.data.prepare(self.image, sample, treatment)
                self.disregard(PADDING)
        self._scene_key = survey.key, self.treatment(treatment)
        edges = settings.edges, fingerprint(self.boundary_costs)
        model = settings.relaxation, settings.label_weights, self.ids.tolist()
        self._model_key = self.layout, model, edges

    def solve_item(self, index: Index) -> _Steps:
        self.tracker.parameters.update(self.data.parameters)
        item = yield from self.tracker.busy(self._read_item(index), "Reading the image")
        costs = np.empty((len(self.ids), *self.layout.space), self.dtype)
        yield from self.tracker.busy(self.data.costs(item, costs), "Weighing the labels")
        if not self.certificates:
            self._choose_weight(item, costs)
        yield from self._solve(item, costs, self._is_decisive)

    def conclude(self) -> None:
        self.tracker.parameters["refine_means"] = False  # the means are now given

    def _recall(self, kind: str, index: Index, key: object) -> Any:
        """From an earlier round of this call, or else from the warm start."""
        own = self.warm.get(kind, index, key)
        return self.earlier.get(kind, index, key) if own is None else own

    def _noise(self, index: Index) -> Array:
        if (levels := self._recall("noise", index, self._scene_key)) is None:
            levels = np.array(self._survey.sample(index, quick=True).noise().levels)
        self.warm.put("noise", index, self._scene_key, levels)
        return levels

    def _features(self, index: Index, like: Levels | None) -> Work[Features]:
        key = self._scene_key, like and fingerprint(*like)
        if (found := self._recall("features", index, key)) is None:
            values, noise = self.layout.items(self.image)[index], self._noise(index).tolist()
            found = yield from find_features(values, self.layout.spacing, noise, like)
        self.warm.put("features", index, key, found, found.nbytes)
        return found

    def _read_item(self, index: Index) -> Work[Item]:
        values, spacing = self.layout.items(self.image)[index], self.layout.spacing
        needs_scene, edges, channels = False, self.settings.edges, np.arange(len(values))
        if isinstance(self.data, LearnedCosts):
            needs_scene = yield from self.data.needs_scene(index, self._features)
            channels = self.data.channels
        key = self._scene_key, channels.tolist()
        self._dual_key = self._model_key, edges and key
        found = self._recall("scene", index, key)
        if (needs_scene or edges) and (found is None or (needs_scene and found.scene is None)):
            telling = values if len(channels) == len(values) else values[channels]
            colours = yield from find_colours(
                telling, spacing, self._noise(index)[channels].tolist()
            )
            scene = (yield from summarise(colours, spacing)) if needs_scene else None
            if values.dtype.kind == "f":  # the edges of a filled hole are not the picture's
                colours.contrast[np.isnan(values).all(axis=0)] = 0
            found = _Reading(colours.contrast, scene)
        if found is not None:
            self.warm.put("scene", index, key, found, 2 * found.contrast.nbytes)
        edge_weights = np.ones(self.layout.space, self.dtype)
        if found is not None and edges:
            edge_weights *= contrast_weights(found.contrast, edges)
        if self.boundary_costs is not None:
            edge_weights *= self.boundary_costs[index]
        marks = np.empty(0, int) if self.seeds is None else self.seeds[index].ravel()
        places = np.flatnonzero(marks != 0)
        seeds = np.searchsorted(self.ids, marks[places])
        return Item(
            index, values, places, seeds, edge_weights, None if found is None else found.scene
        )

    def _choose_weight(self, item: Item, costs: Array) -> None:
        data = self.data
        if self.weight is None or not data.is_log_probability:
            natural = data.natural_weight(item, costs)
            self.temperature = 1.0 if data.is_log_probability else natural
            self.weight = natural * data.unit if self.weight is None else self.weight
        self.weight *= self.settings.strength
        self.tracker.parameters.update(weight=self.weight, strength=1.0)

    def _problem(self, costs: Array, edge_weights: Array, relaxation: str) -> Potts:
        weights = np.array(self.settings.label_weights)
        return Potts(costs, edge_weights, weights / weights.max(), self.layout.spacing, relaxation)

    def _solve(self, item: Item, costs: Array, decisive: bool) -> _Steps:
        shares = by_item(self.layout, self.assignment)[item.index]
        heaviest = float(item.edge_weights.max())
        scale = (self.weight or 0.0) * max(self.settings.label_weights) * heaviest
        # Without a boundary term every pixel takes its cheapest label, at no cost.
        factor = min(self.data.unit / scale, 1e20) if scale else 1.0
        constrain(costs, factor, item.places, item.seeds)
        yield self.tracker.report("Segmenting")
        certificate = 0.0, 0.0
        if scale:
            edge_weights = item.edge_weights  # in place, as a volume's arrays are large
            edge_weights /= heaviest
            np.maximum(edge_weights, _LEAST_EDGE_WEIGHT, out=edge_weights)
            problem = self._problem(costs, edge_weights, self.settings.relaxation)
            start = yield from self._start(item.index, problem, costs, shares, scale)
            solution = yield from self._follow(problem, start, scale, decisive)
            for slab in slabs(self.layout.space):
                shares[slab] = problem.assignment(solution.x[slab])
            rounded = numerics.one_hot(numerics.largest(shares), len(shares))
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
        doubt, temperature = by_item(self.layout, self.uncertainty), self.temperature * factor
        for slab in slabs(self.layout.space):
            doubt[item.index][slab] = numerics.uncertainty(shares[slab], costs[slab], temperature)

    def _start(
        self, index: Index, problem: Potts, costs: Array, shares: Array, scale: float
    ) -> Generator[Progress[SegmentationResult], None, State]:
        start = problem.start(problem.variable(numerics.complete(shares, costs)))
        yield self.tracker.report("Segmenting")
        if (dual := self._recall("dual", index, self._dual_key)) is not None:
            return State(start.x, [dual.astype(self.dtype, copy=False)])
        if problem.relaxation != "tight" or not self.tracker.solver.is_automatic:
            return start
        # The simple relaxation is far cheaper, differs only at junctions, and its dual is feasible.
        simple = self._problem(costs, problem.arrays.edges, "simple")
        return (yield from self._follow(simple, start, scale, decisive=False)).state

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
        return SegmentationResult(
            labels=labels,
            ids=tuple(self.ids.tolist()),
            assignment=assignment,
            uncertainty=outputs["uncertainty"],
            energy=energy,
            lower_bound=bound,
            appearance=None if learned is None else learned.appearance,
            _layout=self.layout,
            # The caller may write into their array afterwards.
            _image=self.image.astype(kept, copy=self.tracker.done),
            _ranges=() if learned is None else tuple(learned.ranges),
            **summary,
        )
