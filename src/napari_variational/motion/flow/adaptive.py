"""A level whose data term and weight adapt, place by place, to what the images show.

The data term is switched off where an image shows no more than noise, which the motion would
otherwise align. The weight is lowered where the mismatch that is left pulls one way throughout a
window, which noise does not do but a flattened motion does.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.crops import spread_sample
from napari_variational.arrays.portable import (
    at_most,
    beside,
    clipped,
    dot,
    namespace,
    on_device,
    size,
)
from napari_variational.fields.warping import resize, sample_displaced
from napari_variational.motion.flow.level import FlowLevel
from napari_variational.motion.flow.problem import LinearisedFlow
from napari_variational.motion.flow.settings import Settings
from napari_variational.motion.flow.structure import StructureLevel
from napari_variational.motion.images import Frame, Level


@dataclass(frozen=True)
class Constants:
    """Fitted to generated pairs (benchmarks/constants.py). Lengths are in level pixels."""

    band: float = 4.0  # times the blur; broader detail is shading
    window: float = 3.6  # likewise
    most: float = 10.0  # the most that this quartile can be, in variances of one image's noise
    uneven: float = 3.0  # the most noise, in lower quartiles of the mismatch
    noisy: float = 1.7  # times the power of the noise, above which detail begins to count
    signal: float = 0.45  # the share of the power beyond that at which it counts in full
    weak: float = 0.04  # the correlation of the rest, from which on it is weak detail and not noise
    weak_errors: float = 4.0  # what that is uncertain by, times the root of the count
    weak_clear: float = 0.15  # above that, the correlation at which it counts in full
    coarse: float = 0.25  # the blur below which a level is coarse
    bending: float = 0.2  # the least huber there, or a swirl would be flattened
    chance: float = 0.26  # the correlation of mismatch and slope that noise gives in a window
    clear: float = 0.2  # above that, the correlation at which the weight is lowest
    faint: float = 0.3  # of the mean power; a weaker pull counts less
    spread: float = 1.25  # makes up for the blur that widens the relief
    lasting: float = 0.87  # the share of the relief that the next level inherits
    supple: float = 0.4  # the weight that relief tends to
    relief: float = 0.9  # how far, in logarithms
    agreeing: float = 0.3  # below this agreement of the images, a mismatch is no sign of motion


CONSTANTS = Constants()
_SHARPEST = 0.7  # pixels; with less blur, the samples of a window are no more independent
_SAMPLE = 20_000  # pixels
_WIDENING = {1: 4.0, 2: 1.0, 3: 0.75}  # so that windows hold about as many samples


class AdaptiveLevel(StructureLevel):
    """``coarser`` is the level before. Only the ``counted`` pixels, on any grid, are matched.

    ``noise`` is the most variance that a pixel's noise can have, summed over the channels.

    Attributes
    ----------
    signal : ndarray
        From 0 where the images show only noise, to 1.
    """

    def __init__(
        self,
        reference: Frame,
        moving: Frame,
        spacing: tuple[float, ...],
        settings: Settings,
        coarser: FlowLevel | None,
        noise: float,
        counted: Array | None = None,
    ) -> None:
        self._details: list[Array] = []
        self._noise = noise
        if not settings.hasty and settings.blur < CONSTANTS.coarse:
            settings = replace(settings, huber=max(settings.huber, CONSTANTS.bending))
        super().__init__(reference, moving, spacing, settings)
        k = CONSTANTS
        widening = _WIDENING[max(sum(n > 1 for n in self.shape), 1)]
        self._window = k.window * widening * max(settings.blur, _SHARPEST)
        self._lowest = min(k.supple / settings.weight, 1) ** k.relief
        like = self._weight
        self._relief, self.signal = self._xp.zeros_like(like), self._xp.ones_like(like)
        if isinstance(coarser, AdaptiveLevel):
            self._relief = resize(k.lasting * beside(coarser._relief, like), self.shape)
            if not settings.finds_noise:
                self.signal = resize(beside(coarser.signal, like), self.shape)
        if counted is not None:
            counted = resize(counted, self.shape)[None]
            self._known = counted if self._known is None else counted * self._known

    def _smoothed(self, frame: Frame, blur: float) -> Array:
        values = super()._smoothed(frame, blur)
        if self.settings.finds_noise:
            detail = values - self._blurred(values, CONSTANTS.band * blur)
            self._details.append(detail if frame.known is None else detail * frame.known)
        return values

    def _weigh(self, x: Array, where: Array | None = None) -> None:
        if self._details:
            (first, second), self._details = self._details, []
            self.signal = self._signal(first, sample_displaced(second, self.displacement(x), True))
        super()._weigh(x, self.signal)  # empty background is no reason to stiffen the specimen
        self._full_weight = self._weight
        self._relieve(0.0)

    def _signal(self, first: Array, second: Array) -> Array:
        """Noise is what the aligned details do not share. In one image, particles look like it."""
        k, xp = CONSTANTS, self._xp
        before, after = dot(first, first), dot(second, second)
        ratio = xp.mean(before) / (xp.mean(after) + 1e-30)
        difference = first - xp.sqrt(ratio) * second
        power = self._blurred(before + ratio * after, self._window) + 1e-20
        mismatch = self._blurred(dot(difference, difference), self._window)
        # A strong mismatch in one place is a motion that is still to be found.
        usual = min(_quantile(mismatch, 0.25), k.most * self._noise)
        signal = (1 - k.noisy * at_most(mismatch, k.uneven * usual) / power) / k.signal
        # Detail that is weak all over stands out in no window, but does in all of them together.
        quiet, least = (mismatch / power)[signal < 0.5], 0.0
        if count := size(quiet):
            shared = 1 - _quantile(quiet, 0.5)
            least = (shared - k.weak - k.weak_errors / math.sqrt(count)) / k.weak_clear
        return clipped(signal, min(max(least, 0.0), 1.0), 1.0)

    def _trust(self, displacement: Array, outside: Array) -> Array:
        trust = super()._trust(displacement, outside)
        trust *= self.signal
        return trust

    def learn(self, problem: LinearisedFlow, x: Array) -> None:
        """Lower the weight where the solution leaves a mismatch that a shift would explain."""
        k, xp, constancy = CONSTANTS, self._xp, problem.constancy
        agreeing = min((self._agreement - k.agreeing) / 0.2, 1)
        if agreeing <= 0:
            return
        pulls = constancy.adjoint(
            (problem.mismatch.offset + constancy.apply(x)) * problem.mismatch.trust
        )
        power, pulls = (self._blurred(each, self._window) for each in (dot(pulls, pulls), pulls))
        correlation = xp.sqrt(dot(pulls, pulls) / (power + (k.faint * xp.mean(power) + 1e-20)))
        pulled = clipped((correlation - k.chance) / k.clear, 0, 1)
        self._relieve(k.spread * agreeing * self._blurred(pulled, self._window))

    def _relieve(self, more: Array | float) -> None:
        self._relief = at_most(self._relief + more, 1)
        self._weight = self._full_weight * self._xp.exp(math.log(self._lowest) * self._relief)


def noise_density(level: Level) -> float:
    """The variance of white noise, times the volume of a pixel, whatever the motion is.

    Fine detail raises it, so it only bounds the noise.
    """
    total = 0.0
    for values in (*level.reference.values, *level.moving.values):
        for axis in np.flatnonzero(np.greater(values.shape, 1)):
            values = np.diff(values, axis=axis) / math.sqrt(2)
        total += math.pi / 4 * float(np.abs(values).mean(dtype=float)) ** 2
    return total * math.prod(level.steps)


def _quantile(values: Array, share: float) -> float:
    if on_device(values):  # sorting all is quicker there than sending the places of a sample
        xp = namespace(values)
        return float(xp.sort(xp.reshape(values, (-1,)), stable=False)[int(share * size(values))])
    sample = spread_sample(values.ravel(), _SAMPLE)
    rank = int(share * len(sample))
    return float(np.partition(sample, rank)[rank])
