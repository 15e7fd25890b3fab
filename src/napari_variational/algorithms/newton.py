"""Newton's method on the smoothed primal-dual system (Zhu 2008, 2.1.3 and 7.2).

With ``g = K x``, ``rho = sqrt(|g|^2 + eps^2)`` and the dual ``p = y / weight``, the system is::

    rho p - g = 0,    grad G(x) + weight K* p = 0
"""

import numpy as np

from napari_variational._types import Array
from napari_variational.algorithms.diffusion import (
    LEAST_SMOOTHING,
    first_smoothing,
    smoothed_norms,
)
from napari_variational.algorithms.form import Form, Iterates
from napari_variational.algorithms.matrices import (
    Matrix,
    diagonal,
    factorise,
    gradient_matrix,
    group_matrix,
)
from napari_variational.convex.sums import inner

_TO_THE_RIM = 0.99


class _Linearised:
    """The system at one point, with ``p`` eliminated and the rest factorised."""

    def __init__(
        self, form: Form, matrices: tuple[Matrix, Matrix], x: Array, p: Array, eps: float
    ) -> None:
        self.form, self.p, self.g = form, p, form.apply(x)
        self.rho = smoothed_norms(form, self.g, eps)
        self.rho_slope = self.g * ((self.rho > form.regularizer.huber) / self.rho)
        self.slope = form.g.gradient(x) + form.weight * form.adjoint(p)
        k, groups = matrices
        left, right = (groups @ diagonal(a, p.shape) @ k for a in (p / self.rho, self.rho_slope))
        stiffness = k.T @ diagonal(1 / self.rho, p.shape) @ k - left.T @ right
        self._solve = factorise(diagonal(form.hessian, x.shape) + form.weight * stiffness)

    def moves(self, residual: Array) -> tuple[Array, Array]:
        """Those of ``x`` and ``p`` that remove this residual of the first equation."""
        form = self.form
        dx = -self._solve(self.slope + form.weight * form.adjoint(residual / self.rho))
        dg = form.apply(dx)
        return dx, (residual + dg - self.p * form.group_inner(self.rho_slope, dg)) / self.rho


def _inside(form: Form, p: Array, dp: Array) -> Array:
    """Move ``p`` along ``dp``, but stop short of the first rim (Zhu 7.22)."""
    a, b = form.group_inner(dp, dp), form.group_inner(p, dp)
    room = np.maximum(1 - form.group_inner(p, p), 1e-15)
    nearness = float(np.max((b + np.sqrt(b * b + a * room)) / room))
    return p + dp / max(nearness / _TO_THE_RIM, 1.0)


def _first_dual(form: Form, y: Array) -> Array:
    """A warm start lies on the rim, where it could not move."""
    return 0.9 * form.project(y) / form.weight


def cgm(form: Form, x: Array, y: Array) -> Iterates:
    """Chan, Golub and Mulet's method, with ``eps`` kept in proportion to the gap (Zhu 3.5)."""
    matrices, problem = (gradient_matrix(form), group_matrix(form)), form.problem
    p, eps = _first_dual(form, y), first_smoothing(form, x)
    first, first_gap = eps, problem.energy(x) - problem.dual_energy([0 * y])
    while True:
        system = _Linearised(form, matrices, x, p, eps)
        dx, dp = system.moves(system.g - system.rho * p)
        x, p = x + dx, _inside(form, p, dp)
        y = form.weight * p
        yield x, y
        gap = problem.energy(x) - problem.dual_energy([y])
        eps = min(eps, first * max(gap / first_gap if first_gap > 0 else 0, LEAST_SMOOTHING))


def interior_point(form: Form, x: Array, y: Array) -> Iterates:
    """Mehrotra's predictor and corrector: the first step sets ``eps`` and corrects the second."""
    matrices, dot = (gradient_matrix(form), group_matrix(form)), form.group_inner
    p, eps = _first_dual(form, y), first_smoothing(form, x)
    least = LEAST_SMOOTHING * eps

    def mean_gap(g: Array, p: Array) -> float:
        norms = form.regularizer.norms(g)
        return max((float(norms.sum()) - inner(g, p)) / norms.size, least)

    while True:
        system = _Linearised(form, matrices, x, p, eps)
        g, rho = system.g, system.rho
        dx, dp = system.moves(g - rho * p)
        dg, gap = form.apply(dx), mean_gap(g, p)
        eps = min(eps, max(gap * (mean_gap(g + dg, _inside(form, p, dp)) / gap) ** 3, least))
        new, along = smoothed_norms(form, g, eps), dot(g, dg)
        second_order = -along / new * dp - (dot(dg, dg) - (along / new) ** 2) / (2 * new) * p
        old_matrix = (rho - new) * dp + (1 / rho - 1 / new) * along * p
        dx, dp = system.moves(g - new * p + second_order + old_matrix)
        x, p = x + dx, _inside(form, p, dp)
        yield x, form.weight * p
