"""The primal-dual iteration of Chambolle and Pock (2010), its step rules, and the default choice.

For ``min G(x) + F(K x)``, with steps ``sigma`` and ``tau`` and extrapolation ``theta``::

    y     = prox of sigma F*  at  y + sigma K ahead
    new   = prox of tau G     at  x - tau K* y
    ahead = new + theta (new - x)
"""

import itertools
import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from napari_variational._types import Array
from napari_variational.algorithms import base
from napari_variational.algorithms.base import Form, Iterates, Method, smoothness, with_dual_data
from napari_variational.arrays.portable import (
    is_zero,
    on_device,
    size,
)
from napari_variational.convex import GroupNorm, Measure, NoiseBall, Problem, State
from napari_variational.convex.sums import length
from napari_variational.kernels.engine import FusedEngine, recognise
from napari_variational.kernels.hessian import HessianEngine, has_hessian_form

Steps = Iterator[tuple[float, float, float]]
# The gap has stalled if it does not fall by this factor while the iteration count doubles.
_LEAST_PROGRESS = 0.6
_PATIENCE = 100
# A warm start skips the rule's first, long primal steps, which would undo it.
_WARM_START = 20
# Curvature that damps a fixed step by less than this is not worth accelerating on.
_LEAST_DAMPING = 3e-3


def fixed_steps(problem: Problem) -> Steps:
    """Chambolle and Pock's algorithm 1: ``sigma tau L^2 = 1``, ``theta = 1``. Rate 1/N."""
    return itertools.repeat((*problem.steps, 1.0))


def accelerated_steps(problem: Problem, tau: float | None = None) -> Steps:
    """Their algorithm 2, for a strongly convex G: ``tau`` falls, ``sigma`` rises. Rate 1/N^2."""
    # Half their 0.7: only this reproduces their table 1, and it is faster at every tolerance there.
    gamma = 0.35 * problem.g.strong_convexity
    tau = 1 / problem.g.strong_convexity if tau is None else tau
    while True:
        theta = 1 / math.sqrt(1 + 2 * gamma * tau)
        yield 1 / (tau * problem.norm**2), tau, theta
        tau *= theta


def linear_rate_steps(problem: Problem) -> Steps:
    """Their algorithm 3, for a strongly convex G and a smooth F. Linear rate."""
    gamma, delta = problem.g.strong_convexity, 1 / smoothness(problem)
    mu = 2 * math.sqrt(gamma * delta) / problem.norm
    return itertools.repeat((mu / (2 * delta), mu / (2 * gamma), 1 / (1 + mu)))


def adaptive_steps(problem: Problem, first: int = 0, curvature: float | None = None) -> Steps:
    """Zhu and Chan's PDHG (Zhu 2008, section 3.5): no extrapolation, a growing dual step.

    Their rule is for ``L^2 = 8`` and an explicit primal step; this is the same step as a prox,
    scaled to any norm and convexity. It is fast, but has no proof of convergence.
    """
    gamma = problem.curvature if curvature is None else curvature
    for k in itertools.count(first):
        dual = 0.2 + 0.08 * k
        relaxation = (0.5 - 5 / (15 + k)) / dual
        yield dual * gamma * 8 / problem.norm**2, relaxation / (1 - relaxation) / gamma, 0.0


def constrained_steps(problem: Problem) -> Steps:
    """Their rule for a bound on the noise (Zhu 3.23), in units of that noise over the weight."""
    ball, norm = problem.g, problem.terms[0].function
    assert isinstance(ball, NoiseBall)
    assert isinstance(norm, GroupNorm)
    unit = ball.radius / math.sqrt(size(ball.target)) / float(norm.weight)
    for k in itertools.count():
        dual = 0.2 + 0.08 * k
        yield dual / unit * 8 / problem.norm**2, 0.5 / dual * unit, 0.0


def restarted_steps(problem: Problem) -> Steps:
    """Chambolle and Pock's algorithm 4: run 1 again and again, twice as long at half the step.

    As in their experiments, ``q = 1`` and each run starts from the last iterate. Rate 1/N^2.
    """
    for count in (2**k for k in itertools.count()):
        tau = 4 / (count * problem.g.strong_convexity)
        for left in reversed(range(count)):
            yield 1 / (tau * problem.norm**2), tau, float(left > 0)


