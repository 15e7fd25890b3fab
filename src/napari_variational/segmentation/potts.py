"""The convex Potts model of one item, and its plain costs: class means, or the user's arrays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from napari_variational._errors import Doubt
from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.algorithms import Algorithm, Method
from napari_variational.algorithms.primal_dual import PrimalDual, fixed_steps
from napari_variational.arrays.checks import value_range
from napari_variational.arrays.crops import Crops, spread_sample
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.portable import on_device
from napari_variational.arrays.values import Units
from napari_variational.convex import Function, Gradient, GroupNorm, Measure, Problem, State
from napari_variational.convex.functions.partitions import PairedDifferences, Simplex, TwoLabels
from napari_variational.convex.problem import relative_gap
from napari_variational.estimation.bad_pixels import Treatment
from napari_variational.estimation.survey import Sample
from napari_variational.kernels.potts import PottsEngine, PottsTerms
from napari_variational.segmentation.numerics import k_means, slabs
from napari_variational.segmentation.regions import Scene, smoothing_width

_LEAST_PROBABILITY = 1e-6
_SETTLED = 1e-3  # of the image's range
_CHANCE = 1.4  # times what splitting noise gives is no evidence of two classes
_SPLIT_NOISE = 0.5  # noise levels; the classes of smoothed noise lie closer together
# Far above what a boundary round one pixel can cost, so that it acts as a hard constraint.
_FORBIDDEN = 1e9
_EXACT_ASCENTS = 50


@dataclass
class Item:
    """One slice of a batch, or the whole image."""

    index: tuple[int, ...]
    values: Array  # (channels, *space)
    places: Array  # the flat indices of the seeded pixels
    seeds: Array  # their labels, counted from 0
    edge_weights: Array  # of a unit of boundary
    scene: Scene | None


class DataTerm(ABC):
    """Costs are given in multiples of ``unit``, so that they are of order one."""

    unit = 1.0
    is_log_probability = False

    def prepare(self, image: Array, sample: Sample, treatment: Treatment) -> None:
        """Estimate what all items share. ``treatment`` is that of the sample's bad pixels."""
        checkpoint()

    def claims(self, padding: Array, value: Array) -> bool:
        """Whether a flat area ``(*batch, *space)`` of this value is a label, and so no padding."""
        return False

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def notes(self) -> list[str]:
        """What the user should know, once all items have their costs."""
        return []

    @abstractmethod
    def costs(self, item: Item, out: Array) -> None:
        """Fill ``out``, of shape ``(labels, *space)``, so that each pixel's least cost is 0."""

    @abstractmethod
    def natural_weight(self, item: Item, costs: Array) -> float:
        """The automatic weight, in multiples of ``unit``."""


