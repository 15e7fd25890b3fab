"""The weight of least estimated error, for an image seen through `Optics`.

SURE gives the error of the blurred result. That of the result itself has no usable
estimate, as the blur all but removes some frequencies. So the error is taken after a damped
inverse of the blur, which counts the frequencies that survive it as the eye would.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_variational._errors import prefixed
from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.arrays.checks import value_range
from napari_variational.arrays.crops import Crops
from napari_variational.arrays.devices import Device
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.portable import to_host
from napari_variational.convex import State
from napari_variational.convex.operators.convolution import kernel_spectrum
from napari_variational.convex.placing import moved, moved_state
from napari_variational.convex.sums import inner
from napari_variational.estimation.bad_pixels import DEFECTS, FOREIGN, TOPPED, Treatment
from napari_variational.estimation.correlation import coloured, noise_width
from napari_variational.estimation.noise import Noise, rounding_noise
from napari_variational.estimation.risk import PROBE, Ladder, least_risk
from napari_variational.estimation.survey import Survey
from napari_variational.kernels.threads import limit_threads, parallel_map, thread_count
from napari_variational.psf.blind import excess_width, spectrum_of
from napari_variational.psf.spectrum import LEAST_LENGTH
from napari_variational.restoration.admm import Preconditioned
from napari_variational.restoration.deblurring import BlurredEnergy, Camera, Optics
from napari_variational.restoration.deblurring_windows import (
    brightest_window,
    large_windows,
    sample_windows,
)
from napari_variational.restoration.energy import Forward, Kept
from napari_variational.restoration.model import Choice, Model
from napari_variational.restoration.priors import Prior
from napari_variational.restoration.wiener import wiener_weight

_LEAST_NOISE = 3e-4  # of the range; even exact data need some weight
# Each prior's rival, and the ratio of their best weights.
_RIVALS = {"tv": ("hessian", 0.7), "hessian": ("tv", 1 / 0.7)}

_NEAR, _AROUND = 5, 15  # pixels

# Below so many elements, to launch an iteration's hundred operations on a GPU takes the host longer
# than to run its fused kernels.
_LEAST_FOR_DEVICE = 100_000

_UNTOUCHED = 0.01  # of the usual weight
_SIGNS = 65_521  # a prime
DEFAULT_TOL = 3e-3

Risk = Callable[[Model], float]


@dataclass(frozen=True)
class Constants:
    """Fitted to drawn cases (benchmarks/constants.py)."""

    guess: float = 1.7  # the weight at which the search starts, in units of the noise
    steps_down: int = 2  # halvings of it; further down the estimate rewards a PSF's error
    margin: float = 0.01  # of the risk; by so much TV must win, as the risk misses its steps
    caution: float = 4.0  # the multiple of the guess that is used under too wide a PSF
    lowest: float = 1.0  # multiples of the guess, between which a Wiener filter's weight is kept
    highest: float = 10.0
    bright: float = 20.0  # a variance above this multiple of the median is glare
    tempered: float = 8.0  # the glare's greatest noise, over the first noise_level to try


CONSTANTS = Constants()


def is_volume(layout: Layout) -> bool:
    return len(layout.space) == 3 and min(layout.space) >= LEAST_LENGTH


def weighted_model(
    model: Model,
    blur: "Blur",
    image: Array,
    layout: Layout,
    crops: Crops,
    found: Noise,
    is_open: bool,
    multiple: float | None = None,
) -> Model:
    """With the weight of least risk; if it ``is_open``, with the prior of least risk too.

    Where the risk would mislead, a ``multiple`` of the usual weight is taken instead.
    """
    if is_open and not blur.is_given:
        # Total variation would win where the estimate is too wide, by turning slopes into steps.
        model = model.changed(regularizer="hessian")
    low, high = value_range(layout.items(image))
    noise, prior, optics = model.noise_model, model.prior, blur.optics
    if low == high or not crops.values.size:
        return replace(model, weight=1.0)  # every weight gives the same result
    if not noise.has_risk:
        return replace(model, weight=noise.weight_by_rule(prior, crops) * optics.noise_gain * 0.6)
    span = float(np.ptp(value_range(crops.values))) or high - low
    least = max(_LEAST_NOISE * span, rounding_noise(crops))
    level = max(model.noise_level or 0.0, least)
    variances = _local_variance(noise.deviations(crops.values, found), _AROUND)
    glare = _glare(variances)
    if has_glare := noise.is_quadratic and bool(variances.max() > glare):
        least, level = rounding_noise(crops), math.sqrt(variances[variances <= glare].mean())
    if level == least:
        found, glare = Noise.even(least, crops), math.inf
    scale = noise.weight_scale(level, crops.values, least) * noise_width(found.correlation) ** 2
    guess = CONSTANTS.guess * scale * optics.noise_gain / prior.perimeter(crops)
    guess *= math.sqrt(layout.item_shape[0])
    model = replace(model, weight=guess * (multiple or 1))
    if multiple:
        return model
    bright = None
    if is_open and noise.is_quadratic and model.offset is not None and glare < math.inf:
        bright = brightest_window(image, layout, optics)
        if not _local_variance(found.deviations(bright[None]), _AROUND).max() > glare:
            bright = None
    if bright is None and not has_glare and _is_nearly_linear(model, optics, layout):
        assert optics.kernel is not None
        if windows := large_windows(image, layout):
            weight = wiener_weight(windows, optics.kernel, found, layout.spacing)
            model = model.scaled(min(max(weight / guess, CONSTANTS.lowest), CONSTANTS.highest))
        return model
    windows, inner = sample_windows(image, layout, optics)
    if not windows:
        return model
    trials = partial(_trials, noise=found, level=level, spacing=layout.spacing, optics=inner)
    # Total variation would turn a bright object's slopes into steps, so it is no rival there.
    may_change = is_open and bright is None and blur.is_given
    model = _least_risky(model, partial(trials, windows, glare=glare), blur, may_change)
    if bright is None:
        return model
    risk = trials([bright], model=model, optics=replace(inner, boundary="unknown"))
    return _tempered(model, risk, bright, found)


def _is_nearly_linear(model: Model, optics: Optics, layout: Layout) -> bool:
    """Whether a Wiener filter can stand in for trial solves. In a plane it scores lower."""
    is_smooth = model.noise_model.is_quadratic and model.regularizer == "hessian"
    return (
        is_smooth and is_volume(layout) and optics.kernel is not None and max(optics.factors) == 1
    )


def _tempered(model: Model, risk: Risk, bright: Array, noise: Noise) -> Model:
    """With less weight for the noisy pixels of a very bright object: as much as suits it."""
    gain = float(np.mean([variance.gain for variance in noise.variances]))
    model = model.changed(noise="weighted", gain=gain)
    guess = float(noise.deviations(bright[None]).max()) / CONSTANTS.tempered
    least = least_risk(
        lambda level: risk(replace(model, noise_level=level)), guess, Ladder(2.0, 2, 2)
    )
    return replace(model, noise_level=least.weight)


def _least_risky(model: Model, trials: Callable[..., Risk], blur: "Blur", is_open: bool) -> Model:
    """From the weight that the model has."""
    assert model.weight is not None
    ladder, is_quadratic = Ladder(2.0, CONSTANTS.steps_down, 5), model.noise_model.is_quadratic
    risk_of = trials(model=model)
    weight, risk, bend = least_risk(
        lambda w: risk_of(replace(model, weight=w)), model.weight, ladder
    )
    # A risk that only falls is fitting an error of the PSF, with speckle; unless the scene has
    # sharp edges, which do call for a low weight under a PSF that is known.
    is_unsure = model.prior.order == 2 or not blur.is_given
    if max(blur.factors) == 1 and is_unsure and weight < model.weight and bend <= 0:
        weight, risk = model.weight, risk_of(model)
    model = replace(model, weight=weight)
    if is_open:
        name, ratio = _RIVALS[model.regularizer]
        rival = replace(model, regularizer=name, weight=weight * ratio)
        margin = CONSTANTS.margin * abs(risk) * (model.prior.order == 2 and is_quadratic)
        if trials(model=rival)(rival) < risk - margin:
            model = rival
    return model


def _trials(
    windows: list[Array],
    model: Model,
    noise: Noise,
    level: float,
    spacing: tuple[float, ...],
    optics: Optics,
    glare: float = math.inf,
) -> Risk:
    """The risk on these windows, of models with this one's prior. It leaves out the ``glare``."""
    deviations = model.noise_model.deviations(np.array(windows), noise)
    probes = deviations * coloured(_signs(windows[0].shape), noise.correlation)
    # Errors count in the units of the data term: for Poisson's, relative to the noise there.
    counts = np.ones_like(deviations)
    if not model.noise_model.is_quadratic:
        variances = _local_variance(deviations, _NEAR)
        counts = level / np.sqrt(np.maximum(variances, level**2 / CONSTANTS.bright))
    is_glare = _local_variance(deviations, _AROUND) > glare
    if not is_glare.all(axis=tuple(range(1, is_glare.ndim))).any():
        windows = list(np.where(is_glare, np.nan, windows))
    trials = [_Trial(*each, spacing, optics) for each in zip(windows, probes, counts, strict=True)]
    return lambda model: sum(trial.risk(model) for trial in trials)


