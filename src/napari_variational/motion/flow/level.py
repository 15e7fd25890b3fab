"""A pair of images at one resolution, and the convex problem of its linearisation."""

import math
from functools import partial
from typing import Any

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.algorithms import Method
from napari_variational.arrays.checks import known_mask
from napari_variational.arrays.values import padded_zeros
from napari_variational.convex import Gradient, Measure, Problem, State
from napari_variational.convex.functions.motion import Damping, Mismatch, MotionVariation
from napari_variational.convex.operators.motion import Constancy
from napari_variational.convex.problem import relative_gap
from napari_variational.convex.sums import total
from napari_variational.fields.warping import resize, resize_displacement, smooth
from napari_variational.kernels.filters import correlate_axis, median
from napari_variational.kernels.flow_sweep import Constants, Terms, row_energies, sweep
from napari_variational.kernels.interpolation import Spline
from napari_variational.kernels.pointers import CHUNK, make_grid
from napari_variational.kernels.threads import Band, parallel_map, row_strips, run_wavefront, split
from napari_variational.motion.flow.settings import Settings
from napari_variational.motion.images import DERIVATIVE, Frame

_CACHE_BYTES = 1 << 19  # what the rows of one wavefront should fit in
_DEPTHS = 4, 32
_UPDATES_PER_STRIDE = 50_000_000  # about 50 ms, so that a solve can be stopped promptly
_DAMPING = 0.03
_MISMATCH_HUBER = 0.02
_BALANCE = 0.7  # times the balance of Chambolle and Pock's algorithm 3
_EXPOSURE_SAMPLE = 20_000  # pixels
LEAST_CONTRAST = 1e-6  # of the images' range; below it, gradients are rounding errors
_SHADING = 3.0  # pixels


class LinearisedFlow(Problem):
    """``damping(x) + variation(gradient x) + mismatch(constancy x)``.

    ``x`` stacks the motion, in units of the shortest pixel side, and the lights. The damping
    keeps it where the linearisation holds, and makes the duality gap finite. It vanishes when
    the warps have settled.
    """

    def __init__(
        self,
        damping: Damping,
        variation: MotionVariation,
        mismatch: Mismatch,
        constancy: Constancy,
        spacing: tuple[float, ...],
        balance: float,
        relaxation: float = 1.0,
    ) -> None:
        self.relaxation = relaxation
        self.damping, self.variation, self.mismatch = damping, variation, mismatch
        self.gradient, self.constancy = Gradient(constancy.input_shape, spacing), constancy
        terms = [(variation, self.gradient), (mismatch, constancy)]
        super().__init__(damping, terms, balance=balance)


