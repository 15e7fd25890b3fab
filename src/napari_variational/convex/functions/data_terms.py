"""Functions that tie each element of the unknown to a measured value."""

import math
from abc import abstractmethod

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.portable import (
    as_array,
    at_least,
    beside,
    cast,
    clipped,
    epsilon,
    is_floating,
    namespace,
    peak,
    widened,
)
from napari_variational.convex.functions.base import FEASIBILITY_SLACK, Function
from napari_variational.convex.functions.simple import Box
from napari_variational.convex.sums import inner, lazy_inner, length, total

UNBOUNDED = (-math.inf, math.inf)


def _infinity(sign: Array) -> Array:
    xp = namespace(sign)
    return xp.copysign(xp.full_like(sign, math.inf), sign)


class _Measured(Function):
    """Holds the measured values, which of them are known, and bounds on the unknown."""

    def __init__(
        self,
        target: Array,
        *,
        known: Array | None = None,
        bounds: tuple[float, float] = UNBOUNDED,
    ) -> None:
        target, xp = as_array(target), namespace(target)
        self.target = target if is_floating(target) else xp.astype(target, xp.float32)
        if known is not None:
            known = xp.astype(xp.broadcast_to(beside(known, target), target.shape), xp.bool)
        self.known = known
        self.box = Box(*bounds)

    def _where_known(self, known: Array, missing: Array | float) -> Array:
        return known if self.known is None else namespace(known).where(self.known, known, missing)


class _Pointwise(_Measured):
    """A sum of one loss per known element, plus the indicator of the bounds."""

    @abstractmethod
    def _loss(self, x: Array) -> Array: ...

    @abstractmethod
    def _prox(self, x: Array, step: float) -> Array: ...

    @abstractmethod
    def _maximiser(self, y: Array) -> Array:
        """Where ``x * y - loss(x)`` is largest; infinite where it grows for ever."""

    @property
    def conjugate_is_finite(self) -> bool:
        return self.strong_convexity > 0 or self.box.conjugate_is_finite

    def __call__(self, x: Array) -> float:
        return total(self._where_known(self._loss(x), 0)) + self.box(x)

    def prox(self, x: Array, step: float) -> Array:
        return self._bounded(self._where_known(self._prox(x, step), x))

    def conjugate_gradient(self, y: Array) -> Array:
        if self.known is None:
            return self._bounded(self._maximiser(y))
        free = namespace(y).where(y == 0, y, _infinity(y))
        return self._bounded(self._where_known(self._maximiser(y), free))

    def conjugate_value(self, y: Array) -> float:
        best, xp = self.conjugate_gradient(y), namespace(y)
        return inner(best, y) - self(best) if xp.all(xp.isfinite(best)) else math.inf

    def conjugate_prox(self, y: Array, step: float) -> Array:
        result = super().conjugate_prox(y, step)
        # Moreau's identity leaves rounding errors where the conjugate demands exact zeros.
        return self._where_known(result, 0) if self.box.is_finite else result

    def _bounded(self, x: Array) -> Array:
        return x if self.box.is_finite else self.box.prox(x, 1.0)


class SquaredDistance(_Pointwise):
    """``sum((x - target)**2) / 2``: the data term of Gaussian noise.

    Parameters
    ----------
    target : array
        The measured values. They must be finite, also where they are not known.
    known : array of bool, optional
        Elements that are False have no data term.
    bounds : (float, float)
        The function is infinite unless every element lies in this range. Bounds that the
        solution is known to respect keep the duality gap finite.
    """

    @property
    def strong_convexity(self) -> float:
        return 1.0 if self.known is None else 0.0

    @property
    def smoothness(self) -> float:
        return 1.0 if self.box.is_finite else math.inf

    @property
    def hessian(self) -> float | Array | None:
        if not self.box.is_finite:
            return None
        return 1.0 if self.known is None else cast(self.known, self.target)

    def gradient(self, x: Array) -> Array:
        if not self.box.is_finite:
            return super().gradient(x)
        return self._where_known(x - self.target, 0)

    def _loss(self, x: Array) -> Array:
        return 0.5 * namespace(x).square(x - self.target)

    def _prox(self, x: Array, step: float) -> Array:
        return self.target + (x - self.target) / (1 + step)

    def _maximiser(self, y: Array) -> Array:
        return self.target + y


