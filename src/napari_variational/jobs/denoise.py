"""`denoise`: its plan, with the noise that the refinement assumes."""

import math
from dataclasses import replace

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.checks import as_dask, real_array
from napari_variational.arrays.layout import Layout
from napari_variational.core.job import Job
from napari_variational.core.results import ImageResult
from napari_variational.estimation.correlation import is_white, noise_width
from napari_variational.estimation.noise import Noise, Variance
from napari_variational.estimation.survey import Sample
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.declarations.denoising import DenoiseArguments
from napari_variational.restoration.denoising import Identity, Stabiliser, denoising_weight
from napari_variational.restoration.model import Choice, Model
from napari_variational.restoration.plan import (
    Refinement,
    RestorationPlan,
    draft_restoration,
    restoration_copies,
)
from napari_variational.restoration.run import (
    CORRELATED,
    NO_NOISE,
    Restoration,
    choose,
    resolve_together,
    with_choice,
)

# In noise levels for a pixel's perimeter. With less, the pilot would teach its own noise.
_LEAST_WEIGHT = 1.7
_IF_CORRELATED = 2.9  # the risk takes resampled noise for stationary, and so for easier than it is
_LEAST_SIDE = 16  # the refinement's largest block
_PILOT = 0.9  # of the weight of least risk: what the pilot loses, the refinement cannot restore


def draft(arguments: DenoiseArguments) -> RestorationPlan:
    plan = draft_restoration(arguments, None)
    given = _read_noise(arguments.noise_variance, arguments.noise_correlation, plan.layout)
    refines = _refines(arguments.refine, given, plan)
    plan = replace(plan, refinement=given if refines else None, options={"refine": refines})
    plan.require_fit(np.asarray(arguments.image))
    return replace(plan, is_open=False)


def resolve(plan: RestorationPlan, run: Restoration) -> RestorationPlan:
    if plan.refinement is None:
        return resolve_together(plan, run)
    if plan.needs_estimates:
        (survey,), draft = run.surveys, plan
        key = repr(plan.refinement), plan.model, survey.key
        found = run.recall("choice", "noise", key, lambda: _estimate(draft, survey.sample()))
        plan = _with_noise(plan, *found)
    return _with_strength(plan)


def resolve_lazily(whole: DenoiseArguments, part: DenoiseArguments) -> RestorationPlan:
    """The plan that the whole image gets in memory: it comes from the same few crops."""
    plan, image = draft(part), as_dask(whole.image)
    if plan.needs_estimates:
        layout = replace(plan.layout, shape=image.shape)
        sample = Sample.of_lazy(image, layout, plan.masking is not False)
        if plan.refinement is None:
            return with_choice(plan, choose(plan.model, plan.forward, sample))
        plan = _with_noise(plan, *_estimate(plan, sample))
    return _with_strength(plan)


def _estimate(plan: RestorationPlan, sample: Sample) -> tuple[Choice, Refinement]:
    """The noise, and the pilot's weight. A ``noise_level`` alone stands for white, even noise."""
    assert plan.refinement is not None
    model, given, (channels, *space) = plan.model, plan.refinement, plan.layout.item_shape
    if model.noise_level is not None and given.variances is None:
        found = Noise.white([model.noise_level] * channels, len(space))
    else:
        found = sample.noise
    variances = given.variances or found.variances
    correlation = given.correlation or found.correlation
    if (level := model.noise_level) is None:
        level = found.level if given.variances is None else sample.level_under(variances)
    model = replace(model, noise_level=level)
    notes = [CORRELATED] * (given.correlation is None and not is_white(correlation))
    if model.weight is None:
        model = replace(model, weight=_pilot_weight(model, sample, variances, correlation))
        notes += [NO_NOISE] * (not model.weight)
    return Choice(model, tuple(notes)), Refinement(variances, correlation)


