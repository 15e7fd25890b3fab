"""Algorithms for a `Problem`, and the driver that runs them."""

from napari_variational.algorithms.base import Algorithm, Method
from napari_variational.algorithms.catalogue import list_algorithms
from napari_variational.algorithms.driver import (
    ConvergenceWarning,
    Record,
    Solution,
    iterate,
    solve,
)

__all__ = [
    "Algorithm",
    "ConvergenceWarning",
    "Method",
    "Record",
    "Solution",
    "iterate",
    "list_algorithms",
    "solve",
]
