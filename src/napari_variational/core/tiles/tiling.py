"""A job in tiles: what is decided once for all of them, and the solve of one."""

import inspect
import math
from collections.abc import Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Index, Shape, Window, Work
from napari_variational.arrays import checks
from napari_variational.arrays.layout import Layout, first_free_axis, read_layout
from napari_variational.arrays.lazy import as_dask
from napari_variational.convex.problem import Criterion
from napari_variational.core.declaration import Description, Product
from napari_variational.core.tiles.grid import Grid, Piece, cut, fitting_sides, pieces
from napari_variational.estimation import bad_pixels

Options: TypeAlias = Mapping[str, Any]
_SAMPLE = 1 << 21  # elements
_CANDIDATES = (0.5, 0.3, 0.7, 0.1, 0.9)  # places along the diagonal
Sides = int | Sequence[int] | None
TILE_BYTES = 850e6  # for one tile's solve; in smaller tiles of a volume the halos cost too much


class TilingRules:
    """``options`` are the job's arguments that are not cut with the image."""

    def copies(self, options: Options) -> int:
        """About how many arrays of its result's size a solve holds."""
        return 24

    def enlargement(self, options: Options, axes: int) -> int:
        """How many pixels of the result one of the image becomes."""
        return 1

    def learned(
        self, arrays: Options, options: Options, layout: Layout, must_cut: bool
    ) -> Work[dict[str, Any]]:
        """Options that are learned from marks anywhere in the lazy arrays, before all else."""
        yield from ()
        return {}

    def within(self, options: Options, window: Window) -> dict[str, Any]:
        """The options for one window of the image."""
        return dict(options)

    def findings(self, options: Options) -> dict[str, Any]:
        """Attributes of the result that are known once the options are."""
        return {}

    def obstacle(self, arguments: Options) -> str:
        """Why a local job cannot cut space with these arguments, if it cannot."""
        return ""

    def halos(self, options: Options, layout: Layout, sample: Array) -> tuple[Shape, list[str]]:
        """How far a cut is felt along each spatial axis, and notes on seams that may remain.

        Only a local job is asked. ``sample`` is a part of the image.
        """
        raise NotImplementedError

    def pilot_arrays(self, arrays: dict[str, Array]) -> dict[str, Array]:
        """The arrays of the pilot run, given those of its part of the image."""
        return arrays

    def estimates(self, image: Any, options: Options, layout: Layout) -> Work[dict[str, Any]]:
        """Settings that come from the whole lazy image, rather than from the pilot run."""
        yield from ()
        return {}

    def pilot_must_converge(self, options: Options, is_cut: bool) -> bool:
        """Whether a shared choice is known only once the pilot run has ended."""
        return False

    def from_pilot(self, result: Any, has_seams: bool) -> dict[str, Any]:
        """Options for the tiles that the pilot run's result has, but not as parameters."""
        return {}

    def settle(self, options: dict[str, Any], has_seams: bool) -> list[str]:
        """Turn the options, with the shared choices in them, into a tile's. Gives notes."""
        return []

    def is_unknown(self, arrays: Mapping[str, Array]) -> bool:
        """Whether a tile has no known pixel, so that its result is NaN."""
        return False

    def tile_notes(self, result: Any, arrays: Mapping[str, Array], reach: int) -> tuple[str, ...]:
        """What to pass on of a tile's result. ``reach`` is the longest halo."""
        return result.notes


