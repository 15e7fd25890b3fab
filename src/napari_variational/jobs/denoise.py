"""`denoise`: its plan, with the noise that the refinement assumes."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_variational._errors import Caution, InputError
from napari_variational._types import Array
from napari_variational.arrays import checks
from napari_variational.arrays.checks import as_dask, real_array
from napari_variational.arrays.crops import sample_crops, spread_sample
from napari_variational.arrays.layout import Layout, read_layout
from napari_variational.core.job import Job
from napari_variational.core.results import ImageResult
from napari_variational.denoising.frames import PIECE_COPIES
from napari_variational.denoising.plan import DenoisingPlan, Refinement
from napari_variational.denoising.refinement import weight_by_rule
from napari_variational.denoising.run import Denoising
from napari_variational.denoising.stabiliser import Stabiliser
from napari_variational.estimation.changes import UsualNoise
from napari_variational.estimation.correlation import is_white
from napari_variational.estimation.noise import Noise, Variance
from napari_variational.estimation.survey import Sample, noise_between_frames
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.declarations.denoising import DenoiseArguments
from napari_variational.motion.series import with_time_axis
from napari_variational.restoration.denoising import Identity, denoising_weight
from napari_variational.restoration.model import Choice, Model
from napari_variational.restoration.plan import (
    RestorationPlan,
    draft_restoration,
    restoration_copies,
)
from napari_variational.restoration.run import (
    CORRELATED,
    NO_NOISE,
    choose,
    resolve_together,
    with_choice,
)

_LEAST_SIDE = 16  # pixels, along two axes
_WEIGHT_PIXELS = 1 << 16  # the minimiser is one estimate of several, so a rough weight serves
_CLEARLY_LOWER = 0.9
_ONE_BY_ONE = Caution(
    "The energy is stated, so the frames along time_axis were solved one by one. Leave out the "
    "weight, sigma, noise and regularizer to let them help each other."
)
_IN_TIME = "Each frame was denoised with the help of up to {} frames on each side."


def draft(arguments: DenoiseArguments) -> DenoisingPlan:
    a, time = arguments, None
    if a.time_axis is not None:
        shape = np.shape(a.image)
        time = checks.axis("time_axis", a.time_axis, shape, "image")
        if shape[time] > 1:  # a lone frame is no fault here
            with_time_axis("image", shape, time, a.batch_axes, a.channel_axis)
        a = replace(a, batch_axes=(time, *checks.listed(a.batch_axes)))
    plan = replace(DenoisingPlan(**vars(draft_restoration(a, None))), time_axis=time)
    given = _read_noise(a.noise_variance, a.noise_correlation, plan.layout)
    if _refines(a, given, plan):
        is_measured = a.noise_level is None and all(part is None for part in given)
        follows = is_measured if a.follow_noise is None else a.follow_noise
        plan = replace(plan, refinement=given, follows_noise=follows)
        if time is not None:
            plan = replace(plan, time_reach=a.time_reach).noting(_IN_TIME.format(a.time_reach))
    elif time is not None:
        plan = plan.noting(_ONE_BY_ONE)
    plan.require_fit(np.asarray(a.image))
    return replace(plan, is_open=False)


def resolve(plan: DenoisingPlan, run: Denoising) -> RestorationPlan:
    if plan.refinement is None:
        return resolve_together(plan, run)
    if plan.needs_estimates:
        (survey,), draft = run.surveys, plan
        key = repr(plan.refinement), plan.model, plan.follows_noise, plan.time_axis, survey.key
        found = run.recall(
            "choice", "noise", key, lambda: _estimate(draft, survey.image, survey.sample())
        )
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
        plan = _with_noise(plan, *_estimate(replace(plan, layout=layout), image, sample))
    return _with_strength(plan)


def _estimate(
    plan: DenoisingPlan, image: Any, sample: Sample
) -> tuple[Choice, Refinement, UsualNoise | None]:
    """The noise and the weight. A ``noise_level`` alone stands for white, even noise."""
    assert plan.refinement is not None
    model, given, (channels, *space) = plan.model, plan.refinement, plan.layout.item_shape
    if model.noise_level is not None and given.variances is None:
        found = Noise.white([model.noise_level] * channels, len(space))
    else:
        found = sample.noise
        if given.variances is None and plan.time_axis is not None:
            search = plan.masking is not False
            changing = noise_between_frames(image, plan.layout, plan.time_axis, search)
            # Texture raises the one estimate, and motion the other. Without either, the first
            # follows the brightness better.
            if changing and 0 < changing.level < _CLEARLY_LOWER * found.level:
                found = changing
    variances = given.variances or found.variances
    correlation = given.correlation or found.correlation
    if (level := model.noise_level) is None:
        level = found.level if given.variances is None else sample.level_under(variances)
    model = replace(model, noise_level=level)
    notes = [CORRELATED] * (given.correlation is None and level > 0 and not is_white(correlation))
    if model.weight is None:
        model = replace(model, weight=_weight(model, sample, variances, correlation))
        notes += [NO_NOISE] * (not model.weight)
    usual = sample.usual if plan.may_change else None
    return Choice(model, tuple(notes)), Refinement(variances, correlation), usual


def _weight(
    model: Model, sample: Sample, variances: tuple[Variance, ...], correlation: tuple[Array, ...]
) -> float:
    """That of least SURE on the stabilised image, if the noise is white.

    Resampled noise is not stationary, and SURE takes what a small weight leaves of it for detail.
    """
    crops, level = sample.crops(Identity.treatment.exact), model.noise_level or 0.0
    if not is_white(correlation):
        return weight_by_rule(model, crops, correlation)
    if level and crops.values.size:
        values = spread_sample(crops.values, max(_WEIGHT_PIXELS // crops.values[0, 0].size, 1))
        # A plane may have been taken whole. Smaller crops of a volume would lose faint spots.
        if len(crops.spacing) == 2 and values[0, 0].size > 2 * _WEIGHT_PIXELS:
            layout = read_layout(values.shape[1:], 0, spacing=crops.spacing, alpha=False)
            crops = sample_crops(values[0], layout, _WEIGHT_PIXELS)
            values = crops.values
        values = Stabiliser(variances, level).apply(values.swapaxes(0, 1), np.dtype(float))
        crops = crops._replace(values=values.swapaxes(0, 1))
    return denoising_weight(
        model, crops, replace(Noise.even(level, crops), correlation=correlation)
    )


def _with_noise(
    plan: DenoisingPlan, choice: Choice, noise: Refinement, usual: UsualNoise | None
) -> DenoisingPlan:
    return replace(plan, model=choice.model, refinement=noise, usual=usual).noting(*choice.notes)


def _with_strength(plan: DenoisingPlan) -> RestorationPlan:
    """The refinement takes the noise as ``strength`` times as strong, too."""
    model, noise, strength = plan.model, plan.refinement, plan.strength
    if noise is not None:
        variances = tuple(each.times(strength**2) for each in noise.variances or ())
        plan = replace(plan, refinement=noise._replace(variances=variances))
        model = replace(model, noise_level=(model.noise_level or 0.0) * strength)
    return with_choice(plan, Choice(model))


def _refines(arguments: DenoiseArguments, given: Refinement, plan: DenoisingPlan) -> bool:
    """Signals and thin strips get total variation alone, unless they are frames of a series."""
    refine, model = arguments.refine, plan.model
    is_described = any(part is not None for part in given) or bool(arguments.follow_noise)
    if refine is None:
        is_picture = sum(n >= _LEAST_SIDE for n in plan.layout.space) > 1
        refine = is_described or (plan.is_open and (is_picture or plan.time_axis is not None))
    if is_described and not refine:
        raise InputError(
            "noise_variance, noise_correlation and follow_noise need refine. Leave them out."
        )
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
    run=Denoising,
    copies=lambda options, _: (
        PIECE_COPIES if JOBS["denoise"].follows_time(options) else restoration_copies(12, options),
        1,
    ),
)
denoise = JOB.function()
