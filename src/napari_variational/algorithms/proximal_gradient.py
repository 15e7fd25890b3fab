"""Gradient and proximal gradient methods, plain and accelerated, on the primal or the dual.

On the dual, the smooth part is ``G*(-K* y)``, whose gradient is ``-K x`` at the best ``x``.
"""

import itertools
import math
from collections.abc import Callable, Iterator

from napari_variational._types import Array
from napari_variational.algorithms.base import Form, Iterates, smoothness
from napari_variational.arrays.portable import (
    at_least,
    cast,
    epsilon,
    namespace,
    widened,
)

# Steps below 2 / Lipschitz converge. This is Zhu's 0.248 for a constant of 8.
LONG_STEP = 1.984


def gradient_descent(form: Form, x: Array, y: Array) -> Iterates:
    """On a smooth energy."""
    step = LONG_STEP / (form.g.smoothness + smoothness(form.problem) * form.norm**2)
    y = form.slope(x)
    while True:
        x = x - step * (form.g.gradient(x) + form.adjoint(y))
        y = form.slope(x)
        yield x, y


def proximal_gradient(form: Form, x: Array, y: Array) -> Iterates:
    """A gradient step on a smooth F, then the prox of G."""
    step = LONG_STEP / (smoothness(form.problem) * form.norm**2)
    y = form.slope(x)
    while True:
        x = form.primal_step(x, y, step)
        y = form.slope(x)
        yield x, y


def subgradient_descent(form: Form, x: Array, y: Array) -> Iterates:
    """Zhu (3.4) with steps ``2 / (k + 2)``. The mean of the subgradients is the dual point."""
    norm, tiny = form.regularizer, epsilon(x)
    for count in itertools.count():
        image = form.apply(x)
        slope = form.weight * image / at_least(norm.norms(image), norm.huber or tiny**2)
        y = form.project(y + 2 / (count + 2) * (slope - y))  # rounding drifts outwards
        x = form.best_primal(y)
        yield x, y


def ama(form: Form, x: Array, y: Array) -> Iterates:
    """Tseng's alternating minimisation, which is proximal gradient on the dual (Esser 3.4.2.1)."""
    x = form.best_primal(y)
    while True:
        y = form.dual_step(y, x, LONG_STEP / form.dual_lipschitz)
        x = form.best_primal(y)
        yield x, y


def fista(form: Form, x: Array, y: Array) -> Iterates:
    """Beck and Teboulle's method on the dual. Rate 1/N^2."""
    ahead, t = y, 1.0
    while True:
        before, y = y, form.dual_step(ahead, form.best_primal(ahead), 1 / form.dual_lipschitz)
        last, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
        ahead = y + (last - 1) / t * (y - before)
        yield form.best_primal(y), y


def _nesterov(
    gradient: Callable[[Array], Array],
    prox: Callable[[Array, float], Array],
    start: Array,
    step: float,
) -> Iterator[Array]:
    """Nesterov (2005): blend a gradient step with a step from the start along all gradients."""
    point, gathered = start, namespace(start).zeros_like(start)
    for k in itertools.count(1):
        slope = gradient(point)
        near = prox(point - step * slope, step)
        gathered += cast(k / 2 * slope, gathered)
        far = prox(start - step * gathered, step * k * (k + 1) / 4)
        point = (2 * far + k * near) / (k + 2)
        yield near


def nesterov(form: Form, x: Array, y: Array) -> Iterates:
    """On the dual. Rate 1/N^2."""

    def gradient(y: Array) -> Array:
        return -form.apply(form.best_primal(y))

    for point in _nesterov(gradient, form.conjugate_prox, y, 1 / form.dual_lipschitz):
        yield form.best_primal(point), point


def restarted_nesterov(form: Form, x: Array, y: Array) -> Iterates:
    """His momentum method, restarted for a linear rate on a smooth F (Chambolle and Pock 6.2.3)."""
    period = math.ceil(math.sqrt(8 * (1 + form.dual_lipschitz * smoothness(form.problem))))
    while True:
        for pair in itertools.islice(fista(form, x, y), period):
            yield pair
        x, y = pair


def smoothed_nesterov(form: Form, x: Array, y: Array) -> Iterates:
    """On the primal, with ``mu / 2 |y - centre|^2`` added to F*, which makes F smooth.

    A fixed ``mu`` and centre would leave a bias. So each run is longer and less smoothed than the
    last, and is centred on its mean slope, which is the dual point.
    """
    mu, length = 1 / form.sigma, 8.0
    while True:
        for x, mean in itertools.islice(_smoothed_run(form, x, y, mu), round(length)):  # noqa: B020
            yield x, mean
        y, mu, length = mean, mu / 1.1, length * 1.2


def _smoothed_run(form: Form, x: Array, centre: Array, mu: float) -> Iterates:
    mean, count = widened(centre), 0  # rounding would drift out of the domain

    def gradient(point: Array) -> Array:
        nonlocal mean, count
        slope, count = form.dual_step(centre, point, 1 / mu), count + 1
        mean = mean + 2 / (count + 1) * (slope - mean)
        return form.adjoint(slope)

    for point in _nesterov(gradient, form.g.prox, x, mu / form.norm**2):
        yield point, cast(mean, x)