class Report(NamedTuple):
    """How one tile went, or the worst of several."""

    converged: bool = True
    iterations: int = 0
    gap: float = 0.0
    criterion: Criterion = "gap"
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # the notes that say why the answer cannot be trusted

    @classmethod
    def of(cls, result: Any) -> "Report":
        converged, gap = bool(result.converged), float(result.gap)
        words = tuple(result.notes), tuple(result._doubts)
        return cls(converged, int(result.iterations), gap, result.criterion, *words)

    def result_keywords(self) -> dict[str, Any]:
        """As arguments of `Result`."""
        keywords = self._asdict()
        return {"_doubts": keywords.pop("doubts"), **keywords}

    @classmethod
    def worst(cls, reports: Iterable["Report"]) -> "Report":
        total = cls()
        for report in reports:
            total = cls(
                total.converged and report.converged,
                max(total.iterations, report.iterations),
                max(total.gap, report.gap),
                report.criterion if total.criterion == "gap" else total.criterion,
                tuple(dict.fromkeys((*total.notes, *report.notes, *report.doubts))),
                tuple(dict.fromkeys((*total.doubts, *report.doubts))),
            )
        return total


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
    job: Description
    pieces: dict[str, Piece]
    options: dict[str, Any]
    parts: dict[str, Part]
    reach: int  # the longest halo

    def solve(self) -> tuple[dict[str, Array], Report]:
        """The core of each array of the result."""
        arrays = {name: piece.read() for name, piece in self.pieces.items()}
        rules = self.job.tiling
        if rules.is_unknown(arrays):
            cores = {name: np.full(p.shape, np.nan, p.dtype) for name, p in self.parts.items()}
            return cores, Report(notes=("Tiles with no known pixel within reach are NaN.",))
        for progress in self.job.function.iterate(**arrays, **self.options):  # noqa: B007
            checkpoint()
        result = progress.result()
        cores = {name: getattr(result, name)[part.core] for name, part in self.parts.items()}
        notes = rules.tile_notes(result, arrays, self.reach)
        if any(note.startswith(bad_pixels.NOTE_START) for note in notes):  # one note for all tiles
            same = bad_pixels.note(
                "some pixels, found tile by tile", bool(result.parameters["mask_unusable"])
            )
            notes = tuple(
                same if note.startswith(bad_pixels.NOTE_START) else note for note in notes
            )
        return cores, Report.of(result)._replace(notes=notes)


class Pilot(NamedTuple):
    shape: Shape  # of the part that was tried
    sample: Array  # that part of the first array
    result: Any
    shared: dict[str, Any]  # arguments that leave nothing to estimate


def pilot_run(
    job: Description,
    arrays: Mapping[str, Any],
    options: Mapping[str, Any],
    layout: Layout,
    local: bool,
) -> Work[Pilot]:
    """``options`` has all of the job's other arguments."""
    first, rules = job.arrays[0], job.tiling
    window = yield from _richest_window(job, arrays, options, layout, local)
    found = pieces(job, arrays, options, layout, window)
    parts = rules.pilot_arrays({name: piece.read() for name, piece in found.items()})
    options = rules.within(options, window)
    job.function.iterate(**parts, **options)  # checks the arguments
    options |= yield from rules.estimates(arrays[first], options, layout)
    brief = {} if rules.pilot_must_converge(options, local) else {"max_iter": 1}
    for progress in job.function.iterate(**parts, **options | brief):  # noqa: B007
        yield
    result = progress.result()
    chosen = options | result.parameters  # a job reports only the parameters that its model has
    shared = {name: chosen[name] for name in job.shared}
    if "weight" in shared and "strength" in options:
        shared["strength"] = 1.0  # it is part of the weight now
    return Pilot(tuple(side.stop - side.start for side in window), parts[first], result, shared)


def _richest_window(
    job: Description,
    arrays: Mapping[str, Any],
    options: Mapping[str, Any],
    layout: Layout,
    local: bool,
) -> Work[Window]:
    """A small image whole; else, of a few parts, the one that is least like empty background."""
    if math.prod(layout.shape) <= _SAMPLE:
        return tuple(slice(0, n) for n in layout.shape)
    none = (0,) * len(layout.space)
    cores = fitting_sides(layout.space, none, _SAMPLE / layout.item_shape[0])
    sides = cut(layout, cores if local else layout.space, none).tile
    best: Window = ()
    most, first = -1.0, next(iter(arrays))
    for place in _CANDIDATES:
        starts = [round(place * (n - side)) for n, side in zip(layout.shape, sides, strict=True)]
        window = tuple(slice(at, at + side) for at, side in zip(starts, sides, strict=True))
        values = pieces(job, arrays, options, layout, window)[first].read()
        values = values[np.isfinite(values)]
        if (spread := float(values.std()) if values.size else -0.5) > most:
            best, most = window, spread
        yield
    return best


class TiledArray(NamedTuple):
    """One array of the result."""

    shape: Shape
    dtype: np.dtype[Any]
    tile: Shape
    axes: tuple[int | None, ...]  # the image's axis that each axis comes from
    factors: Shape  # its pixels to one of the image, along each axis; 0 where it is cropped


@dataclass(frozen=True)
class Plan:
    job: Description
    arrays: dict[str, Any]
    options: dict[str, Any]  # the job's other arguments, with nothing left to estimate
    layout: Layout
    grid: Grid
    outputs: dict[str, TiledArray]
    parameters: dict[str, Any]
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
        return Tile(
            self.job,
            pieces(self.job, self.arrays, self.options, self.layout, window),
            self.job.tiling.within(self.options, window),
            parts,
            max(self.grid.halo),
        )


