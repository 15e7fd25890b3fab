"""Functions of a partition: the simplex, two labels, and the tight boundary length."""

import functools
import itertools
import math
from collections.abc import Callable

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.portable import (
    at_least,
    at_most,
    cast,
    clipped,
    copy,
    epsilon,
    largest,
    least,
    namespace,
    on_device,
    peak,
    place_of,
    to_host,
    widened,
    zeros,
)
from napari_variational.convex.functions.base import FEASIBILITY_SLACK, Function
from napari_variational.convex.functions.simple import Box
from napari_variational.convex.operators.derivatives import blocks
from napari_variational.convex.sums import inner, total

_BLOCK_VALUES = 1 << 22  # Dykstra keeps a vector for each pair, so pixels are taken in blocks
_MAX_SWEEPS = 2000
_MAX_ASCENTS = 200
_ROUNDING = 16  # in units of the last place; only float32 comes to it


def project_onto_simplex(x: Array, axis: int = 0) -> Array:
    """The nearest array whose elements are not negative and sum to one along ``axis``."""
    # Measured from the largest, the elements that count lie within 1 of zero and round well.
    xp = namespace(x)
    x = x - xp.max(x, axis=axis, keepdims=True)
    descending = xp.flip(xp.sort(xp.moveaxis(x, axis, -1), stable=False), axis=-1)
    counts = xp.arange(1, x.shape[axis] + 1, dtype=x.dtype, device=x.device)
    threshold = xp.max((xp.cumulative_sum(descending, axis=-1) - 1) / counts, axis=-1)
    return at_least(x - xp.expand_dims(threshold, axis=axis), 0)


class Simplex(Function):
    """The indicator of ``x >= 0`` with ``sum(x, axis) == 1``, plus ``sum(costs * x)``.

    Parameters
    ----------
    axis : int
        The axis along which the elements sum to one.
    costs : array, optional
        Finite, and of the argument's shape or one that broadcasts to it.
    """

    def __init__(self, axis: int = 0, costs: Array | None = None) -> None:
        if costs is not None and not math.isfinite(peak(costs)):
            raise InputError("costs must be finite. Give a large cost to forbid an element.")
        self.axis, self.costs = axis, costs

    @property
    def conjugate_is_finite(self) -> bool:
        return True

    def __call__(self, x: Array) -> float:
        xp = namespace(x)
        excess = peak(xp.sum(x, axis=self.axis, dtype=place_of(x).dtype("float64")) - 1)
        if not (excess <= FEASIBILITY_SLACK and least(x) >= -FEASIBILITY_SLACK):
            return math.inf
        return 0.0 if self.costs is None else inner(xp.broadcast_to(self.costs, x.shape), x)

    def prox(self, x: Array, step: float) -> Array:
        return project_onto_simplex(self._less_costs(x, step), self.axis)

    def conjugate_value(self, y: Array) -> float:
        return total(namespace(y).max(self._less_costs(y, 1.0), axis=self.axis))

    def _less_costs(self, x: Array, step: float) -> Array:
        return x if self.costs is None else x - cast(step * self.costs, x)


class TwoLabels(Function):
    """The cost of giving the share ``0 <= x <= 1`` to the second of two labels.

    Parameters
    ----------
    difference : array
        The second label's cost less the first's. The cheaper of the two costs nothing.
    """

    def __init__(self, difference: Array) -> None:
        self.difference = difference

    @property
    def conjugate_is_finite(self) -> bool:
        return True

    def __call__(self, x: Array) -> float:
        return Box(0, 1)(x) + inner(self.difference, x - cast(self.difference < 0, x))

    def prox(self, x: Array, step: float) -> Array:
        return clipped(x - cast(step * self.difference, x), 0, 1)

    def conjugate_value(self, y: Array) -> float:
        return total(at_least(y - at_least(self.difference, 0), at_most(self.difference, 0)))


