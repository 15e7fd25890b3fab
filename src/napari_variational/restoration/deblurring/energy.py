"""The energy of one item seen through `Optics`, as a `Problem` in working units."""

import math
from typing import Any

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.values import value_range
from napari_variational.convex import Box, Gradient, Problem, State
from napari_variational.convex.functions.blurred import BlurredDistance
from napari_variational.convex.operators.fft_blur import FftBlur
from napari_variational.convex.sums import length, total
from napari_variational.engine.tracking import Solver
from napari_variational.restoration.admm.method import DualSteps, Preconditioned
from napari_variational.restoration.deblurring.optics import Camera, Optics
from napari_variational.restoration.energy import ClosedForm, Energy, Kept
from napari_variational.restoration.model import Model
from napari_variational.restoration.priors.base import StepHints

_LEAST_WEIGHT = 1e-15  # in working units; less changes nothing, and would underflow


def least_value(model: Model, optics: Optics) -> float:
    """The bound on the scene; minus infinity if it has none."""
    return max(b for b in (model.noise_model.floor, model.offset, optics.floor) if b is not None)


class BlurredEnergy(Energy):
    """The unknown includes the background, which the blur leaves as it is."""

    def __init__(
        self,
        model: Model,
        item: Array,
        spacing: tuple[float, ...],
        dtype: np.dtype[Any],
        optics: Optics,
    ) -> None:
        finer = tuple(s / f for s, f in zip(spacing, optics.factors, strict=True))
        super().__init__(model, item, finer, dtype)
        self.optics, self.camera = optics, Camera(optics, item.shape)
        if model.sigma is not None:  # a weight near the equivalent one gives the best steps
            self.weight = 0.5 * max(self.weight, 1e-3) * optics.noise_gain
        else:
            self.weight = max(self.weight, _LEAST_WEIGHT)
        floor = least_value(model, optics)
        self._least_result = floor - optics.background
        self.box = Box((floor - self.units.shift) / self.units.scale)

    @property
    def state_key(self) -> object:
        return self.model.regularizer, self.model.noise, self.optics.resolvent, self.target.shape

    def problem(self) -> Problem:
        operator, balance = self.camera.operator, 0.05 / self.weight
        gradient = Gradient(operator.input_shape, self.spacing)
        if self.optics.resolvent:
            assert self.camera.blur is not None
            data = BlurredDistance(self.camera.blur, self.target)
            return self.prior.problem(self.weight, gradient, data, (), StepHints(balance))
        terms = [(self._data_term(), operator)]
        return self.prior.problem(self.weight, gradient, self.box, terms, StepHints(balance**0.5))

    def solver(self, asked: Solver) -> Solver:
        return asked if self.optics.resolvent else asked.tuned(self.method)

    def method(self, problem: Problem, start: State) -> Preconditioned:
        scales = Gradient(self.target.shape, self.spacing).scales
        metric = self.camera.metric(scales, self.target.dtype)
        return Preconditioned(problem, start, metric, self._dual_steps())

    def start(self, problem: Problem) -> State:
        return problem.start(self.prior.variable(self.camera.first_guess(self.target)))

    def warm_start(self, problem: Problem, image: Array, kept: Kept | None) -> State:
        dtype = self.target.dtype
        if kept is not None and kept.state.x.shape == problem.shape:
            return State(kept.state.x.astype(dtype, copy=False), self.rescaled_duals(kept))
        guess = np.nan_to_num(self.units.to_working(image, dtype), copy=False)
        guess += self.optics.background / self.units.scale
        return problem.start(self.prior.variable(self.camera.scene(guess)))

    def write(self, x: Array, out: Array) -> None:
        image, kernel = self.prior.image(x)[self.camera.frame], self.optics.kept_blur
        if kernel is not None:
            image = FftBlur(kernel, image.shape, "reflect", image.ndim - 1).apply(image)
        self.finish(image, out)

    def finish(self, working: Array, out: Array) -> None:
        """Values of the scene as the result has them: within their bound, less the background."""
        self.units.to_user(working, out)
        out -= self.optics.background
        np.maximum(out, self._least_result, out=out)

    def closed_form(self, item: Array, out: Array) -> ClosedForm | None:
        if self.is_constant:
            self.finish(self.target.reshape(-1)[:1], out)
            return ClosedForm()
        if (closed := self._write_means(out, self.box.low)) is not None:
            out -= self.optics.background
        return closed

    def _pull(self, problem: Problem, state: State) -> float:
        """The data term's dual is the residual times the multiplier (Esser 2010, 3.6.2)."""
        return length(state.y[-1])

    def _dual_steps(self) -> DualSteps:
        """As measured on photos and micrographs, over three decades of the weight."""
        low, high = value_range(self.target)
        weight = min(max(self.weight, 1e-8), 10.0)  # beyond these the duals stop following
        prior = 15 * weight / max(high - low, 1.0)
        data = self.noise.admm_penalty(weight)
        if not self.box.is_finite and high > low:
            # Small objects on a dark ground rest on the bound, and need firmer steps.
            sparsity = (high - low) / (total(self.target) / self.target.size - low)
            data *= min(max(sparsity / 2.5, 1.0), 5.0)
        return DualSteps(prior, data, 0.7 * math.sqrt(prior * data), 2 * prior)
