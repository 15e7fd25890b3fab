"""Cross-correlation: how well two images agree, and the shifts at which they agree best."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from napari_variational._types import Array, Shape
from napari_variational.fields.warping import nearest_pixels, sample_displaced, shape_at, smooth
from napari_variational.motion.images import Frame, Level

# Correlations nearer to 1 than this are equally good, and the larger overlap wins.
_GOOD_ENOUGH = 0.01
_LEAST_VARIANCE = 1e-3  # of the image's own; below it an overlap is blank
_AS_GOOD = 0.85  # of the highest peak
_VALLEY = 0.4  # of the highest peak; rivals are separated by ground that is lower
_MOST_PEAKS = 4


class CrossCorrelation:
    """``sum over x of first[x] * second[x + shift]`` for all shifts in a box, by the FFT.

    ``first`` and ``second`` are the two shapes. The box runs from ``lowest`` to ``highest``.
    """

    def __init__(self, first: Shape, second: Shape, lowest: ArrayLike, highest: ArrayLike) -> None:
        self._sides = list(zip(first, second, strict=True))
        ends = zip(np.ravel(lowest), np.ravel(highest), strict=True)
        self.shifts = [np.arange(low, high + 1) for low, high in ends]
        # Just so long that none of these shifts wraps round.
        self.size = tuple(
            fft.next_fast_len(int(max(a + max(s[-1], 0), b - min(s[0], 0))), real=True)
            for (a, b), s in zip(self._sides, self.shifts, strict=True)
        )

    def transform(self, values: Array) -> Array:
        return fft.rfftn(values, self.size)

    def sums(self, product: Array) -> Array:
        """At each shift, from the first's conjugate transform times the second's transform."""
        found = fft.irfftn(product, self.size)
        for axis, shifts in enumerate(self.shifts, -len(self.size)):
            found = found.take(shifts, axis)
        return found

    def overlaps(self) -> Array:
        """The number of pixels in each sum."""
        sides = zip(self._sides, self.shifts, strict=True)
        lengths = (np.minimum(s + a, b) - np.maximum(s, 0) for (a, b), s in sides)
        return reduce(np.multiply.outer, (each.astype(np.float32) for each in lengths))

    def shift_at(self, place: Sequence[Any] | Array) -> Array:
        return np.array([shifts[k] for shifts, k in zip(self.shifts, place, strict=True)])


class Moments(NamedTuple):
    """Weighted means and deviations of each channel, and the correlation over all of them."""

    means: Array
    deviations: Array
    correlation: float

    @classmethod
    def of(cls, reference: Array, warped: Array, weights: Array) -> "Moments":
        axes = tuple(range(1, reference.ndim))

        def total(values: Array) -> Array:
            return np.asarray(values.sum(axis=axes, keepdims=True, dtype=np.float64))

        mass = np.maximum(total(weights), 1e-9)
        means = np.array([total(weights * x) / mass for x in (reference, warped)], warped.dtype)
        first, second = reference - means[0], warped - means[1]
        variances = np.array([total(weights * x * x) / mass for x in (first, second)])
        covariance = np.sum(total(weights * first * second) / mass)
        spread = np.sqrt(variances[0].sum() * variances[1].sum())
        return cls(means, np.sqrt(variances, dtype=np.float64), covariance / max(spread, 1e-30))

    @property
    def gains(self) -> Array:
        """What gives each channel of the moving image the reference's contrast."""
        wanted, found = self.deviations
        usable = (found > 1e-3 * wanted) & (wanted > 1e-6)
        gains: Array = np.divide(wanted, found, out=np.ones_like(found), where=usable)
        return gains.astype(self.means.dtype)

    def calibrate(self, moving: Array) -> Array:
        calibrated: Array = (moving - self.means[1]) * self.gains + self.means[0]
        return calibrated


def _known(frame: Frame) -> Array:
    return np.ones_like(frame.values) if frame.known is None else frame.known


def _cost(correlation: Array | float, overlap: Array | float) -> Array:
    return np.asarray((1 + _GOOD_ENOUGH - correlation) / np.maximum(overlap, 1e-6))


def compare(level: Level, displacement: Array) -> tuple[Moments, float]:
    """The moments where the images overlap, and a cost that is lower for a better match."""
    _, inside = nearest_pixels(displacement, level.moving.values.shape[1:])
    weights = (
        _known(level.reference) * sample_displaced(_known(level.moving), displacement) * inside
    )
    warped = sample_displaced(level.moving.values, displacement)
    moments = Moments.of(level.reference.values, warped, weights)
    return moments, float(_cost(moments.correlation, weights.mean()))


def best_shift(level: Level, centre: Array, reach: Array) -> Array:
    """The whole shift within ``reach`` of ``centre`` that costs least, all in level pixels.

    The sums over each overlap are correlations, which the FFT gives at once (Padfield, 2012).
    """
    first_shape, second_shape = level.shape, level.moving.values.shape[1:]
    limits = np.subtract(1, first_shape), np.subtract(second_shape, 1)
    box = (
        np.clip(end, *limits).astype(int)
        for end in (np.floor(centre - reach), np.ceil(centre + reach))
    )
    search = CrossCorrelation(first_shape, second_shape, *box)

    def powers(frame: Frame) -> list[Array]:
        values = frame.values.astype(np.float64)
        return [search.transform(_known(frame) * values**power) for power in range(3)]

    fixed, moved = powers(level.reference), powers(level.moving)

    def sums(first: int, second: int) -> Array:
        return search.sums(fixed[first].conj() * moved[second])

    count, first, second = np.maximum(sums(0, 0), 1e-3), sums(1, 0), sums(0, 1)
    covariance = np.sum(sums(1, 1) - first * second / count, axis=0)
    variances = [
        np.maximum(np.sum(square - plain**2 / count, axis=0), _least_variation(frame))
        for square, plain, frame in (
            (sums(2, 0), first, level.reference),
            (sums(0, 2), second, level.moving),
        )
    ]
    costs = _cost(covariance / np.sqrt(variances[0] * variances[1]), count.mean(axis=0))
    return search.shift_at(np.unravel_index(costs.argmin(), costs.shape))


