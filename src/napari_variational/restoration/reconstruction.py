"""The reconstruction of one item, as a `Problem` in working units."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays.checks import result_dtype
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
    Selection,
    UndecimatedHaar,
    most_levels,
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
from napari_variational.restoration.domains import Domain

_PRIOR_LEVELS = 4
_POWER_ITERATIONS = 20
# The dual steps, as measured on photos and phantoms. Where the metric is exact, the data's step
# may be so long that every iterate all but meets the constraint.
_PRIOR_STEP = 15.0
_DATA_STEPS = {"fourier": 1500.0, "dct": 1500.0, "haar": 15.0, "undecimated-haar": 300.0}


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
        fixed = self.gradient.scales, self.target.dtype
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