def arrow_hurwicz_steps(problem: Problem) -> Steps:
    """Fixed steps and no extrapolation. Only the strong convexity of G damps the iteration."""
    return itertools.repeat((*problem.steps, 0.0))


def ahmod_steps(problem: Problem, tau: float | None = None) -> Steps:
    """Algorithm 2's rule without extrapolation, which allows ``sigma tau L^2 = 4``."""
    first = 0.25 / problem.g.strong_convexity if tau is None else tau
    return ((4 * sigma, step, 0.0) for sigma, step, _ in accelerated_steps(problem, first))


def harmonic_steps(problem: Problem) -> Steps:
    """Esser's rule for PDHGMu and PDHGMp (3.67): ``tau = 1 / (1 + k / 2)``."""
    for k in itertools.count():
        tau = 1 / (problem.g.strong_convexity * (1 + k / 2))
        yield 8 / 8.01 / (tau * problem.norm**2), tau, (2 + k) / (3 + k)


class PrimalDual(Method):
    """Takes (sigma, tau, theta) from ``steps``; runs on fused kernels where they exist."""

    def __init__(self, problem: Problem, start: State, steps: Steps, *, fused: bool = True) -> None:
        super().__init__(problem, start)
        self.steps = steps
        self._engine: FusedEngine | HessianEngine | None = None
        fused = fused and not on_device(start.x)
        if fused and (structure := recognise(problem)) is not None:
            self._engine = FusedEngine(problem, structure, start)
        elif fused and has_hessian_form(problem):
            self._engine = HessianEngine(problem, start)
        if self._engine is not None:
            self.x, self.y, self.stride = self._engine.x, self._engine.y, self._engine.stride
        self._ahead = self.x

    def step(self) -> None:
        self.advance(1)

    def advance(self, count: int) -> None:
        steps = list(islice(self.steps, count))
        if self._engine is not None:
            self._engine.run(np.array(steps))
            return
        for sigma, tau, theta in steps:
            self.y = self.problem.dual_step(self._ahead, self.y, sigma)
            new = self.problem.primal_step(self.x, self.y, tau)
            self._ahead = new + theta * (new - self.x) if theta else new
            self.x = new

    def measure(self) -> Measure:
        return super().measure() if self._engine is None else self._engine.measure()


def _is_barely_convex(problem: Problem) -> bool:
    """Whether G is strongly convex only by a small ridge, as in Huber inpainting."""
    is_uneven = problem.curvature == problem.g.strong_convexity < problem.g.smoothness
    return is_uneven and problem.curvature * problem.steps[1] < _LEAST_DAMPING


class Automatic(PrimalDual):
    """Zhu and Chan's rule while it makes progress, else the best of Chambolle and Pock's."""

    def __init__(self, problem: Problem, start: State) -> None:
        if problem.curvature > 0 and not _is_barely_convex(problem):
            is_warm = not all(map(is_zero, start.y))
            first = _WARM_START if is_warm else 0
            self.name, steps = "pdhg-adaptive", adaptive_steps(problem, first)
        else:
            self.name, steps = "chambolle-pock-1", fixed_steps(problem)
        super().__init__(problem, start, steps)
        self._count, self._curvature = 0, problem.curvature
        self._milestone = (0, float("inf"))

    def advance(self, count: int) -> None:
        super().advance(count)
        self._count += count

    def measure(self) -> Measure:
        measure = super().measure()
        then, gap_then = self._milestone
        if self.name == "pdhg-adaptive" and self._count >= max(2 * then, _PATIENCE):
            self._milestone = self._count, measure.gap
            if not self._revise_curvature() and not measure.gap < _LEAST_PROGRESS * gap_then:
                self._fall_back()
        return measure

    def _revise_curvature(self) -> bool:
        """A bound on the noise curves by its multiplier, which a loose bound makes very small."""
        ball = self.problem.g
        if not (isinstance(ball, NoiseBall) and ball.radius):
            return False
        multiplier = length(self.problem.adjoint(self.y)) / ball.radius
        if not 0 < multiplier < self._curvature / 2:
            return False
        self._curvature = multiplier
        self.steps = adaptive_steps(self.problem, self._count, multiplier)
        return True

    def _fall_back(self) -> None:
        if base.strong_convexity(self.problem):
            self.name, self.steps = "chambolle-pock-1", fixed_steps(self.problem)
        elif base.smooth_terms(self.problem):
            _, tau, _ = next(self.steps)
            self.name = "chambolle-pock-2"
            self.steps = accelerated_steps(self.problem, tau)
        else:
            self.name, self.steps = "chambolle-pock-3", linear_rate_steps(self.problem)


