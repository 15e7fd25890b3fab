"""Reductions accumulated in float64. They avoid BLAS, whose sums depend on its thread count."""

import math

import numpy as np

from napari_variational._types import Array


def total(values: Array) -> float:
    return float(np.sum(values, dtype=np.float64))


def inner(a: Array, b: Array) -> float:
    return float(np.einsum("i,i->", np.ravel(a), np.ravel(b), dtype=np.float64))


def length(values: Array) -> float:
    return math.sqrt(inner(values, values))
