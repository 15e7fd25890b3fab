"""`track`: its plan."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_variational._errors import InputError
from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.algorithms.catalogue import find_algorithm
from napari_variational.arrays import checks
from napari_variational.arrays.layout import first_free_axis, read_layout
from napari_variational.core.job import Job
from napari_variational.core.results import Solver
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.declarations.tracking import TrackArguments
from napari_variational.motion.series import with_time_axis
from napari_variational.segmentation.measurements import require_same_grid
from napari_variational.tracking.result import TrackingResult
from napari_variational.tracking.run import Tracking, TrackingPlan


def _unloaded(name: str, value: Any) -> Any:
    """An array whose values are checked when its frames are read."""
    if not (hasattr(value, "shape") and hasattr(value, "dtype") and all(value.shape)):
        return checks.real_array(name, value)
    checks.real_numbers(name, np.zeros(1, value.dtype))
    return value if isinstance(value, np.ndarray) else checks.as_dask(value)


def _with_arrays(a: TrackArguments) -> Any:
    image = None if a.image is None else _unloaded("image", a.image)
    return replace(a, labels=_unloaded("labels", a.labels), image=image)


def draft(arguments: TrackArguments) -> TrackingPlan:
    a = _with_arrays(arguments)
    shape = require_same_grid(a.labels.shape, getattr(a.image, "shape", None), a.channel_axis)
    if len(a.labels.shape) not in (3, 4) or sum(side > 1 for side in a.labels.shape) < 2:
        raise InputError(
            f"labels has shape {a.labels.shape}, but needs a time axis and 2 or 3 spatial axes. "
            "Pass one time series."
        )
    time = first_free_axis(shape, None, a.channel_axis) if a.time_axis is None else a.time_axis
    name = "labels" if a.image is None else "image"
    axes = with_time_axis(name, shape, time, None, a.channel_axis)
    return TrackingPlan.of(
        a,
        layout=read_layout(shape, a.channel_axis, axes, a.spacing, False, name),
        solver=Solver(find_algorithm("auto"), 0.0, 1),
        time_axis=axes[0],
    )


def _flow(first: Array, second: Array, spacing: Array) -> Array:
    """It only starts the fit, so a rough one will do."""
    options = {"channel_axis": 0, "spacing": tuple(spacing), "quality": "fast"}
    for progress in JOBS["optical_flow"].job.steps(first, second, **options):  # noqa: B007
        checkpoint()
    return progress.result().displacement


JOB = Job(
    JOBS["track"],
    TrackArguments,
    TrackingResult,
    draft=draft,
    run=lambda plan, arguments: Tracking(plan, _with_arrays(arguments), _flow),
    streams=True,
)
track = JOB.function()
