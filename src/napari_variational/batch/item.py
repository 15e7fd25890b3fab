"""One file of a batch: read it, solve it whole or in tiles, and write the results."""

import math
import time
from collections.abc import Generator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import napari_variational as nv
from napari_variational._atomic import (
    FullDiskError,
    atomic_path,
    naming_full_disk,
    require_writable,
)
from napari_variational._errors import InputError, explain
from napari_variational.arrays.devices import Device
from napari_variational.arrays.memory import allowed_memory
from napari_variational.batch import tracking
from napari_variational.batch.naming import name_products
from napari_variational.batch.products import Blank, Destination, require_disk
from napari_variational.batch.recipe import (
    Recipe,
    all_files,
    main_product,
    with_files,
    without_panels,
)
from napari_variational.batch.roles import Reading
from napari_variational.batch.sources import Handed, Sources, main_argument, open_sources
from napari_variational.batch.speeds import has_speeds, speed_paths, stored_flow, write_speeds
from napari_variational.batch.streaming import Pool, sink_path, stream
from napari_variational.batch.tables import Tables, table_paths
from napari_variational.batch.warping import Warping, open_warping
from napari_variational.batch.workspace import CTC_ENDING, Outcome, Step, Workspace, digest, stamp
from napari_variational.core.tiles.tiling import TILE_BYTES, Report, Sides, make_tiling
from napari_variational.io import formats
from napari_variational.io.picture import channel_count, with_filled
from napari_variational.io.pixels import convert, loss_notes
from napari_variational.io.suffixes import is_zarr, suffix_of
from napari_variational.jobs.declarations import JOBS

_Solved = tuple[Report, dict[str, Any], str, tuple[int, ...]]  # parameters, methods and counts
_ALWAYS_WHOLE = 1 << 20  # elements
_SMALLEST_TILE = 64  # below this, a tile is mostly halo

_LESS_MEMORY = "Pass --tile with a smaller size, or solve a --region."


