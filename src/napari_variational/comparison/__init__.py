"""Race several algorithms on one model."""

from napari_variational.comparison.race import compare_algorithms
from napari_variational.comparison.result import Comparison, Run

__all__ = ["Comparison", "Run", "compare_algorithms"]
