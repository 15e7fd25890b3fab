"""The dual step of one term: portable for any function, and compiled for the common ones."""

import math

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.portable import on_device
from napari_variational.convex import (
    AbsoluteDistance,
    Box,
    Function,
    Gradient,
    GroupNorm,
    KullbackLeibler,
    Operator,
    SquaredDistance,
)
from napari_variational.convex.operators.derivatives import Hessian
from napari_variational.convex.sums import inner
from napari_variational.kernels.engine import LOSSES
from napari_variational.kernels.losses import Within
from napari_variational.kernels.relaxed import (
    Lines,
    data_duals,
    gradient_duals,
    gradient_pull,
    hessian_duals,
    hessian_norms,
    hessian_pull,
)
from napari_variational.kernels.threads import parallel_map, row_strips, split

RELAXATION = 1.8

_NO_SUMS = np.zeros((0, 3))
SLAB = 1 << 20  # elements


class Dual:
    """Moves ``y`` in place by ``RELAXATION * d``, with ``d = prox(y + step K x) - y``.

    Without an ``operator``, the caller applies ``K`` and its adjoint.

    Attributes
    ----------
    squares : array
        The squared lengths of ``d``, ``y`` and ``K x`` in the last step that was measured.
    """

    def __init__(
        self, function: Function, y: Array, step: float, operator: Operator | None = None
    ) -> None:
        self.function, self.y, self.step, self.operator = function, y, step, operator
        self.squares = np.zeros(3)

    def pull(self, x: Array, measured: bool) -> Array:
        """Take the step, and return ``K* (y + 2 d)``."""
        moved = self.step * x if self.operator is None else self.operator.apply(self.step * x)
        seen = inner(moved, moved) / self.step**2 if measured else 0.0
        moved += self.y
        moved = self.function.conjugate_prox(moved, self.step)
        change = moved - self.y
        if measured:
            self.squares = np.array([inner(change, change), inner(self.y, self.y), seen])
        moved += change
        change *= RELAXATION
        self.y += change
        del change
        return moved if self.operator is None else self.operator.adjoint(moved)

    def energy(self, x: Array) -> float:
        return self.function(x if self.operator is None else self.operator.apply(x))


class _FusedGradient(Dual):
    function: GroupNorm
    operator: Gradient

    def __init__(self, function: GroupNorm, y: Array, step: float, operator: Gradient) -> None:
        super().__init__(function, y, step, operator)
        channels, *space = operator.input_shape
        planes, rows, columns = (1, 1, *space)[-3:]
        self._lines = Lines(channels, planes, rows, columns, len(space))
        weight = float(function.weight)
        self._numbers = np.array(
            [step, weight, weight + step * function.huber, RELAXATION], y.dtype
        )
        self._scales = np.array(operator.scales, y.dtype)
        self._group = len(space) if 0 in function.axes else 1
        self._adjoint = np.zeros(operator.input_shape, y.dtype)
        self._pulled(0.0)

    def pull(self, x: Array, measured: bool) -> Array:
        lines, y = self._lines, self.y.reshape(-1)
        strips = row_strips(lines.planes * lines.rows, y.size)
        sums = np.zeros((lines.planes * lines.rows, 3)) if measured else _NO_SUMS
        fixed = lines, x.reshape(-1), y, self._scales, self._numbers, self._group, sums
        scratch = (1 + lines.axes * lines.channels) * lines.columns
        parallel_map(lambda span: gradient_duals(*fixed, span, np.empty(scratch, y.dtype)), strips)
        if measured:
            self.squares = sums.sum(axis=0)
        return self._pulled(2 / RELAXATION)

    def _pulled(self, reach: float) -> Array:
        lines, y, pull = self._lines, self.y.reshape(-1), np.empty_like(self._adjoint)
        fixed = y, self._scales, y.dtype.type(reach), self._adjoint.reshape(-1), pull.reshape(-1)
        strips = row_strips(lines.planes * lines.rows, y.size)
        parallel_map(lambda span: gradient_pull(lines, *fixed, span), strips)
        return pull

    def energy(self, x: Array) -> float:
        """Slab by slab, as the whole gradient and its square would take much memory."""
        spacing, total = [1 / scale for scale in self.operator.scales], 0.0
        for first, stop in split(x.shape[1], math.ceil(x.size / SLAB)):
            slab = x[:, first : stop + 1]
            total += self.function(Gradient(slab.shape, spacing).apply(slab)[:, :, : stop - first])
        return total


