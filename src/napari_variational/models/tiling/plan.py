"""Everything that is decided once, before the first tile is solved."""

import inspect
import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from napari_variational import _checks
from napari_variational._types import Shape
from napari_variational.models.catalogue import JOBS, Product, is_stacked
from napari_variational.models.layout import Layout, read_layout
from napari_variational.models.tiling.grid import Grid, Index, cut, fitting_sides
from napari_variational.models.tiling.halos import halos
from napari_variational.models.tiling.pieces import as_dask, pieces
from napari_variational.models.tiling.pilot import Pilot, fly
from napari_variational.models.tiling.tile import Part, Tile

Sides = int | Sequence[int] | None

TILE_BYTES = 850e6  # for one tile's solve; in smaller tiles of a volume the halos cost too much
_COPIES = {"denoise": 8, "deconvolve": 24, "zoom": 16}
_TGV_COPIES = 32


class Output(NamedTuple):
    """One array of the result."""

    shape: Shape
    dtype: np.dtype[Any]
    tile: Shape
    axes: tuple[int | None, ...]  # the image's axis that each axis comes from
    factors: Shape  # its pixels to one of the image, along each axis


@dataclass(frozen=True)
class Plan:
    job: Any
    arrays: dict[str, Any]
    options: dict[str, Any]  # the job's other arguments, with nothing left to estimate
    layout: Layout
    grid: Grid
    outputs: dict[str, Output]
    parameters: dict[str, Any]
    notes: tuple[str, ...]
    tile_bytes: float

    def tile(self, index: Index) -> Tile:
        core, window = self.grid.core(index), self.grid.window(index)
        parts = {}
        for name, output in self.outputs.items():
            inner, place = [], []
            for axis, factor, length in zip(output.axes, output.factors, output.shape, strict=True):
                start, stop, origin = 0, length, 0
                if axis is not None:
                    start, stop = factor * core[axis].start, factor * core[axis].stop
                    origin = factor * window[axis].start
                inner.append(slice(start - origin, stop - origin))
                place.append(slice(start, stop))
            parts[name] = Part(tuple(inner), tuple(place), output.dtype)
        return Tile(
            self.job,
            pieces(self.arrays, self.options, self.layout, window),
            self.options,
            parts,
            max(self.grid.halo),
        )


def make_plan(
    job: Any, arguments: Mapping[str, Any], tile: Sides = None, halo: Sides = None
) -> Generator[None, None, Plan]:
    """Plan ``job(**arguments)``, reading only a sample. Yields, so that it can be stopped."""
    name = job.__name__
    arrays, options = _split(job, arguments)
    grid_name = JOBS[name].arrays[0]
    layout = _layout(arrays[grid_name].shape[is_stacked(grid_name, options) :], options)
    obstacle = _obstacle(name, options | arrays)
    if obstacle and tile is not None:
        raise ValueError(f"tile was given, but {obstacle}. Leave it out.")
    pilot = yield from fly(job, arrays, options, layout, local=not obstacle)
    first = getattr(pilot.result, JOBS[name].products[0].name)
    copies = working_copies(name, options)
    per_pixel = copies * first.itemsize * layout.item_shape[0] * first.size / math.prod(pilot.shape)
    options |= pilot.shared
    sides, reach, notes = layout.space, (0,) * len(layout.space), list[str]()
    if not obstacle:
        reach, notes = halos(name, options, layout, pilot.sample)
        if halo is not None:
            reach, notes = _per_axis("halo", halo, layout, 0), []
        sides = fitting_sides(layout.space, reach, TILE_BYTES / per_pixel)
    grid = cut(layout, sides if tile is None else _per_axis("tile", tile, layout, 1), reach)
    has_seams = any(grid.tile[axis] < layout.shape[axis] for axis in layout.spatial_axes)
    notes = [_describe(grid, layout, has_seams), *notes[:has_seams]]
    if "sigma" in pilot.shared and options["sigma"] is not None:
        notes += _settle_noise_bound(options, has_seams)
    outputs = {
        product.name: _output(product, pilot, grid, layout) for product in JOBS[name].products
    }
    parameters = pilot.result.parameters | {key: options[key] for key in JOBS[name].shared}
    parameters |= {key: options[key] for key in ("algorithm", "max_iter")}
    size = per_pixel * math.prod(grid.largest_window) / layout.item_shape[0]
    return Plan(job, arrays, options, layout, grid, outputs, parameters, tuple(notes), size)


