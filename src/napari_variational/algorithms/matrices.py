"""A norm of the gradient as sparse matrices on flattened arrays, for the direct methods."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy

from napari_variational._types import Array
from napari_variational.algorithms.base import Form
from napari_variational.convex import Gradient

Matrix: TypeAlias = Any


def gradient_of(form: Form) -> Gradient:
    gradient = form.problem.terms[0].operator
    assert isinstance(gradient, Gradient)
    return gradient


def gradient_matrix(form: Form) -> Matrix:
    sparse, gradient = scipy.sparse, gradient_of(form)
    blocks = []
    for axis, scale in zip(gradient.axes, gradient.scales, strict=True):
        factors = [sparse.eye_array(n) for n in gradient.input_shape]
        n = gradient.input_shape[axis]
        inside = diagonal(scale * (np.arange(n) < n - 1), (n,))
        factors[axis] = inside @ (sparse.eye_array(n, k=1) - factors[axis])
        blocks.append(functools.reduce(functools.partial(sparse.kron, format="csr"), factors))
    matrix = sparse.vstack(blocks, format="csr")
    matrix.eliminate_zeros()
    return matrix


def group_matrix(form: Form) -> Matrix:
    """Sums the entries of each group of the norm."""
    shape = gradient_of(form).output_shape
    groups = form.regularizer.norms(np.zeros(shape, np.float32))
    group = np.broadcast_to(np.arange(groups.size).reshape(groups.shape), shape).ravel()
    return scipy.sparse.csr_array((np.ones(group.size), (group, np.arange(group.size))))


def diagonal(values: float | Array, shape: tuple[int, ...]) -> Matrix:
    return scipy.sparse.diags_array(np.broadcast_to(values, shape).astype(float).ravel())


def factorise(matrix: Matrix) -> Callable[[Array], Array]:
    """The inverse of a matrix whose symmetric part is positive definite, so needs no pivots."""
    factors = scipy.sparse.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
    return lambda values: factors.solve(values.ravel()).reshape(values.shape)
