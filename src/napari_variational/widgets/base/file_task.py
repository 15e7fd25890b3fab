"""The worker's side of solving a whole layer, tile by tile, into a file."""

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from napari_variational.batch.arrays import read, stream_to
from napari_variational.batch.outcome import Step, reporting
from napari_variational.batch.pool import Pool
from napari_variational.engine.results import Progress, Result
from napari_variational.engine.tiles.plan import Output, make_plan
from napari_variational.io.picture import transposed
from napari_variational.jobs.catalogue import JOBS
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Task, bare_progress
from napari_variational.widgets.layers.pictures import is_whole, picture_of


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Streamed(Result):
    path: Path
    product: str
    output: Output
    levels: list[Any]
    findings: dict[str, Any]  # see `TilingRules.findings`


def file_task(request: Request, path: Path) -> Task:
    """Its result is a `Streamed`."""
    return Task(partial(_steps, request, path), lambda _: [], request)


def _steps(request: Request, path: Path) -> Iterator[Progress[Any]]:
    with closing(_solve(request, path)) as work:
        while True:
            try:
                fraction, stage = next(work)
            except StopIteration as end:
                result = end.value
                break
            yield bare_progress(stage, fraction)
    yield bare_progress("Done", 1.0, True, lambda: result)


def _solve(request: Request, path: Path) -> Generator[Step, None, Streamed]:
    arrays = {}
    for name, load in request.inputs.items():
        region = request.region_of(name)
        arrays[name] = region.data if region is not None and is_whole(region) else load()
    planning = make_plan(JOBS[request.job_name], arrays | request.options)
    plan = yield from reporting(planning, Step(0.0, "Choosing the settings"))
    like = picture_of(request.region, request.region.data)
    report = yield from stream_to(path, plan, like, Pool())
    product = next(name for name in plan.outputs if name != "displacement")
    count = read(path, lazy=True).metadata["levels"]
    levels = [read(path, lazy=True, level=level) for level in range(count)]
    if request.region.channels:  # the file has them before the axes of space
        last = sorted(range(len(levels[0].axes)), key=lambda axis: levels[0].axes[axis] == "C")
        levels = [transposed(level, last) for level in levels]
    return Streamed(
        **report.result_keywords(),
        history=(),
        parameters=plan.parameters,
        path=path,
        product=product,
        output=plan.outputs[product],
        findings=plan.job.tiling.findings(plan.options),
        levels=[level.data for level in levels],
    )