class AbsoluteDistance(_Pointwise):
    """``sum(abs(x - target))``: the data term of impulse noise.

    Takes the arguments of `SquaredDistance`.
    """

    @property
    def is_finite(self) -> bool:
        return self.box.is_finite

    def conjugate_prox(self, y: Array, step: float) -> Array:
        if not self.box.is_finite:
            return super().conjugate_prox(y, step)
        return self._where_known(clipped(y - step * self.target, -1, 1), 0)

    def _loss(self, x: Array) -> Array:
        return abs(x - self.target)

    def _prox(self, x: Array, step: float) -> Array:
        return x - clipped(x - self.target, -step, step)

    def _maximiser(self, y: Array) -> Array:
        return namespace(y).where(abs(y) <= 1, self.target, _infinity(y))


class KullbackLeibler(_Pointwise):
    """``sum(x - target + target * log(target / x))``: the data term of Poisson noise.

    Takes the arguments of `SquaredDistance`. ``target`` must not be negative.
    """

    def _loss(self, x: Array) -> Array:
        xp, counts = namespace(x), widened(self.target)
        with np.errstate(divide="ignore", invalid="ignore"):
            loss = x - counts + xp.where(counts > 0, counts * xp.log(counts / x), 0)
        return xp.where(x < 0, math.inf, loss)

    def _prox(self, x: Array, step: float) -> Array:
        xp, half, product = namespace(x), (x - step) / 2, step * self.target
        larger = abs(half) + xp.sqrt(half * half + product)
        # The positive root of a quadratic, in the form that does not cancel.
        return xp.where(half >= 0, larger, product / xp.where(half >= 0, 1, larger))

    def _maximiser(self, y: Array) -> Array:
        xp, below = namespace(y), y < 1
        beyond = xp.where((y == 1) & (self.target == 0), self.target, math.inf)
        return xp.where(below, self.target / xp.where(below, 1 - y, 1), beyond)


class FixedValues(_Pointwise):
    """The indicator of ``x == target`` on the known elements.

    Takes the arguments of `SquaredDistance`.
    """

    def _loss(self, x: Array) -> Array:
        slack = FEASIBILITY_SLACK * peak(self.target)
        xp = namespace(x)
        return xp.where(abs(x - self.target) <= slack, xp.zeros_like(x), math.inf)

    def _prox(self, x: Array, step: float) -> Array:
        return namespace(x).astype(self.target, x.dtype)

    def _maximiser(self, y: Array) -> Array:
        return self.target


class NoiseBall(_Measured):
    """The indicator of ``norm(x - target) <= radius``, taken over the known elements.

    Takes the arguments of `SquaredDistance`, but ``bounds`` holds only the missing elements.
    """

    def __init__(
        self,
        target: Array,
        radius: float,
        *,
        known: Array | None = None,
        bounds: tuple[float, float] = UNBOUNDED,
    ) -> None:
        if not radius >= 0:
            raise InputError(f"radius must not be negative, but found {radius}.")
        super().__init__(target, known=known, bounds=bounds)
        self.radius = float(radius)

    @property
    def conjugate_is_finite(self) -> bool:
        return self.known is None or self.box.conjugate_is_finite

    def __call__(self, x: Array) -> float:
        rounding = epsilon(x) * length(self.target)
        distance = length(self._where_known(x - self.target, 0))
        if distance > self.radius * (1 + FEASIBILITY_SLACK) + rounding:
            return math.inf
        return 0.0 if self.known is None else self.box(x[~self.known])

    def prox(self, x: Array, step: float) -> Array:
        offset = self._where_known(x - self.target, 0)
        distance = lazy_inner(offset, offset) ** 0.5
        share = self.radius / at_least(distance, self.radius) if self.radius else 0.0
        inside = self.target + offset * cast(share, offset)
        return inside if self.known is None else self._where_known(inside, self.box.prox(x, 1))

    def conjugate_value(self, y: Array) -> float:
        measured = self._where_known(y, 0)
        value = inner(measured, self.target) + self.radius * length(measured)
        return value if self.known is None else value + self.box.conjugate_value(y[~self.known])

    def conjugate_prox(self, y: Array, step: float) -> Array:
        result = super().conjugate_prox(y, step)
        return self._where_known(result, 0) if self.box.is_finite else result