@dataclass(frozen=True)
class Item:
    """It can be sent to a worker, so its paths are absolute."""

    recipe: Recipe
    path: Path
    target: Path
    reading: Reading
    dtype: str | None
    tile: Sides
    halo: Sides
    overwrite: bool
    writes_methods: bool = False
    writes_ctc: bool = False
    raw: Any = None  # the pixels to measure objects on, if they are not the job's input

    @property
    def targets(self) -> dict[str, Path]:
        speed = {"speed": speed_paths(self.target)[0]} if has_speeds(self.recipe) else {}
        return name_products(self.recipe.job, self.target) | speed

    @property
    def outputs(self) -> tuple[Path, ...]:
        ctc = [self.target.with_name(self.target.name + CTC_ENDING)] * self.writes_ctc
        return (*self.targets.values(), *self.tables, *ctc)

    @property
    def tables(self) -> tuple[Path, ...]:
        if has_speeds(self.recipe):
            return tuple(speed_paths(self.target)[1:])
        return table_paths(self.recipe.job, self.target) if self.recipe.job in JOBS else ()

    def steps(self, pool: Pool) -> Generator[Step, None, Outcome]:
        """Whatever goes wrong is this file's outcome, and does not end the batch."""
        try:
            with naming_full_disk(self.target):
                outcome = yield from self._steps(pool)
                self._write_methods(outcome)
                return outcome
        except Exception as error:
            if isinstance(error, FullDiskError):  # unfinished work would keep the disk full
                Workspace(tuple(self.targets.values()), "any", self.overwrite).discard()
            return self.failure(error)

    def failure(self, error: BaseException) -> Outcome:
        return Outcome(input=self.path, status="failed", error=explain(error, _LESS_MEMORY))

    def is_large(self) -> bool:
        try:
            return self._is_large()
        except (ValueError, TypeError, OSError):  # solving it will report that
            return False

    def _is_large(self) -> bool:
        return self.needs_tiles(open_step(self.recipe, self.path, self.reading))

    def _steps(self, pool: Pool) -> Generator[Step, None, Outcome]:
        began, outputs = time.perf_counter(), self.outputs
        yield Step(0.0, "Reading")
        workspace = Workspace(outputs, self.key(), self.overwrite)
        if (receipt := workspace.receipt()) is not None:
            receipt |= {k: tuple(v) for k, v in receipt.items() if isinstance(v, list)}
            made = tuple(filter(Path.exists, outputs))
            return replace(Outcome(**receipt), input=self.path, outputs=made, status="skipped")
        workspace.check_free()
        require_writable(self.target.parent)
        outcome = yield from self._make(workspace, pool)
        outcome = replace(outcome, seconds=time.perf_counter() - began)
        workspace.commit(asdict(outcome))
        return outcome

    def _write_methods(self, outcome: Outcome) -> None:
        """It is not among the outputs, so a run resumes even if the user has edited it."""
        path = self.target.with_name(f"{self.target.name}.methods.txt")
        # One that describes an earlier result is never left in place.
        if outcome.status == "solved" if path.exists() else self.writes_methods:
            with atomic_path(path) as temporary:
                temporary.write_text(f"{outcome.methods}\n", encoding="utf-8")

    def _make(self, workspace: Workspace, pool: Pool) -> Generator[Step, None, Outcome]:
        sources = open_step(self.recipe, self.path, self.reading)
        return (yield from self.solve(sources, workspace, pool))

    def solve(
        self, sources: Sources, workspace: Workspace, pool: Pool
    ) -> Generator[Step, None, Outcome]:
        """Make the drafts of the outputs."""
        if isinstance(sources, Warping):
            work = self._warp(sources, workspace, pool)
        elif sources.job == "track":
            work = self._track(sources, workspace)
        elif self.needs_tiles(sources):
            work = self._solve_tiles(sources, workspace, pool)
        else:
            work = self._solve_whole(sources, workspace)
        report, parameters, methods, counts = yield from work
        return Outcome(
            input=self.path,
            outputs=tuple(path for path in self.outputs if workspace.draft(path).exists()),
            status="solved",
            counts=counts,
            parameters=parameters,
            methods=methods,
            **report.noting(*sources.notes)._asdict(),
        )

    def key(self) -> str:
        others = [file for path in all_files(self.recipe) for file in formats.files_of(path)]
        files = [*formats.files_of(self.path, self.reading.scene), *others]
        stamps = [(file.resolve(), file.exists() and stamp(file)) for file in files]
        # Options that are left alone must not change the key of records from before they existed.
        reading = str(self.reading).replace(", scene=None, channel=None", "")
        how = reading, self.dtype, self.tile, self.halo, *["ctc"] * self.writes_ctc
        return digest([nv.__version__, without_panels(self.recipe).to_dict(), stamps, how])

    def needs_tiles(self, sources: Sources) -> bool:
        if sources.job == "track":  # it reads frame by frame
            return False
        if self.tile is not None:
            return True
        if isinstance(sources, Warping):
            return bool(sources.tiling(None).grid.count > 1)
        size, need = _size_and_need(sources)
        room = min(allowed_memory() / 2, TILE_BYTES if is_zarr(self.path) else math.inf)
        if not (device := _device(sources)).is_host:
            room = device.room()
        return size > _ALWAYS_WHOLE and need > room

    def _solve_whole(
        self, sources: Sources, workspace: Workspace
    ) -> Generator[Step, None, _Solved]:
        files = {main_argument(self.recipe): self.path, **self.recipe.files()}
        arrays = {k: formats.load(p.data, str(files[k])) for k, p in sources.pictures.items()}
        if "image" in self.targets and "image" in arrays:  # before the solve, where that can be
            self._destination("image", arrays["image"], sources).check()
        for progress in getattr(nv, sources.job).iterate(**arrays, **sources.options):
            yield Step(progress.fraction, progress.stage)
        result = progress.result()
        notes, sources = list(result.notes), sources.narrowed(result)
        destinations = {k: self._destination(k, getattr(result, k), sources) for k in self.targets}
        if hasattr(result, "filled"):
            picture = with_filled(destinations["image"].picture, result.filled)
            destinations["image"] = replace(destinations["image"], picture=picture)
        workspace.open()
        try:
            for name, destination in destinations.items():
                values, lost = convert(getattr(result, name), destination.dtype)
                notes += loss_notes(lost, destination.size, destination.dtype)
                notes += destination.write(workspace.draft(destination.path), values)
            tables = self._tables(sources, workspace)
            counts, told = (
                ((), write_speeds(tables.drafts, tables.name, sources, result))
                if "speed" in destinations
                else tables.of_result(result, arrays.get("image"))
            )
        except BaseException:
            workspace.discard()
            raise
        report = Report.of(result)._replace(notes=(*notes, *told))
        return report, result.parameters, result.methods, counts

    def _solve_tiles(
        self, sources: Sources, workspace: Workspace, pool: Pool
    ) -> Generator[Step, None, _Solved]:
        if not workspace.folder.exists():  # else a part of it is on the disk already
            least = np.dtype(sources.grid.data.dtype).itemsize if self.dtype else 4
            require_disk(self.target.parent, math.prod(sources.grid.shape) * least)
        arrays = {
            name: picture.data
            if name in JOBS[sources.job].arrays
            else formats.load(picture.data, name)
            for name, picture in sources.pictures.items()
        }
        tile = _tile_that_fits(sources) if self.tile is None else self.tile
        yield Step(0.0, "Choosing the settings")
        tiling = make_tiling(JOBS[sources.job], arrays | sources.options, tile, self.halo)
        sources = sources.narrowed(tiling.pilot)
        destinations = {k: self._destination(k, tiling.outputs[k], sources) for k in self.targets}
        report = yield from stream(tiling, destinations, workspace, pool)
        product = workspace.draft(self.outputs[0])
        tables = self._tables(sources, workspace)
        counts: tuple[int, ...] = ()
        if "speed" in destinations:
            flow = stored_flow(
                tiling, {k: sink_path(k, d, workspace) for k, d in destinations.items()}
            )
            told = write_speeds(tables.drafts, tables.name, sources, flow)
        else:
            counts, told = tables.of_tiles(tiling, product)
        return report.noting(*told), tiling.plan.parameters, tiling.plan.methods(), counts

    def _warp(
        self, warping: Warping, workspace: Workspace, pool: Pool
    ) -> Generator[Step, None, _Solved]:
        made = self._destination("image", Blank(warping.grid.shape, warping.dtype), warping)
        if not workspace.folder.exists():
            require_disk(self.target.parent, made.size * made.dtype.itemsize)
        report = yield from stream(warping.tiling(self.tile), {"image": made}, workspace, pool)
        return report, warping.parameters, warping.methods, ()

    def _track(self, sources: Sources, workspace: Workspace) -> Generator[Step, None, _Solved]:
        blank = Blank(sources.grid.shape, np.dtype(np.uint16))
        self._destination("labels", blank, sources).check()
        result = yield from tracking.solve(sources)
        destination = self._destination(
            "labels", blank._replace(dtype=result.labels.dtype), sources
        )
        workspace.open()
        try:
            drafts = list(map(workspace.draft, self.outputs))
            work = tracking.write(result, sources, destination, drafts, self.path.name)
            counts, told = yield from work
        except BaseException:
            workspace.discard()
            raise
        return Report.of(result).noting(*told), result.parameters, result.methods, counts

    def _tables(self, sources: Sources, workspace: Workspace) -> Tables:
        return Tables(list(map(workspace.draft, self.tables)), self.path.name, sources, self.raw)

    def _destination(self, name: str, like: Any, sources: Sources) -> Destination:
        blank = Blank(like.shape, self._dtype(name, like.dtype, sources))
        destination = sources.destination(name, self.targets[name], blank)
        if name != main_product(sources.job).name:
            return destination
        # The folders of this computer mean nothing to whoever gets the file.
        recipe = with_files(without_panels(self.recipe), lambda file: file.name)
        if self.reading.channel is not None:
            first, *rest = recipe.steps
            recipe = Recipe.chain([replace(first, channel=self.reading.channel), *rest])
        picture = destination.picture
        made_by = {"recipes": [recipe.to_dict()] * channel_count(picture)}
        return replace(destination, picture=replace(picture, metadata=picture.metadata | made_by))

    def _dtype(self, name: str, natural: np.dtype[Any], sources: Sources) -> np.dtype[Any]:
        is_png = suffix_of(self.targets[name]) == ".png"
        asked = None if self.dtype in (None, "same") else np.dtype(self.dtype)
        if name in ("displacement", "speed"):
            return natural
        if natural.kind == "c" and asked is not None:
            raise InputError(f"The result is complex, so it cannot be {asked}. Leave out --dtype.")
        if asked is not None:
            return asked
        if name == "labels":
            return np.dtype(np.uint16) if is_png and natural != np.uint8 else natural
        own = self._input_dtype(sources).newbyteorder("=")
        is_same = self.dtype == "same" or is_png
        return own if is_same and "c" not in (own.kind, natural.kind) else natural

    def _input_dtype(self, sources: Sources) -> np.dtype[Any]:
        return np.dtype(sources.pictures[main_argument(self.recipe)].data.dtype)


