"""The detail coefficients of tight frames, for arrays of shape ``(channels, *space)``.

The coarsest band is left out, so that a constant costs nothing.
"""

import math

import numpy as np
from scipy import sparse

from napari_variational._types import Array, Shape
from napari_variational.convex.operators.base import Operator

_SPLINE_FILTERS = np.array([[1, 2, 1], [-math.sqrt(2), 0, math.sqrt(2)], [-1, 2, -1]]) / 4


def mirror(indices: Array, length: int) -> Array:
    """Indices beyond either end of an axis, reflected back into it."""
    folded = indices % (2 * length)
    return np.minimum(folded, 2 * length - 1 - folded)


class Framelets(Operator):
    """Translation-invariant linear spline wavelets (Ron and Shen), mirrored at the border.

    Bands are stacked on a new first axis. Each level counts half as much as the one before.
    """

    def __init__(self, shape: Shape, levels: int) -> None:
        self._filters = [[_filter_bank(n, 2**level) for n in shape[1:]] for level in range(levels)]
        self._bands = 3 ** len(shape[1:]) - 1
        super().__init__(shape, (levels * self._bands, *shape), 1.0)

    def apply(self, x: Array) -> Array:
        result = np.empty(self.output_shape, x.dtype)
        levels = result.reshape(-1, self._bands, *x.shape)
        for banks, details in zip(self._filters, levels, strict=True):
            bands = x[None]
            for axis, bank in enumerate(banks, 2):
                filtered = bank.astype(x.dtype) @ _flat(np.moveaxis(bands, axis, 0), bank.shape[1])
                others = np.delete(bands.shape, axis)
                bands = np.moveaxis(filtered.reshape(3, -1, *others), 1, axis + 1)
                bands = bands.reshape(-1, *x.shape)
            x, details[...] = bands[0] / 2, bands[1:]
        return result

    def adjoint(self, y: Array) -> Array:
        x = np.zeros(self.input_shape, y.dtype)
        levels = y.reshape(-1, self._bands, *x.shape)
        for banks, details in zip(self._filters[::-1], levels[::-1], strict=True):
            bands = np.concatenate([x[None] / 2, details])
            for axis, bank in reversed(list(enumerate(banks, 2))):
                bands = np.moveaxis(bands.reshape(3, -1, *x.shape), axis + 1, 1)
                merged = bank.T.astype(y.dtype) @ _flat(bands, bank.shape[0])
                bands = np.moveaxis(merged.reshape(bands.shape[1:]), 0, axis)
            x = bands[0]
        return np.ascontiguousarray(x)


def _flat(values: Array, rows: int) -> Array:
    return values.reshape(rows, -1)


def _filter_bank(length: int, step: int) -> sparse.csr_array:
    """The three filters along one axis, one below the other, with taps ``step`` apart."""
    columns = mirror(np.arange(length)[:, None] + [-step, 0, step], length)
    taps = np.repeat(_SPLINE_FILTERS, length, axis=0).ravel()
    starts = np.arange(0, taps.size + 1, 3)
    return sparse.csr_array((taps, np.tile(columns.ravel(), 3), starts), (3 * length, length))


class Curvelets(Operator):
    """The uniform discrete curvelet transform, on a periodic grid of 2 or 3 spatial axes.

    The output has the shape ``(2, channels, coefficients)``: real and imaginary parts. Each
    spatial length must be a multiple of ``2 ** (scales - 1)``, and of 4.
    """

    def __init__(self, shape: Shape, scales: int) -> None:
        from curvelets.numpy import UDCT  # slow to import, and seldom needed

        if any(n % max(2 ** (scales - 1), 4) for n in shape[1:]):
            raise ValueError(f"shape {shape} does not divide into {scales} scales.")
        self._transform = UDCT(tuple(shape[1:]), num_scales=scales)
        sizes = [
            sum(math.prod(wedge) for direction in scale for wedge in direction)
            for scale in self._transform.coefficient_shapes()
        ]
        self._coarse = sizes[0]
        # For each coefficient, how many scales it lies above the finest.
        self.octaves = np.repeat(np.arange(scales - 1, dtype=np.uint8)[::-1], sizes[1:])
        super().__init__(shape, (2, shape[0], sum(sizes[1:])), 1.0 + 1e-4)  # its windows are cut

    def apply(self, x: Array) -> Array:
        transform = self._transform
        details = np.array([transform.vect(transform.forward(c))[self._coarse :] for c in x])
        return np.array([details.real, details.imag], x.dtype)

    def adjoint(self, y: Array) -> Array:
        transform = self._transform
        coefficients = np.pad(y[0] + 1j * y[1], ((0, 0), (self._coarse, 0)))
        return np.array([transform.backward(transform.struct(c)) for c in coefficients], y.dtype)
