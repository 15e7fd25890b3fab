"""Functions that tie each element of the unknown to a measured value."""

import math
from abc import abstractmethod

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.convex.functions.base import FEASIBILITY_SLACK, Function
from napari_variational.convex.functions.simple import Box
from napari_variational.convex.sums import inner, length, total

UNBOUNDED = (-math.inf, math.inf)


class _Measured(Function):
    """Holds the measured values, which of them are known, and bounds on the unknown."""

    def __init__(
        self,
        target: Array,
        *,
        known: Array | None = None,
        bounds: tuple[float, float] = UNBOUNDED,
    ) -> None:
        target = np.asarray(target)
        self.target = target if target.dtype.kind == "f" else target.astype(np.float32)
        self.known = None if known is None else np.broadcast_to(known, target.shape).astype(bool)
        self.box = Box(*bounds)

    def _where_known(self, known: Array, missing: Array | float) -> Array:
        return known if self.known is None else np.where(self.known, known, missing)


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
        free = np.where(y == 0, y, np.copysign(np.inf, y))
        return self._bounded(self._where_known(self._maximiser(y), free))

    def conjugate_value(self, y: Array) -> float:
        best = self.conjugate_gradient(y)
        return inner(best, y) - self(best) if np.isfinite(best).all() else math.inf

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
        return 1.0 if self.known is None else self.known.astype(self.target.dtype)

    def gradient(self, x: Array) -> Array:
        if not self.box.is_finite:
            return super().gradient(x)
        return self._where_known(x - self.target, 0)

    def _loss(self, x: Array) -> Array:
        return np.asarray(0.5 * np.square(x - self.target))

    def _prox(self, x: Array, step: float) -> Array:
        return np.asarray(self.target + (x - self.target) / (1 + step))

    def _maximiser(self, y: Array) -> Array:
        return np.asarray(self.target + y)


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
        return self._where_known(np.clip(y - step * self.target, -1, 1), 0)

    def _loss(self, x: Array) -> Array:
        return np.asarray(np.abs(x - self.target))

    def _prox(self, x: Array, step: float) -> Array:
        return np.asarray(x - np.clip(x - self.target, -step, step))

    def _maximiser(self, y: Array) -> Array:
        return np.where(np.abs(y) <= 1, self.target, np.copysign(np.inf, y))


class KullbackLeibler(_Pointwise):
    """``sum(x - target + target * log(target / x))``: the data term of Poisson noise.

    Takes the arguments of `SquaredDistance`. ``target`` must not be negative.
    """

    def _loss(self, x: Array) -> Array:
        counts = self.target.astype(np.float64)
        with np.errstate(divide="ignore", invalid="ignore"):
            loss = x - counts + np.where(counts > 0, counts * np.log(counts / x), 0)
        return np.where(x < 0, np.inf, loss)

    def _prox(self, x: Array, step: float) -> Array:
        half, product = (x - step) / 2, step * self.target
        larger = np.abs(half) + np.sqrt(half * half + product)
        # The positive root of a quadratic, in the form that does not cancel.
        return np.where(half >= 0, larger, product / np.where(half >= 0, 1, larger))

    def _maximiser(self, y: Array) -> Array:
        below = y < 1
        beyond = np.where((y == 1) & (self.target == 0), self.target, np.inf)
        return np.where(below, self.target / np.where(below, 1 - y, 1), beyond)


class FixedValues(_Pointwise):
    """The indicator of ``x == target`` on the known elements.

    Takes the arguments of `SquaredDistance`.
    """

    def _loss(self, x: Array) -> Array:
        slack = FEASIBILITY_SLACK * float(np.abs(self.target).max())
        return np.where(np.abs(x - self.target) <= slack, 0.0, np.inf)

    def _prox(self, x: Array, step: float) -> Array:
        return self.target.astype(x.dtype)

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
        rounding = float(np.finfo(x.dtype).eps) * length(self.target)
        distance = length(self._where_known(x - self.target, 0))
        if distance > self.radius * (1 + FEASIBILITY_SLACK) + rounding:
            return math.inf
        return 0.0 if self.known is None else self.box(x[~self.known])

    def prox(self, x: Array, step: float) -> Array:
        offset = self._where_known(x - self.target, 0)
        distance = length(offset)
        inside = self.target + offset * (self.radius / distance if distance > self.radius else 1)
        return inside if self.known is None else np.where(self.known, inside, self.box.prox(x, 1))

    def conjugate_value(self, y: Array) -> float:
        measured = self._where_known(y, 0)
        value = inner(measured, self.target) + self.radius * length(measured)
        return value if self.known is None else value + self.box.conjugate_value(y[~self.known])

    def conjugate_prox(self, y: Array, step: float) -> Array:
        result = super().conjugate_prox(y, step)
        return self._where_known(result, 0) if self.box.is_finite else result