def open_step(
    recipe: Recipe, path: Path, reading: Reading, handed: Handed | None = None
) -> Sources:
    opener = {"warp": open_warping, "track": tracking.open_tracking}.get(recipe.job, open_sources)
    return opener(recipe, path, reading, handed)


def _size_and_need(sources: Sources) -> tuple[float, float]:
    """The elements of the result, and the bytes that solving it whole takes."""
    copies, enlargement = JOBS[sources.job].job.copies(sources.options, len(sources.space))
    size = math.prod(sources.grid.shape) * enlargement
    return size, size * max(np.dtype(sources.grid.data.dtype).itemsize, 4) * copies


def _device(sources: Sources) -> Device:
    return Device.named(sources.options.get("device", "cpu"))


def _tile_that_fits(sources: Sources) -> int | None:
    """None for the usual tiles, unless a limit forbids them. A power of two, so runs resume."""
    room, shape = allowed_memory() / 2, sources.grid.shape
    if room >= TILE_BYTES or not JOBS[sources.job].local or not _device(sources).is_host:
        return None
    channel = sources.options["channel_axis"]
    within = [*sources.space, None if channel is None else channel % len(shape)]
    batch = math.prod(shape[axis] for axis in range(len(shape)) if axis not in within)
    per_pixel = _size_and_need(sources)[1] / batch / math.prod(shape[a] for a in sources.space)
    side = (max(room, 1) / 2 / per_pixel) ** (1 / len(sources.space))
    return max(1 << int(math.log2(max(side, 1))), _SMALLEST_TILE)