def _local_variance(deviations: Array, side: int) -> Array:
    variances = np.nan_to_num(np.square(deviations))
    return ndimage.uniform_filter(variances, side, axes=range(2, variances.ndim))


def _glare(variances: Array) -> float:
    """The variance above which an object is left out, as it would choose the weight for all."""
    median, upper = np.quantile(variances, (0.5, 0.9))
    return max(CONSTANTS.bright * median, CONSTANTS.bright / 4 * upper) or math.inf


class _Trial:
    """Solves one window with a probe added and with it taken away, for one weight after another."""

    def __init__(
        self,
        window: Array,
        probe: Array,
        counts: Array,
        spacing: tuple[float, ...],
        optics: Optics,
    ) -> None:
        if Camera(optics, window.shape).padded_size < _LEAST_FOR_DEVICE:
            optics = replace(optics, device=Device())
        self.window, self.spacing, self.optics = window, spacing, optics
        self.known = ~np.isnan(window)
        self.probe, self.counts = probe * self.known, counts  # how much each pixel's error counts
        self.kept: list[Kept] = []

    def risk(self, model: Model) -> float:
        """The squared error after the damped inverse, up to a constant (Ramani et al., 2008)."""
        single = np.dtype(np.float32)
        sides = (self.window + shift * self.probe for shift in (PROBE, -PROBE))
        energies = [
            BlurredEnergy(model, noisy, self.spacing, single, self.optics) for noisy in sides
        ]
        first, later = model.noise_model.trial_iterations
        # Every weight starts from the same state, or the later ones would win by converging.
        if not self.kept:
            methods = _run(energies, [None, None], first)
            self.kept = [
                Kept(State(method.x, method.y), energy.weight)
                for energy, method in zip(energies, methods, strict=True)
            ]
        methods = _run(energies, self.kept, later)
        above, below = (
            energy.units.shift + energy.units.scale * to_host(method.seen).astype(np.float64)
            for energy, method in zip(energies, methods, strict=True)
        )
        residual = np.where(self.known, (above + below) / 2 - self.window, 0)
        response = (above - below) * self.known / PROBE
        sharpened = self._sharpen_twice(self.counts * np.array([residual, response]))
        weighted = self.counts * sharpened
        return inner(residual, weighted[0]) + inner(self.probe, weighted[1])

    def _sharpen_twice(self, values: Array) -> Array:
        optics, space = self.optics, self.window.shape[1:]
        if optics.kernel is None or max(optics.factors) > 1:
            return values
        axes = range(-len(space), 0)
        power = np.square(np.abs(kernel_spectrum(optics.kernel, space)))
        return fft.irfftn(
            fft.rfftn(values, axes=axes) / (power + optics.noise_gain**2), space, axes
        )