class Means(DataTerm):
    """Half the squared distance from each label's mean."""

    def __init__(self, layout: Layout, count: int, means: Array | None) -> None:
        self._layout, self._count, self._given = layout, count, means
        self._doubts = list[str]()

    def prepare(self, image: Array, sample: Sample, treatment: Treatment) -> None:
        self._image, crops = image, sample.crops(treatment)
        self.means = np.empty((0, 0)) if self._given is None else self._given
        seen = crops.values if crops.values.size else self._layout.items(image)
        self._low, self._scale = Units.spanning(*value_range(seen))
        self.unit = self._scale**2
        points, level = self._points(crops.values), sample.white_noise().level
        self._level = level
        if not self.means.size:
            widths = _widths(crops, level)
            smooth = self._points(_smoothed(crops.values, widths))
            by_noise = max(sample.white_noise().levels) * _split_of_noise(crops, widths)
            self.means = self._low + self._scale * (self._cluster(smooth, points))
            self._doubts = self._chance_split(by_noise)
        centres = (self.means - self._low) / self._scale
        misfit = math.sqrt(cdist(points, centres, "sqeuclidean").min(1).mean() / points.shape[1])
        apart = np.sort(cdist(centres, centres), axis=1)[:, 1]
        step = float(np.median(apart[apart > 0])) if apart.any() else 1.0
        # Noise moves the difference of two costs by noise * step. So much boundary holds it back.
        noise = max(misfit, level / self._scale, step / 20)
        self._weight = noise * step

    def claims(self, padding: Array, value: Array) -> bool:
        """If a mean has its value, or if the rest has too few classes and one would split noise."""
        apart = cdist(self.means, self.means)[np.triu_indices(len(self.means), 1)].min()
        is_split = self._given is None and apart <= _SPLIT_NOISE * self._level
        return bool(is_split or np.linalg.norm(self.means - value, axis=1).min() < apart / 4)

    @property
    def notes(self) -> list[str]:
        return self._doubts

    def _chance_split(self, by_noise: float) -> list[str]:
        apart = cdist(self.means, self.means) + np.diag(np.full(len(self.means), np.inf))
        if not 0 < apart.min() < _CHANCE * by_noise:
            return []
        first, second = sorted(1 + each for each in divmod(int(apart.argmin()), len(apart)))
        advice = "The image may show nothing." if len(apart) == 2 else "Ask for fewer classes."
        return [Doubt(f"Classes {first} and {second} differ no more than noise would. {advice}")]

    def _points(self, crops: Array) -> Array:
        points = np.moveaxis(crops, 1, -1).reshape(-1, crops.shape[1])
        points = (spread_sample(points[~np.isnan(points).any(1)], 20_000) - self._low) / self._scale
        return points if len(points) else np.zeros((1, points.shape[1]))

    def _cluster(self, smooth: Array, points: Array) -> Array:
        """Classes of the ``smooth`` values, with the means of the unblurred points."""
        tries = []
        for seed in range(4):
            tries.append(k_means(smooth, self._count, 30, seed))
            checkpoint()
        centres = min(tries, key=lambda found: found[1])[0]
        nearest = cdist(smooth, centres).argmin(axis=1)
        centres = np.array([points[nearest == k].mean(axis=0) for k in np.unique(nearest)])
        centres = centres[np.argsort(centres.sum(axis=1), kind="stable")]
        # With fewer distinct values than labels, the last labels repeat a mean and stay empty.
        return centres[np.minimum(np.arange(self._count), len(centres) - 1)]

    @property
    def parameters(self) -> dict[str, Any]:
        means = self.means[:, 0] if self._layout.channel_axis is None else self.means
        return {"means": means.tolist(), "n_labels": self._count}

    def costs(self, item: Item, out: Array) -> None:
        for slab in slabs(out.shape[1:]):
            values = np.moveaxis(item.values[slab], 0, -1)
            for mean, cost in zip(self.means, out[slab], strict=True):
                apart = np.nan_to_num((values - mean) / self._scale, copy=False)
                cost[...] = np.einsum("...c,...c->...", apart, apart) / 2
                checkpoint()
            out[slab] -= out[slab].min(axis=0)

    def natural_weight(self, item: Item, costs: Array) -> float:
        return self._weight

    def refit(self, assignment: Array) -> bool:
        """Move the means to those of their regions, and say whether they had settled."""
        items, before = self._layout.items(self._image), self.means.copy()
        batch = len(self._layout.batch_axes)
        channels, assignment = np.moveaxis(items, batch, 0), np.moveaxis(assignment, batch, 0)
        self.means = before.copy()
        for shares, mean in zip(assignment, self.means, strict=True):
            for channel, values in enumerate(channels):
                known = ~np.isnan(values)
                if mass := np.sum(shares, where=known, dtype=float):
                    moment = np.sum(shares * (values - mean[channel]), where=known)
                    mean[channel] += moment / mass
                checkpoint()
        return bool(np.abs(self.means - before).max() <= _SETTLED * self._scale)


def _widths(crops: Crops, noise: float) -> list[float]:
    """The smoothing that the noise calls for, or k-means would split a large, noisy class."""
    share = noise and noise / max(float(np.nanstd(crops.values)), noise)
    width = smoothing_width(share, crops.spacing)
    return [0, 0, *(width * min(crops.spacing) / step for step in crops.spacing)]


def _split_of_noise(crops: Crops, widths: list[float]) -> float:
    """How far apart the means of two classes lie that are found in white noise of deviation 1."""
    noise = np.random.default_rng(0).normal(size=(1, 1, *np.minimum(crops.values.shape[2:], 64)))
    return 2 * float(np.mean(noise * np.sign(ndimage.gaussian_filter(noise, widths))))


def _smoothed(values: Array, widths: list[float]) -> Array:
    if not any(widths):
        return values
    known = ~np.isnan(values)
    sums, shares = (
        ndimage.gaussian_filter(a, widths) for a in (np.nan_to_num(values), 1.0 * known)
    )
    return np.divide(sums, shares, out=np.full_like(sums, np.nan), where=known)


class GivenCosts(DataTerm):
    """The user's costs or probabilities, of shape ``(*batch, labels, *space)``."""

    def __init__(self, values: Array, are_probabilities: bool) -> None:
        self._values, self.is_log_probability = values, are_probabilities
        if not are_probabilities:
            low, high = value_range(values)
            self.unit = high - low if low < high else 1.0

    def costs(self, item: Item, out: Array) -> None:
        for slab in slabs(out.shape[1:]):
            values = self._values[item.index][slab].astype(float)
            if self.is_log_probability:
                values /= np.maximum(values.sum(axis=0), 1e-300)
                values = -np.log(np.maximum(values, _LEAST_PROBABILITY))
            out[slab] = np.nan_to_num((values - values.min(axis=0)) / self.unit, copy=False)
            checkpoint()

    def natural_weight(self, item: Item, costs: Array) -> float:
        """The typical margin between the two cheapest labels: lone pixels then give way."""
        margins = np.sort(spread_sample(costs.reshape(len(costs), -1).T, 20_000), axis=1)[:, 1]
        return float(np.median(margins[margins > 0])) if margins.any() else 1.0


