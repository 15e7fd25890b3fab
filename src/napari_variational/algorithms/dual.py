"""Methods on the dual of ROF: gradient projection and coordinate descent (Zhu 2008, 4 to 6).

The dual is a quadratic on a product of balls. The methods differ in their step ``alpha``, and in
how they make sure of descent.
"""

import itertools
from collections.abc import Callable

import numpy as np

from napari_variational._types import Array
from napari_variational.algorithms.base import Form, Iterates, anisotropic
from napari_variational.algorithms.direct import gradient_of
from napari_variational.algorithms.proximal_gradient import LONG_STEP
from napari_variational.arrays.portable import (
    at_least,
    cast,
)
from napari_variational.convex.sums import inner
from napari_variational.kernels.coordinate_sweeps import relax_blocks, relax_pixels

_STEP_RANGE = 1e5
_TRIALS = 30
_ON_THE_RIM = 1 - 1e-6
# GPABB keeps a rule for this many steps, and drops it early if the line search is this far off.
_RULE_STEPS = (3, 10)
_POOR_SHARE = (0.1, 5.0)
_SWEEPS_DOWN, _SWEEPS_UP = 3, 2


class _Dual:
    """The dual objective at the present point ``y``."""

    def __init__(self, form: Form, y: Array) -> None:
        self.form = form
        self.huber = form.regularizer.huber / form.weight
        self.safe_step = LONG_STEP / (form.dual_lipschitz + self.huber)
        self.go(y)

    def go(self, y: Array) -> tuple[Array, Array]:
        self.y, x = y, self.form.best_primal(y)
        self.descent = self.form.apply(x)
        if self.huber:
            self.descent -= self.huber * y
        return x, y

    def projected(self, alpha: float, direction: Array | None = None) -> Array:
        direction = self.descent if direction is None else direction
        return self.form.project(self.y + alpha * direction)

    def curvature(self, move: Array) -> float:
        pull = self.form.adjoint(move)
        own = self.huber * inner(move, move) if self.huber else 0.0
        return inner(pull, pull / self.form.hessian) + own

    def step(self, top: float, bottom: float) -> float:
        """``top / bottom``, within the range of steps."""
        ratio = top / bottom / self.safe_step if bottom > 0 else 1.0
        return self.safe_step * min(max(ratio, 1 / _STEP_RANGE), _STEP_RANGE)

    def multipliers(self) -> Array:
        """How hard each group on its ball's rim is pressed outwards; zero for the others."""
        form = self.form
        on_rim = form.regularizer.norms(self.y) >= _ON_THE_RIM * form.weight
        outwards = at_least(form.group_inner(self.y, self.descent), 0)
        return cast(on_rim, outwards) * outwards / form.weight**2

    def backtrack(
        self, trial: Callable[[float], Array], alpha: float, factor: float
    ) -> tuple[Array, float]:
        """Shrink ``alpha`` until Armijo's rule holds. Gives the point and the next BB step."""
        for _ in range(_TRIALS):
            point = trial(alpha)
            move = point - self.y
            curvature = self.curvature(move)
            if (
                curvature / 2 <= (1 - 1e-4) * inner(move, self.descent)
                or alpha < self.safe_step / 4
            ):
                break
            alpha *= factor
        return point, self.step(inner(move, move), curvature)

    def limited_minimum(self, alpha: float) -> tuple[Array, float, float]:
        """Zhu (4.12): the move to the projected point, its curvature, and the best share of it."""
        move = self.projected(alpha) - self.y
        curvature = self.curvature(move)
        share = inner(move, self.descent) / curvature if curvature > 0 else 1.0
        # A projected step descends at least this much, though rounding may hide it.
        return move, curvature, max(share, min(self.safe_step / alpha / 2, 1.0))


def chambolle(form: Form, x: Array, y: Array) -> Iterates:
    """Chambolle (2004): a semi-implicit step, which stays in the balls without projecting."""
    dual = _Dual(form, y)
    while True:
        move = dual.safe_step * dual.descent
        yield dual.go((dual.y + move) / (1 + form.regularizer.norms(move) / form.weight))


def gpcl(form: Form, x: Array, y: Array) -> Iterates:
    """A constant step."""
    dual = _Dual(form, y)
    while True:
        yield dual.go(dual.projected(dual.safe_step))


