"""The convex Potts model of one item, in units in which the weight is 1."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_variational._types import Array
from napari_variational.algorithms import Algorithm, Method
from napari_variational.convex import Function, Gradient, GroupNorm, Measure, Problem, State
from napari_variational.convex.functions.partitions import PairedDifferences, Simplex, TwoLabels
from napari_variational.convex.problem import relative_gap
from napari_variational.kernels.potts import PottsEngine, PottsTerms

# Far above what a boundary round one pixel can cost, so that it acts as a hard constraint.
_FORBIDDEN = 1e9
_EXACT_ASCENTS = 50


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


def on_kernels(algorithm: Algorithm, tol: float) -> Algorithm:
    """The fused form of an algorithm, if it has one."""
    if algorithm.name not in ("auto", "chambolle-pock-1"):
        return algorithm
    return replace(algorithm, start=lambda problem, start: _Fused(problem, start, tol))
