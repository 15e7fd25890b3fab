"""Two more splittings for weights on the simplex, from Esser (2010), 4.5.3 and 4.5.5."""

import math

import numpy as np

from napari_variational._types import Array
from napari_variational.algorithms.form import Form, Iterates
from napari_variational.algorithms.linear import Map, normal_solver
from napari_variational.convex import Problem, Term
from napari_variational.convex.functions.simplex import Simplex, project_onto_simplex
from napari_variational.convex.operators.window_average import WindowAverage


def needs_simplex(problem: Problem) -> str | None:
    if isinstance(problem.g, Simplex):
        return None
    return "it needs weights on a simplex, as in convex registration"


def _resolvent(problem: Problem, term: Term, like: Array) -> Map:
    """The inverse of ``I + K* K`` for one term: by Woodbury's formula, the DCT or CG."""
    if isinstance(term.operator, WindowAverage):
        return term.operator.resolvent
    return normal_solver(Form(Problem(problem.g, [term])), 1.0, 1.0, like)


def consensus_admm(form: Form, x: Array, y: Array) -> Iterates:
    """ADMM with a copy ``u`` of the weights for each term: ``x = u`` and ``K u = z``.

    Each term then has a linear system of its own, which is far simpler than the joint one. Any
    penalty converges.
    """
    terms, rho = form.problem.terms, form.sigma * form.norm
    solvers = [_resolvent(form.problem, term, x) for term in terms]
    copies, multipliers = [x] * len(terms), list(form.split(y))
    # The multiplier of x = u is always K* of that of K u = z.
    pulls = [term.operator.adjoint(p) for term, p in zip(terms, multipliers, strict=True)]
    while True:
        mean = np.mean([u - pull / rho for u, pull in zip(copies, pulls, strict=True)], axis=0)
        x, duals = form.g.prox(mean, 1 / (rho * len(terms))), []
        for i, (function, operator) in enumerate(terms):
            u, p = copies[i], multipliers[i]
            duals.append(function.conjugate_prox(p + rho * operator.apply(u), rho))
            move = solvers[i](x - u + (pulls[i] - operator.adjoint(duals[i])) / rho)
            copies[i], multipliers[i] = u + move, duals[i] + rho * operator.apply(move)
            pulls[i] = pulls[i] + rho * (x - copies[i])
        yield x, form.join(duals)


def relaxed_simplex(form: Form, x: Array, y: Array) -> Iterates:
    """Split inexact Uzawa with the simplex in two parts, neither of which needs a sort.

    The weights sum to one at every step, and a multiplier makes them non-negative in the limit.
    What is reported is their projection onto the simplex, which has the same limit.
    """
    simplex = form.g
    assert isinstance(simplex, Simplex)
    axis, costs = simplex.axis, 0.0 if simplex.costs is None else simplex.costs
    # The constraint x >= 0 is weighed like all other terms together.
    sigma, tau = form.sigma / math.sqrt(2), form.tau / math.sqrt(2)
    multiplier = np.zeros_like(x)
    pull = before = form.adjoint(y)
    while True:
        x = np.subtract(x, tau * (2 * pull - before + costs), dtype=x.dtype)
        x += 1 / x.shape[axis] - x.mean(axis=axis, keepdims=True)
        y = form.dual_step(y, x, sigma)
        multiplier = np.minimum(multiplier + sigma * form.norm**2 * x, 0)
        before, pull = pull, form.adjoint(y) + multiplier
        yield project_onto_simplex(x, axis), y