def _least_variation(frame: Frame) -> float:
    return max(_LEAST_VARIANCE * float(frame.values.var()), 1e-12)


def local_contrast(
    image: Array, known: Array | None, sides: Sequence[float], blur: float, floor: float = 1.0
) -> Array:
    """The band of ``(channels, *space)`` from ``blur`` to three times it, over its local strength.

    Strengths below ``floor`` times the usual one are not raised further. Missing pixels give 0.
    """

    def blurred(values: Array, sigma: float) -> Array:
        return smooth(values, [sigma / side for side in sides])

    fine = blurred(image, blur)
    detail = fine - blurred(fine, 2.5 * blur)
    if known is not None:
        detail *= known
    power = blurred(detail * detail, 3 * blur)
    for channel, strength, seen in zip(
        detail, power, [None] * len(power) if known is None else known > 0.5, strict=True
    ):
        values = (strength if seen is None else strength[seen]).ravel()
        values = values[:: 1 + values.size // 4000 * 2]
        usual = np.mean(values**0.25) ** 4 if values.size else 0.0
        channel /= np.sqrt(strength + (floor * usual + 1e-14))
    return detail


def local_correlation(first: Array, second: Array, sides: Array) -> tuple[Array, Array]:
    """The correlation and the power of the detail near each pixel of two images with channels."""
    fine, broad, window = ((sigma / sides).tolist() for sigma in (0.8, 2.0, 2.5))
    a, b = (smooth(x, fine) - smooth(x, broad) for x in (first, second))
    powers = [smooth(np.sum(x * x, axis=0), window) for x in (a, b)]
    floored = [power + (1e-4 * power.mean() + 1e-12) for power in powers]
    power = np.sqrt(floored[0] * floored[1])
    return smooth(np.sum(a * b, axis=0), window) / power, power


def shape_within(space: Shape, spacing: Sequence[float], pixels: int) -> Shape:
    """The finest shape with no more than about this many pixels."""
    shape, pixel = space, min(spacing)
    while math.prod(shape) > pixels:
        pixel *= 2**0.25
        shape = shape_at(space, spacing, pixel)
    return shape


class Peak(NamedTuple):
    """``moving[x + shift]`` matches ``reference[x]``.

    ``evidence`` is in standard deviations of the other shifts' scores.
    """

    shift: Array
    evidence: float
    is_best: bool  # or nearly so


class ShiftSearch:
    """Correlates images of `local_contrast` with one reference, at every shift within ``reach``.

    ``reach`` is a share of each side. Sums are divided by the root of the overlap, which gives
    chance the same spread at every shift.
    """

    def __init__(self, reference: Array, reach: float = 0.5) -> None:
        space = reference.shape[1:]
        most = np.multiply(reach, space).astype(int)
        self._search = search = CrossCorrelation(space, space, -most, most)
        self._spectrum = search.transform(reference).conj()
        self._weights = 1 / np.sqrt(search.overlaps())

    def peaks(self, moving: Array) -> list[Peak]:
        """The best first, but of equally good shifts the shortest. There is at least one."""
        product = np.sum(self._spectrum * self._search.transform(moving), axis=0)
        scores = self._search.sums(product) * self._weights
        top, centre = float(scores.max()), np.array(scores.shape) // 2
        if top <= 0:
            return [Peak(np.zeros(len(centre)), 0.0, False)]
        hills = ndimage.label(scores > _VALLEY * top)[0].ravel()
        high = np.flatnonzero(hills)
        high = high[np.argsort(-scores.ravel()[high], kind="stable")]
        summits = high[np.sort(np.unique(hills[high], return_index=True)[1])]
        places = np.transpose(np.unravel_index(summits, scores.shape))
        heights, spread = scores.ravel()[summits], float(np.sqrt(np.mean(scores * scores)))
        are_best = heights >= _AS_GOOD * top
        lengths = np.where(are_best, np.linalg.norm(places - centre, axis=1), np.inf)
        return [
            Peak(
                places[k] - centre + _vertex(scores, places[k]),
                float(heights[k]) / spread,
                bool(are_best[k]),
            )
            for k in np.argsort(lengths, kind="stable")[:_MOST_PEAKS]
        ]


def correlation_at(reference: Array, moving: Array, shift: Array) -> float:
    """Of two images of `local_contrast`, where they overlap under a whole shift."""

    def overlap(image: Array, steps: Array) -> Array:
        sides = zip(np.rint(steps).astype(int), image.shape[1:], strict=True)
        return image[(slice(None), *(slice(max(s, 0), n + min(s, 0)) for s, n in sides))]

    a, b = overlap(reference, -shift), overlap(moving, shift)
    return float(np.sum(a * b) / max(math.sqrt(np.sum(a * a) * np.sum(b * b)), 1e-30))


def _vertex(scores: Array, place: Array) -> Array:
    """How far from ``place`` a parabola through its neighbours peaks, along each axis."""
    offsets = np.zeros(len(place))
    for axis, step in enumerate(np.eye(len(place), dtype=int)):
        if 0 < place[axis] < scores.shape[axis] - 1:
            low, middle, high = (float(scores[tuple(place + k * step)]) for k in (-1, 0, 1))
            if (bend := 2 * middle - low - high) > 0:
                offsets[axis] = (high - low) / (2 * bend)
    return offsets
