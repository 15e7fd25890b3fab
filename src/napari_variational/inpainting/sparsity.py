"""The convex models: few gradients, or few coefficients in a transform (Chambolle-Pock, 76)."""

import math

import numpy as np
from scipy import ndimage

from napari_variational._types import Array, Shape
from napari_variational.algorithms.catalogue import find_algorithm
from napari_variational.algorithms.settling import settling
from napari_variational.arrays.checks import value_range
from napari_variational.convex import (
    FixedValues,
    Function,
    Gradient,
    GroupNorm,
    Operator,
    Problem,
    SquaredDistance,
)
from napari_variational.convex.functions.data_terms import UNBOUNDED
from napari_variational.convex.functions.simple import WithRidge
from napari_variational.convex.operators.frames import (
    BlockCosines,
    Curvelets,
    Framelets,
    touching_blocks,
)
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
            default = settling(find_algorithm("auto"), lambda x: _DRIFT * self.picture(x)[holes])
        solution = yield from monitor.solve(
            problem,
            self.start(guess),
            self.picture,
            default=default,
            energy_scale=self.energy_scale,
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
