"""`deconvolve`: its plan, with one model for all channels or one for each."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import Any, Self

import numpy as np

from napari_variational._errors import BAD_INPUT, InputError, prefixed
from napari_variational._types import Array, Spacing
from napari_variational.algorithms.catalogue import MisfitError
from napari_variational.arrays import checks
from napari_variational.arrays.checks import known_mask, value_range
from napari_variational.arrays.layout import Layout
from napari_variational.core.job import Job, checked_value
from napari_variational.core.plan import fingerprint, listed_values
from napari_variational.core.results import ImageResult, Solver
from napari_variational.estimation.survey import Sample
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.declarations.deconvolution import DeconvolveArguments
from napari_variational.psf.blind import BlurEstimate, estimate_blur
from napari_variational.restoration.deblurring import Optics
from napari_variational.restoration.deblurring_weight import DEFAULT_TOL, Blur, is_volume
from napari_variational.restoration.model import Model
from napari_variational.restoration.plan import (
    CHANNEL_KEYS,
    Channel,
    RestorationPlan,
    draft_restoration,
    restoration_copies,
)
from napari_variational.restoration.point_spread import Kernel, prepare_kernel
from napari_variational.restoration.run import Restoration, resolve_together

# The colours of a photo share their edges and their noise level, and gain from one prior.
_LEAST_CORRELATION, _MOST_NOISE_RATIO = 0.7, 1.5
# If nothing states the energy. The solve's error is then about a tenth of that which noise leaves.
_VOLUME_TOL = 1e-2
_PSF_SHARE = 0.99  # of a PSF's light lies within its reach
_SHAPES = {
    "auto": "the given one, stretched to a core",
    "gaussian": "a Gaussian",
    "diffraction": "a widefield diffraction pattern whose core is a Gaussian",
}
_REPORTED = (
    "fit_psf",
    "psf_width",
    "psf_shape",
    "boundary",
    "background",
    "recentre",
    "psf_background",
    "psf_origin",
)


@dataclass(frozen=True, kw_only=True)
class DeconvolutionPlan(RestorationPlan):
    """Its forward operator has the given PSF until `resolve` has estimated the blur.

    Attributes
    ----------
    given : array or None
        The user's PSFs, ``(1 or channels, *space)``.
    shape_to_fit : str or None
        The ``psf_shape`` whose widths are still to be estimated.
    blur : BlurEstimate or None
        The shape and the widths, unless the given PSF is used as it is.
    """

    forward: Blur
    given: Array | None = field(default=None, compare=False)
    shape_to_fit: str | None = None
    blur: BlurEstimate | None = None
    is_estimated: bool = False

    @property
    def needs_estimates(self) -> bool:
        return self.shape_to_fit is not None or super().needs_estimates

    @property
    def parameters(self) -> dict[str, Any]:
        found = super().parameters
        if self.blur is None:
            return found
        rows = [list(row) for row in self.blur.widths]
        width = rows[0] if self.layout.channel_axis is None else rows
        return found | {"psf_shape": self.blur.shape, "psf_width": width}

    def describe(self) -> str:
        if self.blur is None:
            return super().describe()
        kind = _SHAPES[self.blur.shape]
        how = ", estimated from the image's power spectrum" * self.is_estimated
        width = listed_values(standard_deviation=self.parameters["psf_width"])
        return f"{super().describe()} The PSF was {kind} with {width} pixels{how}."

    def with_blur(self, blur: BlurEstimate) -> Self:
        kernels, forward = blur.kernels(self.given), copy.copy(self.forward)
        forward.optics = replace(forward.optics, kernel=kernels)
        if self.shape_to_fit is not None:
            forward.unknown = tuple(not any(row) for row in blur.widths)
        plan = replace(self, forward=forward, reach=3 * _reach(kernels), blur=blur)
        is_estimated = self.shape_to_fit is not None
        return replace(plan, shape_to_fit=None, is_estimated=is_estimated).noting(*blur.notes)


class Deconvolution(Restoration):
    resolving = "Estimating the blur and the noise"


def draft(arguments: DeconvolveArguments) -> DeconvolutionPlan:
    a, image = arguments, np.asarray(arguments.image)
    plan = DeconvolutionPlan(**vars(draft_restoration(a, DEFAULT_TOL, takes_bound=True)))
    layout, model, spacing = plan.layout, plan.model, None
    if plan.is_open and a.form == "auto" and a.tol is None and is_volume(layout):
        plan = replace(plan, solver=replace(plan.solver, tol=_VOLUME_TOL))
    if a.psf_spacing is not None:
        spacing = _checked_psf_spacing(a.psf_spacing, a.spacing, len(layout.space))
    kernel = Kernel(np.ones((1,) * len(layout.item_shape)), ())
    if a.psf is not None:
        kernel = prepare_kernel(
            a.psf,
            layout,
            recentre=a.recentre,
            spacing=spacing,
            background=a.psf_background,
            origin=a.psf_origin,
        )
        plan = replace(plan, given=kernel.values)
    stated = _read_blur(a, layout)
    if stated is None and (a.psf is None or a.fit_psf):
        plan = replace(plan, shape_to_fit=a.psf_shape)
    channels = _read_channels(a.per_channel, model, image, layout)
    nonnegative = _checked_nonnegative(a.nonnegative, model, a.background, layout.items(image))
    if a.form != "auto":  # it states the energy too
        plan = replace(plan, is_open=False, masking=a.mask_unusable)
    is_plain = model.noise_model.is_quadratic and (a.sigma, a.offset) == (None, None)
    is_plain &= not (nonnegative or channels or plan.masking) and known_mask(image) is None
    options = {name: getattr(a, name) for name in _REPORTED} | {
        "nonnegative": None if plan.is_open and a.nonnegative is None else nonnegative,
        "psf_spacing": spacing,
        "per_channel": None,
    }
    plan = replace(plan, channels=channels, notes=kernel.notes, reach=3 * _reach(kernel.values))

    def with_form(resolvent: bool) -> DeconvolutionPlan:
        factors, floor = (1,) * len(layout.space), a.background if nonnegative else None
        optics = Optics(kernel.values, a.boundary, factors, floor, a.background, resolvent)
        optics = replace(optics, device=plan.solver.device)
        forward = Blur(optics, is_zoom=False, takes_photons=a.nonnegative is not False)
        forward.is_given = plan.shape_to_fit is None
        form = {"form": "resolvent" if resolvent else "dualised"}
        made = replace(plan, forward=forward, options=options | form)
        made.require_fit(image)
        return made if stated is None else made.with_blur(stated)

    resolvent = _uses_resolvent(a.form, is_plain and a.boundary == "periodic", plan.solver)
    try:
        return with_form(resolvent)
    except MisfitError:
        if a.form != "auto" or not resolvent:
            raise
        return with_form(False)  # the algorithm may fit the other form


def resolve(plan: DeconvolutionPlan, run: Restoration) -> RestorationPlan:
    if (shape := plan.shape_to_fit) is not None:
        survey = run.surveys[0]
        key = survey.key, fingerprint(plan.given), shape
        estimate = partial(estimate_blur, survey, plan.given, shape)
        plan = plan.with_blur(run.recall("choice", "blur", key, estimate))
    return _resolve_models(plan, run)


def _resolve_models(plan: RestorationPlan, run: Restoration) -> RestorationPlan:
    """Different stains need models of their own. The plan's weight is their geometric mean."""
    channels, count = plan.channels, plan.layout.item_shape[0]
    if not channels and plan.is_open and count > 1 and not _are_colours(run.surveys[0].sample()):
        channels = (Channel(plan.model),) * count
    if not channels:
        return resolve_together(plan, run)
    models = []
    for n, channel in enumerate(channels):
        is_open = plan.is_open and not channel.is_stated
        choice = run.chosen(channel.model, plan.forward.of_channel(n), is_open, n)
        plan = plan.noting(*(prefixed(f"Channel {n}: ", note) for note in choice.notes))
        models.append(choice.model)
    strengths, common = [channel.strength for channel in channels], plan.model
    if not common.has_strength:
        weights = [model.weight or 1.0 for model in models]
        common = replace(common, weight=(mean := math.prod(weights) ** (1 / len(weights))))
        strengths = [s * weight / mean for s, weight in zip(strengths, weights, strict=True)]
    rows = [{name: model.keywords[name] for name in CHANNEL_KEYS} for model in models]
    alike = {name: rows[0][name] for name in CHANNEL_KEYS[:2] if len({r[name] for r in rows}) == 1}
    common = common.changed(**alike).scaled(plan.strength)
    channels = tuple(
        Channel(common.changed(**row).scaled(strength), strength)
        for row, strength in zip(rows, strengths, strict=True)
    )
    return replace(plan, model=common, channels=channels, strength=1.0)