class _FusedHessian(Dual):
    function: GroupNorm
    operator: Hessian

    def __init__(self, function: GroupNorm, y: Array, step: float, operator: Hessian) -> None:
        super().__init__(function, y, step, operator)
        channels, *space = operator.input_shape
        self._shape = (channels, *(1, 1, *space)[-3:])
        steps = np.array([stencil.steps for stencil in operator.stencils])
        steps = np.pad(steps, [(0, 0), (0, 0), (3 - len(space), 0)])
        self._offsets = steps @ (self._shape[2] * self._shape[3], self._shape[3], 1)
        self._bounds = np.stack([-steps.min(axis=1), self._shape[1:] - steps.max(axis=1)], axis=-1)
        self._scales = np.array([stencil.scale for stencil in operator.stencils], y.dtype)
        self._numbers = np.array([step, float(function.weight), RELAXATION], y.dtype)
        self._adjoint, self._lines = np.zeros(self._shape, y.dtype), math.prod(self._shape[1:3])
        self._pulled(0.0)

    def pull(self, x: Array, measured: bool) -> Array:
        sums = np.zeros((self._lines, 3)) if measured else _NO_SUMS
        arrays = (
            x.reshape(self._shape),
            self.y.reshape(len(self.y), -1),
            self._offsets,
            self._bounds,
        )
        parallel_map(
            lambda span: hessian_duals(*arrays, self._scales, self._numbers, sums, span),
            row_strips(self._lines, self.y.size),
        )
        if measured:
            self.squares = sums.sum(axis=0)
        return self._pulled(2 / RELAXATION).reshape(x.shape)

    def energy(self, x: Array) -> float:
        sums = np.empty(self._lines)
        fixed = x.reshape(self._shape), self._offsets, self._bounds, self._scales, sums
        parallel_map(lambda span: hessian_norms(*fixed, span), row_strips(self._lines, self.y.size))
        return float(self.function.weight * sums.sum())

    def _pulled(self, reach: float) -> Array:
        y, pull = self.y.reshape(len(self.y), -1), np.empty_like(self._adjoint)
        fixed = y, self._offsets, self._scales, y.dtype.type(reach), self._adjoint, pull
        parallel_map(lambda span: hessian_pull(*fixed, span), row_strips(self._lines, y.size))
        return pull


class _FusedData(Dual):
    function: SquaredDistance | AbsoluteDistance | KullbackLeibler | Box

    def pull(self, x: Array, measured: bool) -> Array:
        data, columns, pull = self.function, x.shape[-1], np.empty_like(x)
        count = x.size // columns
        sums = np.zeros((count, 3)) if measured else _NO_SUMS
        if isinstance(data, Box):
            largest = np.finfo(x.dtype).max  # kernels assume finite numbers
            term: object = Within(
                *np.clip([data.low, data.high], -largest, largest).astype(x.dtype)
            )
            target, known = x, None
        else:
            term, target = LOSSES[type(data)](0.0, 0.0), data.target  # only its type matters here
            known = None if data.known is None else data.known.reshape(-1).view(np.uint8)
        arrays = x.reshape(-1), self.y.reshape(-1), target.reshape(-1), known
        numbers = np.array([self.step, RELAXATION], x.dtype)
        parallel_map(
            lambda span: data_duals(term, columns, *arrays, numbers, pull.reshape(-1), sums, span),
            row_strips(count, x.size),
        )
        if measured:
            self.squares = sums.sum(axis=0)
        return pull


def fastest_dual(
    function: Function, y: Array, step: float, operator: Operator | None = None
) -> Dual:
    """For the terms that models state: on items ``(channels, *space)``, with no bounds."""
    if on_device(y):
        return Dual(function, y, step, operator)
    if isinstance(function, GroupNorm) and isinstance(operator, Gradient):
        return _FusedGradient(function, y, step, operator)
    if isinstance(function, GroupNorm) and isinstance(operator, Hessian):
        return _FusedHessian(function, y, step, operator)
    is_plain = type(function) in (SquaredDistance, AbsoluteDistance, KullbackLeibler, Box)
    if operator is None and is_plain:
        return _FusedData(function, y, step)
    return Dual(function, y, step, operator)