def _pilot_weight(
    model: Model, sample: Sample, variances: tuple[Variance, ...], correlation: tuple[Array, ...]
) -> float:
    crops, level = sample.crops(Identity.treatment.exact), model.noise_level or 0.0
    if level and crops.values.size:
        values = Stabiliser(variances, level).apply(crops.values.swapaxes(0, 1), np.dtype(float))
        crops = crops._replace(values=values.swapaxes(0, 1))
    even = replace(Noise.even(level, crops), correlation=correlation)
    weight = denoising_weight(model, crops, even)
    share = _LEAST_WEIGHT if is_white(correlation) else _IF_CORRELATED * noise_width(correlation)
    least = share * level * math.sqrt(len(variances)) / model.prior.perimeter(crops)
    return max(_PILOT * weight, least) if weight else 0.0


def _with_noise(plan: RestorationPlan, choice: Choice, noise: Refinement) -> RestorationPlan:
    return replace(plan, model=choice.model, refinement=noise).noting(*choice.notes)


def _with_strength(plan: RestorationPlan) -> RestorationPlan:
    """The refinement takes the noise as ``strength`` times as strong, too."""
    model, noise, strength = plan.model, plan.refinement, plan.strength
    if noise is not None:
        variances = (Variance(*(strength**2 * part for part in v)) for v in noise.variances or ())
        plan = replace(plan, refinement=noise._replace(variances=tuple(variances)))
        model = replace(model, noise_level=(model.noise_level or 0.0) * strength)
    return with_choice(plan, Choice(model))


def _refines(refine: bool | None, given: Refinement, plan: RestorationPlan) -> bool:
    """Signals and thin strips get total variation alone."""
    is_described, model = any(part is not None for part in given), plan.model
    if refine is None:
        is_picture = sum(n >= _LEAST_SIDE for n in plan.layout.space) > 1
        refine = is_described or (plan.is_open and is_picture)
    if is_described and not refine:
        raise InputError("noise_variance and noise_correlation need refine. Leave them out.")
    is_plain = model.noise_model.is_quadratic and model.prior.is_norm_of_gradient
    if refine and (model.sigma is not None or not is_plain):
        raise InputError(
            "refine has its own model of the noise, and starts from total variation. "
            "Leave out sigma, noise and regularizer, or pass refine=False."
        )
    return refine


def _read_noise(variance: object, correlation: object, layout: Layout) -> Refinement:
    channels, *space = layout.item_shape
    variances = lags = None
    if variance is not None:
        rows = np.atleast_2d(real_array("noise_variance", variance)).astype(float)
        if (
            rows.shape not in ((1, 3), (channels, 3))
            or not (rows[:, 2] >= 0).all()
            or np.isnan(rows).any()
        ):
            raise InputError(
                "noise_variance needs a gain, an intercept and a floor that is not negative, "
                f"for all or for each of the {channels} channels, but found {variance!r}."
            )
        if (rows[rows[:, 0] != 0, 2] == 0).any():
            raise InputError("noise_variance needs a positive floor where it has a gain.")
        rows = np.broadcast_to(rows, (channels, 3)).tolist()
        variances = tuple(
            Variance(g, i, f) if g else Variance(0.0, max(i, f), max(i, f)) for g, i, f in rows
        )
    if correlation is not None:
        rows = np.atleast_2d(real_array("noise_correlation", correlation)).astype(float)
        is_valid = rows.ndim == 2 and rows.shape[1] > 1 and len(rows) in (1, len(space))
        if not (is_valid and (rows[:, 0] == 1).all() and (np.abs(rows) <= 1).all()):
            raise InputError(
                "noise_correlation needs the correlations at the lags 0, 1, 2 and so on, from 1 "
                f"down, for all or for each of the {len(space)} spatial axes, "
                f"but found {correlation!r}."
            )
        lags = tuple(np.broadcast_to(rows, (len(space), rows.shape[1])))
    return Refinement(variances, lags)


JOB = Job(
    JOBS["denoise"],
    DenoiseArguments,
    ImageResult,
    draft=draft,
    resolve=resolve,
    resolve_lazily=resolve_lazily,
    run=Restoration,
    copies=lambda options, _: (restoration_copies(12, options), 1),
)
denoise = JOB.function()