def constrain(costs: Array, factor: float, places: Array, seeds: Array) -> None:
    """Scale the costs in place, and leave each seeded pixel no label but its own."""
    np.minimum(costs, _FORBIDDEN / factor, out=costs)
    costs *= factor
    flat = costs.reshape(len(costs), -1)
    flat[:, places] = _FORBIDDEN
    flat[seeds, places] = 0


class Potts(Problem):
    """``boundary length + sum <u_l, costs_l>`` over assignments ``u`` on the simplex.

    ``costs`` has the shape ``(labels, *space)``, and its least is 0 at every pixel. The boundary
    between two labels costs ``edges`` times the mean of their ``label_weights``.
    """

    def __init__(
        self,
        costs: Array,
        edges: Array,
        label_weights: Array,
        spacing: tuple[float, ...],
        relaxation: str,
    ) -> None:
        self.relaxation = relaxation
        radii = (label_weights / 2).astype(costs.dtype)
        data: Function
        if relaxation == "two-label":
            costs, radii = costs[1:] - costs[:1], radii.sum(keepdims=True)
            data = TwoLabels(costs)
        else:
            data = Simplex(0, costs)
        self.arrays = PottsTerms(costs, edges, radii)
        self.gradient = Gradient(costs.shape, spacing)
        length: Function
        if relaxation == "tight":
            length = PairedDifferences(radii, edges)
        else:
            length = GroupNorm(np.multiply.outer(radii, edges))
        super().__init__(data, [(length, self.gradient)])
        self._engine: PottsEngine | None = None

    def variable(self, assignment: Array) -> Array:
        """The primal point of an assignment of shape ``(labels, *space)``."""
        part = assignment[1:] if self.relaxation == "two-label" else assignment
        return part.astype(self.arrays.costs.dtype, copy=False)

    def assignment(self, x: Array) -> Array:
        return np.concatenate([1 - x, x]) if self.relaxation == "two-label" else x

    @property
    def is_fused(self) -> bool:
        return self._engine is not None

    def start_engine(self, start: State, tol: float) -> PottsEngine:
        slack = min(max(tol / 5, 10 * float(np.finfo(self.arrays.costs.dtype).eps)), 1e-3)
        tight = self.relaxation == "tight"
        self._engine = PottsEngine(self.arrays, self.gradient, start, tight=tight, slack=slack)
        return self._engine

    def certificate(self, rounded: Array, dual: Sequence[Array]) -> tuple[float, float]:
        """The energy of a binary assignment, and the lower bound from the solve's last dual."""
        if self._engine is None:
            return self.energy(self.variable(rounded)), self.dual_energy(dual)
        return self._engine.energies(self.variable(rounded), _EXACT_ASCENTS)


class _Fused(Method):
    def __init__(self, problem: Problem, start: State, tol: float) -> None:
        super().__init__(problem, start)
        assert isinstance(problem, Potts)
        self._engine = engine = problem.start_engine(start, tol)
        self.x, self.y, self.stride = engine.x, engine.y, engine.stride

    def step(self) -> None:
        self.advance(1)

    def advance(self, count: int) -> None:
        self._engine.run(count, *self.problem.steps)

    def measure(self) -> Measure:
        primal, dual = self._engine.energies()
        return Measure(relative_gap(primal, dual), primal)


class _Swept(Method):
    """The same iteration for the tight relaxation on a device.

    An exact projection would make the host wait in every iteration. Here one of Dykstra's sweeps
    goes on from that of the last iteration, and its pulls bound the boundary length from above.
    """

    def __init__(self, problem: Problem, start: State) -> None:
        super().__init__(problem, start)
        ((length, self._gradient),) = problem.terms
        assert isinstance(length, PairedDifferences)
        self._length, self._ahead, self._dual = length, start.x, start.y[0]
        self._pulls = length.no_pulls(self._dual)

    def step(self) -> None:
        sigma, tau = self.problem.steps
        ascended = self._dual + sigma * self._gradient.apply(self._ahead)
        self._dual = self._length.approach(ascended, self._pulls)
        new = self.problem.primal_step(self.x, [self._dual], tau)
        self.x, self._ahead = new, 2 * new - self.x

    def measure(self) -> Measure:
        length, problem = self._length, self.problem
        self.y = [length.inside(self._dual)]
        parts = self._pulls * (length.weight / problem.steps[0])
        primal = problem.g(self.x) + length.upper_bound(self._gradient.apply(self.x), parts)
        return Measure(relative_gap(primal, problem.dual_energy(self.y)), primal)


def _fastest(problem: Problem, start: State, tol: float) -> Method:
    if not on_device(start.x):
        return _Fused(problem, start, tol)
    if isinstance(problem.terms[0].function, PairedDifferences):
        return _Swept(problem, start)
    return PrimalDual(problem, start, fixed_steps(problem))


def on_kernels(algorithm: Algorithm, tol: float) -> Algorithm:
    """The fused form of an algorithm, if it has one; on a device, the form that suits that."""
    if algorithm.name not in ("auto", "chambolle-pock-1"):
        return algorithm
    return replace(algorithm, start=partial(_fastest, tol=tol))
