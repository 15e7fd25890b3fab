"""A stopping rule for solves in which some unknowns creep.

A residual is the length of one step. Where a few unknowns have far to go in many short steps, as
deep in a hole, it is small long before they arrive. How far they have moved since half the
iterations ago is of the order of how far they still have to go.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_variational._types import Array
from napari_variational.algorithms.base import Algorithm, Method
from napari_variational.convex import Measure


class _Settling(Method):
    def __init__(self, method: Method, watch: Callable[[Array], Array]) -> None:
        self._method, self._watch = method, watch
        self.problem, self.stride, self._count = method.problem, method.stride, 0
        self._seen = [(0, watch(method.x))]
        self._follow()

    def _follow(self) -> None:
        method = self._method
        self.x, self.y, self.name, self.exhausted = (
            method.x,
            method.y,
            method.name,
            method.exhausted,
        )

    def step(self) -> None:
        self.advance(1)

    def advance(self, count: int) -> None:
        self._method.advance(count)
        self._count += count
        self._follow()

    def measure(self) -> Measure:
        residual, energy = self._method.measure()
        self._follow()
        now = self._watch(self.x)
        while len(self._seen) > 1 and 2 * self._seen[1][0] <= self._count:
            del self._seen[0]
        drift = math.sqrt(np.mean(np.square(now - self._seen[0][1], dtype=np.float64)))
        if self._count >= 1.2 * self._seen[-1][0]:
            self._seen.append((self._count, now))
        return Measure(max(residual, drift), energy)


def settling(algorithm: Algorithm, watch: Callable[[Array], Array]) -> Algorithm:
    """With a residual that is at least the root-mean-square drift of ``watch(x)``, a new array."""
    return replace(
        algorithm, start=lambda problem, state: _Settling(algorithm.start(problem, state), watch)
    )
