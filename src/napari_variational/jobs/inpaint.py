"""`inpaint`: its plan. The method of each hole is chosen in the run, by trial."""

from dataclasses import replace

import numpy as np

from napari_variational._errors import InputError
from napari_variational.arrays.devices import Device
from napari_variational.arrays.layout import layout_of
from napari_variational.core.job import Job
from napari_variational.core.results import Solver
from napari_variational.core.run import read_masking
from napari_variational.inpainting.keeping import read_choices
from napari_variational.inpainting.plan import ON_DEVICE, InpaintingPlan
from napari_variational.inpainting.run import Inpainting, InpaintResult
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.declarations.inpainting import InpaintArguments
from napari_variational.motion.series import with_time_axis
from napari_variational.restoration.priors import Tgv


def draft(arguments: InpaintArguments) -> InpaintingPlan:
    a, shape, time, batch = arguments, np.shape(arguments.image), None, None
    if a.time_axis is not None:
        batch = with_time_axis("image", shape, a.time_axis, a.batch_axes, a.channel_axis)
        time = batch[0]
    layout = layout_of(a, shape, batch_axes=batch)
    choices = read_choices(a.choices, layout, JOBS["inpaint"].arguments["method"].choices)
    is_first_order = a.method in ("tv", "huber") or (a.method == "auto" and a.weight)
    solver = Solver.of(a, 1e-4 if is_first_order else 1e-3)
    methods = "tv" if is_first_order else a.method, *(choice.method for choice in choices)
    notes: tuple[str, ...] = ()
    if not (solver.device.is_host or set(methods) & set(ON_DEVICE)):
        solver = replace(solver, device=Device())
        notes = (f"Method {a.method!r} ran on the CPU. A GPU serves {', '.join(ON_DEVICE)}.",)
    stated = a.weight, None if a.method == "auto" else a.method
    masking = read_masking(a.mask_unusable, solver, *stated)
    decided = {"masking": masking, "time_axis": time, "choices": choices, "notes": notes}
    plan, axes = InpaintingPlan.of(a, layout=layout, solver=solver, **decided), len(layout.space)
    for method in (a.method, *(choice.method for choice in choices)):
        _check_fit(method, axes)
    copies = a.method in ("auto", "copies", "patches") and axes == 2 and not a.weight
    if a.source is not None and not copies:
        raise InputError(
            "source says where copies come from, so it needs method 'patches', 'copies' or "
            "'auto', 2 spatial axes and no weight. Leave it out otherwise."
        )
    return plan


def _check_fit(method: str, axes: int) -> None:
    if method == "patches" and axes != 2:
        raise InputError(
            f"method 'patches' needs 2 spatial axes, but image has {axes}. "
            "Name the others in channel_axis or batch_axes, or choose another method."
        )
    if method == "curvelet" and axes == 1:
        raise InputError("method 'curvelet' needs 2 or 3 spatial axes. Choose 'wavelet' for one.")


JOB = Job(
    JOBS["inpaint"],
    InpaintArguments,
    InpaintResult,
    draft=draft,
    run=Inpainting,
    copies=lambda options, _: (24 + Tgv.tile_copies * (options.get("method") == "tgv"), 1),
    unpiloted=("mask",),
)
inpaint = JOB.function()