def pdhgmp(
    form: Form, x: Array, y: Array, rule: Callable[[Problem], Steps] = fixed_steps
) -> Iterates:
    """Esser (3.35): the primal step comes first, and the dual is extrapolated."""
    ahead = y
    for (sigma, tau, _), (next_sigma, _, _) in itertools.pairwise(rule(form.problem)):
        x = form.primal_step(x, ahead, tau)
        before, y = y, form.dual_step(y, x, sigma)
        ahead = y + next_sigma / sigma * (y - before)
        yield x, y


def reversed_roles(form: Form, x: Array, y: Array) -> Iterates:
    """Esser's PDHGRMu (3.64): PDHGMu with the data term on the dual side."""

    def pdhgmu(form: Form, x: Array, y: Array) -> Iterates:
        ahead = x
        while True:
            y = form.dual_step(y, ahead, form.sigma)
            before, x = x, form.primal_step(x, y, form.tau)
            ahead = 2 * x - before
            yield x, y

    return with_dual_data(pdhgmu, form, x, y, exchange=True)


def extragradient(form: Form, x: Array, y: Array, *, popov: bool = False) -> Iterates:
    """Korpelevich: step with the slopes at a leading point. Steps below ``1 / (sqrt(2) L)``.

    Popov finds the leading point with the slopes at the last one, which saves applying K twice,
    and needs steps below ``1 / (3 L)``. (Chambolle and Pock, 21 and 22.)
    """
    share = 0.333 if popov else 0.707
    sigma, tau = share * form.sigma, share * form.tau

    def moved(pull: Array, push: Array) -> tuple[Array, Array]:
        return form.g.prox(x - tau * pull, tau), form.conjugate_prox(y + sigma * push, sigma)

    lead_x, lead_y = x, y
    while True:
        slopes = form.adjoint(lead_y), form.apply(lead_x)
        x, y = moved(*slopes)
        lead_x, lead_y = moved(*slopes) if popov else moved(form.adjoint(y), form.apply(x))
        yield x, y


def dual_pdhg(form: Form, x: Array, y: Array) -> Iterates:
    """PDHG on the dual of a quadratic G, whose Hessian so becomes the metric of the primal step."""
    sigma, tau = form.sigma, form.tau
    if smoothness(form.problem) < math.inf:
        sigma, tau, _ = next(linear_rate_steps(form.problem))
    tau *= form.g.strong_convexity
    ahead = y
    while True:
        x = (x + tau * form.best_primal(ahead)) / (1 + tau)
        before, y = y, form.dual_step(y, x, sigma)
        ahead = 2 * y - before
        yield x, y


def explicit_pdhg(form: Form, x: Array, y: Array) -> Iterates:
    """Zhu and Chan's deblurring form (Zhu 3.30): a gradient step on the quadratic terms."""
    terms = form.problem.terms
    explicit = [f.hessian is not None for f, _ in terms]
    pairs = list(zip(terms, explicit, strict=True))
    lipschitz = sum(f.smoothness * k.norm**2 for (f, k), is_data in pairs if is_data)
    square = sum(k.norm**2 for (_, k), is_data in pairs if not is_data)
    for count in itertools.count():
        # Zhu gives no rule. Blur leaves little curvature, so the step has to fall slowly.
        tau = 1.5 / (1 + count / 1000) / lipschitz
        sigma = 1 / (tau * square)
        y = form.join(
            f.gradient(k.apply(x)) if is_data else f.conjugate_prox(p + sigma * k.apply(x), sigma)
            for ((f, k), is_data), p in zip(pairs, form.split(y), strict=True)
        )
        x = form.primal_step(x, y, tau)
        yield x, y
