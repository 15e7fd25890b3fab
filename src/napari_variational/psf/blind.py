"""The blur that an image shows: its estimate, and the check of a PSF that is given."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_variational._errors import Caution, InputError, of_kind, prefixed, warn_at_caller
from napari_variational._types import Array, Axes, Spacing
from napari_variational.arrays.checks import real_array, require_usable
from napari_variational.arrays.layout import Layout, read_layout
from napari_variational.estimation.bad_pixels import DEFECTS, FOREIGN, Treatment
from napari_variational.estimation.noise import Noise
from napari_variational.estimation.survey import Survey, find
from napari_variational.psf.shapes import diffraction, of_width, stacked, widths
from napari_variational.psf.spectrum import (
    LEAST_LENGTH,
    Expected,
    Fit,
    Spectrum,
    fit_blur,
    gaussian_transfer,
    measure_spectrum,
    stretched_transfer,
    usual_exponent,
)

_POINT = 0.2  # pixels; a Gaussian of this width changes nothing
_LEAST_COUNT = 150  # independent frequencies; a smaller crop shows one object, not a scene
_WORST_MISFIT = 4.0
_USUAL = 1.3  # pixels; the width that is expected before the image is seen
_ANY_EXPONENT = 1.5  # the spread of a scene's exponent, where nothing is assumed of it
_NOTABLE = 0.85  # a width that doubt has cut to less than this share is warned of

_NO_DETAIL = Caution(
    "The image holds too little detail to show its blur, so it was left nearly as it is. "
    "Describe the blur, or give a measured PSF."
)
_NOT_FITTED = Caution(
    "The image holds too little detail to show its blur, so the PSF was used as it is, unchecked."
)
_SOFT = (
    "The image does not show how much of its softness is the specimen's own. The blur's width is "
    "at most {} pixels, and with no PSF only {} is removed. Give a measured PSF, or a width."
)
_SHARP = (
    "The estimate of the blur takes the image's finest details for sharp. If they are soft in the "
    "specimen, they come out too thin."
)
_OTHER_SHAPE = Caution(
    "The image's blur is unlike the PSF that the estimate started from, so that was set aside. "
    "Check the optics and the voxel size."
)


@dataclass(frozen=True)
class Constants:
    """Fitted to drawn cases (benchmarks/constants.py)."""

    kept: float = 0.35  # pixels; so much blur is left, as any sampled scene has it
    wider: float = 0.15  # the spread of the log width above a start's; a soft specimen looks so too
    evidence: float = 6.0  # the log odds by which an Airy pattern must beat a Gaussian
    overruling: float = 10.0  # those by which it must beat a start
    alarm: float = 7.0  # those by which a narrower PSF must beat a given one, if the model fits
    usual_cost: float = 0.25  # of a band where it does; a greater one raises them in proportion
    unknown: float = 0.4  # a log width with a larger standard error is no estimate
    widest: float = 4.5  # pixels; an image with nothing finer shows its specimen's smoothness
    kurtosis: float = 0.25  # the least excess, of either sign, of an image with edges or spots
    unsure: float = 0.5  # the standard error of a scene's exponent, from which on it may be soft
    steep: float = 0.7  # the excess of that exponent, from which on its own fit counts
    sampled: float = 1.1  # pixels; the blur of optics that the pixels just resolve
    caution: float = 0.65  # how far full doubt moves the log width towards that
    too_wide: float = 0.83  # a given PSF is too wide if less than this share of its width fits


CONSTANTS = Constants()


class BlurEstimate(NamedTuple):
    """A shape for all channels, and each one's `widths` along each spatial axis.

    The shape is "gaussian", "diffraction", or "auto" for that of the starting PSFs.
    """

    shape: str
    widths: tuple[tuple[float, ...], ...]
    notes: tuple[str, ...] = ()

    def kernels(self, starts: Array | None) -> Array:
        """Of shape ``(channels, *space)``."""
        shapes = _shapes(self.shape, starts, len(self.widths), len(self.widths[0]))
        return stacked([of_width(*each) for each in zip(shapes, self.widths, strict=True)])


def _shapes(name: str, starts: Array | None, channels: int, axes: int) -> list[Array | None]:
    if name == "auto" and starts is not None:
        return [starts[n % len(starts)] for n in range(channels)]
    return [diffraction(axes) if name == "diffraction" else None] * channels


def estimate(
    image: ArrayLike,
    start: ArrayLike | None = None,
    *,
    channel_axis: int | None = None,
    batch_axes: Axes = None,
    spacing: Spacing = None,
    alpha: bool | None = None,
) -> Array:
    """The PSF that blurred an image, estimated from the image's power spectrum.

    It is a Gaussian, or in a plane perhaps an Airy pattern, with the `widths` under which the
    spectrum is most likely. An image with too little detail gets a warning, and a PSF that changes
    nothing. With no PSF, `deconvolve` uses this one; unless the specimen may be soft, which passes
    for a wider blur. There is then a warning, and `deconvolve` removes only a part.

    Parameters
    ----------
    image : array
        With 1, 2 or 3 spatial axes. NaN marks a missing pixel.
    start : array, optional
        The PSF that the optics should have, as from `widefield` or `confocal`; with a further,
        first axis, one for each channel. It is stretched along each axis as far as the image
        demands.
    channel_axis : int, optional
        Each channel gets its own widths, and the result has a further, first axis.
    batch_axes : int or sequence of int, optional
        Axes whose slices share one blur, such as time.
    spacing : float or sequence of float, optional
        The voxel size.
    alpha : bool, optional
        Whether the last channel is alpha, and gets no PSF. By default, in RGBA.
    """
    values = real_array("image", image)
    layout = read_layout(values.shape, channel_axis, batch_axes, spacing, alpha)
    require_usable("image", layout.items(values))
    starts = None if start is None else _read_start(start, layout)
    blur = estimate_blur(Survey(values, layout, find(values, layout)), starts, is_cautious=False)
    for note in of_kind(Caution, blur.notes):
        warn_at_caller(note)
    kernels = blur.kernels(starts)
    return kernels[0] if channel_axis is None else kernels


def _read_start(start: ArrayLike, layout: Layout) -> Array:
    values, (channels, *space) = real_array("start", start).astype(np.float64), layout.item_shape
    starts = values[None] if values.ndim == len(space) else values
    if starts.ndim != 1 + len(space) or len(starts) not in (1, channels):
        raise InputError(
            f"start has shape {values.shape}, but needs the image's {len(space)} spatial axes, "
            "after a first axis for the channels if each has its own."
        )
    light = starts.sum(axis=tuple(range(1, starts.ndim)), keepdims=True)
    if not (light > 0).all():
        raise InputError("start has no positive sum. Pass the image of a point of light.")
    return starts / light


def spectrum_of(survey: Survey, noise: Noise | None = None) -> Spectrum | None:
    """Without the bad pixels, which are sharper than any optics."""
    if math.isnan(survey.range()[0]):
        return None
    image = survey.treated(Treatment(missing=FOREIGN, repaired=DEFECTS))
    return measure_spectrum(image, survey.layout, noise or survey.sample().noise)


def estimate_blur(
    survey: Survey, starts: Array | None = None, shape: str = "auto", is_cautious: bool = True
) -> BlurEstimate:
    """``starts`` are the PSFs to start from, ``(1 or channels, *space)``.

    If it ``is_cautious``, a specimen that may be soft keeps some of its softness.
    """
    count, *space = survey.layout.item_shape
    channels = [_Channel(survey.of_channel(n) if count > 1 else survey) for n in range(count)]
    names = [shape]
    if shape == "auto":
        # In a volume that pattern has cones of haze. To remove haze that is not there would hollow
        # out every object, and the spectrum does not tell safely.
        has_lens = len(space) == 2 and min(space) >= LEAST_LENGTH
        has_lens &= not any(channel.doubt for channel in channels)
        names = ["auto"] * (starts is not None) + ["gaussian"] + ["diffraction"] * has_lens
    shapes = {name: _shapes(name, starts, count, len(space)) for name in names}
    fits = {
        name: [c.fit(psf, name == "auto") for c, psf in zip(channels, psfs, strict=True)]
        for name, psfs in shapes.items()
    }

    def cost(name: str) -> float:
        """The channels went through one microscope, and share its shape."""
        margin = CONSTANTS.evidence * (name == "diffraction")
        margin -= CONSTANTS.overruling * (name == "auto")
        each = zip(channels, fits[name], strict=True)
        return sum(fit.cost + margin for channel, fit in each if channel.shows_blur)

    best = min(names, key=cost)
    rows = []
    notes: list[str] = [_OTHER_SHAPE] if names[0] == "auto" != best else []
    for n, (channel, psf, fit) in enumerate(zip(channels, shapes[best], fits[best], strict=True)):
        start = np.array(widths(psf)) if best == "auto" and psf is not None else None
        note = ""
        if not channel.shows_blur:
            note = _NO_DETAIL if start is None else _NOT_FITTED
            found = np.zeros(len(space)) if start is None else start
        elif start is not None:
            found = _nearer(fit, start)
            found = found * np.minimum(start / found, 1) ** channel.doubt
        else:
            most, safe = (_narrowed(fit.scales * k) * channel.is_shown for k in (1, channel.safe))
            found = safe if is_cautious else most
            note = _SHARP
            if (safe < _NOTABLE * most).any():
                note = Caution(_SOFT.format(_listed(most), _listed(safe)))
        if note:
            notes.append(prefixed(f"Channel {n}: " * (count > 1), note))
        rows.append(tuple(found.round(3).tolist()))
    return BlurEstimate(best, tuple(rows), tuple(notes))


def _listed(sizes: Array) -> str:
    return " x ".join(f"{size:.1f}" for size in sizes)


class _Channel:
    """One channel's spectrum, and along which axes it shows its blur.

    A specimen with fine detail follows a shallow power law until the blur ends it. A soft one may
    follow a steep law or a flat one, or show none for long. ``doubt``, from zero to one, says how
    far the spectrum fails to rule that out, and ``safe`` is the share of the width to remove then.
    """

    def __init__(self, survey: Survey) -> None:
        self.survey, self.spectrum = survey, spectrum_of(survey)
        usual = np.full(len(survey.layout.space), _USUAL)
        self.free = Expected(usual, 1.0, 1.0)
        self.gaussian, self.shows_blur, self.doubt = Fit(usual, usual, 0.0), False, 0.0
        if self.spectrum is None:
            return
        self.gaussian = fit = fit_blur(self.spectrum, gaussian_transfer, self.free)
        expected = usual_exponent(self.spectrum)
        loose = self.free._replace(exponent=(expected, _ANY_EXPONENT))
        soft = fit_blur(self.spectrum, gaussian_transfer, loose)
        exponent, error = soft.exponent
        doubts = 4 * (error - CONSTANTS.unsure), 1 - 2 * (exponent - 2 * error)
        self.doubt = float(np.clip(max(doubts), 0, 1))
        steep = np.clip((exponent - expected - CONSTANTS.steep) / 2, 0, 1)
        to_optics = (CONSTANTS.sampled / fit.scales) ** (CONSTANTS.caution * self.doubt)
        self.safe = np.minimum(to_optics, (soft.scales / fit.scales) ** steep).clip(max=1)
        # The logarithm of a width well below a pixel is uncertain, but the width is not.
        self.is_shown = fit.errors * np.minimum(2 * fit.scales, 1) < CONSTANTS.unknown
        self.is_shown &= np.greater_equal(survey.layout.space, LEAST_LENGTH)
        finest = np.min(fit.scales * np.exp(2 * fit.errors), where=self.is_shown, initial=np.inf)
        self.shows_blur = finest < CONSTANTS.widest and not (
            exponent < 3 * error and self._is_mottle()
        )

    def fit(self, psf: Array | None, is_start: bool) -> Fit:
        """Its scales are widths. ``psf`` None is a Gaussian."""
        if psf is None or self.spectrum is None or not self.shows_blur:
            return self.gaussian
        own, stretched = np.maximum(widths(psf), 0.01), stretched_transfer(psf)
        # A soft specimen is no evidence against the start's shape.
        expected = Expected(own, 1.0, max(CONSTANTS.wider, self.doubt)) if is_start else self.free
        return fit_blur(self.spectrum, lambda f, sizes: stretched(f, sizes / own), expected)

    def _is_mottle(self) -> bool:
        """Whether it is like smoothed noise, which has the spectrum of beads but no bead."""
        crops = self.survey.sample().measurements
        sizes = self.gaussian.scales[list(crops.axes)]
        fine, coarse = (
            ndimage.gaussian_filter(crops.values, (0, 0, *(k * sizes))) for k in (0.5, 1)
        )
        detail = (fine - coarse)[~np.isnan(coarse)]
        excess = np.mean((detail / detail.std()) ** 4) - 3 if detail.any() else np.inf
        # Spots raise the kurtosis, and crowded membranes lower it. A small image has any by chance.
        error = math.sqrt(24 * np.prod(np.maximum(2 * sizes, 1)) / max(detail.size, 1))
        return bool(abs(excess) < max(CONSTANTS.kurtosis, 3 * error))


def _narrowed(sizes: Array) -> Array:
    """The widths, less the blur that is left in the result. Too wide a PSF does more harm."""
    return np.sqrt(np.maximum(sizes**2 - CONSTANTS.kept**2, _POINT**2))


def _nearer(fit: Fit, start: Array) -> Array:
    """The widths; or those of the start, as far as they differ by no more than their errors."""
    logs = np.log(fit.scales / np.maximum(start, 0.01))
    return start * np.exp(logs * np.maximum(1 - fit.errors**2 / (logs**2 + 1e-12), 0))


def excess_width(spectrum: Spectrum | None, psf: Array, layout: Layout) -> Caution | None:
    """A warning if the image has detail that this PSF would have removed.

    Nothing shows that a PSF is too narrow, as the specimen may be soft.
    """
    if spectrum is None or spectrum.counts.sum() < _LEAST_COUNT:
        return None
    transfer, ones = stretched_transfer(psf), np.ones(psf.ndim)
    free, fixed = Expected(ones, 1.0, CONSTANTS.wider), Expected(ones, 1e-3, 1e-3)
    fit = fit_blur(spectrum, transfer, free)
    is_wide = fit.scales < CONSTANTS.too_wide
    # A model that misses the bands by far more than it allows for, as on a lattice, proves nothing.
    misfit = fit.cost / np.count_nonzero(spectrum.counts) / CONSTANTS.usual_cost
    if not is_wide.any() or misfit > _WORST_MISFIT:
        return None
    for exponent in (None, (0.0, 1e-3)):  # beads have more fine detail than other specimens
        kept = fit_blur(spectrum, transfer, fixed._replace(exponent=exponent))
        if kept.cost < fit.cost + CONSTANTS.alarm * max(misfit, 1):
            return None
    is_sure = is_wide & (fit.scales * np.exp(2 * fit.errors) < 1)
    is_wide = is_sure if is_sure.any() else is_wide
    names = zip("zyx"[-psf.ndim :], layout.spatial_axes, widths(psf), fit.scales, strict=True)
    parts = [
        f"along {letter} (axis {axis}), where a width of {factor * width:.1f} pixels would fit "
        f"and it has {width:.1f}"
        for (letter, axis, width, factor), applies in zip(names, is_wide, strict=True)
        if applies
    ]
    return Caution(
        f"The image is sharper than this PSF allows. It is too wide {', and '.join(parts)}. Expect "
        "rings or hollow objects. Check the PSF and the voxel size, or turn on fit_psf."
    )