def working_copies(job: str, options: Mapping[str, Any]) -> int:
    """About how many arrays of its result's size a solve holds."""
    is_tgv = "tgv" in (options.get("regularizer"), options.get("method"))
    return _COPIES.get(job, 24) + _TGV_COPIES * is_tgv


def _split(job: Any, arguments: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays that are cut with the image, and every other argument."""
    bound = inspect.signature(job).bind(**arguments)
    bound.apply_defaults()
    options = dict(bound.arguments) | {"callback": None}
    if options["warm_start"] is not None:
        raise ValueError("warm_start cannot be used in tiles. Leave it out, or load the image.")
    arrays = {}
    for name in JOBS[job.__name__].arrays:
        if (value := options.pop(name)) is not None:
            arrays[name] = value if hasattr(value, "dtype") else np.asarray(value)
            if not arrays[name].shape:
                raise TypeError(f"{name} must be an array, but is a {type(value).__name__}.")
            if not math.prod(arrays[name].shape) > 0:
                raise ValueError(
                    f"{name} has shape {arrays[name].shape}: it is empty or of unknown size."
                )
    if "known" in arrays:
        known = arrays["known"]
        known = known if isinstance(known, np.ndarray) else as_dask(known)
        arrays["known"] = np.broadcast_to(known, arrays["coefficients"].shape)
    if "psf" in options:
        options["psf"] = np.asarray(options["psf"])
    return arrays, options


def _layout(shape: Shape, options: dict[str, Any]) -> Layout:
    """The roles of the axes. Frames that are compared with each other stay in one tile."""
    batch, time = options["batch_axes"], options.get("time_axis")
    if time is not None:
        batch = [*np.ravel([] if batch is None else batch).tolist(), time]
    layout = read_layout(
        shape, options["channel_axis"], batch, options["spacing"], options.get("alpha")
    )
    if time is None:
        return layout
    others = tuple(axis for axis in layout.batch_axes if axis != time % len(shape))
    return replace(layout, batch_axes=others)


def _obstacle(job: str, options: Mapping[str, Any]) -> str:
    """Why space cannot be cut, if it cannot."""
    if not JOBS[job].local:
        return f"{job} is solved in tiles over batch axes only"
    if options.get("boundary") == "periodic":
        return "a periodic boundary joins the image's opposite sides"
    if job == "inpaint" and (options["method"] == "patches" or "source" in options):
        return "patches may come from anywhere in the image"
    return ""


def _per_axis(name: str, value: Sides, layout: Layout, least: int) -> Shape:
    values = _checks.per_axis(name, value, len(layout.space))
    return tuple(_checks.whole_number(name, each, at_least=least) for each in values)


def _settle_noise_bound(options: dict[str, Any], has_seams: bool) -> list[str]:
    """A bound on the whole image does not hold tile by tile, but its weight does."""
    if not has_seams:
        options["weight"] = None
        return []
    if not math.isfinite(options["weight"]):
        raise ValueError(
            f"sigma is {options['sigma']:g}, as large as the image's own variation, so the "
            "result would be flat. Pass a smaller one."
        )
    options["sigma"] = None
    return ["sigma was turned into the weight that meets it on a sample of the image."]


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
        else:
            factor = length // pilot.shape[axis]
            rows.append((factor * grid.shape[axis], factor * grid.tile[axis], factor))
    shape, tile, factors = zip(*rows, strict=True)
    # Other slices may have seeds with higher ids than the pilot's.
    dtype = np.result_type(tried.dtype, np.int32) if product.name == "labels" else tried.dtype
    return Output(shape, dtype, tile, axes, factors)
