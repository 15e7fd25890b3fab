"""The energy of one item, as a `Problem` in working units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_variational._arrays import value_range
from napari_variational._types import Array
from napari_variational.convex import (
    AbsoluteDistance,
    Function,
    KullbackLeibler,
    NoiseBall,
    Problem,
    SquaredDistance,
    State,
)
from napari_variational.convex.functions.data_terms import UNBOUNDED
from napari_variational.convex.sums import length
from napari_variational.models.inputs import known_mask
from napari_variational.models.items import Kept
from napari_variational.models.missing import fill_from_nearest
from napari_variational.models.priors import Prior
from napari_variational.models.tracking import Solver
from napari_variational.models.units import Units

DATA_TERMS: dict[str, Callable[..., Function]] = {
    "gaussian": SquaredDistance,
    "impulse": AbsoluteDistance,
    "poisson": KullbackLeibler,
}


@dataclass(frozen=True)
class Model:
    """The settings that define the energy, in the user's units. One of weight and sigma is set."""

    noise: str
    regularizer: str
    spacing: tuple[float, ...]
    weight: float | None = None
    sigma: float | None = None
    huber: float = 0.0
    tgv_ratio: float = 2.0
    offset: float = 0.0

    def with_weight(self, weight: float) -> "Model":
        return replace(self, weight=weight)


class Energy:
    """A `Model` applied to one item of shape ``(channels, *space)`` that is not wholly NaN."""

    is_trial = False  # whether the solve stops after a few iterations, far from convergence

    def __init__(self, model: Model, item: Array, dtype: np.dtype[Any]) -> None:
        self.model = model
        self.known = known_mask(item)
        low, high = value_range(item)
        present = item if self.known is None else item[self.known]
        self.units = Units.centred(present, low, high)
        self.is_constant = low == high
        if model.noise == "poisson":
            mean = self.units.shift - model.offset
            self.units = Units(model.offset, max(mean, 1e-3 * (high - model.offset), 0.0) or 1.0)
        self.target = self.units.to_working(item, dtype)
        if model.noise == "poisson" and low < model.offset:
            np.maximum(self.target, 0, out=self.target)
        if self.known is not None:
            fill_from_nearest(self.target, self.known, model.spacing)

        scale = self.units.scale
        self._count = present.size
        weight = model.weight if model.sigma is None else model.sigma
        assert weight is not None
        weight /= scale if model.noise == "gaussian" else 1
        self.prior = Prior(
            model.regularizer, weight, model.spacing, model.huber / scale, model.tgv_ratio
        )

    @property
    def scale(self) -> float:
        """The user's energy over the problem's."""
        if self.model.sigma is not None:
            return self.units.scale / self.prior.weight
        return self.units.scale ** (2 if self.model.noise == "gaussian" else 1)

    def problem(self) -> Problem:
        balance, curvature = self._step_hints()
        return self.prior.problem(
            self.target.shape, self._data_term(), balance=balance, curvature=curvature
        )

    def solver(self, asked: Solver) -> Solver:
        """A model with an automatic algorithm of its own puts it in here."""
        return asked

    def start(self, problem: Problem) -> State:
        return problem.start(self.prior.variable(self.target))

    def warm_start(self, problem: Problem, image: Array, kept: Kept | None) -> State:
        """A start from an image in the user's units, and from the state that gave it."""
        guess = self.units.to_working(image, self.target.dtype)
        np.copyto(guess, self.target, where=np.isnan(guess))
        start = problem.start(self.prior.variable(guess))
        if kept is None or kept.model != self.kind or kept.state.x.shape != start.x.shape:
            return start
        if self.model.regularizer == "tgv":
            start.x[1:] = kept.state.x[1:]
        return State(start.x, self.rescaled_duals(kept))

    def rescaled_duals(self, kept: Kept) -> list[Array]:
        ratio = self.prior.weight / kept.weight
        return [np.multiply(part, ratio, dtype=self.target.dtype) for part in kept.state.y]

    @property
    def kind(self) -> object:
        """Equal for energies whose dual points fit each other."""
        return self.model.regularizer

    def write(self, x: Array, out: Array) -> None:
        """The image of the problem's ``x``, in the user's units."""
        self.units.to_user(self.prior.image(x), out)

    def flat_solution(self) -> Array | None:
        """Each channel's mean, if ``sigma`` allows it: nothing is smoother."""
        if self.model.sigma is None:
            return None
        space = tuple(range(1, self.target.ndim))
        known = np.broadcast_to(True if self.known is None else self.known, self.target.shape)
        counts = np.maximum(known.sum(axis=space, keepdims=True), 1)
        means = np.sum(self.target, space, np.float64, keepdims=True, where=known) / counts
        offsets = (self.target - means.astype(self.target.dtype)) * known
        return means if length(offsets) <= self._radius() else None

    def equivalent_weight(self, problem: Problem, state: State) -> float:
        """The weight whose penalised form has the constrained form's solution (Zhu, 3.3)."""
        pull = length(self.prior.image(problem.adjoint(state.y)))
        working = self.prior.weight * self._radius() / pull if pull else math.inf
        return working * self.units.scale

    def _radius(self) -> float:
        return self.prior.weight * math.sqrt(self._count)

    def _data_term(self) -> Function:
        model, target, known = self.model, self.target, self.known
        # First-order regularisers never leave the data's range. Saying so changes no solution,
        # and gives the other data terms a finite duality gap.
        plain = model.noise == "gaussian" and known is None
        bounds = UNBOUNDED if plain or model.regularizer == "tgv" else value_range(target)
        if model.sigma is not None:
            return NoiseBall(target, self._radius(), known=known, bounds=bounds)
        return DATA_TERMS[model.noise](target, known=known, bounds=bounds)

    def _step_hints(self) -> tuple[float, float | None]:
        """The balance of the steps and the curvature, as measured on photos and micrographs."""
        model, weight = self.model, self.prior.weight
        if model.noise == "impulse":
            return 0.06 / weight, None
        if self.known is not None:  # holes have far to move, and nothing convex to speed them
            return max(0.03 / weight, 0.25), None
        if model.regularizer == "tgv":
            return 0.1, None
        if model.noise == "poisson":
            # With few photons, acceleration starts well but stalls before the end.
            return (0.25, 0.3) if weight < 0.6 or self.is_trial else (0.1, None)
        return 0.1, None if model.sigma is None else 0.5
