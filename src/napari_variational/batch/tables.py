"""The table of measurements that goes beside a result, as CSV."""

import csv
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from napari_variational._errors import Caution
from napari_variational._types import Array
from napari_variational.arrays.memory import allowed_memory
from napari_variational.batch import roles
from napari_variational.batch.sources import Sources
from napari_variational.core.tiles.tiling import Tiling
from napari_variational.io import formats
from napari_variational.io.metadata import conversion
from napari_variational.jobs.declarations import JOBS

_BYTES_TO_MEASURE = 24  # for each pixel, beside the image
_TOO_LARGE = Caution(
    "The result is too large to measure in memory. Measure parts of it, with --region."
)
_FORMULA_STARTS = ("=", "+", "-", "@")


def table_paths(job: str, target: Path) -> tuple[Path, ...]:
    """The whole name is kept, so that ``a.tif`` and ``a.png`` do not share a table."""
    return (target.with_name(f"{target.name}.csv"),) * JOBS[job].has_table


def tabulate_tiles(
    draft: Path, product: Path, name: str, sources: Sources, tiling: Tiling
) -> list[str]:
    """Objects cross the seams, so the finished ``product`` is measured whole. Gives notes."""
    grid = sources.grid
    if tiling.job.is_series:  # its table is known before its frames are
        write_table(draft, name, sources, tiling.pilot, {tiling.job.main: np.empty(0)})
        return []
    need = math.prod(grid.shape) * (np.dtype(grid.data.dtype).itemsize + _BYTES_TO_MEASURE)
    if need > allowed_memory():
        write_csv(draft, {"file": [name], "note": [_TOO_LARGE]})
        return [_TOO_LARGE]
    values = formats.load(formats.open_picture(product).data, name)
    shape = next(iter(tiling.outputs.values())).shape
    arrays = {tiling.job.arrays[0]: formats.load(grid.data, name)}
    write_table(draft, name, sources, tiling.pilot, arrays, values.reshape(shape))
    return []


def write_table(
    draft: Path,
    name: str,
    sources: Sources,
    result: Any,
    arrays: Mapping[str, Array],
    values: Array | None = None,
) -> None:
    """Measure the first product of ``result``, or ``values``, on the input called ``name``."""
    grid, job, space = sources.grid, JOBS[sources.job], sources.space
    values = getattr(result, job.products[0].name) if values is None else values
    axes = job.products[0].axes(len(grid.axes), sources.options["channel_axis"])
    kept = [axis for axis in axes if axis is not None]
    unit = grid.units[space[-1]]
    sizes = dict(zip(space, roles.pixel_size(grid, space, []), strict=True))
    to_world = np.diag([*(sizes.get(axis, grid.scale[axis]) for axis in kept), 1.0])
    for row, axis in enumerate(kept):
        factor = conversion(grid.units[axis], unit) if axis in space else None
        to_world[row, -1] = grid.origin[axis] * (factor or 1.0)
    names = [grid.axes[a].lower() if grid.axes[a] in "TZYX" else f"axis_{a}" for a in kept]
    columns = job.job.tabulate(
        values, arrays[job.arrays[0]], result, to_world, names, math.prod(sizes.values())
    )
    rows = len(next(iter(columns.values())))
    write_csv(draft, {"file": [name] * rows, **columns, "unit": [unit or "pixel"] * rows})


def write_csv(path: Path, columns: Mapping[str, Any]) -> None:
    path.parent.mkdir(exist_ok=True)
    # Without the byte-order mark, Excel reads the file in the system's own code page.
    with path.open("w", newline="", encoding="utf-8-sig", errors="replace") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))


def _cell(value: Any) -> str:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""
    if isinstance(value, str):
        return "'" * (value[:1].isspace() or value.startswith(_FORMULA_STARTS)) + value
    if isinstance(value, np.integer):
        return str(value)
    return "" if math.isnan(value) else f"{value:.10g}"
