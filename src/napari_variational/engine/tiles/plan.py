"""Everything that is decided once, before the first tile is solved."""

import inspect
import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Index, Shape
from napari_variational.arrays import checks
from napari_variational.arrays.layout import Layout, first_free_axis, read_layout
from napari_variational.arrays.lazy import as_dask
from napari_variational.engine.description import Description, Product
from napari_variational.engine.tiles.grid import Grid, cut, fitting_sides
from napari_variational.engine.tiles.pieces import pieces
from napari_variational.engine.tiles.pilot import Pilot, pilot_run
from napari_variational.engine.tiles.tile import Part, Tile

Sides = int | Sequence[int] | None

TILE_BYTES = 850e6  # for one tile's solve; in smaller tiles of a volume the halos cost too much


class Output(NamedTuple):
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
    outputs: dict[str, Output]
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


def _output(product: Product, pilot: Pilot, grid: Grid, layout: Layout) -> Output:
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
    return Output(shape, dtype, tile, axes, factors)
