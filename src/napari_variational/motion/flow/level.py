"""A pair of images at one resolution, and the convex problem of its linearisation."""

import math
from typing import Any

import numpy as np

from napari_variational._types import Array, Shape
from napari_variational.arrays.checks import known_mask
from napari_variational.arrays.portable import (
    at_least,
    beside,
    clipped,
    dot,
    namespace,
    size,
    to_host,
    zeros,
)
from napari_variational.convex.functions.motion import Damping, Mismatch, MotionVariation
from napari_variational.convex.operators.motion import Constancy
from napari_variational.fields.filtering import Spline, median, slopes, table
from napari_variational.fields.warping import resize, resize_displacement, smooth
from napari_variational.motion.flow.problem import LinearisedFlow
from napari_variational.motion.flow.settings import Settings
from napari_variational.motion.images import DERIVATIVE, Frame, per_component

_DAMPING = 0.03
_MISMATCH_HUBER = 0.02
_BALANCE = 0.7  # times the balance of Chambolle and Pock's algorithm 3
_EXPOSURE_SAMPLE = 20_000  # pixels
LEAST_CONTRAST = 1e-6  # of the images' range; below it, gradients are rounding errors
_SHADING = 3.0  # pixels


class FlowLevel:
    """The unknown ``x`` stacks the motion, in units of the shortest pixel side, and the lights.

    The model is ``warped / gain = reference + light``, with one ``gain`` for each channel.
    All arrays lie where the frames do. So do means, for which a device would else be waited for.
    """

    normalisation = 0.5

    def __init__(
        self, reference: Frame, moving: Frame, spacing: tuple[float, ...], settings: Settings
    ) -> None:
        self.settings, self.spacing, like = settings, spacing, reference.values
        self.shape: Shape = tuple(like.shape[1:])
        self._xp, self._axes = namespace(like), len(spacing)
        self._scales = [min(spacing) / step for step in spacing]
        self._to_pixels = table(per_component(self._scales, float), like)
        self.gain = table(np.ones((like.shape[0], *[1] * self._axes)), like)
        self._compare(reference, moving)

    def _compare(self, reference: Frame, moving: Frame) -> None:
        """Make what is compared of the two images."""
        settings = self.settings
        fixed, other = (self._blurred(frame.values, settings.blur) for frame in (reference, moving))
        steepness = self._steepness(fixed)
        self._contrast = at_least(self._xp.mean(steepness), LEAST_CONTRAST)
        self._reference, self._moving = fixed / self._contrast, Spline(other / self._contrast)
        self._known = reference.known
        self._moving_known = None if moving.known is None else Spline(moving.known)
        self._weight = settings.weight / (1 + (settings.edges / self._contrast) * steepness)

    def _blurred(self, values: Array, sigma: float) -> Array:
        return smooth(values, [sigma * scale for scale in self._scales])

    def _slopes(self, image: Array, factor: float = 1.0) -> Array:
        return slopes(image, [DERIVATIVE * (factor * scale) for scale in self._scales])

    def _steepness(self, image: Array) -> Array:
        parts = self._xp.reshape(self._slopes(image, image.shape[0] ** -0.5), (-1, *self.shape))
        return self._xp.sqrt(dot(parts, parts))

    def unknown(self, displacement: Array, light: Array | None) -> Array:
        """``x`` for a displacement and a light of any resolution, which may lie elsewhere."""
        like = self._reference
        motion = resize_displacement(beside(displacement, like), self.shape) / self._to_pixels
        if not self.settings.illumination:
            return motion
        unit = self.settings.illumination * self._contrast
        light = zeros(like.shape, like) if light is None else beside(light, like)
        return self._xp.concat([motion, resize(light / unit, self.shape)])

    def displacement(self, x: Array) -> Array:
        return x[: self._axes, ...] * self._to_pixels

    def light(self, x: Array) -> Array | None:
        if not self.settings.illumination:
            return None
        return x[self._axes :, ...] * (self.settings.illumination * self._contrast)

    def fit_exposure(self, x: Array) -> None:
        """Fit the gain, and the light's common part in ``x``, which iterations are slow to find."""
        displacement = self.displacement(x)
        warped, outside = self._moving.warp(displacement)
        stride = math.ceil((size(outside) / _EXPOSURE_SAMPLE) ** (1 / self._axes))
        images = self._reference, warped
        trust, lights, reference, moved, before, after = (
            to_host(self._every(stride, values))
            for values in (
                self._trust(displacement, outside),
                x[self._axes :, ...],
                *images,
                *map(self._slopes, images),
            )
        )
        gain, trust = np.empty(self.gain.shape, trust.dtype), np.broadcast_to(trust, moved.shape)
        for c, light in enumerate(lights):
            gain[c] = contrast_ratio(before[:, c], after[:, c], trust[c])
            wanted = (moved[c] / gain[c] - reference[c]) / self.settings.illumination
            if (seen := trust[c] > 0).any():
                x[self._axes + c, ...] += float(np.median((wanted - light)[seen]))
        self.gain = beside(gain, x)

    def without_outliers(self, x: Array) -> Array:
        """``x`` with a median filter on the motion (Wedel et al., 2009)."""
        reach = min(self.settings.median, 1 if self._axes == 3 else math.inf)
        if not reach:
            return x
        motion = median(x[: self._axes, ...], [round(reach * scale) for scale in self._scales])
        return self._xp.concat(
            [motion, x[self._axes :, ...]] if self.settings.illumination else [motion]
        )

    def linearise(
        self, x: Array, step_ratio: float = 1.0, relaxation: float = 1.0
    ) -> LinearisedFlow:
        """The problem about ``x``. ``step_ratio`` multiplies the primal step over the dual."""
        settings, displacement = self.settings, self.displacement(x)
        offset, outside = self._moving.warp(displacement)
        if settings.illumination:
            offset /= self.gain
        mean_slopes = self._slopes(offset + self._reference, 0.5)
        offset -= self._reference
        offset -= dot(mean_slopes, x[: self._axes, None, ...])
        trust = self._trust(displacement, outside)
        # Strong edges must not outvote faint texture (Zimmer, Bruhn and Weickert, 2011).
        trust = trust / self._xp.sqrt(1 + self.normalisation * dot(mean_slopes, mean_slopes))
        return LinearisedFlow(
            Damping(x, _DAMPING),
            MotionVariation(self._weight, settings.huber),
            Mismatch(offset, trust, _MISMATCH_HUBER),
            Constancy(mean_slopes, settings.illumination),
            self.spacing,
            step_ratio * _BALANCE * math.sqrt(settings.huber / (settings.weight * _DAMPING)),
            relaxation,
        )

    def _trust(self, displacement: Array, outside: Array) -> Array:
        """The weight of each pixel's mismatch; one for all channels, unless some are missing."""
        return self._overlap(displacement, outside)

    def _overlap(self, displacement: Array, outside: Array, step: int = 1) -> Array:
        """Nothing where either image has no data, for every ``step``-th pixel along each axis."""
        share = 1 / self._reference.shape[0]
        trust = at_least(share - 2 * share * outside[None, ...], 0)
        if self._known is not None:
            trust = trust * self._every(step, self._known)
        if self._moving_known is not None:
            trust = trust * clipped(self._moving_known.warp_every(step, displacement)[0], 0, 1)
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
