"""Methods that give ``K x`` a name, ``w``, and enforce ``w = K x`` with a multiplier."""

import math
from functools import partial

from napari_variational._types import Array
from napari_variational.algorithms.form import Form, Iterates, with_dual_data
from napari_variational.algorithms.linear import normal_solver
from napari_variational.convex import Function
from napari_variational.convex.sums import length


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