class PairedDifferences(Function):
    """``sup <x, q>`` over ``|q_l - q_m| <= weight * (radii[l] + radii[m])`` and ``sum q_l = 0``.

    Of the gradient of an assignment, this is the tight relaxation of the boundary length
    (Chambolle and Pock 2010, section 6.3.4). Arguments have the shape ``(axes, labels, *space)``.

    Parameters
    ----------
    radii : array
        A positive number for each label.
    weight : float or array
        Positive; an array has the shape ``space``.
    """

    def __init__(self, radii: Array, weight: float | Array = 1.0) -> None:
        self.radii, self.weight = tuple(map(float, to_host(radii))), weight
        pairs = itertools.combinations(enumerate(self.radii), 2)
        self._pairs = [(a, b, first + second) for (a, first), (b, second) in pairs]

    @property
    def is_finite(self) -> bool:
        return True

    def __call__(self, x: Array) -> float:
        return total(self.weight * self._by_blocks(self._maximiser, x) * x)

    def prox(self, x: Array, step: float) -> Array:
        return x - step * self.conjugate_prox(x / step, 1 / step)

    def conjugate_value(self, y: Array) -> float:
        unit = y / self.weight
        outside = peak(namespace(y).mean(unit, axis=1)) > FEASIBILITY_SLACK * max(self.radii)
        return math.inf if outside or largest(self._reach(unit)) > 1 + FEASIBILITY_SLACK else 0.0

    def conjugate_prox(self, y: Array, step: float) -> Array:
        return cast(self.weight * self._by_blocks(self._project, y / self.weight), y)

    # For a solver that keeps Dykstra's pulls from one iteration to the next, and never waits.

    def no_pulls(self, y: Array) -> Array:
        return zeros((len(self._pairs), y.shape[0], *y.shape[2:]), y)

    def approach(self, y: Array, pulls: Array) -> Array:
        """Nearly the projection of ``y``, if the ``pulls`` come from a point near it."""
        q = self._rest(y / self.weight, pulls)
        self._sweep(q, pulls)
        return self.weight * q

    def inside(self, y: Array) -> Array:
        """Such a point, shrunk into the set."""
        return y / self._reach(y / self.weight)

    def upper_bound(self, x: Array, parts: Array) -> float:
        """The value is the least cost of writing ``x`` as a sum of one vector for each pair.

        ``parts`` is a guess at those. What it leaves is shared evenly among the pairs.
        """
        rest = self._rest(x, parts) / len(self.radii)
        return sum(
            limit * total(self.weight * _lengths(part + rest[:, a, ...] - rest[:, b, ...]))
            for part, (a, b, limit) in zip(blocks(parts), self._pairs, strict=True)
        )

    def _rest(self, q: Array, pulls: Array) -> Array:
        q = q - namespace(q).mean(q, axis=1, keepdims=True)
        for pull, (a, b, _) in zip(blocks(pulls), self._pairs, strict=True):
            q[:, a, ...] -= pull
            q[:, b, ...] += pull
        return q

    def _by_blocks(self, function: Callable[[Array], Array], x: Array) -> Array:
        xp = namespace(x)
        flat = xp.reshape(x if on_device(x) else widened(x), (*x.shape[:2], -1))
        flat, count = flat - xp.mean(flat, axis=1, keepdims=True), flat.shape[-1]
        block = max(_BLOCK_VALUES // len(self._pairs), 1)
        for start in range(0, count, block):
            part = ..., slice(start, min(start + block, count))
            flat[part] = function(flat[part])
        return xp.reshape(flat, x.shape)

    def _reach(self, q: Array) -> Array:
        """The largest ratio of a paired difference to its limit, and at least 1."""
        ratios = (_lengths(q[:, a, ...] - q[:, b, ...]) / limit for a, b, limit in self._pairs)
        return at_least(functools.reduce(at_least, ratios), 1)

    def _sweep(self, q: Array, pulls: Array) -> None:
        """Project on each pair's set in turn, in place. Its ``pull`` is what that takes away."""
        for pull, (a, b, limit) in zip(blocks(pulls), self._pairs, strict=True):
            apart = q[:, a, ...] - q[:, b, ...] + 2 * pull
            change = apart / 2 * (1 - limit / at_least(_lengths(apart), limit)) - pull
            q[:, a, ...] -= change
            q[:, b, ...] += change
            pull += change

    def _project(self, q: Array) -> Array:
        """Dykstra's projection."""
        xp, precision = namespace(q), max(1e-11, _ROUNDING * epsilon(q)) * max(self.radii)

        def sweep(q: Array, pulls: Array) -> Array:
            before = copy(pulls)
            self._sweep(q, pulls)
            return xp.max(abs(pulls - before), axis=(0, 1)) > precision

        q = _settled(sweep, [q, self.no_pulls(q)], self._reach(q) > 1, _MAX_SWEEPS)
        return q / self._reach(q)

    def _maximiser(self, x: Array) -> Array:
        """The ``q`` that attains the supremum, by projected ascent."""
        xp, radius = namespace(x), max(self.radii)
        precision = max(1e-10, _ROUNDING**2 * epsilon(x)) * radius**2

        def ascend(q: Array, step: Array) -> Array:
            new = self._project(q + step)
            gain = xp.sum((new - q) * step, axis=(0, 1))
            q[...] = new
            return gain > precision

        sizes = xp.max(abs(x), axis=(0, 1))
        steps = 4 * radius * x / xp.where(sizes > 0, sizes, 1.0)
        return _settled(ascend, [xp.zeros_like(x), steps], sizes > 0, _MAX_ASCENTS)


def _lengths(vectors: Array) -> Array:
    xp = namespace(vectors)
    return xp.sqrt(xp.sum(vectors * vectors, axis=0))


def _settled(
    step: Callable[..., Array], arrays: list[Array], moving: Array, most: int, count: int = 1
) -> Array:
    """The first array, once ``step`` has brought each pixel (the last axis) to rest.

    ``step`` changes the arrays in place, and says which pixels still move. Those are gathered after
    1, 2, 4... steps, as to count them waits for the device.
    """
    xp, whole = namespace(moving), arrays[0]
    (places,) = xp.nonzero(moving)
    if not (places.shape[0] and most > 0):
        return whole
    parts = [xp.take(array, places, axis=-1) for array in arrays]
    for _ in range(min(count, most)):
        still_moving = step(*parts)
    part = _settled(step, parts, still_moving, most - count, 2 * count)
    ranks = xp.cumulative_sum(xp.astype(moving, places.dtype)) - 1
    return xp.where(moving, xp.take(part, xp.where(moving, ranks, 0), axis=-1), whole)
