"""Operator splitting: ADMM and its relatives, and the linear solve that they share."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.algorithms.base import Form, Iterates, with_dual_data
from napari_variational.arrays.portable import (
    at_most,
    beside,
    cast,
    epsilon,
    is_floating,
    largest,
    namespace,
)
from napari_variational.convex import Function, Problem, Term, fft
from napari_variational.convex.functions.partitions import Simplex, project_onto_simplex
from napari_variational.convex.operators.motion import WindowAverage
from napari_variational.convex.sums import inner, length

Map = Callable[[Array], Array]

_DIAGONAL = 1e-5  # operators may hold float32 coefficients
_CG_REDUCTION = 0.02
_CG_STEPS = 25


def normal_solver(form: Form, hessian: float | Array, penalty: float, like: Array) -> Map:
    """An inverse for corrections: callers pass residuals, so that its errors do not add up."""

    def system(x: Array) -> Array:
        return hessian * x + penalty * form.adjoint(form.apply(x))

    for forward, backward in _bases(like.shape):
        if (spectrum := _spectrum(system, forward, backward, like)) is not None:
            is_held = spectrum > max(1e-12, 16 * epsilon(spectrum)) * largest(spectrum)
            inverse = cast(1 / namespace(like).where(is_held, spectrum, math.inf), like)
            return partial(_filtered, forward, backward, inverse)
    return partial(conjugate_gradients, system)


def _bases(shape: Shape) -> list[tuple[Map, Map]]:
    axes = [axis for axis, n in enumerate(shape, -len(shape)) if n > 1] or [-1]
    lengths = [shape[axis] for axis in axes]
    return [
        (partial(fft.dctn, axes=axes), partial(fft.idctn, axes=axes)),
        (partial(fft.rfftn, axes=axes), partial(fft.irfftn, axes=axes, lengths=lengths)),
    ]


def _filtered(forward: Map, backward: Map, factors: Array, x: Array) -> Array:
    return backward(factors * forward(x))


def _spectrum(system: Map, forward: Map, backward: Map, like: Array) -> Array | None:
    """The eigenvalues, if the basis diagonalises the system. Probing suits any user's operator."""
    xp, noise = namespace(like), beside(np.random.default_rng(0).standard_normal(like.shape), like)
    spectrum = forward(system(backward(xp.ones_like(forward(noise)))))
    spectrum = spectrum if is_floating(spectrum) else xp.real(spectrum)
    answer = system(noise)
    error = length(_filtered(forward, backward, spectrum, noise) - answer)
    return spectrum if error <= _DIAGONAL * length(answer) else None


def conjugate_gradients(system: Map, residual: Array) -> Array:
    x, direction = namespace(residual).zeros_like(residual), residual
    size = inner(residual, residual)
    goal = _CG_REDUCTION**2 * size
    for _ in range(_CG_STEPS):
        image = system(direction)
        if not (curvature := inner(direction, image)) > 0:
            break
        x += size / curvature * direction
        residual = residual - size / curvature * image
        before, size = size, inner(residual, residual)
        if size <= goal:
            break
        direction = residual + size / before * direction
    return x


def admm(form: Form, x: Array, y: Array, penalty: float | None = None, sweeps: int = 1) -> Iterates:
    """Minimise the augmented Lagrangian over ``x``, then ``w``; update the multiplier.

    Any ``penalty`` converges (Esser 3.68). With more ``sweeps`` the minimisation is joint, to
    within a tenth of the multiplier's move: that is Bregman iteration. A G that is not quadratic
    is split off too.
    """
    rho = form.sigma if penalty is None else penalty
    if form.g.hessian is None:
        yield from with_dual_data(partial(admm, penalty=rho, sweeps=sweeps), form, x, y)
        return
    solve = normal_solver(form, form.hessian, rho, x)
    w = image = form.apply(x)
    while True:
        for left in reversed(range(sweeps)):
            x = x - solve(form.g.gradient(x) + form.adjoint(y + rho * (image - w)))
            image = form.apply(x)
            multiplier = form.conjugate_prox(y + rho * image, rho)
            before, w = w, image + (y - multiplier) / rho
            if left and length(w - before) <= 0.1 * length(w - image):
                break
        y = multiplier
        yield x, y


