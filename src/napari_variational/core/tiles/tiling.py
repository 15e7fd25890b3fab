"""A job in tiles: the plan that they share, which a pilot run settles, and the solve of one."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from napari_variational._errors import (
    Caution,
    Doubt,
    InputError,
    InputTypeError,
    gravest_first,
    marked,
    of_kind,
)
from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Index, Shape, Window
from napari_variational.arrays import checks
from napari_variational.arrays.checks import as_dask, require_usable
from napari_variational.arrays.layout import Layout, first_free_axis, read_layout
from napari_variational.convex.problem import Criterion
from napari_variational.core.declaration import Description, Product
from napari_variational.core.plan import Plan
from napari_variational.core.results import Progress
from napari_variational.core.tiles.grid import Grid, Piece, cut, fitting_sides, pieces
from napari_variational.estimation import bad_pixels

Sides = int | Sequence[int] | None
TILE_BYTES = 850e6  # for one tile's solve; in smaller tiles of a volume the halos cost too much
_SAMPLE = 1 << 21  # elements of the pilot run
_FRAMES = 32  # in a tile of a series whose frames help their neighbours
_SERIES_SHARE = 8  # such a tile takes the memory of so many single solves
_CANDIDATES = (0.5, 0.3, 0.7, 0.1, 0.9)  # places for it along the diagonal


class Report(NamedTuple):
    """How one tile went, or the worst of several."""

    converged: bool = True
    iterations: int = 0
    gap: float = 0.0
    criterion: Criterion = "gap"
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, result: Any) -> "Report":
        converged, gap = bool(result.converged), float(result.gap or 0.0)
        return cls(converged, int(result.iterations), gap, result.criterion, tuple(result.notes))

    @classmethod
    def worst(cls, reports: Iterable["Report"]) -> "Report":
        total = cls()
        for report in reports:
            total = cls(
                total.converged and report.converged,
                max(total.iterations, report.iterations),
                max(total.gap, report.gap),
                report.criterion if total.criterion == "gap" else total.criterion,
                gravest_first((*total.notes, *report.notes)),
            )
        return total

    def noting(self, *notes: str) -> "Report":
        return self._replace(notes=gravest_first((*self.notes, *notes)))

    def to_json(self) -> list[Any]:
        return [*self, of_kind(Caution, self.notes), of_kind(Doubt, self.notes)]

    @classmethod
    def from_json(cls, values: list[Any]) -> "Report":
        return cls(*values[:4])._replace(notes=tuple(marked(*values[4:])))


class Part(NamedTuple):
    """What a tile gives to one array of the result."""

    core: Window  # within the tile's own result
    place: Window  # within the whole
    dtype: np.dtype[Any]

    @property
    def shape(self) -> Shape:
        return tuple(cut.stop - cut.start for cut in self.place)


@dataclass(frozen=True)
class Tile:
    """A task that a thread or a worker of a cluster can run."""

    job: Description
    plan: Plan
    pieces: dict[str, Piece]
    options: dict[str, Any]
    parts: dict[str, Part]
    reach: int  # the longest halo

    def solve(self) -> tuple[dict[str, Array], Report]:
        """The core of each array of the result."""
        arrays, job = {name: piece.read() for name, piece in self.pieces.items()}, self.job.job
        if self.plan.is_unknown(arrays):
            cores = {name: np.full(p.shape, np.nan, p.dtype) for name, p in self.parts.items()}
            return cores, Report(notes=(Caution("Tiles with no known pixel in reach are NaN."),))
        arguments, first = job.checked(arrays | self.options), self.job.arrays[0]
        if first == "image":
            require_usable(first, self.plan.layout.items(arguments.image))
        with self.plan.solver.device.turn():
            result = _run(job.run(self.plan, arguments).steps())
        cores = {name: getattr(result, name)[part.core] for name, part in self.parts.items()}
        same = bad_pixels.note("some, found tile by tile", bool(self.plan.masking))  # one for all
        notes = self.plan.tile_notes(result, arrays, self.reach)
        notes = tuple(same if note.startswith(bad_pixels.NOTE_START) else note for note in notes)
        return cores, Report.of(result)._replace(notes=notes)


class TiledArray(NamedTuple):
    """One array of the result."""

    shape: Shape
    dtype: np.dtype[Any]
    tile: Shape
    axes: tuple[int | None, ...]  # the image's axis that each axis comes from
    factors: Shape  # its pixels to one of the image, along each axis; 0 where it is cropped


@dataclass(frozen=True)
class Tiling:
    """Everything that is decided once, before the first tile is solved."""

    job: Description
    plan: Plan
    arrays: dict[str, Any]
    options: dict[str, Any]  # the job's other arguments
    layout: Layout  # the plan's, but that frames which are compared count as space
    grid: Grid
    outputs: dict[str, TiledArray]
    notes: tuple[str, ...]
    tile_bytes: float
    pilot: Any = None  # its result, kept only for a job that has a table

    def tile(self, index: Index) -> Tile:
        core, window = self.grid.core(index), self.grid.window(index)
        parts = {}
        for name, output in self.outputs.items():
            inner, place = [], []
            for axis, factor, length in zip(output.axes, output.factors, output.shape, strict=True):
                start, stop, origin = 0, length, 0
                if axis is not None and factor:
                    start, stop = factor * core[axis].start, factor * core[axis].stop
                    origin = factor * window[axis].start
                inner.append(slice(start - origin, stop - origin))
                place.append(slice(start, stop))
            parts[name] = Part(tuple(inner), tuple(place), output.dtype)
        found = pieces(self.job, self.arrays, self.options, self.layout, window)
        plan = self.plan.within(window)
        return Tile(self.job, plan, found, self.options, parts, max(self.grid.halo))


def make_tiling(
    about: Description, arguments: Mapping[str, Any], tile: Sides = None, halo: Sides = None
) -> Tiling:
    """Plan ``job(**arguments)``, reading only a sample."""
    job, first = about.job, about.arrays[0]
    arrays, options = _split(about, arguments)
    layout = _layout(about, arrays[first].shape[about.is_stacked(first, options) :], options)
    if job.learn is not None:
        options |= job.learn(arrays, options, layout, tile is not None)
    whole = job.checked(arrays | options, is_lazy=True)
    obstacle = f"{about.name} is solved in tiles over batch axes only"
    obstacle = whole.why_whole() if about.local else obstacle
    if obstacle and tile is not None:
        raise InputError(f"tile was given, but {obstacle}. Leave it out.")

    window = _richest_window(about, arrays, options, layout, not obstacle)
    parts = {k: v.read() for k, v in pieces(about, arrays, options, layout, window).items()}
    parts |= {name: np.zeros_like(parts[name]) for name in job.unpiloted if name in parts}
    plan, pilot = _pilot_run(job, whole, job.checked(parts | options), window, not obstacle)
    plan, tried = replace(plan, layout=replace(plan.layout, shape=layout.shape)), _shape(window)
    made, copies = getattr(pilot, about.products[0].name), job.copies(plan.parameters, 0)[0]
    per_pixel = copies * made.itemsize * layout.item_shape[0] * made.size / math.prod(tried)

    time = plan.time_axis if about.time_reach(options) else None
    per_pixel *= 1 if time is None else _SERIES_SHARE
    sides, reach, notes = layout.space, (0,) * len(layout.space), list[str]()
    if not obstacle:
        reach, notes = plan.halo(parts[first])
        if halo is not None:
            reach, notes = _per_axis("halo", halo, layout, 0), []
        room = TILE_BYTES if plan.solver.device.is_host else plan.solver.device.room()
        sides = fitting_sides(layout.space, reach, room / per_pixel)
    grid = cut(layout, sides if tile is None else _per_axis("tile", tile, layout, 1), reach)
    if time is not None:
        grid = _with_neighbours(grid, layout, time, about.time_reach(options) or 0)
    has_seams = any(grid.tile[axis] < layout.shape[axis] for axis in layout.spatial_axes)
    plan = plan.for_tiles(pilot, has_seams)
    products = [(p, a) for p in about.products if (a := getattr(pilot, p.name)) is not None]
    window_shape = [n for axis, n in enumerate(grid.largest_window) if axis != time]
    return Tiling(
        about,
        plan,
        arrays,
        options,
        layout,
        grid,
        {p.name: _output(p, array, tried, grid, layout) for p, array in products},
        (_describe(grid, layout, has_seams), *notes[:has_seams], *plan.notes),
        per_pixel * math.prod(window_shape) / layout.item_shape[0],
        replace(pilot, _warm=None) if about.has_table else None,
    )


def _with_neighbours(grid: Grid, layout: Layout, time: int, reach: int) -> Grid:
    """With runs of frames that overlap by ``reach``, and one series to a tile."""
    tile = [1 if axis in layout.batch_axes else n for axis, n in enumerate(grid.tile)]
    halo = list(grid.halo)
    tile[time], halo[time] = min(_FRAMES, grid.shape[time]), reach
    return Grid(grid.shape, tuple(tile), tuple(halo))


def _pilot_run(job: Any, whole: Any, part: Any, window: Window, is_cut: bool) -> tuple[Plan, Any]:
    """The resolved plan, and a result on a part of the image that shows what tiles will give."""
    plan = job.draft(part) if job.resolve_lazily is None else job.resolve_lazily(whole, part)
    solver = plan.solver if plan.needs_full_pilot(is_cut) else replace(plan.solver, max_iter=1)
    run = job.run(replace(plan.within(window), solver=solver), part)
    result = _run(run.steps(job.resolve if job.resolve_lazily is None else None))
    is_settled = job.resolve_lazily is not None and not plan.needs_full_pilot(is_cut)
    return plan if is_settled else replace(run.plan, solver=plan.solver), result


def _run(steps: Iterable[Progress[Any]]) -> Any:
    for progress in steps:  # noqa: B007
        checkpoint()
    return progress.result()


def _shape(window: Window) -> Shape:
    return tuple(side.stop - side.start for side in window)


def _richest_window(
    job: Description,
    arrays: Mapping[str, Any],
    options: Mapping[str, Any],
    layout: Layout,
    local: bool,
) -> Window:
    """A small image whole; else, of a few parts, the one that is least like empty background."""
    if math.prod(layout.shape) <= _SAMPLE:
        return tuple(slice(0, n) for n in layout.shape)
    none = (0,) * len(layout.space)
    cores = fitting_sides(layout.space, none, _SAMPLE / layout.item_shape[0])
    sides = list(cut(layout, cores if local else layout.space, none).tile)
    if (time := options.get("time_axis")) is not None:
        sides[time] = min(max(sides[time], job.declaration.least_frames), layout.shape[time])
    best: Window = ()
    most, first = -1.0, next(iter(arrays))
    for place in _CANDIDATES:
        starts = [round(place * (n - side)) for n, side in zip(layout.shape, sides, strict=True)]
        window = tuple(slice(at, at + side) for at, side in zip(starts, sides, strict=True))
        values = pieces(job, arrays, options, layout, window)[first].read()
        values = values[np.isfinite(values)]
        if (spread := float(values.std()) if values.size else -0.5) > most:
            best, most = window, spread
        checkpoint()
    return best


def _split(job: Description, arguments: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays that are cut with the image, and every other argument."""
    options = job.job.bind(**arguments) | {"callback": None}
    if options["warm_start"] is not None:
        raise InputError("warm_start cannot be used in tiles. Leave it out, or load the image.")
    arrays = {}
    for name in job.arrays:
        if (value := options.pop(name)) is not None:
            arrays[name] = value if hasattr(value, "dtype") else np.asarray(value)
            if not arrays[name].shape:
                raise InputTypeError(f"{name} must be an array, but is a {type(value).__name__}.")
            if not math.prod(arrays[name].shape) > 0:
                raise InputError(
                    f"{name} has shape {arrays[name].shape}: it is empty or of unknown size."
                )
    for name, array in arrays.items():
        if job.arguments[name].is_broadcast:
            array = array if isinstance(array, np.ndarray) else as_dask(array)
            arrays[name] = np.broadcast_to(array, arrays[job.arrays[0]].shape)
    for name, argument in job.arguments.items():  # every tile needs these whole, as a PSF
        if name in options and argument.is_required and "array" in argument.kinds:
            options[name] = np.asarray(options[name])
    return arrays, options


