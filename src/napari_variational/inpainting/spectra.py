"""Few frequencies in each of many overlapping blocks, by reweighted least squares.

The energy is the sum over blocks and frequencies of ``(power + floor**2) ** (1 / 4)``, which is
not convex. Each pass minimises its quadratic majoriser at the present fill, and lowers the floor.
"""

import math
from functools import partial

import numpy as np
from scipy import fft, sparse

from napari_variational._types import Array
from napari_variational.algorithms import Algorithm, Method
from napari_variational.convex import FixedValues, Measure, Problem, SquaredDistance, State
from napari_variational.convex.operators.frames import BlockSpectra, hann_window, touching_blocks
from napari_variational.convex.sums import inner
from napari_variational.inpainting.window import Monitor, Steps, Window, smooth_guess

_EXPONENT = 0.5
_FLOORS = tuple(np.geomspace(0.3, 0.05, 6).tolist())  # of the contrast around the hole
_STEPS_PER_PASS = 5
_SMALL_BLOCK = 12  # and smaller: they fill specks, which settle in a few passes
PASSES = len(_FLOORS)


class ConjugateGradients(Method):
    """For ``FixedValues(x) + SquaredDistance(K x)``, given about the diagonal of ``K* K``.

    The residual is the length of the preconditioned gradient, relative to that of the misfit.
    """

    def __init__(self, problem: Problem, start: State, diagonal: Array) -> None:
        super().__init__(problem, start)
        ((function, self._operator),) = problem.terms
        assert isinstance(function, SquaredDistance)
        assert isinstance(problem.g, FixedValues)
        assert problem.g.known is not None
        self._inverse = ~problem.g.known / diagonal
        misfit = self._operator.apply(self.x) - function.target
        self.y = [misfit]
        self._direction = np.zeros_like(self.x)
        self._slope = math.inf
        self._turn()

    def _turn(self) -> None:
        gradient = self._operator.adjoint(self.y[0])
        descent = -self._inverse * gradient
        before, self._slope = self._slope, -inner(gradient, descent)
        self._direction = descent + self._slope / before * self._direction

    def step(self) -> None:
        change = self._operator.apply(self._direction)
        if self._slope > 0 and (curvature := _square(change)) > 0:
            length = self._slope / curvature
            self.x = self.x + length * self._direction
            change *= length
            self.y[0][...] += change
            self._turn()

    def measure(self) -> Measure:
        misfit = _square(self.y[0])
        return Measure(math.sqrt(self._slope / misfit) if misfit else 0.0, misfit / 2)


def _square(spectra: Array) -> float:
    """Short sums in the array's own type and the rest in float64: several times faster."""
    rows = spectra.reshape(math.prod(spectra.shape[:2]), -1)
    return float(np.einsum("ij,ij->i", rows, rows).sum(dtype=np.float64))


class SpectralModel:
    """The unknown is ``(channels, pixels)``: the missing pixels that the hole's blocks hold."""

    def __init__(self, window: Window, size: int) -> None:
        self._size, dtype = size, window.dtype
        stride = size // 3
        blocks = touching_blocks(window.own, size, stride)
        taper = hann_window(blocks.shape[1:], dtype)
        self._guess = smooth_guess(window.values, window.unknown)
        slots = np.flatnonzero(window.unknown.any(axis=0).ravel()[blocks])
        self._pixels, columns = np.unique(blocks.ravel()[slots], return_inverse=True)
        heights = taper.ravel()[slots % taper.size]
        self._placing = sparse.csc_array(
            (heights, (slots, columns)), (blocks.size, len(self._pixels))
        )
        self._coverage = sparse.csr_array(
            (heights**2, (columns, slots // taper.size)), (len(self._pixels), len(blocks))
        )
        channels = len(self._guess)
        self._shape = (channels, *blocks.shape)
        self._known = ~window.unknown.reshape(channels, -1)[:, self._pixels]
        self.start = self._guess.reshape(channels, -1)[:, self._pixels]
        rest = self._guess.reshape(channels, -1).copy()
        rest[:, self._pixels] = 0
        self._rest = self._spectra(np.take(rest, blocks, axis=1) * taper)
        # A dim channel has as much say in the weights as a bright one.
        variances = window.values.reshape(channels, -1).var(axis=1)
        shares = 1 / np.maximum(variances, variances.max() / 1e4)
        self._shares = shares * variances.mean() / channels

    def _spectra(self, blocks: Array) -> Array:
        return fft.rfftn(blocks, axes=range(2, blocks.ndim), norm="ortho")

    def weights(self, x: Array, floor: float) -> Array:
        """Those of the quadratic that touches the energy at ``x``."""
        placed = np.array([self._placing @ channel for channel in x]).reshape(self._shape)
        power = np.einsum(
            "c,c...->...", self._shares, np.abs(self._rest + self._spectra(placed)) ** 2
        )
        return (1 + power / floor**2) ** (_EXPONENT / 2 - 1)

    def _mean_weights(self, weights: Array) -> Array:
        """Each block's, over its whole spectrum, so that the last axis is no different."""
        length = self._shape[-1]
        whole = weights[..., np.minimum(np.arange(length), length - np.arange(length))]
        return whole.reshape(len(whole), -1).mean(axis=1)

    def problem(self, weights: Array) -> Problem:
        operator = BlockSpectra(self._placing, self._shape, np.sqrt(weights))
        misfit = SquaredDistance(-operator.weigh(self._rest))
        return Problem(FixedValues(self.start, known=self._known), [(misfit, operator)], balance=5)

    def picture(self, x: Array) -> Array:
        image = self._guess.copy()
        image.reshape(len(x), -1)[:, self._pixels] = x
        return image

    def fill(self, monitor: Monitor) -> Steps[Array]:
        x = self.start
        for floor in _FLOORS[1::2] if self._size <= _SMALL_BLOCK else _FLOORS:
            yield monitor.report()
            weights = self.weights(x, floor)
            yield monitor.report()
            diagonal = self._coverage @ self._mean_weights(weights)
            method = partial(ConjugateGradients, diagonal=diagonal)
            solution = yield from monitor.solve(
                self.problem(weights),
                x,
                self.picture,
                budget=None if floor == _FLOORS[-1] else _STEPS_PER_PASS,
                default=Algorithm("conjugate-gradients", method),
            )
            x = solution.x
        return self.picture(x)
