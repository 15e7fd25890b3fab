"""The primal-dual iteration of Chambolle and Pock (2010), under any rule for its steps.

For ``min G(x) + F(K x)``, with steps ``sigma`` and ``tau`` and extrapolation ``theta``::

    y     = prox of sigma F*  at  y + sigma K ahead
    new   = prox of tau G     at  x - tau K* y
    ahead = new + theta (new - x)
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from napari_variational.algorithms.base import Method
from napari_variational.convex import Measure, Problem, State
from napari_variational.kernels.engine import FusedEngine
from napari_variational.kernels.structure import recognise

Steps = Iterator[tuple[float, float, float]]


class PrimalDual(Method):
    """Takes (sigma, tau, theta) from ``steps``; runs on fused kernels where they exist."""

    def __init__(self, problem: Problem, start: State, steps: Steps, *, fused: bool = True) -> None:
        super().__init__(problem, start)
        self.steps = steps
        structure = recognise(problem) if fused else None
        self._engine = None if structure is None else FusedEngine(problem, structure, start)
        if self._engine is not None:
            self.x, self.y, self.stride = self._engine.x, self._engine.y, self._engine.stride
        self._ahead = self.x

    def step(self) -> None:
        self.advance(1)

    def advance(self, count: int) -> None:
        steps = list(islice(self.steps, count))
        if self._engine is not None:
            self._engine.run(np.array(steps))
            return
        for sigma, tau, theta in steps:
            self.y = self.problem.dual_step(self._ahead, self.y, sigma)
            new = self.problem.primal_step(self.x, self.y, tau)
            self._ahead = new + theta * (new - self.x) if theta else new
            self.x = new

    def measure(self) -> Measure:
        return super().measure() if self._engine is None else self._engine.measure()
