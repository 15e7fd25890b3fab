"""`optical_flow`: its plan, with the smoothness that suits the images."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from napari_variational._errors import InputError, InputTypeError
from napari_variational._types import Array, Index
from napari_variational.arrays import checks
from napari_variational.arrays.checks import as_dask, known_mask, require_usable
from napari_variational.arrays.layout import layout_of, read_layout
from napari_variational.core.job import Job
from napari_variational.core.results import Solver
from napari_variational.core.run import read_masking
from napari_variational.estimation.survey import Survey, find
from napari_variational.fields.velocity import fitted_labels
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.declarations.motion import FlowArguments
from napari_variational.motion.flow.run import (
    AUTOMATIC,
    Flow,
    FlowPlan,
    FlowResult,
    Pair,
    matched_pair,
)
from napari_variational.motion.flow.settings import FAST_CHOICE, QUALITIES, automatic_settings
from napari_variational.motion.flow.validation import MOST_PAIRS, cross_validated
from napari_variational.motion.series import Pairs, with_time_axis


def draft(arguments: FlowArguments) -> FlowPlan:
    a, first = arguments, require_usable("reference", np.asarray(arguments.reference))
    time, frame, batch = None, a.reference_frame, None
    if a.time_axis is None:
        _check_second(first, a.moving, frame)
    elif a.moving is not None:
        raise InputError(
            "moving and time_axis were both given. Pass two images, or one series with its "
            "time_axis; to solve two series frame by frame, use batch_axes."
        )
    else:
        batch = with_time_axis("reference", first.shape, a.time_axis, a.batch_axes, a.channel_axis)
        time = batch[0]
        if frame is not None:
            frame = checks.index("reference_frame", frame, first.shape[time], "frames")
    layout = layout_of(a, first.shape, "reference", batch)
    for name in ("interval", "time_unit", "labels"):
        if getattr(a, name) is not None and (time is None or frame is not None):
            raise InputError(
                f"{name} is for the speeds from each frame to the next. Pass one series with its "
                "time_axis, and no reference_frame."
            )
    if not isinstance(a.time_unit, str | None):
        raise InputTypeError(f"time_unit must be a name such as 's', but found {a.time_unit!r}.")
    if a.labels is not None:
        fitted_labels(checks.read_labels("labels", a.labels), layout)
    is_open = a.weight is None and Solver.of(a, 0.0).is_automatic and a.illumination
    match = a.match or ("structure" if is_open or a.adaptive else "brightness")
    adaptive = is_open and match == "structure" if a.adaptive is None else a.adaptive
    if adaptive and match != "structure":
        raise InputError('adaptive=True needs match="structure". Leave one of them out.')
    if match == "structure" and not a.illumination:
        raise InputError(
            'illumination=False holds brightness constant, but match="structure" ignores '
            'brightness. Pass match="brightness", or leave one out.'
        )
    solver = Solver.of(a, QUALITIES[a.quality].tolerance(match, adaptive, layout.space))
    return FlowPlan.of(
        a,
        layout=layout,
        solver=solver,
        masking=read_masking(a.mask_unusable, solver, a.weight),
        time_axis=time,
        match=match,
        adaptive=adaptive,
        reference_frame=frame,
    )


def resolve(plan: FlowPlan, run: Flow) -> FlowPlan:
    def choose() -> dict[str, float]:
        pairs = (run.matched(index)[0] for index in _sampled(run.pairs))
        return _chosen(plan, pairs, run.surveys)

    if not plan.adaptive or plan.quality == "fast":
        return _with_choice(plan, choose())
    key = replace(plan, strength=1.0), [survey.key for survey in run.surveys]
    return _with_choice(plan, run.recall("choice", 0, key, choose) if run.surveys else choose())


def resolve_lazily(whole: FlowArguments, part: FlowArguments) -> FlowPlan:
    """The plan that the whole gets in memory. Cross-validation reads the same few pairs."""
    plan, first = draft(part), as_dask(whole.reference)
    layout = replace(plan.layout, shape=first.shape)
    second = first if whole.moving is None else as_dask(whole.moving)
    pairs = Pairs(first, second, layout, plan.time_axis, plan.reference_frame)
    item = read_layout(layout.item_shape, 0, None, layout.spacing, False)

    def read(index: Index) -> Pair:
        reference, moving = map(np.asarray, pairs.images(index))
        surveys = [Survey(x, item, find(x, item)) for x in (reference, moving) if plan.masking]
        return matched_pair(plan, surveys, ((), ()), (reference, moving))[0]

    run = Flow(plan, part)
    if plan.needs_estimates:
        run.look()
    return _with_choice(plan, _chosen(plan, map(read, _sampled(pairs)), run.surveys))


def _sampled(pairs: Pairs) -> list[Index]:
    """A few pairs, evenly spread. All share their choice, so that speeds do not jump."""
    indices = list(pairs.layout.indices())
    if pairs.time_axis is not None:  # one frame is paired with itself
        indices = [index for index in indices if len(set(pairs.sources(index))) == 2]
    count = min(len(indices), MOST_PAIRS)
    return [indices[(2 * n + 1) * len(indices) // (2 * count)] for n in range(count)]


def _chosen(plan: FlowPlan, pairs: Iterable[Pair], surveys: list[Survey]) -> dict[str, float]:
    given = {name: value for name in AUTOMATIC if (value := getattr(plan, name)) is not None}
    if len(given) == len(AUTOMATIC):
        return given
    if not plan.adaptive:
        return automatic_settings(surveys, plan.settings.hasty) | given
    if plan.quality == "fast":
        return FAST_CHOICE | given
    return cross_validated(pairs, plan.layout.spacing, given)


def _with_choice(plan: FlowPlan, chosen: dict[str, Any]) -> FlowPlan:
    is_validated = plan.adaptive and plan.quality != "fast"
    validated = tuple(name for name in AUTOMATIC if is_validated and getattr(plan, name) is None)
    chosen = chosen | {"weight": chosen["weight"] * plan.strength}
    return replace(plan, **chosen, strength=1.0, validated=validated)


def _check_second(reference: Array, moving: Any, reference_frame: int | None) -> None:
    if moving is None:
        raise InputError(
            "moving is missing. Pass a second image, or time_axis if reference is a time series."
        )
    if reference_frame is not None:
        raise InputError("reference_frame needs a time series. Pass time_axis instead of moving.")
    second = require_usable("moving", moving)
    if second.shape != reference.shape:
        raise InputError(
            f"reference has shape {reference.shape}, but moving has shape {second.shape}. "
            "Optical flow needs the same dimensions; register takes images of different sizes."
        )
    masks = known_mask(reference), known_mask(second)
    if masks[0] is not None and masks[1] is not None and not (masks[0] & masks[1]).any():
        raise InputError(
            "reference and moving do not overlap: each is NaN wherever the other is known. "
            "Pass images of the same region."
        )


JOB = Job(
    JOBS["optical_flow"],
    FlowArguments,
    FlowResult,
    draft=draft,
    resolve=resolve,
    run=Flow,
    resolve_lazily=resolve_lazily,
)
optical_flow = JOB.function()