def _read_blur(a: DeconvolveArguments, layout: Layout) -> BlurEstimate | None:
    """That which ``psf_width`` states."""
    count, *space = layout.item_shape
    if a.psf_shape == "diffraction" and len(space) < 2:
        raise InputError("psf_shape 'diffraction' needs two or three spatial axes.")
    if a.psf_width is None:
        if a.psf is not None and not a.fit_psf and a.psf_shape != "auto":
            raise InputError("psf and psf_shape were both given. Pass one, or turn on fit_psf.")
        return None
    given = checks.listed(a.psf_width)
    rows = given if given and all(map(checks.is_many, given)) else [a.psf_width] * count
    if len(rows) != count:
        raise InputError(
            f"psf_width has {len(rows)} rows, but needs one for each of the {count} channels."
        )
    widths = tuple(
        tuple(
            checks.number("psf_width", width, at_least=0)
            for width in checks.per_axis("psf_width", row, len(space))
        )
        for row in rows
    )
    is_gaussian = a.psf_shape == "auto" and a.psf is None
    return BlurEstimate("gaussian" if is_gaussian else a.psf_shape, widths)


def _read_channels(
    given: object, model: Model, image: Array, layout: Layout
) -> tuple[Channel, ...]:
    if given is None:
        return ()
    count = layout.item_shape[0]
    rows = [] if isinstance(given, Mapping) else checks.listed(given)
    if layout.channel_axis is None:
        raise InputError("per_channel was given, but the image has no channel_axis. Pass one.")
    if len(rows) != count or not all(isinstance(row, Mapping) for row in rows):
        raise InputError(
            f"per_channel needs a dict for each of the {count} channels, but found {given!r}."
        )
    channels, declared = [], JOB.description.arguments
    for number, row in enumerate(rows):
        try:
            keys = (checks.choice("a key", name, (*CHANNEL_KEYS, "strength")) for name in row)
            own = {name: checked_value(declared[name], row[name]) for name in keys}
            strength = own.pop("strength", 1.0)
            changed = model.changed(**own).named()
            changed.check(image.take(number, layout.channel_axis), takes_bound=True)
        except BAD_INPUT as error:
            raise type(error)(f"per_channel[{number}]: {error}") from None
        channels.append(Channel(changed, strength, bool({"noise", "regularizer"} & set(own))))
    return tuple(channels)


