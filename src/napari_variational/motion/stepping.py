"""Gauss-Newton steps as the solutions that a job's tracker follows."""

import math
import time
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from napari_variational.algorithms import Record, Solution
from napari_variational.engine.tracking import Solver

# The residual and the energy after each step, and None on the way there.
Measures: TypeAlias = Iterator[tuple[float, float] | None]


def solutions(steps: Measures, solver: Solver, scale: float = 1.0) -> Iterator[Solution]:
    """Until ``scale`` times the residual meets ``tol``. They hold no iterate."""
    history: list[Record] = []
    seconds, tol, name = 0.0, solver.tol, solver.algorithm.name
    while True:
        began = time.perf_counter()
        measured = next(steps)
        seconds += time.perf_counter() - began
        if measured is not None:
            history.append(Record(len(history) + 1, scale * measured[0], measured[1], seconds))
        count, gap = len(history), history[-1].gap if history else math.inf
        yield Solution(np.empty(0), [], gap <= tol, count, gap, "residual", history, name)
        if gap <= tol or count == solver.max_iter:
            return
