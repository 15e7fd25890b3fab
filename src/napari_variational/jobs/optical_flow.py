"""`optical_flow`: its plan, with the settings that suit the noise."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from napari_variational._errors import InputError, InputTypeError
from napari_variational._types import Array
from napari_variational.arrays import checks
from napari_variational.arrays.checks import known_mask, require_usable
from napari_variational.arrays.layout import layout_of
from napari_variational.core.job import Job
from napari_variational.core.results import Solver
from napari_variational.core.run import read_masking
from napari_variational.fields.velocity import fitted_labels
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.declarations.motion import FlowArguments
from napari_variational.motion.flow.run import AUTOMATIC, Flow, FlowPlan, FlowResult
from napari_variational.motion.flow.settings import QUALITIES, automatic_settings
from napari_variational.motion.series import with_time_axis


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
    match = a.match or ("structure" if is_open else "brightness")
    if match == "structure" and not a.illumination:
        raise InputError(
            'illumination=False holds brightness constant, but match="structure" ignores '
            'brightness. Pass match="brightness", or leave one out.'
        )
    solver = Solver.of(a, QUALITIES[a.quality].tolerance(match, math.prod(layout.space)))
    return FlowPlan.of(
        a,
        layout=layout,
        solver=solver,
        masking=read_masking(a.mask_unusable, solver, a.weight),
        time_axis=time,
        match=match,
        reference_frame=frame,
    )


def resolve(plan: FlowPlan, run: Flow) -> FlowPlan:
    chosen: dict[str, Any] = {name: getattr(plan, name) for name in AUTOMATIC}
    if plan.needs_estimates:
        given = {name: value for name, value in chosen.items() if value is not None}
        chosen = automatic_settings(run.surveys, plan.settings.hasty) | given
    chosen["weight"] *= plan.strength
    return replace(plan, **chosen, strength=1.0)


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


JOB = Job(JOBS["optical_flow"], FlowArguments, FlowResult, draft=draft, resolve=resolve, run=Flow)
optical_flow = JOB.function()
