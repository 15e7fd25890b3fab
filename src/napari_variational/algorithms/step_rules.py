"""Rules for the steps of `PrimalDual`. ``L`` is the problem's norm."""

import itertools
import math

from napari_variational.algorithms.obstacles import smoothness
from napari_variational.algorithms.primal_dual import Steps
from napari_variational.convex import GroupNorm, NoiseBall, Problem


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
    unit = ball.radius / math.sqrt(ball.target.size) / float(norm.weight)
    for k in itertools.count():
        dual = 0.2 + 0.08 * k
        yield dual / unit * 8 / problem.norm**2, 0.5 / dual * unit, 0.0


def restarted_steps(problem: Problem) -> Steps:
    """Chambolle and Pock's algorithm 4: run 1 again and again, twice as long at half the step.

    As in their experiments, ``q = 1`` and each run starts from the last iterate. Rate 1/N^2.
    """
    for length in (2**k for k in itertools.count()):
        tau = 4 / (length * problem.g.strong_convexity)
        for left in reversed(range(length)):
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
