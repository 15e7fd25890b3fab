"""`stabilize`: its plan, with the drift of the whole series."""

import math
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from napari_variational._errors import Caution, InputTypeError
from napari_variational._types import Array
from napari_variational.arrays import checks
from napari_variational.arrays.checks import require_usable
from napari_variational.arrays.layout import first_free_axis, layout_of
from napari_variational.core.job import Job
from napari_variational.core.plan import fingerprint
from napari_variational.core.results import Solver
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.declarations.motion import StabilizeArguments
from napari_variational.motion.series import with_time_axis
from napari_variational.motion.stabilization.plan import StabilizationPlan
from napari_variational.motion.stabilization.run import (
    Stabilization,
    StabilizationResult,
    tabulate_drift,
)

_TOL = 0.03
_LINES = Caution(
    "This is one image with no time axis, so each line was taken as a frame. Pass a stack of "
    "frames; or, for a line scan, pass time_axis."
)


def draft(arguments: StabilizeArguments) -> StabilizationPlan:
    """The series may be lazy."""
    a, series = arguments, cast(Array, arguments.series)
    if not (a.warm_start is None or isinstance(a.warm_start, StabilizationResult)):
        raise InputTypeError(
            f"warm_start must be a result of stabilize, but found {type(a.warm_start).__name__}."
        )
    if isinstance(series, np.ndarray):
        require_usable("series", series)
    shape, time, channel = series.shape, a.time_axis, a.match_channel
    time = first_free_axis(shape, a.batch_axes, a.channel_axis) if time is None else time
    axes = with_time_axis("series", shape, time, a.batch_axes, a.channel_axis)
    layout = layout_of(a, shape, "series", axes)
    if channel is not None:
        channel = checks.index("match_channel", channel, layout.item_shape[0], "channels")
    is_nan = isinstance(a.fill, float) and math.isnan(a.fill)
    return StabilizationPlan.of(
        a,
        layout=layout,
        solver=Solver.of(a, _TOL),
        masking=a.mask_unusable is not False,
        time_axis=axes[0],
        notes=(_LINES,) * (a.time_axis is None and len(layout.space) == 1),
        keep_changes=a.model is None if a.keep_changes is None else a.keep_changes,
        has_mask=a.mask is not None,
        match_channel=channel,
        reference_frame=checks.index(
            "reference_frame", a.reference_frame, shape[axes[0]], "frames"
        ),
        fill=a.fill if is_nan else checks.optional_number("fill", a.fill),
    )


def resolve(plan: StabilizationPlan, run: Stabilization) -> StabilizationPlan:
    marks = [region and (region.time, fingerprint(region.mask)) for region in run.regions.values()]
    key = replace(plan, reference_frame=0, crop=False, fill=None), fingerprint(run.series), marks
    follow = partial(plan.follow, run.series, run.regions, run.whole_survey)
    return plan.with_courses(run.recall("drift", 0, key, follow))


def resolve_lazily(whole: StabilizeArguments, _: StabilizeArguments) -> StabilizationPlan:
    plan = draft(whole)
    return plan.with_courses(plan.follow(whole.series, plan.regions(whole.mask), None))


JOB = Job(
    JOBS["stabilize"],
    StabilizeArguments,
    StabilizationResult,
    draft=draft,
    resolve=resolve,
    resolve_lazily=resolve_lazily,
    run=Stabilization,
    copies=lambda *_: (8, 1),
    tabulate=tabulate_drift,
)
stabilize = JOB.function()
