"""Deconvolution and zooming: how a scene becomes an image, and the energy of one item."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.arrays.checks import value_range
from napari_variational.arrays.devices import Device
from napari_variational.arrays.portable import at_least, zeros
from napari_variational.convex import Box, Gradient, GroupNorm, Identity, Operator, Problem, State
from napari_variational.convex.functions.spectral import BlurredDistance
from napari_variational.convex.operators.convolution import BlockMean, FftBlur, enlarge
from napari_variational.convex.sums import length, total
from napari_variational.core.plan import fingerprint
from napari_variational.core.results import Solver
from napari_variational.restoration.admm import (
    ConvolutionMetric,
    CosineMetric,
    DualSteps,
    Metric,
    Preconditioned,
    fft_threads,
    reflected_power,
)
from napari_variational.restoration.admm_duals import fastest_dual
from napari_variational.restoration.energy import ClosedForm, Energy, Kept
from napari_variational.restoration.model import Model
from napari_variational.restoration.priors import HessianSchatten, StepHints

_STIFFNESS = 300  # of the quadratic prior that stands in for the Hessian's norm, over its weight
_LEAST_WEIGHT = 1e-15  # in working units; less changes nothing, and would underflow


@dataclass(frozen=True, eq=False)
class Optics:
    """What lies between the result and the image.

    Attributes
    ----------
    kernel : array or None
        The PSF on the result's grid, of shape ``(1 or channels, *space)``; each sums to one.
    factors : tuple of int
        How many pixels of the result make one of the image, along each spatial axis.
    floor : float or None
        The least value of the scene, if it has one. A model's offset can raise it.
    background : float
        The part of the scene that the result leaves out.
    resolvent : bool
        Whether the data term is the problem's G, rather than dualised.
    kept_blur : array or None
        The part of the kernel that the result keeps: it is the unknown blurred by this.
    device : Device
        That of the solve, on which its start is computed too.
    """

    kernel: Array | None
    boundary: str
    factors: Shape
    floor: float | None = None
    background: float = 0.0
    resolvent: bool = False
    kept_blur: Array | None = None
    device: Device = Device()

    @property
    def key(self) -> object:
        """Equal for optics that call for the same weight."""
        return fingerprint(self.kernel), self.boundary, self.factors, self.floor, self.background

    @property
    def noise_gain(self) -> float:
        """How much of white noise the adjoint lets through, pixel for pixel."""
        spread = 1.0 if self.kernel is None else length(self.kernel) / math.sqrt(len(self.kernel))
        count = math.prod(self.factors)
        return min(spread, count**-0.5) / math.sqrt(count)


class Camera:
    """`Optics` for images of one shape ``(channels, *space)``."""

    def __init__(self, optics: Optics, shape: Shape) -> None:
        self.factors = factors = optics.factors
        fine = (shape[0], *(n * f for n, f in zip(shape[1:], factors, strict=True)))
        self.blur = None
        if optics.kernel is not None:
            self.blur = FftBlur(optics.kernel, fine, optics.boundary, len(factors))
        self.operator: Operator = self.blur or Identity(fine)
        if self.blur is None or max(factors) > 1:
            self.operator = BlockMean(self.operator, factors)
        self.frame: tuple[Any, ...] = (...,) if self.blur is None else self.blur.frame

    @property
    def padded_size(self) -> int:
        """The elements of the largest array that a solve transforms."""
        channels, *space = self.operator.input_shape
        return channels * math.prod(space if self.blur is None else self.blur.grid)

    def scene(self, fine: Array) -> Array:
        """A scene that shows this image of the result's grid within the frame."""
        if self.blur is None or self.blur.boundary != "unknown":
            return fine
        return self.blur.extend(fine)

    def first_guess(self, image: Array) -> Array:
        return self.scene(enlarge(image, self.factors))

    def metric(self, scales: tuple[float, ...], like: Array) -> Metric:
        blur, count = self.blur, math.prod(self.factors)
        if blur is self.operator and blur.boundary != "reflect":
            return ConvolutionMetric(blur, scales, like)
        power = 1.0 if blur is None else reflected_power(blur, like)
        return CosineMetric(self.operator, power / count, scales, like)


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
        optics = optics if self.known is None else replace(optics, resolvent=False)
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
        return Preconditioned(problem, start, self._metric(start.x), self._dual_steps())

    def start(self, problem: Problem) -> State:
        if self._is_smooth:
            return problem.start(self._smoothed(problem.terms[0].operator))
        return problem.start(self.prior.variable(self.camera.first_guess(self.target)))

    @property
    def _is_smooth(self) -> bool:
        """Whether the problem is near a quadratic one, whose solution one step nearly reaches."""
        is_hessian = isinstance(self.prior, HessianSchatten) and max(self.optics.factors) == 1
        return is_hessian and self.noise.degree == 2 and self.model.sigma is None

    def _smoothed(self, hessian: Operator) -> Array:
        """That step. Noise in the margins, which no data hold, would take long to leave."""
        target, stiffness = self.optics.device.put(self.target), _STIFFNESS * self.weight
        guess = self.camera.scene(target)
        # From zero, and with no bound in reach, a dual step of s pulls with 2 s H* H u.
        duals = zeros(hessian.output_shape, guess)
        pull = fastest_dual(GroupNorm(1e30, (0, 1)), duals, stiffness / 2, hessian).pull(
            guess, False
        )
        del duals
        with fft_threads(guess):
            metric = self._metric(guess)
            metric.set_steps(0.0, 1.0, 0.0, bend=stiffness)
            move, _ = metric.solve(pull, self.camera.operator.apply(guess) - target)
        return at_least(guess - move, self.box.low)

    def _metric(self, like: Array) -> Metric:
        return self.camera.metric(Gradient(self.target.shape, self.spacing).scales, like)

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
            # Small objects on a dark background rest on the bound, and need firmer steps.
            sparsity = (high - low) / (total(self.target) / self.target.size - low)
            data *= min(max(sparsity / 2.5, 1.0), 5.0)
        if self._is_smooth:
            # A plane would gain as much, but its trials would then favour this prior over TV.
            firm, bound = (1.2, 0.04) if len(self.spacing) == 3 else (0.6, 0.1)
            return DualSteps(1.8 * prior, firm * data, bound * math.sqrt(prior * data))
        return DualSteps(prior, data, 0.7 * math.sqrt(prior * data), 2 * prior)
