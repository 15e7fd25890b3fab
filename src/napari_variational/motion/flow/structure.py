"""A level that compares normalised gradients, and mends the motion that it is handed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.convex.sums import inner
from napari_variational.fields.warping import sample_displaced, smooth
from napari_variational.kernels.filters import guided_median
from napari_variational.kernels.interpolation import Spline
from napari_variational.motion.flow.level import LEAST_CONTRAST, FlowLevel
from napari_variational.motion.flow.settings import Settings
from napari_variational.motion.images import Frame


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

    def _blurred(self, values: Array, sigma: float) -> Array:
        return smooth(values, [sigma * scale for scale in self._scales])

    def _smoothed(self, frame: Frame, blur: float) -> Array:
        return self._blurred(frame.values, blur)

    def _compare(self, reference: Frame, moving: Frame) -> None:
        k, blur = self._constants, max(self.settings.blur, self._constants.least_blur)
        fixed = self._smoothed(reference, blur)
        first, steepness = self._normalised(fixed, reference.known)
        second, _ = self._normalised(self._smoothed(moving, blur), moving.known)
        # The solver takes channels in turn, so their order must not depend on that of the axes.
        parts = first.reshape(self._axes, -1)
        order = np.argsort([inner(part, part) for part in parts])
        first, second = (x.reshape(self._axes, -1)[order].reshape(x.shape) for x in (first, second))
        self._contrast = max(float(steepness.mean(dtype=float)), LEAST_CONTRAST)
        unit = max(float(self._steepness(first).mean(dtype=float)), 0.01)
        self._reference, self._other = first / unit, second / unit
        self._moving = Spline(self._other)
        self.gain = np.ones((1,) * first.ndim, first.dtype)
        self._known = self._for_each_slope(reference.known)
        known = self._for_each_slope(moving.known)
        self._moving_known = None if known is None else Spline(known)
        # In a noisy image, edges and likeness are less to be relied on.
        scale = self._contrast * self._roughness
        share = np.maximum(1 / (1 + (k.edges / scale * steepness) ** 2), k.least_weight)
        self._weight = self.settings.weight * share
        self._guide = fixed.mean(axis=0) / (k.likeness * scale)

    def _normalised(self, image: Array, known: Array | None) -> tuple[Array, Array]:
        """The normalised gradient, as channels, and the length of the plain one."""
        k, slopes = self._constants, self._slopes(image)
        if known is not None:
            slopes *= known
        square = np.einsum("ac...,ac...->...", slopes, slopes) / len(image)
        power = self._blurred(square, k.window)
        share = 1.0 if known is None else max(float(known.mean()), 0.01)
        floor = k.floor + k.noise_floor * max(self.settings.blur - 0.35, 0)
        floor *= float(np.sqrt(power).mean(dtype=float)) / share
        slopes /= np.sqrt(power + max(floor, LEAST_CONTRAST) ** 2)
        return slopes.reshape(-1, *image.shape[1:]), np.sqrt(square)

    def _for_each_slope(self, known: Array | None) -> Array | None:
        """A slope beside a missing pixel is missing too."""
        if known is None:
            return None
        known = np.clip(4 * np.minimum(known, self._blurred(known, 0.8)) - 3, 0, 1)
        return np.concatenate([known] * self._axes)

    def _trust(self, displacement: Array, outside: Array) -> Array:
        """Where the motion converges, things are being covered (Sand and Teller, 2008)."""
        squeeze = np.zeros_like(outside)
        for axis, component in enumerate(displacement):
            if component.shape[axis] > 1:
                squeeze += np.gradient(component, axis=axis)
        squeeze = self._blurred(np.minimum(squeeze, 0), 1.0)
        trust = super()._trust(displacement, outside)
        trust /= 1 + self._constants.squeeze * squeeze * squeeze
        return trust

    def _mismatch(self, displacement: Array) -> Array:
        difference = sample_displaced(self._other, displacement)
        difference -= self._reference
        if self._known is not None:
            difference *= self._known
        return self._blurred(np.abs(difference, out=difference).sum(axis=0), self._constants.patch)

    def differences(self, displacement: Array) -> Array:
        """The length of the mismatch at each pixel."""
        difference = self._moving.warp(displacement)[0] - self._reference
        return np.sqrt(np.einsum("c...,c...->...", difference, difference))

    def overlap(self, displacement: Array) -> Array:
        """From 0 where either image has no data, to 1."""
        return self._overlap(displacement, self._moving.warp(displacement)[1]).sum(axis=0)

    def mended(self, x: Array, shifts: list[Array]) -> Array:
        """Try other motions at each pixel, since linearising cannot undo a coarse level's error.

        The proposals are the ``shifts`` of large parts and the motions of pixels nearby, as in
        PatchMatch. A median then moves the edges of the motion onto those of the image.
        """
        k, field = self._constants, self.displacement(x)
        if not (shifts or self.settings.proposals):
            self._weigh(x)
            return x
        least = self._mismatch(field)
        for shift in shifts:
            checkpoint()
            whole = np.empty_like(field)
            whole[...] = shift.reshape(self._to_pixels.shape)
            cost = self._mismatch(whole)
            wins = self._blurred(cost - k.shift_margin * least, k.shift_patch * self._roughness) < 0
            np.copyto(field, whole, where=wins)
            np.copyto(least, cost, where=wins)
        if self.settings.proposals:
            cost = least * k.margin
            for reach in (k.reach * times for times in self.settings.reaches):
                for proposal in _neighbours(field.copy(), [round(reach * s) for s in self._scales]):
                    checkpoint()
                    other = self._mismatch(proposal)
                    np.copyto(field, proposal, where=other < cost)
                    np.minimum(cost, other, out=cost)
            checkpoint()
            least = np.minimum(least, cost / k.margin)
            usual = 2 * float(least.mean(dtype=float)) + 1e-6
            votes = 1 / (1 + (least / usual) ** 2)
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
        radius = 3 if self._axes == 2 else 1
        box = np.indices((2 * radius + 1,) * self._axes).reshape(self._axes, -1).T - radius
        box = box[np.linalg.norm(box, axis=1) < radius + 0.5]
        return np.asarray(np.rint(2 * box * self._scales), np.intp)

    def agreement(self, x: Array, where: Array | None = None) -> float:
        """The correlation of what is compared, where the images overlap."""
        step = max(int((x[0].size / _AGREEMENT_SAMPLE) ** (1 / self._axes)), 1)
        displacement = self.displacement(self._every(step, x))
        warped, outside = self._moving.warp_every(step, displacement)
        trust, fixed = (
            self._overlap(displacement, outside, step),
            self._every(step, self._reference),
        )
        if where is not None:
            trust *= self._every(step, where)
        pairs = (warped, fixed), (warped, warped), (fixed, fixed)
        cross, first, second = (float(np.sum(trust * a * b, dtype=float)) for a, b in pairs)
        return cross / max(math.sqrt(first * second), 1e-30)


def _neighbours(field: Array, steps: list[int]) -> Iterator[Array]:
    """The field as it is ``steps`` away, each way along each axis."""
    return (
        field.take(np.arange(length) + sign * step, axis, mode="clip")
        for axis, (length, step) in enumerate(zip(field.shape[1:], steps, strict=True), 1)
        for sign in (1, -1)
        if 0 < step < length
    )
