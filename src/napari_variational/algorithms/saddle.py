"""Primal-dual methods that order their half steps otherwise than `PrimalDual` does."""

import itertools
import math
from collections.abc import Callable

from napari_variational._types import Array
from napari_variational.algorithms import primal_dual
from napari_variational.algorithms.base import Form, Iterates, smoothness, with_dual_data
from napari_variational.algorithms.primal_dual import Steps
from napari_variational.convex import Problem


def pdhgmp(
    form: Form, x: Array, y: Array, rule: Callable[[Problem], Steps] = primal_dual.fixed_steps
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
        sigma, tau, _ = next(primal_dual.linear_rate_steps(form.problem))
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
