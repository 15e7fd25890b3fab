"""The transform domains of `reconstruct`, simulated measurements, and the energy of one item."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array, Index, Shape
from napari_variational.arrays import checks
from napari_variational.arrays.checks import result_dtype
from napari_variational.arrays.layout import Layout
from napari_variational.convex import (
    Function,
    Gradient,
    GroupNorm,
    NoiseBall,
    Operator,
    Problem,
    State,
    Zero,
)
from napari_variational.convex.operators.transforms import (
    Cosine,
    Fourier,
    Haar,
    Selection,
    UndecimatedHaar,
    most_levels,
    to_complex,
    to_parts,
)
from napari_variational.convex.sums import inner, length
from napari_variational.restoration.admm import (
    CosineMetric,
    DualSteps,
    FourierMetric,
    Metric,
    Preconditioned,
)

PATTERNS = ("random", "low-frequency", "radial")
_LOWEST = 0.1  # the part of a random sample that goes to the lowest frequencies
_PRIOR_LEVELS = 4
_POWER_ITERATIONS = 20
# The dual steps, as measured on photos and phantoms. Where the metric is exact, the data's step
# may be so long that every iterate all but meets the constraint.
_PRIOR_STEP = 15.0
_DATA_STEPS = {"fourier": 1500.0, "dct": 1500.0, "haar": 15.0, "undecimated-haar": 300.0}


@dataclass(frozen=True)
class Domain:
    """A transform of images that have this layout."""

    name: str
    layout: Layout
    levels: int | None = None
    centred: bool = False
    complex_image: bool = False

    @property
    def has_bands(self) -> bool:
        return self.name == "undecimated-haar"

    @property
    def item_shape(self) -> Shape:
        """The unknown's. The two parts of a complex image are channels, and so share edges."""
        channels, *space = self.layout.item_shape
        return (channels * (1 + self.complex_image), *space)

    def transform(self) -> Operator:
        shape, space = self.item_shape, self.layout.space
        if self.name == "dct":
            return Cosine(shape, len(space))
        if self.name == "fourier":
            return Fourier(shape, len(space), complex_input=self.complex_image)
        wavelets = UndecimatedHaar if self.has_bands else Haar
        return wavelets(shape, len(space), self.levels or most_levels(space))

    def item(self, coefficients: Array, index: Index) -> Array:
        """One item's coefficients, or its mask, in the order of the transform."""
        if self.has_bands:
            return np.stack([self.layout.items(band)[index] for band in coefficients])
        item = self.layout.items(coefficients)[index]
        return np.fft.ifftshift(item, range(1, item.ndim)) if self.centred else item

    def unknown(self, image: Array) -> Array:
        """An item of an image as the transform takes it."""
        return to_parts(image).reshape(self.item_shape) if self.complex_image else image.real

    def image(self, x: Array) -> Array:
        """The inverse of `unknown`."""
        return to_complex(x.reshape(2, *self.layout.item_shape)) if self.complex_image else x

    def coefficients(self, image: Array, dtype: np.dtype[Any]) -> Array:
        """All the coefficients of a real image, as `reconstruct` takes them."""
        transform, items = self.transform(), self.layout.items
        bands = transform.output_shape[0] if self.has_bands else 1
        is_complex = self.name == "fourier"
        result = np.empty((bands, *image.shape), np.result_type(dtype, 1j if is_complex else 1))
        for index in self.layout.indices():
            values = transform.apply(items(image)[index].astype(dtype))
            values = to_complex(values) if is_complex else values
            if self.centred:
                values = np.fft.fftshift(values, range(1, values.ndim))
            for band, part in zip(result, values if self.has_bands else [values], strict=True):
                items(band)[index] = part
        return result if self.has_bands else result[0]


def sampling_mask(domain: Domain, pattern: str, share: float) -> Array:
    """A mask of about this share of the coefficients, with the mean; the same for every item."""
    checks.choice("pattern", pattern, PATTERNS)
    layout, transform = domain.layout, domain.transform()
    space = layout.space
    if pattern == "radial":
        if domain.name != "fourier" or len(space) < 2:
            raise InputError("Radial lines need the Fourier domain and at least two axes of space.")
        lines = 1
        while (plane := radial_lines(space[-2:], lines)).mean() < share and lines < 4 * max(space):
            lines += 1 + lines // 32
        mask = np.broadcast_to(plane, space)
    else:
        ranks = _frequencies(space, domain.name == "fourier")
        if isinstance(transform, UndecimatedHaar):  # coarse bands first
            ranks = np.add.outer(np.arange(len(transform.band_levels)), np.zeros(space))
        chance = np.random.default_rng(0).random(ranks.shape)
        ranks = ranks + 1e-9 * chance
        if pattern == "random":
            # Without the lowest frequencies nothing can be recovered. Bands repeat them anyway.
            is_lowest = ranks < np.quantile(ranks, 0 if domain.has_bands else _LOWEST * share)
            ranks = chance * ~is_lowest
        mask = ranks <= np.quantile(ranks, min(share, 1.0))
        mask.flat[0] = True
    if domain.centred:
        mask = np.fft.fftshift(mask)
    lengths = (n if axis in layout.spatial_axes else 1 for axis, n in enumerate(layout.shape))
    return mask.reshape(*mask.shape[: mask.ndim - len(space)], *lengths)