def _run(
    energies: list[BlurredEnergy], starts: Sequence[Kept | None], count: int
) -> list[Preconditioned]:
    """Iterate on the energies side by side, with one thread each; on a device, in turn."""
    methods, device = [], energies[0].optics.device
    for energy, kept in zip(energies, starts, strict=True):
        problem = energy.problem()
        with limit_threads(1):
            if kept is None:
                start = moved_state(energy.start(problem), device.place)
            else:
                ratio = energy.weight / kept.weight
                start = State(kept.state.x, [ratio * part for part in kept.state.y])
            methods.append(energy.method(moved(problem, device.place), start))
        methods[-1]._will_be_measured = False
    stride = methods[0].stride
    with limit_threads(thread_count() if device.is_host else 1):
        for done in range(0, count, stride):
            parallel_map(methodcaller("advance", min(stride, count - done)), methods)
            checkpoint()
    return methods


def _signs(shape: Shape) -> Array:
    """Random signs that are the same whatever the order of the spatial axes."""
    rng = np.random.default_rng(0)
    signs = 2.0 * rng.integers(0, 2, _SIGNS) - 1
    codes = np.random.default_rng(1).integers(0, _SIGNS, max(shape[1:]))
    places = np.ix_(rng.integers(0, _SIGNS, shape[0]), *(codes[:n] for n in shape[1:]))
    return signs[sum(places) % _SIGNS]


