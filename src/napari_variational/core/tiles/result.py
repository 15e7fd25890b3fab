"""The lazy result that a job gives for a Dask or Zarr array."""

import math
import uuid
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from napari_variational._types import Array, Index, Shape
from napari_variational.algorithms import Record
from napari_variational.algorithms.driver import warn_unconverged
from napari_variational.convex.problem import Criterion
from napari_variational.core.declaration import Description
from napari_variational.core.results import Progress
from napari_variational.core.tiles.tiling import Plan, Report, Sides, make_plan
from napari_variational.kernels.threads import limit_threads, thread_count


class TiledResult:
    """What a job returns for a Dask or Zarr array. Tiles are solved when they are asked for.

    Attributes
    ----------
    image, labels, displacement, warped : dask.array.Array
        Those that the job's own result has, with one chunk to a tile.
    scores, bad_frames, drift, matrices, window, matched
        Those of `stabilize`, which are known at once.
    parameters : dict
        The job's keyword arguments, with the automatic choices fixed for all tiles.
    notes : tuple of str
        How the image was tiled, and what the tiles solved so far had to say.
    tile, halo : tuple of int
        A tile's core, and its overlap on each side, along every axis of the input.
    converged, iterations, gap, criterion
        Those of the worst tile, which is solved with its halo as an image of its own. Reading
        one solves every tile that this process has not yet seen solved.
    history : tuple
        Empty, as each tile has its own.
    """

    history: tuple[Record, ...] = ()

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._reports: dict[Index, Report] = {}
        self._final: Report | None = None  # of all tiles, once they have been written to a file
        self.parameters = plan.parameters
        vars(self).update(plan.job.tiling.findings(plan.options))
        self.tile: Shape = plan.grid.tile
        self.halo: Shape = plan.grid.halo

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._plan.outputs:
            raise AttributeError(f"This tiled result has no attribute {name!r}.")
        output = self._plan.outputs[name]
        array = da.map_blocks(
            partial(_block, self._plan, self._reports, name),
            name=f"{self._plan.job.name}-{uuid.uuid4().hex}",
            chunks=da.core.normalize_chunks(output.tile, output.shape),
            dtype=output.dtype,
            meta=np.empty((0,) * len(output.shape), output.dtype),
        )
        setattr(self, name, array)
        return array

    def __repr__(self) -> str:
        return f"TiledResult(tiles={self._plan.grid.count}, tile={self.tile}, halo={self.halo})"

    @property
    def notes(self) -> tuple[str, ...]:
        if self._final is not None:
            return self._final.notes
        return (*self._plan.notes, *Report.worst(list(self._reports.values())).notes)

    @property
    def converged(self) -> bool:
        return self._worst().converged

    @property
    def iterations(self) -> int:
        return self._worst().iterations

    @property
    def gap(self) -> float:
        return self._worst().gap

    @property
    def criterion(self) -> Criterion:
        return self._worst().criterion

    def _worst(self) -> Report:
        if self._final is not None:
            return self._final
        missing = [index for index in self._plan.grid.indices() if index not in self._reports]
        tasks = [dask.delayed(partial(_report, self._plan, index))() for index in missing]
        self._reports.update(zip(missing, dask.compute(*tasks), strict=True))
        return Report.worst(self._reports.values())


def solve_all(result: TiledResult, solve: Callable[[Plan], Report]) -> Report:
    """Have ``solve`` do every tile, as into a file. The result keeps the verdict."""
    result._final = solve(result._plan)
    return result._final


def _solve(plan: Plan, index: Index) -> tuple[dict[str, Array], Report]:
    # Dask runs a tile on each of its threads, so a tile must not start more.
    with limit_threads(max(thread_count() // plan.grid.count, 1)):
        return plan.tile(index).solve()


def _report(plan: Plan, index: Index) -> Report:
    return _solve(plan, index)[1]


def _block(plan: Plan, reports: dict[Index, Report], name: str, block_info: Any = None) -> Array:
    places = dict(zip(plan.outputs[name].axes, block_info[None]["chunk-location"], strict=True))
    index = tuple(places.get(axis, 0) for axis in range(len(plan.grid.shape)))
    cores, report = _solve(plan, index)
    reports[index] = report
    if not report.converged:
        warn_unconverged(report.criterion, report.gap, report.iterations)
    return np.ascontiguousarray(cores[name])  # a view would keep the halo alive


def begin_tiled(
    job: Description, arguments: Mapping[str, Any], tile: Sides = None, halo: Sides = None
) -> Iterator[Progress[Any]]:
    """The generator form of a job in tiles: it fixes the settings, and solves nothing."""
    planning = make_plan(job, arguments, tile, halo)
    report = partial(Progress, iterations=0, gap=math.inf, criterion="gap", history=())
    while True:
        try:
            next(planning)
        except StopIteration as end:
            result = TiledResult(end.value)
            break
        yield report(stage="Choosing the settings", fraction=0.0, done=False, _snapshot=_no_result)
    yield report(stage="Done", fraction=1.0, done=True, _snapshot=lambda: result)


def _no_result() -> Any:
    raise RuntimeError("A job in tiles has no result until its settings are chosen.")
