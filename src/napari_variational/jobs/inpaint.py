"""`inpaint`: its plan. The method of each hole is chosen in the run, from what lies around it."""

import numpy as np

from napari_variational._errors import InputError
from napari_variational.arrays.layout import layout_of
from napari_variational.core.job import Job
from napari_variational.core.results import Solver
from napari_variational.core.run import read_masking
from napari_variational.inpainting.plan import InpaintingPlan
from napari_variational.inpainting.run import Inpainting, InpaintResult
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.declarations.inpainting import InpaintArguments
from napari_variational.restoration.priors import Tgv


def draft(arguments: InpaintArguments) -> InpaintingPlan:
    a, layout = arguments, layout_of(arguments, np.shape(arguments.image))
    is_first_order = a.method in ("tv", "huber") or (a.method == "auto" and a.weight)
    solver = Solver.of(a, 1e-4 if is_first_order else 1e-3)
    stated = a.weight, None if a.method == "auto" else a.method
    masking = read_masking(a.mask_unusable, solver, *stated)
    plan = InpaintingPlan.of(a, layout=layout, solver=solver, masking=masking)
    _check_fit(plan, len(layout.space), a.source is not None)
    return plan


def _check_fit(plan: InpaintingPlan, axes: int, has_source: bool) -> None:
    method = plan.method
    if method == "patches" and axes != 2:
        raise InputError(
            f"method 'patches' needs 2 spatial axes, but image has {axes}. "
            "Name the others in channel_axis or batch_axes, or choose another method."
        )
    if method == "curvelet" and axes == 1:
        raise InputError("method 'curvelet' needs 2 or 3 spatial axes. Choose 'wavelet' for one.")
    if has_source and (method not in ("auto", "patches") or axes != 2 or plan.weight):
        raise InputError(
            "source says where patches come from, so it needs method 'patches' or 'auto', "
            "2 spatial axes and no weight. Leave it out otherwise."
        )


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