def graph_pdhg(form: Form, x: Array, y: Array, *, pcpm: bool = False) -> Iterates:
    """Predict the multiplier, take the proxes of G and F side by side, and correct it.

    This is Bregman operator splitting, and PDHG on the pair ``(x, w)``, with steps of
    ``1 / |[K, -I]|``. Chen and Teboulle's PCPM has the steps ``1 / (2 max(L, 1))``.
    """
    norm = 2 * max(form.norm, 1) if pcpm else math.hypot(form.norm, 1)
    sigma, tau = (step * form.norm / norm for step in (form.sigma, form.tau))
    w, multiplier, predicted = form.apply(x), y, y
    while True:
        x = form.primal_step(x, predicted, tau)
        y = form.conjugate_prox(predicted + w / tau, 1 / tau)
        w = w + tau * (predicted - y)
        move = sigma * (form.apply(x) - w)
        multiplier = multiplier + move
        predicted = multiplier + move
        yield x, y


def dual_graph_pdhg(form: Form, x: Array, y: Array) -> Iterates:
    """PDHG on ``G*(-K* z) + F*(y)`` subject to ``z = y``. The prox in ``z`` is ADMM's solve."""
    if form.g.hessian is None:
        yield from with_dual_data(dual_graph_pdhg, form, x, y)
        return
    step = form.sigma
    solve = normal_solver(form, form.hessian, step, x)
    z, multiplier = y, form.apply(x)
    image = multiplier
    while True:
        mismatch, z = z - y, z - step * multiplier
        x = x - solve(form.g.gradient(x) + form.adjoint(z + step * image))
        image = form.apply(x)
        z = z + step * image
        y = form.conjugate_prox(y + step * multiplier, step)
        multiplier = multiplier + 0.499 / step * (2 * (z - y) - mismatch)
        yield x, y


def davis_yin(form: Form, x: Array, y: Array) -> Iterates:
    """Three operators: project on ``w = K x``, descend on the smooth parts, prox the others.

    The step is at most the reciprocal of the smoothness of each part that is descended on.
    """
    functions = [form.g, *(term.function for term in form.problem.terms)]
    step = min(1 / form.sigma, 1 / min(f.smoothness for f in functions if f.smoothness))
    solve = normal_solver(form, 1.0, 1.0, x)

    def moved(function: Function, z: Array, at: Array) -> tuple[Array, Array]:
        """The next point, and the slope that led there."""
        reflected = 2 * at - z
        if function.smoothness <= 1.000001 / step:
            slope = function.gradient(at)
        else:
            slope = function.conjugate_prox(reflected / step, 1 / step)
        return reflected - step * slope, slope

    w = form.apply(x)
    zx, zw = x + step * form.adjoint(y), w - step * y
    while True:
        x = x - solve(x - zx + form.adjoint(w - zw))
        w = form.apply(x)
        blocks = zip(functions, [zx, *form.split(zw)], [x, *form.split(w)], strict=True)
        (new, pull), *others = (moved(*block) for block in blocks)
        zx, zw = zx + new - x, zw + form.join(point for point, _ in others) - w
        inside = new if form.g.is_finite else form.g.prox(new + step * pull, step)
        yield inside, form.join(slope for _, slope in others)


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
        first, *others = (u - pull / rho for u, pull in zip(copies, pulls, strict=True))
        mean = sum(others, first) / len(terms)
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
    xp = namespace(x)
    multiplier = xp.zeros_like(x)
    pull = before = form.adjoint(y)
    while True:
        x = x - cast(tau * (2 * pull - before + costs), x)
        x += 1 / x.shape[axis] - xp.mean(x, axis=axis, keepdims=True)
        y = form.dual_step(y, x, sigma)
        multiplier = at_most(multiplier + sigma * form.norm**2 * x, 0)
        before, pull = pull, form.adjoint(y) + multiplier
        yield project_onto_simplex(x, axis), y
