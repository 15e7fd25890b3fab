"""Sparse fills: few gradients, few coefficients (Chambolle-Pock, 76), or few local frequencies.

The energy is the sum over blocks and frequencies of ``(power + floor**2) ** (1 / 4)``, which is
not convex. Each pass minimises its quadratic majoriser at the present fill, and lowers the floor.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft, ndimage, sparse

from napari_variational._types import Array, Shape
from napari_variational.algorithms import Algorithm, Method
from napari_variational.algorithms.catalogue import find_algorithm
from napari_variational.algorithms.driver import settling
from napari_variational.arrays.checks import value_range
from napari_variational.arrays.portable import Constant, namespace
from napari_variational.convex import (
    FixedValues,
    Function,
    Gradient,
    GroupNorm,
    Measure,
    Operator,
    Problem,
    SquaredDistance,
    State,
)
from napari_variational.convex.functions.data_terms import UNBOUNDED
from napari_variational.convex.functions.simple import WithRidge
from napari_variational.convex.operators.frames import (
    BlockCosines,
    BlockSpectra,
    Curvelets,
    Framelets,
    hann_window,
    touching_blocks,
)
from napari_variational.convex.sums import inner
from napari_variational.inpainting.plan import InpaintingPlan
from napari_variational.inpainting.window import Monitor, Steps, Window, fitted_ramp, smooth_guess
from napari_variational.restoration.priors import StepHints, Tgv

_HUBER = 0.1  # of the contrast around the hole
# Pictures have larger coefficients at coarse scales. Counted in full, these fade in wide gaps.
_PER_OCTAVE = 0.6
_CURVELET_DEPTH = 2.5  # pixels; deeper holes take longer primal steps
_DRIFT = 0.04  # so that the default tolerance allows a fortieth of the contrast around the hole
_WRAP_GAP = 8  # free pixels between the ends of the curvelets' periodic grid
# How far the image moves for each unit that the dual does, as measured on photos.
_BALANCE = {"tv": 0.2, "huber": 0.5, "tgv": 0.4, "wavelet": 0.15, "curvelet": 0.3, "dct": 0.15}
_EXPONENT = 0.5
_FLOORS = tuple(np.geomspace(0.3, 0.05, 6).tolist())  # of the contrast around the hole
# A high floor forgets the first fill. A narrow hole can afford that, and escapes poor minima so.
_FIRST_FLOOR, _FLOOR_DEPTH = (0.15, 0.45), 1.8
_STEPS_PER_PASS = 5
_SMALL_BLOCK = 12  # and smaller: they fill specks, which settle in a few passes
PASSES = len(_FLOORS)
BLOCK = {1: 32, 2: 32, 3: 15}  # by the number of axes
_SPECK_BLOCK = {1: 12, 2: 12, 3: 6}
SPECK_PIXELS = 4


def block_for(own: Array) -> int:
    """The side of the Fourier blocks that fill these pixels. Scattered specks need small ones."""
    count = ndimage.label(own, np.ones((3,) * own.ndim))[1]
    return (_SPECK_BLOCK if own.sum() <= SPECK_PIXELS * count else BLOCK)[own.ndim]


def copies_needed(method: str, axes: int) -> int:
    """The arrays of the window's size that a solve holds at its peak."""
    duals = {"tgv": axes * (axes + 5) // 2, "wavelet": 3**axes * 3, "curvelet": 4 * axes, "dct": 20}
    return 12 + 5 * duals.get(method, axes)


class SparseModel:
    """``weight * R(u) + data term`` on a window, as a `Problem` in working units."""

    def __init__(
        self, window: Window, method: str, settings: InpaintingPlan, spacing: tuple[float, ...]
    ) -> None:
        self.window, self.method, self.settings = window, method, settings
        space = window.own.shape
        self._scales = 3 + sum(min(space) >= n for n in (64, 96, 192) if len(space) == 2)
        extra = [_padding(n, self._scales) if method == "curvelet" else 0 for n in space]
        self._pad = [(0, 0), *((0, n) for n in extra)]
        self._inside = (slice(None), *map(slice, space))
        self.unknown = np.pad(window.unknown, self._pad, constant_values=True)
        # Slopes cross a hole very slowly, so TGV starts from them where the image is a ramp.
        self._ramp = fitted_ramp(window.values, window.unknown) if method == "tgv" else None
        if self._ramp is None:
            self.target = smooth_guess(np.pad(window.values, self._pad), self.unknown)
        else:
            guess = self._ramp + smooth_guess(window.values - self._ramp, self.unknown)
            self.target = np.where(self.unknown, guess, window.values)
        self.weight = settings.weight / window.scale if settings.weight else 1.0
        self._gradient = Gradient(self.target.shape, spacing)
        self._tgv = Tgv(tgv_ratio=settings.tgv_ratio) if method == "tgv" else None
        self.energy_scale = window.scale * (window.scale if settings.weight else 1)

    def problem(self) -> Problem:
        shape, weight = self.target.shape, self.weight
        balance = _BALANCE[self.method] / weight
        if self.settings.weight:  # known pixels have less far to go than holes
            balance /= 3
        if self._tgv is not None:
            hints = StepHints(balance)
            return self._tgv.problem(weight, self._gradient, self._data_term(), (), hints)
        operator, axes = self._transform(shape)
        weights: float | Array = weight
        if isinstance(operator, Curvelets):
            # Only the coarse scales reach deep into a hole, and they pull weakly.
            depth = ndimage.distance_transform_edt(self.window.own).max() * (
                not self.settings.weight
            )
            balance *= min(max(depth**2 / _CURVELET_DEPTH**2, 1), 100)
            weights = (weight * _PER_OCTAVE**operator.octaves).astype(self.target.dtype)
        norm = GroupNorm(weights, axes, huber=self._huber())
        return Problem(self._data_term(), [(norm, operator)], balance=balance)

    def start(self, guess: Array | None) -> Array:
        image = self.target.copy()
        if guess is not None:
            free = self.window.unknown | bool(self.settings.weight)
            np.copyto(image[self._inside], guess, where=free & ~np.isnan(guess))
        if self._tgv is None:
            return image
        slopes = None if self._ramp is None else self._gradient.apply(self._ramp)
        return self._tgv.variable(image, slopes)

    def picture(self, x: Array) -> Array:
        return (x if self._tgv is None else self._tgv.image(x))[self._inside]

    def fill(self, monitor: Monitor, guess: Array | None) -> Steps[Array]:
        yield monitor.report()
        problem, default = self.problem(), None
        holes = self.window.unknown & self.window.own
        # Cosine blocks are short, so nothing creeps far.
        if problem.criterion == "residual" and holes.any() and self.method != "dct":
            places = Constant(np.flatnonzero(holes))

            def watched(x: Array) -> Array:
                xp = namespace(x)
                return _DRIFT * xp.take(xp.reshape(self.picture(x), (-1,)), places.beside(x))

            default = settling(find_algorithm("auto"), watched)
        solution = yield from monitor.solve(
            problem,
            self.start(guess),
            self.picture,
            default=default,
            energy_scale=self.energy_scale,
            is_portable=True,
        )
        return self.picture(solution.x)

    def _huber(self) -> float:
        given, weight = self.settings.huber, self.settings.weight
        if self.method != "huber":
            return 0.0
        if given is None:
            return weight / 3 / self.window.scale if weight else _HUBER
        return given / self.window.scale

    def _data_term(self) -> Function:
        settings = self.settings
        # First-order regularisers never leave the data's range. Saying so keeps the gap finite.
        is_bounded = self.method in ("tv", "huber") and not settings.ridge
        bounds = value_range(self.target) if is_bounded else UNBOUNDED
        term = SquaredDistance if settings.weight else FixedValues
        known = ~self.unknown if self.unknown.any() else None
        data: Function = term(self.target, known=known, bounds=bounds)
        if settings.ridge:
            return WithRidge(data, 2 * settings.ridge * self.weight * self.window.scale)
        return data

    def _transform(self, shape: Shape) -> tuple[Operator, tuple[int, ...]]:
        """The operator, and the axes of its output that share one norm."""
        is_volume = len(shape) > 3
        if self.method == "wavelet":
            return Framelets(shape, 2 if is_volume else 3), (1,)
        if self.method == "curvelet":
            return Curvelets(shape, self._scales), (0, 1)
        if self.method == "dct":
            blocks = touching_blocks(self.window.own, 8 if is_volume else 16, 4)
            return BlockCosines(shape, blocks), (0,)
        return self._gradient, (1,) if self.settings.anisotropic else (0, 1)


def _padding(length: int, scales: int) -> int:
    step = 2 ** (scales - 1)
    return max(math.ceil((length + _WRAP_GAP) / step) * step, 16) - length


class ConjugateGradients(Method):
    """For ``FixedValues(x) + SquaredDistance(K x)``, given about the ``inverse`` of ``K* K``.

    The residual is the length of the preconditioned gradient, relative to that of the misfit.
    """

    def __init__(self, problem: Problem, start: State, inverse: Callable[[Array], Array]) -> None:
        super().__init__(problem, start)
        ((function, self._operator),) = problem.terms
        assert isinstance(function, SquaredDistance)
        assert isinstance(problem.g, FixedValues)
        assert problem.g.known is not None
        self._free, self._inverse = ~problem.g.known, inverse
        misfit = self._operator.apply(self.x) - function.target
        self.y = [misfit]
        self._direction = np.zeros_like(self.x)
        self._slope = math.inf
        self._turn()

    def _turn(self) -> None:
        gradient = self._operator.adjoint(self.y[0]) * self._free
        descent = -self._inverse(gradient) * self._free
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
    """The unknown is ``(channels, pixels)``: the missing pixels that the hole's blocks hold.

    Given a ``first`` fill ``(channels, own pixels)``, it sharpens that. The energy is then the
    sparser sum of logarithms, which from a poor start would settle in a poor minimum.
    """

    def __init__(self, window: Window, size: int, first: Array | None = None) -> None:
        dtype = window.dtype
        self._exponent, self._floors = _EXPONENT, _FLOORS[1::2] if size <= _SMALL_BLOCK else _FLOORS
        if first is not None:
            depth = ndimage.distance_transform_edt(window.own).max()
            top, last = np.clip(_FLOOR_DEPTH / depth, *_FIRST_FLOOR), _FLOORS[-1]
            floors = np.geomspace(top, last, 1 + round(math.log2(top / last)))
            self._exponent, self._floors = 0, tuple(floors.tolist())
        stride = size // 3
        blocks = touching_blocks(window.own, size, stride)
        taper = hann_window(blocks.shape[1:], dtype)
        self._guess = smooth_guess(window.values, window.unknown)
        if first is not None:
            is_open = window.unknown[:, window.own]
            self._guess[:, window.own] = np.where(is_open, first, window.values[:, window.own])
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
        return (1 + power / floor**2) ** (self._exponent / 2 - 1)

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
        for floor in self._floors[-3 if monitor.is_rough else 0 :]:
            yield monitor.report()
            weights = self.weights(x, floor)
            yield monitor.report()
            diagonal = self._coverage @ self._mean_weights(weights)
            method = partial(ConjugateGradients, inverse=partial(np.multiply, 1 / diagonal))
            is_last = floor == self._floors[-1]
            solution = yield from monitor.solve(
                self.problem(weights),
                x,
                self.picture,
                budget=None if is_last and not monitor.is_rough else _STEPS_PER_PASS,
                default=Algorithm("conjugate-gradients", method),
            )
            x = solution.x
        return self.picture(x)