class FusedFlow(Method):
    """Chambolle and Pock's algorithm 1 with the mismatch in the primal step (their 6.3.3).

    With one channel that step has a closed form. With several it is one round of coordinate
    ascent on the channels' duals, started from the last round. The gap holds in either case.
    Both steps may be over-relaxed (Condat 2013), which saves about a third of the iterations.
    """

    def __init__(self, problem: Problem, start: State) -> None:
        super().__init__(problem, start)
        assert isinstance(problem, LinearisedFlow)
        damping, mismatch, constancy = problem.damping, problem.mismatch, problem.constancy
        self._dtype = dtype = constancy.slopes.dtype
        self._grid, inside = make_grid(problem.shape, problem.gradient.scales, dtype)
        weight = problem.variation.weight
        arrays = inside, weight, damping.centre, constancy.slopes, mismatch.offset, mismatch.trust
        self._terms = Terms(*(array.reshape(-1) for array in arrays))
        norm, balance = problem.gradient.norm, problem.balance
        numbers = problem.variation.huber, mismatch.huber, constancy.illumination, damping.strength
        steps = 1 / (balance * norm), balance / norm
        self._constants = Constants(*map(dtype.type, (*numbers, *steps)))
        self._floor, self._relaxation = mismatch.floor, problem.relaxation

        state = [self._padded(array) for array in (start.x, start.x, *start.y)]
        self.x, self.y = state[0], state[2:]
        self._x, self._ahead, self._p, self._s = (array.reshape(-1) for array in state)
        row_bytes = sum(array.nbytes for array in (*state, *arrays[1:])) // self._grid.rows
        self._depth = min(max(_CACHE_BYTES // row_bytes, _DEPTHS[0]), _DEPTHS[1])
        self.stride = max(1, _UPDATES_PER_STRIDE // self._p.size)

    def _padded(self, values: Array) -> Array:
        result = padded_zeros(values.shape, self._dtype, self._grid.row)
        checkpoint()
        result[...] = values
        return result

    def _scratch(self) -> Array:
        return padded_zeros((len(self._grid.strides) + len(self.y[1]), CHUNK), self._dtype)

    def step(self) -> None:
        self.advance(1)

    def advance(self, count: int) -> None:
        grid = self._grid
        fixed = (grid, self._terms, self._constants, self._x, self._ahead, self._p, self._s)

        relaxations = np.full(count, self._relaxation, self._dtype)
        if self._will_be_measured:  # a relaxed dual may be infeasible, and so bounds nothing
            relaxations[-1] = 1

        def run_band(band: Band) -> None:
            sweep(*fixed, relaxations[first:stop], band, self._scratch())

        for first, stop in split(count, -(-count // self._depth)):
            depth = stop - first
            run_wavefront(run_band, grid.rows, grid.block // grid.rows, depth)

    def measure(self) -> Measure:
        grid, sums = self._grid, np.empty((self._grid.rows, 2))
        fixed = (grid, self._terms, self._constants, self._x, self._p, self._s, sums)
        parallel_map(
            lambda rows: row_energies(*fixed, rows, self._scratch()),
            row_strips(grid.rows, 4 * grid.block),
        )
        primal, dual = map(float, sums.sum(axis=0) + self._floor)
        return Measure(relative_gap(primal, dual), primal)


class FlowLevel:
    """The unknown ``x`` stacks the motion, in units of the shortest pixel side, and the lights.

    The model is ``warped / gain = reference + light``, with one ``gain`` for each channel.
    """

    normalisation = 0.5

    def __init__(
        self, reference: Frame, moving: Frame, spacing: tuple[float, ...], settings: Settings
    ) -> None:
        self.settings, self.spacing = settings, spacing
        self.shape: Shape = reference.values.shape[1:]
        self._axes, dtype = len(spacing), reference.values.dtype
        self._scales = [min(spacing) / step for step in spacing]
        self._to_pixels = np.array(self._scales, dtype).reshape(-1, *[1] * self._axes)
        self._compare(reference, moving)

    def _compare(self, reference: Frame, moving: Frame) -> None:
        """Make what is compared of the two images."""
        settings = self.settings
        self.gain = np.ones((len(reference.values), *[1] * self._axes), reference.values.dtype)
        blur = [settings.blur * scale for scale in self._scales]
        fixed, other = smooth(reference.values, blur), smooth(moving.values, blur)
        steepness = self._steepness(fixed)
        mean = total(steepness) / steepness.size
        self._contrast = max(mean, LEAST_CONTRAST)
        self._reference, self._moving = fixed / self._contrast, Spline(other / self._contrast)
        self._known = reference.known
        self._moving_known = None if moving.known is None else Spline(moving.known)
        self._weight = settings.weight / (1 + (settings.edges / self._contrast) * steepness)

    def _slopes(self, image: Array) -> Array:
        slopes = np.empty((self._axes, *image.shape), image.dtype)
        for axis, scale in enumerate(self._scales):
            correlate_axis(image, DERIVATIVE * scale, axis + 1, out=slopes[axis])
        return slopes

    def _steepness(self, image: Array) -> Array:
        squares, slope = np.zeros_like(image[0]), np.empty(image.shape, image.dtype)
        for axis, scale in enumerate(self._scales, 1):
            correlate_axis(image, DERIVATIVE * scale, axis, out=slope)
            squares += np.einsum("c...,c...->...", slope, slope)
        return np.sqrt(squares / len(image))

    def unknown(self, displacement: Array, light: Array) -> Array:
        """``x`` for a displacement and a light of any resolution."""
        motion = resize_displacement(displacement, self.shape) / self._to_pixels
        if not self.settings.illumination:
            return motion
        unit = self.settings.illumination * self._contrast
        return np.concatenate([motion, resize(light / unit, self.shape)])

    def displacement(self, x: Array) -> Array:
        return x[: self._axes] * self._to_pixels

    def light(self, x: Array) -> Array:
        if not self.settings.illumination:
            return np.zeros_like(self._reference)
        return x[self._axes :] * (self.settings.illumination * self._contrast)

    def fit_exposure(self, x: Array) -> None:
        """Fit the gain, and the light's common part in ``x``, which iterations are slow to find."""
        displacement = self.displacement(x)
        warped, outside = self._moving.warp(displacement)
        stride = math.ceil((outside.size / _EXPOSURE_SAMPLE) ** (1 / self._axes))
        sample = partial(self._every, stride)
        trust, reference = sample(self._trust(displacement, outside)), sample(self._reference)
        before, after = sample(self._slopes(self._reference)), sample(self._slopes(warped))
        for c, light in enumerate(x[self._axes :]):
            self.gain[c] = contrast_ratio(before[:, c], after[:, c], trust[c])
            wanted = (sample(warped[c]) / self.gain[c] - reference[c]) / self.settings.illumination
            if (seen := trust[c] > 0).any():
                light += np.median((wanted - sample(light))[seen])

    def without_outliers(self, x: Array) -> Array:
        """``x`` with a median filter on the motion (Wedel et al., 2009)."""
        reach = min(self.settings.median, 1 if self._axes == 3 else math.inf)
        if not reach:
            return x
        radii = tuple(round(reach * scale) for scale in self._scales)
        return np.concatenate([median(x[: self._axes], (0, *radii)), x[self._axes :]])

    def linearise(
        self, x: Array, step_ratio: float = 1.0, relaxation: float = 1.0
    ) -> LinearisedFlow:
        """The problem about ``x``. ``step_ratio`` multiplies the primal step over the dual."""
        settings, displacement = self.settings, self.displacement(x)
        warped, outside = self._moving.warp(displacement)
        warped /= self.gain
        slopes = self._slopes((warped + self._reference) / 2)
        offset = warped - self._reference - np.einsum("ac...,a...->c...", slopes, x[: self._axes])
        trust = self._trust(displacement, outside)
        # Strong edges must not outvote faint texture (Zimmer, Bruhn and Weickert, 2011).
        trust /= np.sqrt(1 + self.normalisation * np.einsum("ac...,ac...->c...", slopes, slopes))
        return LinearisedFlow(
            Damping(x, _DAMPING),
            MotionVariation(self._weight, settings.huber),
            Mismatch(offset, trust, _MISMATCH_HUBER),
            Constancy(slopes, settings.illumination),
            self.spacing,
            step_ratio * _BALANCE * math.sqrt(settings.huber / (settings.weight * _DAMPING)),
            relaxation,
        )

    def _trust(self, displacement: Array, outside: Array) -> Array:
        """The weight of each pixel's mismatch."""
        return self._overlap(displacement, outside)

    def _overlap(self, displacement: Array, outside: Array, step: int = 1) -> Array:
        """Nothing where either image has no data, for every ``step``-th pixel along each axis."""
        channels = len(self._reference)
        trust = np.empty((channels, *outside.shape), outside.dtype)
        trust[...] = np.maximum(1 - 2 * outside, 0) / channels
        if self._known is not None:
            trust *= self._every(step, self._known)
        if self._moving_known is not None:
            trust *= np.clip(self._moving_known.warp_every(step, displacement)[0], 0, 1)
        return trust

    def _every(self, step: int, values: Array) -> Array:
        sample: tuple[Any, ...] = (..., *[slice(None, None, step)] * self._axes)
        return values[sample]


def contrast_ratio(reference_slopes: Array, warped_slopes: Array, trust: Array) -> float:
    """How many times steeper the warped image is, from gradients of shape ``(ndim, *space)``.

    It is the median over the edges that both images show, so it ignores shading, and objects
    that appear or leave.
    """
    before, after = (np.linalg.norm(s, axis=0).ravel() for s in (reference_slopes, warped_slopes))
    votes = trust.ravel() * before * after
    shared = votes > 0
    if not shared.any():
        return 1.0
    ratios = after[shared] / before[shared]
    order = np.argsort(ratios)
    tally = np.cumsum(votes[shared][order], dtype=np.float64)
    return float(ratios[order[np.searchsorted(tally, tally[-1] / 2)]])


def brightness_change(reference: Array, warped: Array, spacing: tuple[float, ...]) -> Array:
    """``warped - reference`` as a gain and a smooth light, for each channel. NaN is missing."""
    change = np.zeros_like(warped)
    sigmas = [_SHADING * min(spacing) / step for step in spacing]
    for out, before, after in zip(change, reference, warped, strict=True):
        difference = np.subtract(after, before, dtype=warped.dtype)
        known = known_mask(difference)
        if known is not None and not known.any():
            continue
        stride = slice(None, None, max(round((out.size / 20_000) ** (1 / out.ndim)), 1))
        sample = (stride,) * out.ndim
        steps = np.array([np.diff(x[sample].astype(float)) for x in (before, after)])
        trust = ~np.isnan(steps).any(axis=0)
        steps = np.where(trust, steps, 0)
        excess = contrast_ratio(steps[:1], steps[1:], trust) - 1
        centre = float(np.mean(before, dtype=float, where=True if known is None else known))
        np.subtract(before, centre, out=out, dtype=out.dtype)
        out *= excess
        difference -= out
        if known is None:
            out += smooth(difference, sigmas)
        else:
            out[~known] = difference[~known] = 0
            out += smooth(difference, sigmas) / np.maximum(smooth(1.0 * known, sigmas), 1e-3)
    return change