def _frequencies(space: Shape, is_signed: bool) -> Array:
    lines = (np.fft.fftfreq(n) if is_signed else np.arange(n) / n for n in space)
    return np.sqrt(sum(np.square(line) for line in np.ix_(*lines)))


def radial_lines(shape: Shape, count: int) -> Array:
    """A mask of ``count`` evenly rotated lines through the zero frequency, in the FFT's order."""
    mask = np.zeros(shape, bool)
    steps = np.linspace(-0.5, 0.5, max(shape) // 2 * 2 + 1)
    for angle in np.arange(count) * math.pi / count:
        direction = np.array([math.sin(angle), math.cos(angle)])
        points = np.rint(np.outer(steps, direction / np.abs(direction).max() * shape))
        mask[tuple((points.astype(int) % shape).T)] = True
    return mask


class Samples:
    """The known coefficients of one item.

    Attributes
    ----------
    operator, target
        The constraint is ``norm(operator(u) - target) <= radius``, in the user's units.
    misfit : float
        The root-mean-square distance that no image can beat, as far as it is known.
    """

    def __init__(
        self, domain: Domain, values: Array, known: Array, sigma: float, dtype: np.dtype[Any]
    ) -> None:
        self.domain, self.count = domain, int(np.count_nonzero(known))
        self.radius, self.misfit = sigma * math.sqrt(self.count), 0.0
        values = np.where(known, values, 0)
        values = values.astype(np.result_type(values.dtype, np.float64))
        if domain.name == "fourier" and not domain.complex_image:
            values, known = self._for_real_image(values, known)
        self.known = known
        self.coefficients = (to_parts(values) if domain.name == "fourier" else values).astype(dtype)

    @cached_property
    def operator(self) -> Selection:
        transform = self.domain.transform()
        if isinstance(transform, UndecimatedHaar):
            return _evened_out(transform, self.known, is_exact=not self.radius)
        return Selection(transform, self.known)

    @cached_property
    def target(self) -> Array:
        return self.operator.measured(self.coefficients)

    def _for_real_image(self, values: Array, known: Array) -> tuple[Array, Array]:
        """Its coefficient at -k is the conjugate of that at k. Make the data agree with that."""
        opposite = mirrored(known)
        agreed = (values + mirrored(values).conj()) / np.maximum(known.astype(int) + opposite, 1)
        clash = length(np.abs(agreed - values) * known)
        self.misfit = clash / math.sqrt(self.count or 1)
        self.radius = math.sqrt(max(self.radius**2 - clash**2, 0))
        return agreed, known if self.radius else known | opposite

    def best_constant(self) -> Array:
        """The image, flat in each channel, that comes closest; zero if no coefficient tells."""
        shape, dtype = self.domain.item_shape, self.target.dtype
        levels = np.zeros((shape[0], *[1] * (len(shape) - 1)), dtype)
        for channel, level in enumerate(levels):
            unit = np.zeros(shape, dtype)
            unit[channel] = 1
            seen = self.operator.apply(unit)
            if length(seen) > 1e-5 * length(unit) / math.sqrt(unit.size):
                level[...] = inner(seen, self.target) / inner(seen, seen)
        return np.broadcast_to(levels, shape)

    def back_projection(self, less: Array | None = None) -> Array:
        """The image whose other coefficients are zero, once those of ``less`` are taken away."""
        transform = self.domain.transform()
        taken = 0 if less is None else self.known * transform.apply(less)
        return transform.adjoint(self.coefficients - taken)


def mirrored(spectrum: Array) -> Array:
    """The value at -k, for an item of shape ``(channels, *space)``."""
    axes = tuple(range(1, spectrum.ndim))
    return np.roll(np.flip(spectrum, axes), 1, axes)


def _evened_out(transform: UndecimatedHaar, known: Array, is_exact: bool) -> Selection:
    """Exact constraints may be scaled at will: lift the coarse bands, whose atoms are short."""
    atoms = 0.5 ** (len(transform.axes) * transform.band_levels)
    shares = known.reshape(len(known), -1).mean(axis=1)
    gains = (atoms + shares).reshape(-1, *[1] * (known.ndim - 1)) ** -0.5 if is_exact else 1.0
    selection = Selection(transform, known, gains)
    x = np.random.default_rng(0).normal(size=transform.input_shape).astype(np.float32)
    for _ in range(_POWER_ITERATIONS):
        x = selection.adjoint(selection.apply(x / (length(x) or 1)))
    # The power iteration approaches the norm from below.
    return Selection(transform, known, gains, 1.1 * math.sqrt(length(x)) or 1.0)


class Reconstruction:
    """``min R(u)`` subject to the `Samples`."""

    def __init__(self, samples: Samples, prior: str) -> None:
        self.samples, self.domain, self.prior = samples, samples.domain, prior
        # No prior sees a constant. Left in, an offset would count in the relative residual.
        self._level = samples.best_constant()
        self.guess = samples.back_projection(less=self._level)
        self.scale = float(np.ptp(self.guess)) or 1.0
        if self.domain.has_bands:  # a back-projection holds only the known share of the light
            self.scale /= float(samples.known.mean()) ** 0.5
        self.guess /= self.scale
        self.target = (samples.target - samples.operator.apply(self._level)) / self.scale
        self.gradient = Gradient(self.domain.item_shape, self.domain.layout.spacing)

    def problem(self) -> Problem:
        data = NoiseBall(self.target, self.samples.radius / self.scale), self.samples.operator
        return Problem(Zero(), [self._prior_term(), data], balance=0.03)

    def _prior_term(self) -> tuple[Function, Operator]:
        if self.prior == "tv":
            return GroupNorm(1.0, (0, 1)), self.gradient
        shape, space = self.domain.item_shape, self.domain.layout.space
        frame = UndecimatedHaar(shape, len(space), min(most_levels(space), _PRIOR_LEVELS))
        # With these weights it is the L1 norm of the orthonormal details, averaged over shifts.
        weights = 0.5 ** (len(space) * frame.band_levels / 2)
        weights[0] = 0
        return GroupNorm(
            weights.reshape(-1, *[1] * len(shape)).astype(self.target.dtype), (1,)
        ), frame

    def flat_solution(self) -> Array | None:
        """The best constant for each channel, if that meets the constraint."""
        rounding = 8 * float(np.finfo(self.target.dtype).eps) * length(self.samples.target)
        fits = self.scale * length(self.target) <= self.samples.radius + rounding
        return np.zeros_like(self.guess) if fits else None

    def unknown(self, image: Array) -> Array:
        """The problem's ``x`` for an item in the user's units."""
        x = (self.domain.unknown(image) - self._level) / self.scale
        return np.nan_to_num(x).astype(self.target.dtype)

    def method(self, problem: Problem, start: State) -> Preconditioned:
        name, known, operator = self.domain.name, self.samples.known, self.samples.operator
        fixed = self.gradient.scales, start.x
        metric: Metric
        if name == "fourier":
            shares = np.array([known, mirrored(known)], self.target.dtype)
            power = np.tile(shares.max(axis=0), (2, *[1] * (known.ndim - 1)))
            power = power if self.domain.complex_image else shares.mean(axis=0)
            metric = FourierMetric(operator, power[..., : known.shape[-1] // 2 + 1], *fixed)
        else:
            metric = CosineMetric(operator, known if name == "dct" else operator.norm**2, *fixed)
        steps = DualSteps(_PRIOR_STEP, _DATA_STEPS[name] / operator.norm**2)
        return Preconditioned(problem, start, metric, steps)

    def write(self, x: Array, out: Array) -> None:
        operator = self.samples.operator
        if not (self.domain.has_bands or self.samples.radius):
            x = x + operator.adjoint(self.target - operator.apply(x))  # meet the data exactly
        out[...] = self.domain.image(self._level + self.scale * x)


def back_projection(domain: Domain, coefficients: Array, known: Array) -> Array:
    """The image whose coefficients that are not known are zero."""
    dtype = result_dtype(coefficients.real)
    known = np.not_equal(known, 0) & ~np.isnan(coefficients)
    image = np.empty(domain.layout.shape, np.result_type(dtype, 1j if domain.complex_image else 1))
    for index in domain.layout.indices():
        samples = Samples(
            domain, domain.item(coefficients, index), domain.item(known, index), 0, dtype
        )
        domain.layout.items(image)[index] = domain.image(samples.back_projection())
    return image