class Blur(Forward):
    """The forward operator of deconvolution, in which saturated pixels are missing, or of zoom.

    Attributes
    ----------
    is_given : bool
        Whether the kernel is the user's, and so is checked against the image.
    unknown : tuple of bool
        For each channel, whether the image did not show its blur. It is then hardly smoothed.
    """

    is_given = False
    unknown: tuple[bool, ...] = (False,)

    def __init__(self, optics: Optics, is_zoom: bool, takes_photons: bool = False) -> None:
        self.takes_photons = takes_photons
        self.treatment = Treatment(missing=DEFECTS | FOREIGN | (0 if is_zoom else TOPPED))
        self.optics, self.factors = optics, optics.factors
        self.stage, self.done = (
            ("Zooming", "enlarged") if is_zoom else ("Deconvolving", "deconvolved")
        )

    def of_channel(self, channel: int) -> "Blur":
        blur, kernel = copy.copy(self), self.optics.kernel
        if kernel is not None and len(kernel) > 1:
            blur.optics = replace(self.optics, kernel=kernel[channel : channel + 1])
        blur.unknown = (self.unknown[channel % len(self.unknown)],)
        return blur

    @property
    def key(self) -> object:
        return self.optics.key, self.takes_photons, self.is_given, self.unknown

    def working_size(self, prior: Prior, item_shape: Shape) -> int:
        copies = prior.deblurring_copies(len(item_shape) - 1)
        return copies * Camera(self.optics, item_shape).padded_size

    def energy(
        self, model: Model, item: Array, spacing: tuple[float, ...], dtype: np.dtype[Any]
    ) -> BlurredEnergy:
        return BlurredEnergy(model, item, spacing, dtype, self.optics)

    def weighted(
        self, model: Model, survey: Survey | None, crops: Crops, found: Noise, is_open: bool
    ) -> Choice:
        assert survey is not None
        image = survey.treated(self.treatment)
        notes = self._check(survey, found) if self.is_given and model.noise_model.has_risk else ()
        # Under too wide a PSF the risk rewards low weights, which fit its error with speckle.
        multiple = CONSTANTS.caution if notes else _UNTOUCHED if all(self.unknown) else None
        arguments = self, image, survey.layout, crops, found, is_open, multiple
        return Choice(weighted_model(model, *arguments), notes)

    def _check(self, survey: Survey, found: Noise) -> tuple[str, ...]:
        kernels, notes = self.optics.kernel, list[str]()
        assert kernels is not None
        for n, kernel in enumerate(kernels):
            own = survey.of_channel(n) if len(kernels) > 1 else survey
            noise = found if own is survey else replace(found, variances=found.variances[n:])
            if note := excess_width(spectrum_of(own, noise), kernel, survey.layout):
                notes.append(prefixed(f"Channel {n}: " * (len(kernels) > 1), note))
        return tuple(notes)
