"""The three functions of a linearised motion problem."""

from collections.abc import Callable

from napari_variational._types import Array
from napari_variational.arrays.portable import (
    namespace,
    size,
)
from napari_variational.convex.functions.base import Function
from napari_variational.convex.functions.norms import GroupNorm
from napari_variational.convex.functions.simple import Translated
from napari_variational.convex.sums import inner


class Damping(Function):
    """``strength / 2 * sum((x - centre)**2)``: the price of leaving the point of linearisation."""

    def __init__(self, centre: Array, strength: float) -> None:
        self.centre, self.strength = centre, float(strength)

    @property
    def strong_convexity(self) -> float:
        return self.strength

    @property
    def smoothness(self) -> float:
        return self.strength

    def __call__(self, x: Array) -> float:
        return self.strength / 2 * inner(x - self.centre, x - self.centre)

    def prox(self, x: Array, step: float) -> Array:
        return self.centre + (x - self.centre) / (1 + step * self.strength)

    def conjugate_value(self, y: Array) -> float:
        return inner(y, self.centre) + inner(y, y) / (2 * self.strength)

    def gradient(self, x: Array) -> Array:
        return self.strength * (x - self.centre)

    def conjugate_gradient(self, y: Array) -> Array:
        return self.centre + y / self.strength


class Mismatch(Translated):
    """``sum(trust * huber_norm(x + offset) + huber / 2)``.

    Where ``trust`` is one, this is the absolute value with its corner rounded from above. So even
    a perfect match has an energy to which a gap can be relative.
    """

    def __init__(self, offset: Array, trust: Array, huber: float) -> None:
        super().__init__(GroupNorm(trust, (), huber=huber), offset)
        self.trust, self.huber = trust, float(huber)
        self.floor = self.huber / 2 * size(offset)

    def __call__(self, x: Array) -> float:
        return super().__call__(x) + self.floor

    def conjugate_value(self, y: Array) -> float:
        return super().conjugate_value(y) - self.floor


class MotionVariation(Function):
    """The Huber norm of the motion's gradient plus that of the light's, both times ``weight``.

    The argument has shape ``(ndim, fields, *space)``; its first ``ndim`` fields are the motion.
    """

    def __init__(self, weight: Array, huber: float) -> None:
        self.weight, self.huber = weight, float(huber)
        self._norm = GroupNorm(weight, (0, 1), huber=huber)

    @property
    def smoothness(self) -> float:
        return self._norm.smoothness

    @staticmethod
    def _groups(x: Array) -> list[Array]:
        axes, fields = x.shape[:2]
        return [x] if axes == fields else [x[:, :axes, ...], x[:, axes:, ...]]

    def _each(self, change: Callable[[Array], Array], x: Array) -> Array:
        parts = [change(part) for part in self._groups(x)]
        return parts[0] if len(parts) == 1 else namespace(x).concat(parts, axis=1)

    def __call__(self, x: Array) -> float:
        return sum(map(self._norm, self._groups(x)))

    def prox(self, x: Array, step: float) -> Array:
        return self._each(lambda part: self._norm.prox(part, step), x)

    def conjugate_value(self, y: Array) -> float:
        return sum(map(self._norm.conjugate_value, self._groups(y)))

    def conjugate_prox(self, y: Array, step: float) -> Array:
        return self._each(lambda part: self._norm.conjugate_prox(part, step), y)

    def gradient(self, x: Array) -> Array:
        return self._each(self._norm.gradient, x)
