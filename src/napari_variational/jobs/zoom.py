"""`zoom`: deconvolution in which the result has finer pixels than the image."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import signal

from napari_variational._types import Shape
from napari_variational.arrays import checks
from napari_variational.arrays.values import gaussian_kernel
from napari_variational.core.job import Job
from napari_variational.core.results import ImageResult
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.declarations.restoration import ZoomArguments
from napari_variational.restoration.deblurring import Optics
from napari_variational.restoration.deblurring_weight import DEFAULT_TOL, Blur
from napari_variational.restoration.plan import (
    RestorationPlan,
    draft_restoration,
    restoration_copies,
)
from napari_variational.restoration.run import Restoration, resolve_together


def draft(arguments: ZoomArguments) -> RestorationPlan:
    plan = draft_restoration(arguments, DEFAULT_TOL)
    axes, softness = len(plan.layout.space), arguments.softness
    factors, blurs = (checks.per_axis(n, getattr(arguments, n), axes) for n in ("factor", "blur"))
    factor = tuple(checks.whole_number("factor", each, at_least=1) for each in factors)
    blur = tuple(checks.number("blur", each, at_least=0) for each in blurs)
    optics = replace(_optics(factor, softness, blur), device=plan.solver.device)
    plan = replace(
        plan,
        forward=Blur(optics, is_zoom=True),
        is_open=False,
        options={"factor": factor, "softness": softness, "blur": blur},
        reach=6 * max(blur),
    )
    plan.require_fit(np.asarray(arguments.image))
    return plan


def _optics(factors: Shape, softness: float, blurs: tuple[float, ...]) -> Optics:
    soft = gaussian_kernel([softness * f * (f > 1) for f in factors])
    kernel = signal.convolve(soft, gaussian_kernel(np.multiply(blurs, factors)))
    if kernel.size == 1:
        return Optics(None, "reflect", factors)
    return Optics(kernel[None], "reflect", factors, kept_blur=soft[None] if soft.size > 1 else None)


def _copies(options: Mapping[str, Any], axes: int) -> tuple[int, int]:
    return restoration_copies(16, options), math.prod(np.resize(options["factor"], axes).tolist())


JOB = Job(
    JOBS["zoom"],
    ZoomArguments,
    ImageResult,
    draft=draft,
    resolve=resolve_together,
    run=Restoration,
    copies=_copies,
)
zoom = JOB.function()
