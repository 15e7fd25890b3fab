"""The lazy result that a job gives for a Dask or Zarr array."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from napari_variational._errors import Caution, of_kind
from napari_variational._types import Array, Index, Shape
from napari_variational.algorithms import Record
from napari_variational.algorithms.driver import warn_unconverged
from napari_variational.convex.problem import Criterion
from napari_variational.core.declaration import Description
from napari_variational.core.results import Progress, bare_progress
from napari_variational.core.tiles.tiling import Report, Tiling, make_tiling
from napari_variational.kernels.threads import limit_threads, thread_count


class TiledResult:
    """What a job returns for a Dask or Zarr array. Tiles are solved when they are asked for.

    Attributes
    ----------
    image, labels, displacement, warped, speed : dask.array.Array
        Those that the job's own result has, with one chunk to a tile.
    scores, bad_frames, drift, matrices, window, matched
        Those of `stabilize`, which are known at once.
    parameters : dict
        The job's keyword arguments, with the automatic choices fixed for all tiles.
    notes, warnings : tuple of str
        How the image was tiled, and what the tiles solved so far had to say; and those of these
        notes that the user should act on.
    methods : str
        A paragraph for a paper.
    tile, halo : tuple of int
        A tile's core, and its overlap on each side, along every axis of the input.
    converged, iterations, gap, criterion
        Those of the worst tile, which is solved with its halo as an image of its own. Reading
        one solves every tile that this process has not yet seen solved.
    history : tuple
        Empty, as each tile has its own.
    """

    history: tuple[Record, ...] = ()

    def __init__(self, tiling: Tiling) -> None:
        self._tiling = tiling
        self._reports: dict[Index, Report] = {}
        self._final: Report | None = None  # of all tiles, once they have been written to a file
        self.parameters, self.methods = tiling.plan.parameters, tiling.plan.methods()
        vars(self).update(tiling.plan.findings)
        self.tile: Shape = tiling.grid.tile
        self.halo: Shape = tiling.grid.halo

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._tiling.outputs:
            raise AttributeError(f"This tiled result has no attribute {name!r}.")
        output, axes = self._tiling.outputs[name], range(len(self.tile))
        places = [len(axes) if axis is None else axis for axis in output.axes]
        chunks = da.core.normalize_chunks(output.tile, output.shape)
        array = da.blockwise(
            partial(_product, name),
            places,
            self._solved,
            axes,
            name=f"{name}-{self._solved.name}",
            new_axes={len(axes): output.shape[0]} if None in output.axes else None,
            adjust_chunks=dict(zip(places, chunks, strict=True)),
            meta=np.empty((0,) * len(output.shape), output.dtype),
        )
        setattr(self, name, array)
        return array

    @cached_property
    def _solved(self) -> Any:
        """One task for each tile, so that products which are computed together share it."""
        return da.map_blocks(
            partial(_block, self._tiling, self._reports),
            name=f"{self._tiling.job.name}-{uuid.uuid4().hex}",
            chunks=tuple((1,) * count for count in self._tiling.grid.counts),
            meta=np.empty((0,) * len(self.tile), object),
        )

    def __repr__(self) -> str:
        return f"TiledResult(tiles={self._tiling.grid.count}, tile={self.tile}, halo={self.halo})"

    @property
    def notes(self) -> tuple[str, ...]:
        if self._final is not None:
            return self._final.notes
        return Report.worst([Report(notes=self._tiling.notes), *list(self._reports.values())]).notes

    @property
    def warnings(self) -> tuple[str, ...]:
        return of_kind(Caution, self.notes)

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
        missing = [index for index in self._tiling.grid.indices() if index not in self._reports]
        tasks = [dask.delayed(partial(_report, self._tiling, index))() for index in missing]
        self._reports.update(zip(missing, dask.compute(*tasks), strict=True))
        return Report.worst(self._reports.values())


def solve_all(result: TiledResult, solve: Callable[[Tiling], Report]) -> Report:
    """Have ``solve`` do every tile, as into a file. The result keeps the verdict."""
    result._final = solve(result._tiling)
    return result._final


def _solve(tiling: Tiling, index: Index) -> tuple[dict[str, Array], Report]:
    # Dask runs a tile on each of its threads, so a tile must not start more.
    with limit_threads(max(thread_count() // tiling.grid.count, 1)):
        return tiling.tile(index).solve()


def _report(tiling: Tiling, index: Index) -> Report:
    return _solve(tiling, index)[1]


def _block(tiling: Tiling, reports: dict[Index, Report], block_id: Any = None) -> dict[str, Array]:
    cores, report = _solve(tiling, block_id)
    reports[block_id] = report
    if not report.converged:
        warn_unconverged(report.criterion, report.gap, report.iterations)
    return {name: np.ascontiguousarray(core) for name, core in cores.items()}  # without the halo


def _product(name: str, cores: Any) -> Array:
    """Along an axis that the product lacks, Dask passes a list of the one tile."""
    return (cores[0] if isinstance(cores, list) else cores)[name]


def begin_tiled(job: Description, arguments: Mapping[str, Any]) -> Iterator[Progress[Any]]:
    """The generator form of a job in tiles: it fixes the settings, and solves nothing."""
    yield bare_progress("Choosing the settings", result=_no_result)
    result = TiledResult(make_tiling(job, arguments))
    yield bare_progress("Done", 1.0, True, lambda: result)


def _no_result() -> Any:
    raise RuntimeError("A job in tiles has no result until its settings are chosen.")
