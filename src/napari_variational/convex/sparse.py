"""A sparse matrix that multiplies portable arrays."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from napari_variational._types import Array
from napari_variational.arrays.portable import Constant, dtype_name, namespace, on_device


class Sparse:
    """On a device, whose libraries share no sparse type, each row gathers its few columns.

    That needs no atomic sums, so results repeat. The cost is that of the fullest row.
    """

    def __init__(self, matrix: Any) -> None:
        self._matrix = sparse.csr_array(matrix)
        self.shape: tuple[int, int] = self._matrix.shape
        self._typed: dict[str, Any] = {}

    @cached_property
    def transposed(self) -> "Sparse":
        return Sparse(self._matrix.T)

    def times(self, x: Array, axis: int) -> Array:
        """The product along this axis of ``x``, which may be complex."""
        xp, axis = namespace(x), axis % x.ndim
        if not on_device(x):
            if (name := dtype_name(x.real)) not in self._typed:
                self._typed[name] = self._matrix.astype(name)
            first = np.moveaxis(x, axis, 0)
            product = self._typed[name] @ first.reshape(len(first), -1)
            return np.moveaxis(product.reshape(-1, *first.shape[1:]), 0, axis)
        columns, values = (table.beside(x) for table in self._rows)
        values = xp.reshape(values, (*values.shape, *[1] * (x.ndim - axis - 1)))
        result = xp.take(x, columns[0, :], axis=axis) * values[0, ...]
        for k in range(1, columns.shape[0]):
            result += xp.take(x, columns[k, :], axis=axis) * values[k, ...]
        return result

    @cached_property
    def _rows(self) -> tuple[Constant, Constant]:
        """The k-th column and value of each row. Short rows are filled with zeros."""
        matrix, counts = self._matrix, np.diff(self._matrix.indptr)
        rows = np.repeat(np.arange(len(counts)), counts)
        places = np.arange(matrix.nnz) - matrix.indptr[rows], rows
        columns = np.zeros((max(counts.max(initial=0), 1), len(counts)), np.int64)
        values = np.zeros(columns.shape)
        columns[places], values[places] = matrix.indices, matrix.data
        return Constant(columns), Constant.typed(values)
