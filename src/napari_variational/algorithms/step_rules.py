"""Rules for the steps of `PrimalDual`, and what each needs of a problem. ``L`` is its norm."""

import itertools
import math

from napari_variational.algorithms.primal_dual import Steps
from napari_variational.convex import Problem


def fixed_steps(problem: Problem) -> Steps:
    """Chambolle and Pock's algorithm 1: ``sigma tau L^2 = 1``, ``theta = 1``. Rate 1/N."""
    return itertools.repeat((*problem.steps, 1.0))


def accelerated_steps(problem: Problem, tau: float | None = None) -> Steps:
    """Their algorithm 2, for a strongly convex G: ``tau`` falls, ``sigma`` rises. Rate 1/N^2."""
    gamma = 0.7 * problem.g.strong_convexity
    tau = 1 / problem.g.strong_convexity if tau is None else tau
    while True:
        theta = 1 / math.sqrt(1 + 2 * gamma * tau)
        yield 1 / (tau * problem.norm**2), tau, theta
        tau *= theta


def linear_rate_steps(problem: Problem) -> Steps:
    """Their algorithm 3, for a strongly convex G and a smooth F. Linear rate."""
    gamma, delta = problem.g.strong_convexity, 1 / _smoothness(problem)
    mu = 2 * math.sqrt(gamma * delta) / problem.norm
    return itertools.repeat((mu / (2 * delta), mu / (2 * gamma), 1 / (1 + mu)))


def adaptive_steps(problem: Problem, first: int = 0) -> Steps:
    """Zhu and Chan's PDHG (Zhu 2008, section 3.5): no extrapolation, a growing dual step.

    Their rule is for ``L^2 = 8`` and an explicit primal step; this is the same step as a prox,
    scaled to any norm and convexity. It is fast, but has no proof of convergence.
    """
    gamma = problem.curvature
    for k in itertools.count(first):
        dual = 0.2 + 0.08 * k
        relaxation = (0.5 - 5 / (15 + k)) / dual
        yield dual * gamma * 8 / problem.norm**2, relaxation / (1 - relaxation) / gamma, 0.0


def _smoothness(problem: Problem) -> float:
    return max(term.function.smoothness for term in problem.terms)


def needs_strong_convexity(problem: Problem) -> str | None:
    if problem.g.strong_convexity > 0:
        return None
    return "it needs a strongly convex data term, such as Gaussian noise with no missing pixels"


def needs_strong_convexity_and_smoothness(problem: Problem) -> str | None:
    if 0 < _smoothness(problem) < math.inf:
        return needs_strong_convexity(problem)
    return "it needs a smooth regulariser, such as Huber's"
