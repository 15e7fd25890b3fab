"""A level that compares normalised gradients, and mends the motion that it is handed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.arrays.portable import at_least, at_most, beside, clipped, dot, dtype_name
from napari_variational.convex.sums import inner
from napari_variational.fields.filtering import (
    Spline,
    correlate_axis,
    guided_median,
    shifted,
)
from napari_variational.fields.warping import sample_displaced
from napari_variational.motion.flow.level import LEAST_CONTRAST, FlowLevel
from napari_variational.motion.flow.settings import Settings
from napari_variational.motion.images import CENTRAL_DIFFERENCE, Frame, per_component


@dataclass(frozen=True)
class Constants:
    """Fitted to generated pairs (benchmarks/constants.py). Lengths are in level pixels."""

    weight: float = 0.7  # times the user's, which then smooths about as it does with brightness
    huber: float = 0.7  # likewise
    least_blur: float = 0.5
    window: float = 2.0  # over which the strength of the gradient is taken
    floor: float = 0.3  # of the mean strength; weaker gradients are not raised further
    noise_floor: float = 4.0  # what each pixel of blur, and so noise, adds to that
    edges: float = 0.5
    least_weight: float = 0.15  # at the steepest edges, such as the flanks of lone spots
    normalisation: float = 1.5
    squeeze: float = 10.0  # how fast trust falls where the motion covers things up
    patch: float = 1.5  # over which proposals are compared
    margin: float = 0.8  # a proposal must lower the mismatch to this share
    reach: float = 4.0  # of the nearest proposals
    shift_patch: float = 3.0
    shift_margin: float = 0.9
    expected: float = 0.8  # the agreement below which the weight grows
    stiffening: float = 8.0
    likeness: float = 2.0  # the difference of brightness at which a neighbour counts a quarter


CONSTANTS = Constants()
_AGREEMENT_SAMPLE = 4000  # pixels, at least
_LEAST_RANGE = 0.5  # pixels; motion that varies less has no edge to be put in its place


class StructureLevel(FlowLevel):
    """Compares ``gradient / sqrt(local mean of gradient ** 2 + floor ** 2)``.

    That is the normalised gradient field of Haber and Modersitzki (2006), with its sign. It needs
    no field of light, and no object can outvote the others by being bright.
    """

    def __init__(
        self, reference: Frame, moving: Frame, spacing: tuple[float, ...], settings: Settings
    ) -> None:
        self._constants = k = CONSTANTS
        self._roughness = max(settings.weight, 1.0)
        weight, huber = k.weight * settings.weight, k.huber * settings.huber
        plain = replace(settings, weight=weight, huber=huber, illumination=0.0)
        super().__init__(reference, moving, spacing, plain)
        self.normalisation = k.normalisation

    def _smoothed(self, frame: Frame, blur: float) -> Array:
        return self._blurred(frame.values, blur)

    def _compare(self, reference: Frame, moving: Frame) -> None:
        k, xp = self._constants, self._xp
        blur = max(self.settings.blur, k.least_blur)
        fixed = self._smoothed(reference, blur)
        first, square = self._normalised(fixed, reference.known)
        second, _ = self._normalised(self._smoothed(moving, blur), moving.known)
        # The solver takes channels in turn, so their order must not depend on that of the axes.
        order = sorted(range(self._axes), key=lambda a: inner(first[a, ...], first[a, ...]))
        first, second = (xp.concat([x[a, ...] for a in order]) for x in (first, second))
        self._contrast = at_least(xp.mean(xp.sqrt(square)), LEAST_CONTRAST)
        unit = at_least(xp.mean(self._steepness(first)), 0.01)
        first /= unit
        second /= unit
        self._reference, self._other, self._moving = first, second, Spline(second)
        self._known = self._for_each_slope(reference.known)
        known = self._for_each_slope(moving.known)
        self._moving_known = None if known is None else Spline(known)
        # In a noisy image, edges and likeness are less to be relied on.
        scale = self._contrast * self._roughness
        share = at_least(1 / (1 + (k.edges / scale) ** 2 * square), k.least_weight)
        self._weight = self.settings.weight * share
        if self.settings.proposals:
            self._guide = xp.mean(fixed, axis=0) / (k.likeness * scale)

    def _normalised(self, image: Array, known: Array | None) -> tuple[Array, Array]:
        """The normalised gradient ``(axes, channels, *space)``, and the square of the plain one."""
        k, xp, slopes = self._constants, self._xp, self._slopes(image)
        if known is not None:
            slopes *= known
        parts = xp.reshape(slopes, (-1, *self.shape))
        square = dot(parts, parts) / image.shape[0]
        power = self._blurred(square, k.window)
        share = 1.0 if known is None else at_least(xp.mean(known), 0.01)
        factor = k.floor + k.noise_floor * max(self.settings.blur - 0.35, 0)
        floor = at_least(factor * xp.mean(xp.sqrt(power)) / share, LEAST_CONTRAST)
        slopes /= xp.sqrt(power + floor * floor)
        return slopes, square

    def _for_each_slope(self, known: Array | None) -> Array | None:
        """A slope beside a missing pixel is missing too."""
        if known is None:
            return None
        known = clipped(4 * at_most(known, self._blurred(known, 0.8)) - 3, 0, 1)
        return self._xp.concat([known] * self._axes)

    def _trust(self, displacement: Array, outside: Array) -> Array:
        """Where the motion converges, things are being covered (Sand and Teller, 2008)."""
        if not self.settings.finds_covered:
            return super()._trust(displacement, outside)
        squeeze: Any = 0.0
        for axis in range(self._axes):
            slope = correlate_axis(displacement[axis, ...], CENTRAL_DIFFERENCE, axis)
            ends: Any = (
                *[slice(None)] * axis,
                slice(None, None, max(self.shape[axis] - 1, 1)),
                ...,
            )
            slope[ends] *= 2  # there the difference spans one pixel
            squeeze = squeeze + slope
        squeeze = self._blurred(at_most(squeeze, 0), 1.0)
        trust = super()._trust(displacement, outside)
        trust /= 1 + self._constants.squeeze * squeeze * squeeze
        return trust

    def _mismatch(self, displacement: Array) -> Array:
        difference = sample_displaced(self._other, displacement)
        difference -= self._reference
        if self._known is not None:
            difference *= self._known
        return self._blurred(self._xp.sum(abs(difference), axis=0), self._constants.patch)

    def differences(self, displacement: Array) -> Array:
        """The length of the mismatch at each pixel."""
        difference = self._moving.warp(displacement)[0] - self._reference
        return self._xp.sqrt(dot(difference, difference))

    def overlap(self, displacement: Array) -> Array:
        """From 0 where either image has no data, to 1."""
        shares = self._overlap(displacement, self._moving.warp(displacement)[1])
        return self._xp.mean(shares, axis=0) * self._reference.shape[0]

    def mended(self, x: Array, shifts: list[Array]) -> Array:
        """Try other motions at each pixel, since linearising cannot undo a coarse level's error.

        The proposals are the ``shifts`` of large parts and the motions of pixels nearby, as in
        PatchMatch. A median then moves the edges of the motion onto those of the image.
        """
        if not (shifts or self.settings.proposals):
            self._weigh(x)
            return x
        k, xp, field = self._constants, self._xp, self.displacement(x)
        least = self._mismatch(field)
        for shift in shifts:
            checkpoint()
            whole = beside(per_component(shift, dtype_name(field)), field)
            cost = self._mismatch(xp.broadcast_to(whole, field.shape))
            wins = self._blurred(cost - k.shift_margin * least, k.shift_patch * self._roughness) < 0
            field, least = xp.where(wins, whole, field), xp.where(wins, cost, least)
        if self.settings.proposals:
            cost = least * k.margin
            for reach in (2 * k.reach,) if self.settings.lean else (3 * k.reach, k.reach):
                for proposal in _neighbours(field, [round(reach * s) for s in self._scales]):
                    checkpoint()
                    other = self._mismatch(proposal)
                    field, cost = xp.where(other < cost, proposal, field), at_most(cost, other)
            checkpoint()
            least = at_most(least, cost / k.margin)
            votes = 1 / (1 + (least / (2 * xp.mean(least) + 1e-6)) ** 2)
            field = guided_median(field, self._guide, votes, self._offsets(), _LEAST_RANGE)
        x = self.without_outliers(field / self._to_pixels)
        self._weigh(x)
        return x

    def _weigh(self, x: Array, where: Array | None = None) -> None:
        """What only one image shows acts as noise does, and calls for a stiffer motion."""
        self._agreement = self.agreement(x, where)
        unmatched = max(self._constants.expected - self._agreement, 0)
        self._weight *= 1 + self._constants.stiffening * unmatched

    def _offsets(self) -> Array:
        """A sparse disc of neighbours."""
        radius, step = (2, 3) if self.settings.lean else (3 if self._axes == 2 else 1, 2)
        box = np.indices((2 * radius + 1,) * self._axes).reshape(self._axes, -1).T - radius
        box = box[np.linalg.norm(box, axis=1) < radius + 0.5]
        return np.asarray(np.rint(step * box * self._scales), np.intp)

    def agreement(self, x: Array, where: Array | None = None) -> float:
        """The correlation of what is compared, where the images overlap."""
        step = max(int((math.prod(self.shape) / _AGREEMENT_SAMPLE) ** (1 / self._axes)), 1)
        displacement = self.displacement(self._every(step, x))
        warped, outside = self._moving.warp_every(step, displacement)
        trust, fixed = (
            self._overlap(displacement, outside, step),
            self._every(step, self._reference),
        )
        if where is not None:
            trust *= self._every(step, where)
        pairs = (warped, fixed), (warped, warped), (fixed, fixed)
        cross, first, second = (float(self._xp.sum(trust * a * b)) for a, b in pairs)
        return cross / max(math.sqrt(first * second), 1e-30)


def _neighbours(field: Array, steps: list[int]) -> Iterator[Array]:
    """The field as it is ``steps`` away, each way along each axis."""
    return (
        shifted(field, sign * step, axis)
        for axis, (length, step) in enumerate(zip(field.shape[1:], steps, strict=True), 1)
        for sign in (1, -1)
        if 0 < step < length
    )