def _layout(job: Description, shape: Shape, options: dict[str, Any]) -> Layout:
    """The roles of the axes. Frames that may all be compared with each other stay in one tile."""
    batch, time = options["batch_axes"], options.get("time_axis")
    if job.is_series:
        time = first_free_axis(shape, batch, options["channel_axis"]) if time is None else time
    if time is not None:
        batch = [*np.ravel([] if batch is None else batch).tolist(), time]
    layout = read_layout(
        shape, options["channel_axis"], batch, options["spacing"], options.get("alpha")
    )
    if time is None or job.is_series or job.time_reach(options) is not None:
        return layout
    others = tuple(axis for axis in layout.batch_axes if axis != time % len(shape))
    return replace(layout, batch_axes=others)


def _per_axis(name: str, value: Sides, layout: Layout, least: int) -> Shape:
    values = checks.per_axis(name, value, len(layout.space))
    return tuple(checks.whole_number(name, each, at_least=least) for each in values)


def _describe(grid: Grid, layout: Layout, has_seams: bool) -> str:
    def spatial(values: Shape) -> str:
        return " x ".join(str(values[axis]) for axis in layout.spatial_axes)

    if not has_seams:
        parts = "1 tile" if grid.count == 1 else f"{grid.count} tiles"
        return f"Tiled without cutting space ({parts}), so the gap means what it does in memory."
    return (
        f"Tiled: {grid.count} tiles of {spatial(grid.tile)} with halos of {spatial(grid.halo)}. "
        "The gap is the worst tile's: it certifies each tile with its halo, not the whole image."
    )


def _output(product: Product, tried: Array, pilot: Shape, grid: Grid, layout: Layout) -> TiledArray:
    """``tried`` is what the pilot run made of a part of the shape ``pilot``."""
    has_channels = tried.ndim == len(grid.shape) + product.components
    axes = product.axes(len(grid.shape), None if has_channels else layout.channel_axis)
    rows = []
    for axis, length in zip(axes, tried.shape, strict=True):
        if axis is None:
            rows.append((length, length, 1))
        elif length < pilot[axis]:
            rows.append((length, length, 0))
        else:
            factor = length // pilot[axis]
            rows.append((factor * grid.shape[axis], factor * grid.tile[axis], factor))
    shape, tile, factors = zip(*rows, strict=True)
    # Other slices may have seeds with higher ids than the pilot's.
    dtype = np.result_type(tried.dtype, np.int32) if product.name == "labels" else tried.dtype
    return TiledArray(shape, dtype, tile, axes, factors)
