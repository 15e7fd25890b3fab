"""Functions of a partition: the simplex, two labels, and the tight boundary length."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.convex.functions.base import FEASIBILITY_SLACK, Function
from napari_variational.convex.functions.simple import Box
from napari_variational.convex.sums import inner, total

_BLOCK_VALUES = 1 << 22  # Dykstra keeps a vector for each pair, so pixels are taken in blocks
_MAX_SWEEPS = 2000
_MAX_ASCENTS = 200


def project_onto_simplex(x: Array, axis: int = 0) -> Array:
    """The nearest array whose elements are not negative and sum to one along ``axis``."""
    # Measured from the largest, the elements that count lie within 1 of zero and round well.
    x = x - x.max(axis=axis, keepdims=True)
    descending = np.flip(np.sort(np.moveaxis(x, axis, -1)), -1)
    counts = np.arange(1, x.shape[axis] + 1, dtype=x.dtype)
    threshold = np.max((np.cumsum(descending, axis=-1) - 1) / counts, axis=-1)
    projected: Array = np.maximum(x - np.expand_dims(threshold, axis), 0)
    return projected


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
        if costs is not None and not np.isfinite(costs).all():
            raise InputError("costs must be finite. Give a large cost to forbid an element.")
        self.axis, self.costs = axis, costs

    @property
    def conjugate_is_finite(self) -> bool:
        return True

    def __call__(self, x: Array) -> float:
        excess = np.abs(np.sum(x, axis=self.axis, dtype=np.float64) - 1).max()
        if not (excess <= FEASIBILITY_SLACK and x.min() >= -FEASIBILITY_SLACK):
            return math.inf
        return 0.0 if self.costs is None else inner(np.broadcast_to(self.costs, x.shape), x)

    def prox(self, x: Array, step: float) -> Array:
        return project_onto_simplex(self._less_costs(x, step), self.axis)

    def conjugate_value(self, y: Array) -> float:
        return total(self._less_costs(y, 1.0).max(axis=self.axis))

    def _less_costs(self, x: Array, step: float) -> Array:
        return x if self.costs is None else np.subtract(x, step * self.costs, dtype=x.dtype)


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
        return Box(0, 1)(x) + inner(self.difference, x - (self.difference < 0))

    def prox(self, x: Array, step: float) -> Array:
        return np.clip(np.subtract(x, step * self.difference, dtype=x.dtype), 0, 1)

    def conjugate_value(self, y: Array) -> float:
        return total(np.maximum(y - np.maximum(self.difference, 0), np.minimum(self.difference, 0)))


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
        self.radii, self.weight = np.asarray(radii, float), weight
        self._pairs = list(itertools.combinations(range(len(radii)), 2))

    @property
    def is_finite(self) -> bool:
        return True

    def __call__(self, x: Array) -> float:
        return total(self.weight * self._by_blocks(self._maximiser, x) * x)

    def prox(self, x: Array, step: float) -> Array:
        return x - step * self.conjugate_prox(x / step, 1 / step)

    def conjugate_value(self, y: Array) -> float:
        unit = y / self.weight
        outside = np.abs(unit.mean(axis=1)).max() > FEASIBILITY_SLACK * self.radii.max()
        return np.inf if outside or self._reach(unit).max() > 1 + FEASIBILITY_SLACK else 0.0

    def conjugate_prox(self, y: Array, step: float) -> Array:
        return (self.weight * self._by_blocks(self._project, y / self.weight)).astype(y.dtype)

    def _by_blocks(self, function: Callable[[Array], Array], x: Array) -> Array:
        flat = x.reshape(*x.shape[:2], -1).astype(float)
        flat -= flat.mean(axis=1, keepdims=True)
        size = max(_BLOCK_VALUES // len(self._pairs), 1)
        for start in range(0, flat.shape[-1], size):
            flat[..., start : start + size] = function(flat[..., start : start + size])
        return flat.reshape(x.shape)

    def _reach(self, q: Array) -> Array:
        """The largest ratio of a paired difference to its limit, and at least 1."""
        reach = np.ones(q.shape[2:])
        for a, b in self._pairs:
            ratio = np.linalg.norm(q[:, a] - q[:, b], axis=0) / (self.radii[a] + self.radii[b])
            np.maximum(reach, ratio, out=reach)
        return reach

    def _project(self, q: Array) -> Array:
        """Dykstra's projection, in place, on the pixels that have not settled."""
        todo = np.flatnonzero(self._reach(q) > 1)
        pulls = np.zeros((len(self._pairs), len(q), len(todo)))
        for _ in range(_MAX_SWEEPS):
            if not len(todo):
                break
            part, before = q[..., todo], pulls.copy()
            for pull, (a, b) in zip(pulls, self._pairs, strict=True):
                limit, apart = self.radii[a] + self.radii[b], part[:, a] - part[:, b] + 2 * pull
                new = apart / 2 * (1 - limit / np.maximum(np.linalg.norm(apart, axis=0), limit))
                part[:, a] -= new - pull
                part[:, b] += new - pull
                pull[...] = new
            q[..., todo] = part
            moving = np.abs(pulls - before).max(axis=(0, 1)) > 1e-11 * self.radii.max()
            todo, pulls = todo[moving], pulls[..., moving]
        return q / self._reach(q)

    def _maximiser(self, x: Array) -> Array:
        """The ``q`` that attains the supremum, by projected ascent."""
        q, size = np.zeros_like(x), np.abs(x).max(axis=(0, 1))
        todo = np.flatnonzero(size)
        for _ in range(_MAX_ASCENTS):
            if not len(todo):
                break
            step = 4 * self.radii.max() * x[..., todo] / size[todo]
            new = self._project(q[..., todo] + step)
            gain = np.sum((new - q[..., todo]) * step, axis=(0, 1))
            q[..., todo] = new
            todo = todo[gain > 1e-10 * self.radii.max() ** 2]
        return q