def make_plan(
    job: Description, arguments: Mapping[str, Any], tile: Sides = None, halo: Sides = None
) -> Generator[None, None, Plan]:
    """Plan ``job(**arguments)``, reading only a sample. Yields, so that it can be stopped."""
    rules = job.tiling
    arrays, options = _split(job, arguments)
    grid_name = job.arrays[0]
    layout = _layout(job, arrays[grid_name].shape[job.is_stacked(grid_name, options) :], options)
    options |= yield from rules.learned(arrays, options, layout, tile is not None)
    obstacle = rules.obstacle(options | arrays)
    if not job.local:
        obstacle = f"{job.name} is solved in tiles over batch axes only"
    if obstacle and tile is not None:
        raise ValueError(f"tile was given, but {obstacle}. Leave it out.")
    pilot = yield from pilot_run(job, arrays, options, layout, local=not obstacle)
    first = getattr(pilot.result, job.products[0].name)
    copies = rules.copies(options)
    per_pixel = copies * first.itemsize * layout.item_shape[0] * first.size / math.prod(pilot.shape)
    options |= pilot.shared
    sides, reach, notes = layout.space, (0,) * len(layout.space), list[str]()
    if not obstacle:
        reach, notes = rules.halos(options, layout, pilot.sample)
        if halo is not None:
            reach, notes = _per_axis("halo", halo, layout, 0), []
        sides = fitting_sides(layout.space, reach, TILE_BYTES / per_pixel)
    grid = cut(layout, sides if tile is None else _per_axis("tile", tile, layout, 1), reach)
    has_seams = any(grid.tile[axis] < layout.shape[axis] for axis in layout.spatial_axes)
    notes = [_describe(grid, layout, has_seams), *notes[:has_seams]]
    options |= rules.from_pilot(pilot.result, has_seams)
    notes += rules.settle(options, has_seams)
    outputs = {product.name: _output(product, pilot, grid, layout) for product in job.products}
    parameters = pilot.result.parameters | {key: options[key] for key in job.shared}
    parameters |= {key: options[key] for key in ("algorithm", "max_iter") if key in options}
    size = per_pixel * math.prod(grid.largest_window) / layout.item_shape[0]
    kept = replace(pilot.result, _warm=None) if job.has_table else None
    return Plan(job, arrays, options, layout, grid, outputs, parameters, tuple(notes), size, kept)


def _split(job: Description, arguments: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays that are cut with the image, and every other argument."""
    bound = inspect.signature(job.function).bind(**arguments)
    bound.apply_defaults()
    options = dict(bound.arguments) | {"callback": None}
    if options["warm_start"] is not None:
        raise ValueError("warm_start cannot be used in tiles. Leave it out, or load the image.")
    arrays = {}
    for name in job.arrays:
        if (value := options.pop(name)) is not None:
            arrays[name] = value if hasattr(value, "dtype") else np.asarray(value)
            if not arrays[name].shape:
                raise TypeError(f"{name} must be an array, but is a {type(value).__name__}.")
            if not math.prod(arrays[name].shape) > 0:
                raise ValueError(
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
    """The roles of the axes. Frames that are compared with each other stay in one tile."""
    batch, time = options["batch_axes"], options.get("time_axis")
    if job.is_series:
        time = first_free_axis(shape, batch, options["channel_axis"]) if time is None else time
    if time is not None:
        batch = [*np.ravel([] if batch is None else batch).tolist(), time]
    layout = read_layout(
        shape, options["channel_axis"], batch, options["spacing"], options.get("alpha")
    )
    if time is None or job.is_series:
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


def _output(product: Product, pilot: Pilot, grid: Grid, layout: Layout) -> TiledArray:
    tried = getattr(pilot.result, product.name)
    axes = product.axes(len(grid.shape), layout.channel_axis)
    rows = []
    for axis, length in zip(axes, tried.shape, strict=True):
        if axis is None:
            rows.append((length, length, 1))
        elif length < pilot.shape[axis]:
            rows.append((length, length, 0))
        else:
            factor = length // pilot.shape[axis]
            rows.append((factor * grid.shape[axis], factor * grid.tile[axis], factor))
    shape, tile, factors = zip(*rows, strict=True)
    # Other slices may have seeds with higher ids than the pilot's.
    dtype = np.result_type(tried.dtype, np.int32) if product.name == "labels" else tried.dtype
    return TiledArray(shape, dtype, tile, axes, factors)
