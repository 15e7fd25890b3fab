"""The speeds that go beside the optical flow of a series: a table, and maps averaged over time."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from napari_variational import fields
from napari_variational._csv import with_names, with_unit, write_csv
from napari_variational.arrays.checks import as_dask
from napari_variational.batch.products import Destination
from napari_variational.batch.recipe import Recipe
from napari_variational.batch.sources import Sources, main_argument
from napari_variational.core.tiles.tiling import Tiling
from napari_variational.io import formats
from napari_variational.io.metadata import described_channels, symbol
from napari_variational.io.picture import Picture
from napari_variational.io.suffixes import suffix_of


def has_speeds(recipe: Recipe) -> bool:
    is_series = recipe.job == "optical_flow" and main_argument(recipe) == "reference"
    return is_series and recipe.parameters.get("reference_frame") is None


def speed_paths(target: Path) -> list[Path]:
    """The speed in each frame, the table, and the means over time."""
    suffix = ".zarr" if suffix_of(target).endswith(".zarr") else ".tif"
    endings = f".speed{suffix}", ".csv", f".mean{suffix}"
    return [target.with_name(target.name + ending) for ending in endings]


def length_unit(unit: str, spacing: Sequence[float]) -> str:
    """A pixel size that nobody has given a unit is no longer one of pixels."""
    return unit or ("pixel" if min(spacing) == 1 else "unit")


def unit_symbols(length: str, time: str) -> tuple[str, str]:
    """Those of a speed and of a rate, such as "µm/s" and "1/s"."""
    per = symbol(time) or time
    return f"{'px' if length == 'pixel' else symbol(length) or length}/{per}", f"1/{per}"


def stored_flow(tiling: Tiling, paths: Mapping[str, Path]) -> Any:
    """What `fields.speeds` needs of a result, lazily, from the files that its tiles went to."""
    arrays = {
        name: as_dask(formats.open_picture(paths[name]).data).rechunk(tiling.outputs[name].tile)
        for name in ("displacement", "speed")
    }
    return SimpleNamespace(**arrays, parameters=tiling.plan.parameters)


def write_speeds(drafts: Sequence[Path], name: str, sources: Sources, flow: Any) -> list[str]:
    """Write the table and the means of ``flow``, a result or the like of one. Gives notes."""
    options, grid, labels = flow.parameters, sources.grid, sources.pictures.get("labels")
    found = fields.speeds(flow, None if labels is None else labels.data)
    length = length_unit(grid.units[sources.space[-1]], options["spacing"])
    time = options["time_unit"] or "frame"
    write_csv(drafts[0], with_unit(with_names({"file": name}, found.table), length, time))

    speed, rate = unit_symbols(length, time)
    letters = "zyx"[-len(found.velocity) :]
    maps = {f"mean speed ({speed})": found.speed}
    maps |= {f"velocity {a} ({speed})": v for a, v in zip(letters, found.velocity, strict=True)}
    maps[f"divergence ({rate})"] = found.divergence
    if found.curl is not None:
        curls = (
            {"": found.curl} if len(letters) == 2 else dict(zip(letters, found.curl, strict=True))
        )
        maps |= {f"curl {a} ({rate})".replace("  ", " "): c for a, c in curls.items()}
    maps["coverage"] = found.coverage
    dropped = options["time_axis"], options["channel_axis"]
    kept = [axis for axis in range(len(grid.axes)) if axis not in dropped]
    picture = Picture(
        np.array(list(maps.values()), np.float32),
        "C" + "".join(grid.axes[axis] for axis in kept).replace("C", "Q"),
        (1, *(grid.scale[axis] for axis in kept)),
        ("", *(grid.units[axis] for axis in kept)),
        origin=(0, *(grid.origin[axis] for axis in kept)),
        metadata=described_channels(names=maps),
    )
    return [*found.warnings, *Destination(drafts[1], picture).write(drafts[1], picture.data)]
