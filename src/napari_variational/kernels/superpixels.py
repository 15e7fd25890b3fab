"""Small products on superpixels. BLAS would spend longer waking its threads than on the work."""

import numpy as np

from napari_variational._types import Array
from napari_variational.kernels.compilation import kernel


@kernel
def row_products(first: Array, rows: Array, second: Array, columns: Array, out: Array) -> None:
    """``out = (first @ second.T)[rows, columns]``."""
    for entry in range(len(out)):
        row, column, value = rows[entry], columns[entry], 0.0
        for k in range(first.shape[1]):
            value += first[row, k] * second[column, k]
        out[entry] = value


@kernel
def jacobi_step(
    starts: Array, neighbours: Array, pulls: Array, anchor: Array, x: Array, out: Array
) -> None:
    """``out = anchor + matrix @ x`` for a matrix in compressed rows."""
    for row in range(len(x)):
        value = anchor[row]
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            value += pulls[entry] * x[np.uint64(neighbours[entry])]
        out[row] = value
