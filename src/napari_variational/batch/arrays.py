"""Files and tiles from Python."""

import os
import warnings
from collections.abc import Generator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_variational._atomic import naming_full_disk, require_writable
from napari_variational._errors import InputError, InputTypeError
from napari_variational.algorithms.driver import warn_unconverged
from napari_variational.arrays import checks
from napari_variational.arrays.checks import as_dask
from napari_variational.arrays.layout import Layout
from napari_variational.batch.naming import name_products
from napari_variational.batch.products import Blank, Destination, require_disk
from napari_variational.batch.sources import Sources
from napari_variational.batch.speeds import speed_paths
from napari_variational.batch.streaming import Pool, open_pool, stream
from napari_variational.batch.workspace import Step, Workspace
from napari_variational.core.results import finish
from napari_variational.core.tiles.result import TiledResult, solve_all
from napari_variational.core.tiles.tiling import Report, Tiling, make_tiling
from napari_variational.io import formats
from napari_variational.io.picture import Picture, derived
from napari_variational.jobs.declarations import JOBS

__all__ = ["Picture", "TiledResult", "in_tiles", "read", "stream_to", "write"]


def read(
    path: str | os.PathLike[str],
    *,
    lazy: bool = False,
    level: int = 0,
    scene: int | str | None = None,
) -> Picture:
    """Read an image file with its axes and voxel size.

    Parameters
    ----------
    path : str or path-like
        A file in one of the formats; or a folder of planes, which are joined into one stack.
    lazy : bool
        Give a Dask array, which jobs solve in tiles. Otherwise the pixels are loaded, and a file
        that does not fit in memory is refused.
    level : int
        Which level of a pyramid to read; 0 is the finest.
    scene : int or str, optional
        Which of the file's images or positions to read, by its number from 0 or its name. By
        default the first, with a note if there are more.
    """
    picture = formats.open_picture(Path(path), level, scene)
    data = as_dask(picture.data) if lazy else formats.load(picture.data, str(path))
    return replace(picture, data=data)


def write(
    path: str | os.PathLike[str],
    data: Any,
    *,
    like: Picture | None = None,
    overwrite: bool = False,
    scheduler: Any = None,
) -> None:
    """Write a file, in the format that the suffix names. It is never left half-written.

    Parameters
    ----------
    path : str or path-like
    data : array, Picture or TiledResult
        A `TiledResult` is solved into the file in bounded memory; its ``converged`` and ``gap``
        cost nothing afterwards. A displacement, and any speed, go into files beside ``warped``.
    like : Picture, optional
        The image that ``data`` was made from, whose calibration it gets. Without it, a last
        axis of 3 or 4 is colour.
    overwrite : bool
        Replace an existing file.
    scheduler : str or distributed.Client, optional
        A cluster to solve the tiles on, instead of local threads.
    """
    target = Path(path).absolute()
    if os.path.lexists(target) and not overwrite:
        raise FileExistsError(f"{target} exists already. Pass overwrite=True to replace it.")
    require_writable(target.parent)
    if isinstance(data, TiledResult):
        with open_pool(scheduler=scheduler) as pool:
            report = solve_all(
                data, lambda tiling: finish(stream_to(target, tiling, like, pool, overwrite))
            )
        if not report.converged:
            warn_unconverged(report.criterion, report.gap, report.iterations)
        return
    picture = data if isinstance(data, Picture) else _over(like, data)
    if np.dtype(picture.data.dtype).kind not in "biufc" or not picture.shape:
        raise InputTypeError("data must be an array of numbers, such as a result's image.")
    if 0 in picture.shape:
        raise InputError(f"data is empty: its shape is {picture.shape}.")
    destination, workspace = Destination(target, picture), Workspace([target], None, overwrite)
    destination.check()
    workspace.check_free()
    try:
        with naming_full_disk(target):
            workspace.open()
            notes = destination.write(workspace.draft(target), picture.data)
            workspace.commit()
    finally:
        workspace.discard()
    for note in notes:
        warnings.warn(note, stacklevel=2)


def in_tiles(
    job: str,
    *args: Any,
    tile: int | Sequence[int] | None = None,
    halo: int | Sequence[int] | None = None,
    **kwargs: Any,
) -> TiledResult:
    """Call a job as on a Dask array, but with a say in the tiles, and on any array.

    Parameters
    ----------
    job : str
        Its name, such as "denoise".
    *args, **kwargs
        Its arguments.
    tile : int or sequence of int, optional
        The length of a tile's core along each spatial axis. By default as long as lets a tile
        be solved in about 850 MB.
    halo : int or sequence of int, optional
        The overlap on each side. By default it follows from the weight and the PSF.
    """
    description = JOBS[checks.choice("job", job, JOBS)]
    arguments = description.job.bind(*args, **kwargs)
    return TiledResult(make_tiling(description, arguments, tile, halo))


def stream_to(
    target: Path, tiling: Tiling, like: Picture | None, pool: Pool, overwrite: bool = False
) -> Generator[Step, None, Report]:
    """Solve a tiling into its files. If it is stopped, it leaves nothing."""
    job = tiling.job.name
    targets = name_products(job, target)
    if "speed" in tiling.outputs:
        targets["speed"] = speed_paths(target)[0]
    pictures = {name: Picture(array) for name, array in tiling.arrays.items()}
    if not tiling.job.is_stacked(first := next(iter(pictures)), tiling.options):
        pictures[first] = like or _described(tiling.layout)
    sources = Sources(job, pictures, tiling.options | {"spacing": tiling.layout.spacing}, [])
    sources = sources.narrowed(tiling.pilot)
    destinations = {
        name: sources.destination(name, path, Blank(*tiling.outputs[name][:2]))
        for name, path in targets.items()
    }
    require_disk(target.parent, sum(d.size * d.dtype.itemsize for d in destinations.values()))
    workspace = Workspace(list(targets.values()), None, overwrite)
    workspace.check_free()
    try:
        with naming_full_disk(target):
            report = yield from stream(tiling, destinations, workspace, pool)
            workspace.commit()
    finally:
        workspace.discard()
    return report


def _described(layout: Layout) -> Picture:
    """What the arguments of a job tell about its image."""
    letters, scale = ["Q"] * len(layout.shape), np.ones(len(layout.shape))
    for axis, letter in zip(reversed(layout.spatial_axes), "XYZ", strict=False):
        letters[axis] = letter
    if layout.channel_axis is not None:
        letters[layout.channel_axis] = "C"
    scale[list(layout.spatial_axes)] = layout.spacing
    return Picture(Blank(layout.shape, np.dtype(float)), "".join(letters), tuple(scale.tolist()))


def _over(like: Picture | None, data: Any) -> Picture:
    """``data`` on the grid of ``like``, or on a finer one, with or without its channels."""
    bare = Picture(data)
    if like is None:
        is_colour = len(bare.shape) > 2 and bare.shape[-1] in (3, 4)
        return replace(bare, axes=bare.axes[1:] + "S") if is_colour else bare
    data = bare.data
    axes = list(range(len(like.axes)))
    if len(axes) != len(data.shape):
        axes = [axis for axis in axes if like.axes[axis] not in "CS"]
    if len(axes) != len(data.shape) or any(
        n % like.shape[axis] for n, axis in zip(data.shape, axes, strict=True)
    ):
        raise InputError(
            f"data of shape {data.shape} does not lie over like, of shape {like.shape}."
        )
    factors = [n // like.shape[axis] for n, axis in zip(data.shape, axes, strict=True)]
    return derived(like, data, axes, factors)