def gpls(form: Form, x: Array, y: Array) -> Iterates:
    """Backtrack from half the step that would be best if no further group met its rim."""
    dual = _Dual(form, y)
    while True:
        along = dual.descent - dual.multipliers() * dual.y
        alpha = dual.step(inner(along, along), dual.curvature(along)) / 2
        yield dual.go(dual.backtrack(dual.projected, alpha, 0.5)[0])


def gpbb_nonmonotone(form: Form, x: Array, y: Array) -> Iterates:
    """Barzilai and Borwein's step (Zhu 4.13), and no line search."""
    dual = _Dual(form, y)
    alpha = dual.safe_step
    while True:
        point = dual.projected(alpha)
        move = point - dual.y
        alpha = dual.step(inner(move, move), dual.curvature(move))
        yield dual.go(point)


def gpbb_monotone(form: Form, x: Array, y: Array, cycle: int = 1, scale: float = 1.0) -> Iterates:
    """``scale`` times their step, renewed every ``cycle`` iterations, and a line search."""
    dual = _Dual(form, y)
    alpha = dual.safe_step
    for count in itertools.count():
        move, curvature, share = dual.limited_minimum(alpha)
        if count % cycle == 0:
            alpha = scale * dual.step(inner(move, move), curvature)
        yield dual.go(dual.y + min(share, 1.0) * move)


def gpabb(form: Form, x: Array, y: Array) -> Iterates:
    """Alternate between their long and their short step (Zhu 4.13 and 4.14)."""
    dual = _Dual(form, y)
    alpha, is_long, kept = dual.safe_step, True, 0
    while True:
        move, curvature, share = dual.limited_minimum(alpha)
        before, taken = dual.descent, min(share, 1.0)
        yield dual.go(dual.y + taken * move)
        change = dual.descent - before
        long = dual.step(inner(move, move), curvature)
        short = dual.step(taken**2 * curvature, inner(change, change))
        is_poor = share < _POOR_SHARE[0] if is_long else share > _POOR_SHARE[1]
        kept += 1
        if kept >= _RULE_STEPS[1] or (kept >= _RULE_STEPS[0] and (is_poor or short < alpha < long)):
            is_long, kept = not is_long, 0
        alpha = long if is_long else short


def sqpbb(form: Form, x: Array, y: Array) -> Iterates:
    """Zhu (4.18): their step, shortened by the curvature of the rim, with backtracking."""
    dual = _Dual(form, y)

    def trial(alpha: float) -> Array:
        return dual.projected(alpha, (dual.descent - pressure * dual.y) / (1 + alpha * pressure))

    alpha = dual.safe_step
    while True:
        pressure = dual.multipliers()
        point, alpha = dual.backtrack(trial, alpha, 0.25)
        yield dual.go(point)


def bcd(form: Form, x: Array, y: Array) -> Iterates:
    """Minimise over one pixel's dual vector at a time or, if anisotropic, over one entry."""
    if anisotropic(form.problem) is None:
        yield from _block_sweeps(form, y, [1])
        return
    y = form.project(y)
    x = form.best_primal(y)
    while True:
        plane = x.shape[-2:]
        relax_pixels(x.reshape(plane), y.reshape(2, *plane), form.weight, *gradient_of(form).scales)
        yield x, y


def multilevel(form: Form, x: Array, y: Array) -> Iterates:
    """A V-cycle of corrections that are constant on blocks of 1, 2, 4, ... pixels a side.

    These are Zhu's coarse problems, stated on the fine grid, so that any size of image will do.
    """
    sizes = [2**level for level in range((max(x.shape) - 1).bit_length() or 1)]
    return _block_sweeps(form, y, sorted(sizes * _SWEEPS_DOWN) + sorted(sizes * _SWEEPS_UP)[::-1])


def _block_sweeps(form: Form, y: Array, sizes: list[int]) -> Iterates:
    gradient, y = gradient_of(form), form.project(y)
    x = form.best_primal(y)
    plane = np.reshape(x, (-1, x.shape[-1]))
    while True:
        for size in sizes:
            for part, axis, scale in zip(y, gradient.axes, gradient.scales, strict=True):
                relax_blocks(plane, part.reshape(plane.shape), form.weight, scale, axis == -2, size)
        yield x, y