def _reach(kernels: Array) -> Array:
    """How far from its centre nearly all of the light lies, along each axis."""
    psf = np.maximum(kernels, 0).sum(axis=0)
    reach = np.zeros(psf.ndim)
    for axis, count in enumerate(psf.shape):
        profile = np.moveaxis(psf, axis, 0).reshape(count, -1).sum(axis=1)
        light = np.cumsum(np.bincount(np.abs(np.arange(count) - count // 2), profile))
        reach[axis] = np.searchsorted(light, _PSF_SHARE * light[-1])
    return reach


def _checked_psf_spacing(psf_spacing: object, spacing: Spacing, axes: int) -> tuple[float, ...]:
    if spacing is None:
        raise InputError("psf_spacing was given without spacing. Pass the image's pixel size too.")
    sizes = checks.per_axis("psf_spacing", psf_spacing, axes)
    return tuple(checks.number("psf_spacing", size, above=0) for size in sizes)


def _checked_nonnegative(asked: bool | None, model: Model, background: float, image: Array) -> bool:
    is_needed = math.isfinite(model.noise_model.floor)
    nonnegative = is_needed if asked is None else asked
    if is_needed and not nonnegative:
        raise InputError(
            "nonnegative is False, but Poisson noise needs light that is not negative."
        )
    if nonnegative and background > (most := value_range(image)[1]):
        raise InputError(
            f"background is {background:g}, above the image's greatest value {most:g}, so a "
            "non-negative result would be empty. Pass the value of a pixel with no specimen."
        )
    return nonnegative


def _uses_resolvent(form: str, has_prox: bool, solver: Solver) -> bool:
    if form == "resolvent" and not has_prox:
        raise InputError(
            "form 'resolvent' needs boundary='periodic' and Gaussian noise, without sigma, "
            "nonnegative, offset, per_channel, mask_unusable or NaN pixels. Pass form='auto'."
        )
    return form == "resolvent" or (form == "auto" and has_prox and not solver.is_automatic)


def _are_colours(sample: Sample) -> bool:
    levels, values = sample.white_noise().levels, sample.measurements.values
    if not values.size:
        return True
    values = values.reshape(*values.shape[:2], -1)
    known = np.isfinite(values).all(axis=1, keepdims=True)
    means = np.sum(values, 2, keepdims=True, where=known) / np.maximum(known.sum(2)[..., None], 1)
    detail = np.where(known, values - means, 0)
    products = np.einsum("ick,idk->cd", detail, detail, dtype=np.float64)
    return max(levels) <= _MOST_NOISE_RATIO * min(levels) and all(
        products[a, b] >= _LEAST_CORRELATION * math.sqrt(products[a, a] * products[b, b])
        for a, b in combinations(range(len(products)), 2)
    )


JOB = Job(
    JOBS["deconvolve"],
    DeconvolveArguments,
    ImageResult,
    draft=draft,
    resolve=resolve,
    run=Deconvolution,
    copies=lambda options, _: (restoration_copies(24, options), 1),
)
deconvolve = JOB.function()
