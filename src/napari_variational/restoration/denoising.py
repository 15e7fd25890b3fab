"""Denoising: its energy, and the weight of least SURE."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.algorithms.primal_dual import Automatic
from napari_variational.arrays.checks import value_range
from napari_variational.arrays.crops import Crops
from napari_variational.convex import Gradient, Problem, State
from napari_variational.convex.functions.data_terms import UNBOUNDED
from napari_variational.convex.sums import length
from napari_variational.estimation.bad_pixels import DEFECTS, FOREIGN, Treatment
from napari_variational.estimation.correlation import coloured, noise_width
from napari_variational.estimation.noise import Noise
from napari_variational.estimation.risk import Ladder, least_risk
from napari_variational.estimation.survey import Survey
from napari_variational.restoration.energy import ClosedForm, Energy, Forward, Kept
from napari_variational.restoration.model import Choice, Model
from napari_variational.restoration.priors import Prior

_LEAST_WEIGHT = 1e-12  # smaller working weights change nothing that floating point can show
_LARGE_WEIGHT = 1.0  # the image's range
_CONSTRAINED_CURVATURE = 0.5
_LADDER = Ladder(ratio=1.3, down=6, up=6)
# Trials stop after a fixed count: a tolerance would make their difference jump.
_PLAIN_TRIAL_ITERATIONS = 40
_TRIAL_ITERATIONS = 120


class DenoisingEnergy(Energy):
    @property
    def state_key(self) -> object:
        return self.model.regularizer

    @property
    def _is_strongly_convex(self) -> bool:
        return self.noise.is_quadratic and self.known is None

    def problem(self, is_trial: bool = False) -> Problem:
        """A trial stops after a few iterations, far from convergence."""
        # Stating the range changes no solution, and gives the other data terms a finite gap.
        is_bounded = self.prior.keeps_range and not self._is_strongly_convex
        data = self._data_term(value_range(self.target) if is_bounded else UNBOUNDED)
        hints = self.noise.step_hints(self.weight, self.prior, self.known is not None, is_trial)
        if self.model.sigma is not None and self.known is None and self.prior.step_hints is None:
            hints = hints._replace(curvature=_CONSTRAINED_CURVATURE)
        gradient = Gradient(self.target.shape, self.spacing)
        return self.prior.problem(self.weight, gradient, data, (), hints)

    def start(self, problem: Problem) -> State:
        return problem.start(self.prior.variable(self.target))

    def warm_start(self, problem: Problem, image: Array, kept: Kept | None) -> State:
        guess = self.units.to_working(image, self.target.dtype)
        np.copyto(guess, self.target, where=np.isnan(guess))
        start = problem.start(self.prior.variable(guess))
        if kept is None or kept.state.x.shape != start.x.shape:
            return start
        if start.x.shape != guess.shape:  # the prior has unknowns of its own
            start.x[1:] = kept.state.x[1:]
        return State(start.x, self.rescaled_duals(kept))

    def write(self, x: Array, out: Array) -> None:
        self.units.to_user(self.prior.image(x), out)

    def closed_form(self, item: Array, out: Array) -> ClosedForm | None:
        if self.is_constant or self.weight < _LEAST_WEIGHT:
            self.units.to_user(self.target, out)
            np.copyto(out, item, "same_kind", where=True if self.known is None else self.known)
            return ClosedForm()
        if self._is_flattened():
            out[...] = np.mean(item, tuple(range(1, item.ndim)), np.float64, keepdims=True)
            return ClosedForm("The weight is so large that the result is flat.")
        return self._write_means(out)

    def _pull(self, problem: Problem, state: State) -> float:
        return length(self.prior.image(problem.adjoint(state.y)))

    def _is_flattened(self) -> bool:
        """Whether a dual point proves the mean to be the minimiser. Iterations are slowest there.

        Running sums along one axis after another give a field whose divergence is the image less
        its mean. It is such a point if it is nowhere longer than the weight.
        """
        is_plain = self._is_strongly_convex and self.model.sigma is None
        if not (is_plain and self.prior.is_norm_of_gradient) or self.weight < _LARGE_WEIGHT:
            return False
        rest, squares = self.target, np.zeros(self.target.shape[1:])
        for axis, step in enumerate(self.spacing, 1):
            mean = rest.mean(axis, np.float64, keepdims=True)
            squares += np.square(np.cumsum(rest - mean, axis) * (step / min(self.spacing))).sum(0)
            rest = mean
        return math.sqrt(squares.max()) <= self.weight


def denoising_weight(model: Model, crops: Crops, found: Noise) -> float:
    noise = model.noise_model
    if not noise.has_risk:
        return noise.weight_by_rule(model.prior, crops)
    if not (model.noise_level and crops.values.size):
        return 0.0
    # The crops are joined into one image; its few seams count as edges.
    noisy = np.concatenate(crops.values, axis=-1)
    if not (scale := noise.weight_scale(model.noise_level, noisy)):
        return 0.0
    correlation = tuple(found.correlation[axis] for axis in crops.axes)
    signs = 2.0 * np.random.default_rng(0).integers(0, 2, noisy.shape) - 1
    probe = np.concatenate(noise.deviations(crops.values, found), axis=-1) * coloured(
        signs, correlation
    )
    scale *= noise_width(correlation)

    def risk(weight: float) -> float:
        checkpoint()
        trial = partial(trial_solve, replace(model, weight=weight), crops.spacing)
        return noise.risk(trial, noisy, probe)

    guess = 2.4 * scale * math.sqrt(len(noisy)) / model.prior.perimeter(crops)
    return (least_risk(risk, guess, _LADDER)).weight


def trial_solve(model: Model, spacing: tuple[float, ...], noisy: Array) -> Array:
    """A fixed number of steps towards the minimiser."""
    energy = DenoisingEnergy(model, noisy, spacing, np.dtype(np.float32))
    problem = energy.problem(is_trial=True)
    method = Automatic(problem, energy.start(problem))
    is_plain = energy.noise.is_quadratic and method.name == "pdhg-adaptive"
    method.advance(_PLAIN_TRIAL_ITERATIONS if is_plain else _TRIAL_ITERATIONS)
    image = energy.prior.image(method.x).astype(noisy.dtype, copy=False)
    del method
    return energy.units.shift + energy.units.scale * image


class Identity(Forward):
    stage, done = "Denoising", "denoised"
    treatment = Treatment(repaired=DEFECTS, extended=FOREIGN)
    is_identity = True

    def working_size(self, prior: Prior, item_shape: Shape) -> int:
        return prior.denoising_copies(len(item_shape) - 1) * math.prod(item_shape)

    def energy(
        self, model: Model, item: Array, spacing: tuple[float, ...], dtype: np.dtype[Any]
    ) -> DenoisingEnergy:
        return DenoisingEnergy(model, item, spacing, dtype)

    def weighted(
        self, model: Model, survey: Survey | None, crops: Crops, found: Noise, is_open: bool
    ) -> Choice:
        return Choice(replace(model, weight=(denoising_weight(model, crops, found))))
